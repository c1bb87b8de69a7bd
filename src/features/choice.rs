//! Every feature set, by the name that recipes and checkpoints give it.

use serde::{Deserialize, Serialize};

use super::mate::MATE;
use super::{COUNTS, DenseSet, FeatureSet, KP, Pairs, SPARSE_SETS, Table, added};
use crate::support::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Features {
    Sparse(&'static FeatureSet),
    Dense(&'static DenseSet),
    /// On top of the standard piece values.
    Pairs,
}

impl Features {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        SPARSE_SETS
            .into_iter()
            .chain(added::all())
            .map(Self::Sparse)
            .chain([Self::Pairs])
            .chain(COUNTS.iter().chain([&MATE]).map(Self::Dense))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sparse(set) => set.name,
            Self::Dense(set) => set.name,
            Self::Pairs => "pairs",
        }
    }

    pub fn sparse(self) -> Option<&'static FeatureSet> {
        if let Self::Sparse(set) = self { Some(set) } else { None }
    }

    pub fn table(self) -> Option<&'static dyn Table> {
        match self {
            Self::Sparse(set) => Some(set),
            Self::Pairs => Some(&Pairs),
            Self::Dense(_) => None,
        }
    }

    pub fn inputs(self) -> usize {
        match self {
            Self::Sparse(set) => set.rows(),
            Self::Dense(set) => set.inputs,
            Self::Pairs => Pairs::ROWS,
        }
    }
}

impl Default for Features {
    fn default() -> Self {
        Self::Sparse(&KP)
    }
}

impl TryFrom<String> for Features {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Self::all().find(|set| set.name() == name).ok_or_else(|| {
            format!(
                "`{name}` is not a feature set; {}",
                suggestion(&name, Self::all().map(Self::name))
            )
        })
    }
}

impl From<Features> for String {
    fn from(features: Features) -> Self {
        features.name().to_owned()
    }
}
