//! Rows that many features share in training, so that a rare feature learns from its relatives.
//! They are added into the features' own rows on saving, and cost the engine nothing.

use arrayvec::ArrayVec;

use super::{FeatureSet, Slot};

impl FeatureSet {
    /// One row for each kind of piece and, if there are king buckets, one for each slot.
    pub fn shared_rows(&self) -> usize {
        Slot::KINDS + if self.buckets > 1 { self.rows_per_bucket() } else { 0 }
    }

    /// The shared rows that are added to `row`.
    pub fn factors(&self, row: usize) -> ArrayVec<u32, 2> {
        let slot = self.slot_of(row);
        let in_any_bucket =
            (self.buckets > 1 && slot != Slot::MISSING).then(|| Slot::KINDS + slot.index());
        slot.kind().into_iter().chain(in_any_bucket).map(|shared| shared as u32).collect()
    }
}

#[cfg(test)]
mod tests {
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
