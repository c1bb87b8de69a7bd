//! What a sparse feature set is: a table row for each piece's slot, given the own king's square.

use arrayvec::ArrayVec;

use super::{Slot, Slots};
use crate::shogi::{Color, Square};

/// The table rows that are active in one side's view.
pub type Rows = ArrayVec<u32, 40>;

/// How the two kings appear among the features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kings {
    Absent,
    /// One plane for both.
    Shared,
    Separate,
}

/// What the own king's square decides. While it stays the same, moves update incrementally.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    /// Which copy of the weights for each piece in each place is in use, counted from 0.
    pub bucket: u8,
    /// Whether left and right are swapped.
    pub mirrored: bool,
}

pub struct FeatureSet {
    pub name: &'static str,
    pub(super) kings: Kings,
    pub(super) buckets: usize,
    /// Takes the own king's square, with the board turned so that its owner sits as Black.
    pub(super) frame: &'static (dyn Fn(Square) -> Frame + Sync),
}

impl std::fmt::Debug for FeatureSet {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.name)
    }
}

impl PartialEq for FeatureSet {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl FeatureSet {
    /// The height of the table.
    pub fn rows(&self) -> usize {
        self.buckets * self.rows_per_bucket()
    }

    /// How many rows are active in each view.
    pub fn active(&self) -> usize {
        if self.kings == Kings::Absent { 38 } else { 40 }
    }

    #[inline]
    pub fn rows_per_bucket(&self) -> usize {
        match self.kings {
            Kings::Absent => Slot::OWN_KING,
            Kings::Shared => Slot::ENEMY_KING,
            Kings::Separate => Slot::COUNT,
        }
    }

    /// The frame of `side`, whose king stands on `king`.
    #[inline]
    pub fn frame(&self, side: Color, king: Square) -> Frame {
        (self.frame)(if side == Color::BLACK { king } else { king.flip() })
    }

    /// The row that `side` has for `slot`, which is in Black's view.
    #[inline]
    pub fn row(&self, side: Color, frame: Frame, slot: Slot) -> Option<u32> {
        let offset = match (slot.seen_by(side, frame.mirrored).index(), self.kings) {
            (Slot::OWN_KING.., Kings::Absent) => return None,
            (king @ Slot::ENEMY_KING.., Kings::Shared) => king - Square::COUNT,
            (index, _) => index,
        };
        Some(self.first_row(frame) + offset as u32)
    }

    #[inline]
    pub fn active_rows(&self, side: Color, slots: &Slots) -> Rows {
        let frame = self.frame(side, slots.king(side));
        let (kings, others) = slots.all().split_at(2);
        let (first_row, mut rows) = (self.first_row(frame), Rows::from([0; 40]));
        for (row, slot) in rows.iter_mut().zip(others) {
            *row = first_row + slot.seen_by(side, frame.mirrored).index() as u32;
        }
        rows.truncate(others.len());
        rows.extend(kings.iter().filter_map(|&king| self.row(side, frame, king)));
        rows
    }

    #[inline]
    fn first_row(&self, frame: Frame) -> u32 {
        u32::from(frame.bucket) * self.rows_per_bucket() as u32
    }

    /// The slot that `row` stands for.
    pub fn slot_of(&self, row: usize) -> Slot {
        Slot::new(row % self.rows_per_bucket())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::halfka::HALFKA;
    use crate::features::{HALFKP, KP, SPARSE_SETS};
    use crate::shogi::testing::random_states;
    use crate::shogi::{setup, state_of};

    fn sorted_rows(set: &FeatureSet, side: Color, slots: &Slots) -> Rows {
        let mut rows = set.active_rows(side, slots);
        rows.sort_unstable();
        rows
    }

    #[test]
    fn the_start_position_has_yaneuraous_numbers() {
        let slots = Slots::of(&setup::START);
        for side in Color::iter() {
            let rows = sorted_rows(&HALFKP, side, &slots);
            assert_eq!((rows[0], rows[37], rows.iter().sum()), (68_208, 69_481, 2_605_103_u32));
            assert!(rows.contains(&68_262));
            assert_eq!(sorted_rows(&KP, side, &slots)[38..], [1548 + 44, 1629 + 36]);
        }
        assert_eq!(SPARSE_SETS.map(FeatureSet::rows), [1710, 125_388, 73_305]);
    }

    #[test]
    fn white_sees_what_black_sees_on_the_turned_board() {
        for state in random_states(600) {
            let turned = state_of(&setup::position_of(&state).to_flipped());
            for set in SPARSE_SETS {
                let rows = sorted_rows(set, Color::WHITE, &Slots::of(&state));
                assert_eq!(rows, sorted_rows(set, Color::BLACK, &Slots::of(&turned)));
                assert_eq!(rows.len(), set.active());
            }
        }
    }

    #[test]
    fn halfka_cannot_tell_a_position_from_its_mirror_unless_the_king_is_central() {
        for slots in random_states(600).iter().map(Slots::of) {
            let central = slots.king(Color::WHITE).file().raw() == 4;
            let [plain, mirrored] =
                [&slots, &slots.mirrored()].map(|slots| sorted_rows(&HALFKA, Color::WHITE, slots));
            assert_eq!(plain == mirrored, !central);
        }
    }
}
