//! The feature sets of the K-P and HalfKP family: each piece in its place, once for each bucket of the
//! own king's squares.

use arrayvec::ArrayVec;

use super::{Delta, PieceChange, PieceList, PieceSquare, SparseFeatures, factors};
use crate::shogi::{Color, Move32, PieceType, Position, PositionState, Square};

/// The features that are active in one view.
pub type Indices = ArrayVec<u32, 42>;

/// How the two kings appear among the features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kings {
    Absent,
    /// One plane for both.
    Shared,
    /// A plane for each.
    Separate,
    /// One plane for both, and after it a plane for each, so that a king is two features.
    Twice,
}

/// What the own king's square decides. While it stays the same, moves update incrementally.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KingBucket {
    /// Which copy of the weights for each piece in each place is in use, counted from 0.
    pub bucket: u8,
    /// Whether left and right are swapped.
    pub mirrored: bool,
}

impl KingBucket {
    /// The number of buckets under [`by_mirrored_square`](Self::by_mirrored_square).
    pub(super) const MIRRORED_SQUARES: usize = 45;

    pub(super) fn by_square(king: Square) -> Self {
        Self { bucket: king.to_index() as u8, mirrored: false }
    }

    /// Mirrors the board so that the king is on files 1 to 5.
    pub(super) fn by_mirrored_square(king: Square) -> Self {
        let mirrored = king.to_index() >= Self::MIRRORED_SQUARES;
        Self { mirrored, ..Self::by_square(if mirrored { king.mirror_file() } else { king }) }
    }
}

/// A feature is a [`PieceSquare`] within a [`KingBucket`].
pub struct KingBucketSet {
    pub(super) name: &'static str,
    pub(super) kings: Kings,
    pub(super) buckets: usize,
    /// Whether a bucket's number is that of the own king's square, after any mirroring.
    pub(super) has_bucket_per_square: bool,
    /// Takes the own king's square, with the board turned so that its owner sits as Black.
    pub(super) bucket_of: &'static (dyn Fn(Square) -> KingBucket + Sync),
}

impl KingBucketSet {
    #[inline]
    pub fn features_per_bucket(&self) -> usize {
        match self.kings {
            Kings::Absent => PieceSquare::OWN_KING,
            Kings::Shared => PieceSquare::ENEMY_KING,
            Kings::Separate => PieceSquare::COUNT,
            Kings::Twice => PieceSquare::COUNT + Square::COUNT,
        }
    }

    pub fn bucket_count(&self) -> usize {
        self.buckets
    }

    /// The bucket of `view`, whose king stands on `king`.
    #[inline]
    pub fn bucket(&self, view: Color, king: Square) -> KingBucket {
        (self.bucket_of)(if view == Color::BLACK { king } else { king.flip() })
    }

    /// The feature that `view` has for `piece`, which is given in Black's view.
    #[inline]
    pub fn index(&self, view: Color, bucket: KingBucket, piece: PieceSquare) -> Option<u32> {
        let offset = match (piece.orient(view, bucket.mirrored).index(), self.kings) {
            (PieceSquare::OWN_KING.., Kings::Absent) => return None,
            (king @ PieceSquare::ENEMY_KING.., Kings::Shared | Kings::Twice) => {
                king - Square::COUNT
            }
            (index, _) => index,
        };
        Some(self.first_index(bucket) + offset as u32)
    }

    /// The feature that `view` has for `piece` beside that of [`index`](Self::index).
    #[inline]
    pub fn second_index(&self, view: Color, bucket: KingBucket, piece: PieceSquare) -> Option<u32> {
        let has_two = self.kings == Kings::Twice && piece.index() >= PieceSquare::OWN_KING;
        has_two.then(|| {
            let offset = piece.orient(view, bucket.mirrored).index() + Square::COUNT;
            self.first_index(bucket) + offset as u32
        })
    }

    /// Each feature that `view` has for `piece`.
    #[inline]
    pub fn features_of(
        &self,
        view: Color,
        bucket: KingBucket,
        piece: PieceSquare,
    ) -> impl Iterator<Item = u32> {
        self.index(view, bucket, piece).into_iter().chain(self.second_index(view, bucket, piece))
    }

    /// The features that `view` has for all of `pieces`.
    #[inline]
    pub fn indices(&self, view: Color, pieces: &PieceList) -> Indices {
        self.indices_in(view, self.bucket(view, pieces.king(view)), pieces)
    }

    /// Like [`indices`](Self::indices), in a `bucket` that the caller has chosen.
    #[inline]
    pub fn indices_in(&self, view: Color, bucket: KingBucket, pieces: &PieceList) -> Indices {
        let (kings, others) = pieces.all().split_at(2);
        let first = self.first_index(bucket);
        let mut indices = Indices::from([0; 42]);
        for (index, piece) in indices.iter_mut().zip(others) {
            *index = first + piece.orient(view, bucket.mirrored).index() as u32;
        }
        indices.truncate(others.len());
        indices.extend(kings.iter().flat_map(|&king| self.features_of(view, bucket, king)));
        indices
    }

    #[inline]
    fn first_index(&self, bucket: KingBucket) -> u32 {
        u32::from(bucket.bucket) * self.features_per_bucket() as u32
    }

    /// The piece and place that the feature `index` stands for.
    pub fn piece_of(&self, index: usize) -> PieceSquare {
        match (index % self.features_per_bucket(), self.kings) {
            (king @ PieceSquare::ENEMY_KING.., Kings::Twice) => {
                PieceSquare::new(king - Square::COUNT)
            }
            (offset, _) => PieceSquare::new(offset),
        }
    }
}

