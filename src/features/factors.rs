//! The virtual features of training: which weights the features of a set share.
//!
//! A feature's weights are its own plus those of its virtual features, so a rare feature learns from
//! its relatives. A checkpoint holds the sums.

use enumset::{EnumSet, EnumSetType};
use serde::{Deserialize, Serialize};

use super::{KingBucketSet, PieceSquare, SparseFeatures};
use crate::shogi::Square;

/// The files of the board, and also its ranks.
const SIDE: usize = 9;
/// From eight ranks ahead to eight behind.
const RANK_DIFFERENCES: usize = 2 * SIDE - 1;

/// One way in which the pieces of a [`KingBucketSet`] are alike.
#[derive(Debug, EnumSetType, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Factor {
    /// The same kind and owner, anywhere.
    Kind,
    /// The same piece in the same place, wherever the king is.
    Square,
    /// The same piece on squares that are near each other.
    Neighbors,
    /// The same piece, as many files beside and ranks ahead of the own king.
    KingOffset,
    /// The same piece, as many king moves from the own king.
    KingDistance,
    /// The same kind and owner, with the own king on the same rank.
    KingRank,
}

/// The virtual features that training uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "Written")]
pub enum Factorization {
    None,
    /// Those of [`SparseFeatures::virtual_features`].
    Usual,
    /// These factors, as far as they apply to the set. There is at least one.
    Chosen(EnumSet<Factor>),
}

/// A [`Factorization`] as a recipe has it.
#[derive(Serialize)]
#[serde(untagged)]
enum Written {
    Switch(bool),
    Factors(Vec<Factor>),
}

impl From<bool> for Factorization {
    fn from(is_on: bool) -> Self {
        if is_on { Self::Usual } else { Self::None }
    }
}

impl From<Factorization> for Written {
    fn from(factorization: Factorization) -> Self {
        match factorization {
            Factorization::None => Self::Switch(false),
            Factorization::Usual => Self::Switch(true),
            Factorization::Chosen(factors) => Self::Factors(factors.iter().collect()),
        }
    }
}

impl TryFrom<toml::Value> for Factorization {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match value {
            toml::Value::Boolean(is_on) => Ok(is_on.into()),
            toml::Value::Array(names) if names.is_empty() => Ok(Self::None),
            toml::Value::Array(names) => {
                let factors: Result<_, _> = names.into_iter().map(Factor::deserialize).collect();
                factors.map(Self::Chosen).map_err(|cause| cause.message().to_owned())
            }
            _ => Err(r#"expected true, false, or a list such as ["square", "king-offset"]"#.into()),
        }
    }
}

/// The virtual features of one set under one [`Factorization`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VirtualFeatures {
    set: &'static dyn SparseFeatures,
    /// `None` for the set's own.
    factors: Option<EnumSet<Factor>>,
}

impl VirtualFeatures {
    /// A set that is not made of king buckets has only its own virtual features, whatever is chosen.
    pub fn of(set: &'static dyn SparseFeatures, factorization: Factorization) -> Option<Self> {
        let factors = match (factorization, set.as_king_buckets()) {
            (Factorization::None, _) => return None,
            (Factorization::Chosen(factors), Some(_)) => Some(factors),
            _ => None,
        };
        let features = Self { set, factors };
        (factors.is_none() || features.count() > 0).then_some(features)
    }

    pub fn count(&self) -> usize {
        match self.factors.zip(self.set.as_king_buckets()) {
            Some((factors, set)) => count(set, factors),
            None => self.set.virtual_count(),
        }
    }

    /// Appends the virtual features of the feature `index`.
    pub fn append(&self, index: u32, out: &mut Vec<u32>) {
        match self.factors.zip(self.set.as_king_buckets()) {
            Some((factors, set)) => append(set, factors, index, out),
            None => self.set.virtual_features(index, out),
        }
    }

    /// Like [`append`](Self::append), for one of the [`FAMILIES`]. The set is made of king buckets.
    pub fn append_family(&self, family: EnumSet<Factor>, index: u32, out: &mut Vec<u32>) {
        let set = self.set.as_king_buckets().expect("only king buckets have factors");
        append_some(set, self.factors.unwrap_or(USUAL), family, index, out);
    }

    /// Those of the [`FAMILIES`] from which some factor is in use.
    pub fn families(&self) -> impl Iterator<Item = EnumSet<Factor>> {
        let factors = self.factors.unwrap_or(USUAL);
        let set = self.set.as_king_buckets();
        let is_used = move |&family: &_| set.is_some_and(|set| count(set, factors & family) > 0);
        FAMILIES.into_iter().filter(is_used)
    }

