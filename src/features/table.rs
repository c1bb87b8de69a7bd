//! What training needs to know of features that are rows of a table.

use arrayvec::ArrayVec;

use super::{FeatureSet, Slot, Slots};
use crate::shogi::Color;

/// The shared rows that are added to one row.
pub type Factors = ArrayVec<u32, 2>;

pub trait Table: Sync {
    /// The most rows that are active in one view.
    fn most_active(&self) -> usize;

    /// Appends the rows that are active in the view of `side`.
    fn list(&self, side: Color, slots: &Slots, rows: &mut Vec<u32>);

    /// Rows that many features share in training, so that a rare feature learns from its relatives.
    /// They are added into the features' own rows on saving, and cost the engine nothing.
    fn shared_rows(&self) -> usize;

    fn factors(&self, row: usize) -> Factors;
}

impl Table for FeatureSet {
    fn most_active(&self) -> usize {
        self.active()
    }

    #[inline]
    fn list(&self, side: Color, slots: &Slots, rows: &mut Vec<u32>) {
        rows.extend_from_slice(&self.active_rows(side, slots));
    }

    /// One row for each kind of piece and, if there are king buckets, one for each slot.
    fn shared_rows(&self) -> usize {
        Slot::KINDS + if self.buckets > 1 { self.rows_per_bucket() } else { 0 }
    }

    fn factors(&self, row: usize) -> Factors {
        let slot = self.slot_of(row);
        let in_any_bucket =
            (self.buckets > 1 && slot != Slot::MISSING).then(|| Slot::KINDS + slot.index());
        slot.kind().into_iter().chain(in_any_bucket).map(|shared| shared as u32).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::{HALFKP, KP};

    #[test]
    fn a_piece_shares_its_kind_across_places_and_its_slot_across_kings() {
        let (own_pawn, enemy_pawn, held_pawn) = (90, 171, 1);
        assert_eq!(KP.factors(own_pawn + 5), KP.factors(own_pawn + 80));
        assert_eq!(KP.factors(held_pawn), KP.factors(held_pawn + 17));
        assert_ne!(KP.factors(own_pawn), KP.factors(enemy_pawn));
        assert_eq!(HALFKP.factors(own_pawn), HALFKP.factors(own_pawn + 7 * 1548));
        assert_ne!(HALFKP.factors(own_pawn), HALFKP.factors(own_pawn + 1));
        let highest = (0..HALFKP.rows()).flat_map(|row| HALFKP.factors(row)).max();
        assert_eq!(highest, Some(HALFKP.shared_rows() as u32 - 1));
    }
}