impl SparseFeatures for KingBucketSet {
    fn name(&self) -> &str {
        self.name
    }

    fn count(&self) -> usize {
        self.buckets * self.features_per_bucket()
    }

    fn max_active(&self) -> usize {
        match self.kings {
            Kings::Absent => 38,
            Kings::Shared | Kings::Separate => 40,
            Kings::Twice => 42,
        }
    }

    fn active(&self, position: &PositionState, view: Color, out: &mut Vec<u32>) {
        out.extend_from_slice(&self.indices(view, &PieceList::of(position)));
    }

    fn delta(&self, position: &Position, mv: Move32, view: Color, delta: &mut Delta) -> bool {
        let bucket = self.bucket(view, position.king_square(view));
        let moves_king =
            position.turn() == view && mv.piece_after_move().piece_type() == PieceType::KING;
        if moves_king && self.bucket(view, mv.to_sq()) != bucket {
            return false;
        }
        let change = PieceChange::of(position, mv);
        for [before, after] in [change.moved].into_iter().chain(change.captured) {
            delta.removed.extend(self.features_of(view, bucket, before));
            delta.added.extend(self.features_of(view, bucket, after));
        }
        true
    }

    /// One for each kind of piece and, if there are several buckets, one for each piece in its place.
    fn virtual_count(&self) -> usize {
        factors::count(self, factors::USUAL)
    }

    fn virtual_features(&self, index: u32, out: &mut Vec<u32>) {
        factors::append(self, factors::USUAL, index, out);
    }

    fn active_in_both_views(
        &self,
        position: &PositionState,
        mirrored: bool,
        out: &mut Vec<u32>,
        end_view: &mut dyn FnMut(&mut Vec<u32>),
    ) {
        let pieces = PieceList::of(position);
        let pieces = if mirrored { pieces.mirrored() } else { pieces };
        for view in [position.side_to_move, position.side_to_move.flip()] {
            out.extend_from_slice(&self.indices(view, &pieces));
            end_view(out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::{HALFKA, HALFKA1, HALFKA2, HALFKAHM1, HALFKP, HALFKPVM, KA2, KP};
    use crate::shogi::testing::random_states;
    use crate::shogi::{setup, state_of};

    static SETS: [&KingBucketSet; 8] =
        [&KP, &KA2, &HALFKP, &HALFKPVM, &HALFKA, &HALFKAHM1, &HALFKA1, &HALFKA2];

    fn sorted(set: &KingBucketSet, side: Color, pieces: &PieceList) -> Indices {
        let mut indices = set.indices(side, pieces);
        indices.sort_unstable();
        indices
    }

    #[test]
    fn the_start_position_has_yaneuraous_numbers() {
        let pieces = PieceList::of(&setup::START);
        for side in Color::iter() {
            let indices = sorted(&HALFKP, side, &pieces);
            assert_eq!(
                (indices[0], indices[37], indices.iter().sum()),
                (68_208, 69_481, 2_605_103_u32)
            );
            assert!(indices.contains(&68_262));
            assert_eq!(sorted(&KP, side, &pieces)[38..], [1548 + 44, 1629 + 36]);
            let kings = [1548 + 36, 1548 + 44, 1629 + 44, 1710 + 36];
            assert_eq!(sorted(&KA2, side, &pieces)[38..], kings);
        }
        assert_eq!(
            SETS.map(KingBucketSet::count),
            [1710, 1791, 125_388, 69_660, 73_305, 76_950, 138_510, 131_949]
        );
    }

    #[test]
    fn white_sees_what_black_sees_on_the_turned_board() {
        for state in random_states(600) {
            let turned = state_of(&setup::position_of(&state).to_flipped());
            for set in SETS {
                let indices = sorted(set, Color::WHITE, &PieceList::of(&state));
                assert_eq!(indices, sorted(set, Color::BLACK, &PieceList::of(&turned)));
                assert_eq!(indices.len(), set.max_active());
            }
        }
    }

    #[test]
    fn halfka_cannot_tell_a_position_from_its_mirror_unless_the_king_is_central() {
        for pieces in random_states(600).iter().map(PieceList::of) {
            let central = pieces.king(Color::WHITE).file().raw() == 4;
            let [plain, mirrored] =
                [&pieces, &pieces.mirrored()].map(|pieces| sorted(&HALFKA, Color::WHITE, pieces));
            assert_eq!(plain == mirrored, !central);
        }
    }

    #[test]
    fn a_piece_shares_its_kind_across_places_and_its_place_across_kings() {
        let shared = |set: &KingBucketSet, index| {
            let mut out = Vec::new();
            set.virtual_features(index, &mut out);
            out
        };
        let own_pawn = 90;
        let enemy_pawn = 171;
        let held_pawn = 1;
        assert_eq!(shared(&KP, own_pawn + 5), shared(&KP, own_pawn + 80));
        assert_eq!(shared(&KP, held_pawn), shared(&KP, held_pawn + 17));
        assert_ne!(shared(&KP, own_pawn), shared(&KP, enemy_pawn));
        assert_eq!(shared(&HALFKP, own_pawn), shared(&HALFKP, own_pawn + 7 * 1548));
        assert_ne!(shared(&HALFKP, own_pawn), shared(&HALFKP, own_pawn + 1));
        let highest = (0..HALFKP.count() as u32).flat_map(|index| shared(&HALFKP, index)).max();
        assert_eq!(highest, Some(HALFKP.virtual_count() as u32 - 1));
    }
}
