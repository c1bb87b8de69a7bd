//! What the kernels know about the rows of a feature transformer on king buckets, whatever the batch.
//!
//! A feature may have a dozen virtual features. Those that many features have in common form a *group*,
//! so that a feature's weights are its own plus at most three sums, and its gradient is read as often.

use std::collections::HashMap;
use std::sync::OnceLock;

use super::IndexLists;
use super::gpu::PackedRows;
use crate::features::{KingBucketSet, SparseFeatures, VirtualFeatures};

/// Keeps the loop of a GPU thread over a group's features short.
const MAX_GROUP_FEATURES: usize = 128;

/// The table has a row for each feature, one for the bias, and then one for each virtual feature.
pub struct TableRows {
    pub set: &'static KingBucketSet,
    pub height: usize,
    /// How many groups each feature is in.
    pub groups_per_feature: usize,
    /// Those of each feature, back to back.
    pub groups: Vec<u32>,
    /// For each group, its rows of the table.
    pub group_rows: IndexLists,
    /// For each virtual feature, the groups that have it.
    pub groups_of_virtual: Vec<Vec<u32>>,
    packed: OnceLock<PackedRows>,
}

impl TableRows {
    pub fn new(set: &'static KingBucketSet, virtual_features: Option<VirtualFeatures>) -> Self {
        let first_virtual = set.count() as u32 + 1;
        let families: Vec<_> =
            virtual_features.iter().flat_map(VirtualFeatures::families).collect();
        let mut grouper = Grouper::default();
        let mut groups = Vec::with_capacity(set.count() * families.len());
        let mut shared = Vec::new();
        for feature in 0..set.count() as u32 {
            for (virtual_features, &family) in virtual_features.iter().cycle().zip(&families) {
                shared.clear();
                virtual_features.append_family(family, feature, &mut shared);
                groups.push(grouper.join(&shared));
            }
        }
        let mut groups_of_virtual = vec![Vec::new(); virtual_features.map_or(0, |all| all.count())];
        for (group, shared) in (0..).zip(&grouper.groups) {
            for &index in shared {
                groups_of_virtual[index as usize].push(group);
            }
        }
        let height = first_virtual as usize + groups_of_virtual.len();
        let rows =
            grouper.groups.iter().map(|shared| shared.iter().map(|index| first_virtual + index));
        Self {
            set,
            height,
            groups_per_feature: families.len(),
            groups,
            group_rows: IndexLists::from_lists(rows, 1, height),
            groups_of_virtual,
            packed: OnceLock::new(),
        }
    }

    /// The row of the bias, which is also the number of features.
    pub fn bias(&self) -> usize {
        self.set.count()
    }

    pub fn group_count(&self) -> usize {
        self.group_rows.count()
    }

    #[inline]
    pub fn groups_of(&self, feature: usize) -> &[u32] {
        &self.groups[feature * self.groups_per_feature..][..self.groups_per_feature]
    }

    /// The form that a GPU takes. It is made on first use.
    pub fn packed(&self) -> &PackedRows {
        self.packed.get_or_init(|| PackedRows::of(self))
    }
}

impl std::fmt::Debug for TableRows {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} rows of {}", self.height, self.set.name())
    }
}

/// Sorts features into groups by their virtual features.
#[derive(Default)]
struct Grouper {
    /// The virtual features of each group.
    groups: Vec<Vec<u32>>,
    /// For some virtual features, their latest group and how many features that has.
    latest: HashMap<Vec<u32>, (u32, usize)>,
}

impl Grouper {
    /// The group for one more feature with the virtual features `shared`.
    fn join(&mut self, shared: &[u32]) -> u32 {
        if let Some((group, features @ ..MAX_GROUP_FEATURES)) = self.latest.get_mut(shared) {
            *features += 1;
            return *group;
        }
        let group = self.groups.len() as u32;
        self.groups.push(shared.into());
        self.latest.insert(shared.into(), (group, 1));
        group
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::tests::all_factors;
    use crate::features::{Factorization, HALFKA, KA2};

    #[test]
    fn the_groups_of_a_feature_hold_exactly_its_virtual_features() {
        for (set, factorization) in
            [(&HALFKA, all_factors()), (&HALFKA, Factorization::Usual), (&KA2, all_factors())]
        {
            let virtual_features = VirtualFeatures::of(set, factorization).unwrap();
            let rows = TableRows::new(set, Some(virtual_features));
            for feature in 0..set.count() {
                let mut expected = Vec::new();
                virtual_features.append(feature as u32, &mut expected);
                let groups = rows.groups_of(feature).iter();
                let found = groups.flat_map(|&group| rows.group_rows.list(group as usize));
                assert!(found.map(|row| row - set.count() as u32 - 1).eq(expected));
            }
        }
    }
}