    /// Whether pieces in hand have any. Most factors go by a piece's square.
    pub fn covers_hands(&self) -> bool {
        let in_hand = |factors: EnumSet<Factor>| factors & (USUAL | Factor::KingRank);
        match self.factors.zip(self.set.as_king_buckets()) {
            Some((factors, set)) => count(set, in_hand(factors)) > 0,
            None => true,
        }
    }

    /// The most that any one feature has.
    pub fn max_per_feature(&self) -> usize {
        let mut shared = Vec::new();
        let count = |index| {
            shared.clear();
            self.append(index, &mut shared);
            shared.len()
        };
        (0..self.set.count() as u32).map(count).max().unwrap_or(0)
    }

    /// How many of the first ones start with random weights. The others start at zero.
    pub fn random_count(&self) -> usize {
        match self.factors.zip(self.set.as_king_buckets()) {
            Some((factors, set)) => count(set, factors & USUAL),
            None => self.count(),
        }
    }
}

/// The factors behind [`Factorization::Usual`].
pub(super) const USUAL: EnumSet<Factor> = enumset::enum_set!(Factor::Kind | Factor::Square);

/// The factors of one family go by the same thing: the piece's place, its place beside the king, or the
/// king's rank. So many features have the same virtual features of a family, whose sum is taken once.
const FAMILIES: [EnumSet<Factor>; 3] = [
    enumset::enum_set!(Factor::Kind | Factor::Square | Factor::Neighbors),
    enumset::enum_set!(Factor::KingOffset | Factor::KingDistance),
    enumset::enum_set!(Factor::KingRank),
];

pub(super) fn count(set: &KingBucketSet, factors: EnumSet<Factor>) -> usize {
    factors.iter().map(|factor| factor.count(set)).sum()
}

/// The virtual features of each factor follow those of the one before.
pub(super) fn append(
    set: &KingBucketSet,
    factors: EnumSet<Factor>,
    index: u32,
    out: &mut Vec<u32>,
) {
    append_some(set, factors, factors, index, out);
}

/// Appends only what the `wanted` ones among the `factors` give.
fn append_some(
    set: &KingBucketSet,
    factors: EnumSet<Factor>,
    wanted: EnumSet<Factor>,
    index: u32,
    out: &mut Vec<u32>,
) {
    let piece = set.piece_of(index as usize);
    if piece == PieceSquare::MISSING {
        return;
    }
    let bucket = index as usize / set.features_per_bucket();
    let mut first = 0;
    for factor in factors {
        let count = factor.count(set);
        if count > 0 && wanted.contains(factor) {
            factor.visit(piece, bucket, |offset| out.push((first + offset) as u32));
        }
        first += count;
    }
}

impl Factor {
    /// How many virtual features this adds to `set`. It is 0 where it does not apply.
    fn count(self, set: &KingBucketSet) -> usize {
        let knows_king = set.has_bucket_per_square;
        match self {
            Self::Kind => PieceSquare::KINDS,
            Self::Square if set.buckets > 1 => set.features_per_bucket(),
            Self::Neighbors => PieceSquare::PLANES * Square::COUNT,
            Self::KingOffset if knows_king => PieceSquare::PLANES * SIDE * RANK_DIFFERENCES,
            Self::KingDistance if knows_king => PieceSquare::PLANES * SIDE,
            Self::KingRank if knows_king => PieceSquare::KINDS * SIDE,
            Self::Square | Self::KingOffset | Self::KingDistance | Self::KingRank => 0,
        }
    }

    /// Calls `visit` with each of this factor's virtual features that `piece` has. The factors that
    /// need the king's square take `bucket` for it.
    fn visit(self, piece: PieceSquare, bucket: usize, mut visit: impl FnMut(usize)) {
        let (king_file, king_rank) = (bucket / SIDE, bucket % SIDE);
        let place = piece.place().map(|(plane, square)| (plane, square / SIDE, square % SIDE));
        match (self, place) {
            (Self::Kind, _) => piece.kind().into_iter().for_each(visit),
            (Self::Square, _) => visit(piece.index()),
            (Self::KingRank, _) => {
                piece.kind().into_iter().for_each(|kind| visit(kind * SIDE + king_rank))
            }
            (Self::Neighbors | Self::KingOffset | Self::KingDistance, None) => {}
            (Self::Neighbors, Some((plane, file, rank))) => {
                for file in adjacent(file) {
                    for rank in adjacent(rank) {
                        visit((plane * SIDE + file) * SIDE + rank);
                    }
                }
            }
            (Self::KingOffset, Some((plane, file, rank))) => {
                let file_distance = file.abs_diff(king_file);
                let rank_difference = rank + SIDE - 1 - king_rank;
                visit((plane * SIDE + file_distance) * RANK_DIFFERENCES + rank_difference);
            }
            (Self::KingDistance, Some((plane, file, rank))) => {
                visit(plane * SIDE + file.abs_diff(king_file).max(rank.abs_diff(king_rank)));
            }
        }
    }
}

/// A file or a rank, and those beside it.
fn adjacent(line: usize) -> std::ops::Range<usize> {
    line.saturating_sub(1)..(line + 2).min(SIDE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::tests::all_factors;
    use crate::features::{HALFKA, HALFKP, KA2, KP, PieceList};
    use crate::shogi::{Color, Piece, PositionState};

    /// The virtual features that Black sees for the only piece beside the kings. Files and ranks count from 1.
    fn shared(
        set: &'static KingBucketSet,
        factor: Factor,
        king: (u8, u8),
        gold: (u8, u8),
    ) -> Vec<u32> {
        let mut state = PositionState { board: Default::default(), ..*crate::shogi::setup::START };
        for ((file, rank), piece) in
            [((9, 1), Piece::W_KING), (king, Piece::B_KING), (gold, Piece::W_GOLD)]
        {
            state.board.set(Square::from_index(usize::from(9 * (file - 1) + rank - 1)), piece);
        }
        let feature = set.indices(Color::BLACK, &PieceList::of(&state))[0];
        let mut out = Vec::new();
        VirtualFeatures::of(set, Factorization::Chosen(factor.into()))
            .unwrap()
            .append(feature, &mut out);
        out
    }

    #[test]
    fn a_piece_is_shared_wherever_it_stands_alike_to_the_king() {
        for set in [&HALFKP, &HALFKA] {
            let offset = |king, gold| shared(set, Factor::KingOffset, king, gold);
            assert_eq!(offset((2, 8), (3, 6)), offset((7, 5), (8, 3)));
            assert_eq!(offset((2, 8), (3, 6)), offset((2, 8), (1, 6)));
            assert_ne!(offset((2, 7), (3, 5)), offset((2, 7), (3, 9)));
            assert_ne!(offset((2, 8), (3, 6)), offset((2, 8), (4, 6)));
            let distance = |king, gold| shared(set, Factor::KingDistance, king, gold);
            assert_eq!(distance((2, 7), (3, 5)), distance((8, 3), (6, 3)));
            assert_ne!(distance((2, 7), (3, 5)), distance((2, 7), (3, 6)));
            let rank = |king, gold| shared(set, Factor::KingRank, king, gold);
            assert_eq!(rank((2, 7), (3, 5)), rank((8, 7), (1, 1)));
            assert_ne!(rank((2, 7), (3, 5)), rank((2, 8), (3, 5)));
        }
    }

    #[test]
    fn nearer_squares_have_more_neighbors_in_common() {
        let common = |one, other| {
            let [one, other] =
                [one, other].map(|gold| shared(&KP, Factor::Neighbors, (5, 9), gold));
            one.iter().filter(|index| other.contains(index)).count()
        };
        assert_eq!(
            [(5, 5), (5, 6), (6, 6), (5, 7), (5, 8)].map(|other| common((5, 5), other)),
            [9, 6, 4, 3, 0]
        );
        assert_eq!([common((1, 9), (1, 9)), common((1, 9), (2, 1))], [4, 0]);
    }

    #[test]
    fn no_two_factors_share_a_virtual_feature_and_all_are_in_range() {
        for set in [&KP, &KA2, &HALFKP, &HALFKA] {
            let shared = VirtualFeatures::of(set, all_factors()).unwrap();
            for index in 0..set.count() as u32 {
                let mut out = Vec::new();
                shared.append(index, &mut out);
                assert!(
                    out.is_sorted_by(|a, b| a < b) && out.last() < Some(&(shared.count() as u32))
                );
            }
        }
        assert_eq!(
            VirtualFeatures::of(&KP, Factorization::Chosen(Factor::KingOffset.into())),
            None
        );
    }
}
