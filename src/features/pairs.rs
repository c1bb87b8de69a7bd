//! Two pieces at a time: a feature for each pair of pieces in their places, kings and hands included.

use super::{PieceList, PieceSquare, SparseFeatures};
use crate::shogi::{Color, PositionState};

pub struct Pairs;

/// Two squares lie 0 to 8 files apart, and -8 to 8 ranks.
const OFFSETS: usize = 9 * 17;
const PLACED_PAIRS: usize = PieceSquare::PLANES * PieceSquare::PLANES * OFFSETS;

impl Pairs {
    /// The feature of two different pieces, given in either order.
    #[inline]
    pub fn index(first: PieceSquare, second: PieceSquare) -> usize {
        let low = first.min(second).index();
        let high = first.max(second).index();
        high * (high - 1) / 2 + low
    }

    /// The two pieces of the feature `index`, the lower number first.
    fn pieces_of(index: usize) -> [PieceSquare; 2] {
        let high = (8 * index + 1).isqrt().div_ceil(2);
        [index - high * (high - 1) / 2, high].map(PieceSquare::new)
    }
}

impl SparseFeatures for Pairs {
    fn name(&self) -> &str {
        "pairs"
    }

    fn count(&self) -> usize {
        PieceSquare::COUNT * (PieceSquare::COUNT - 1) / 2
    }

    fn max_active(&self) -> usize {
        40 * 39 / 2
    }

    fn active(&self, position: &PositionState, view: Color, out: &mut Vec<u32>) {
        let pieces = PieceList::of(position);
        let mut seen = pieces.all().map(|piece| piece.orient(view, false).index() as u32);
        // In order, each piece's pairs lie side by side in memory.
        seen.sort_unstable();
        let missing = seen.partition_point(|&piece| piece as usize == PieceSquare::MISSING.index());
        let present = &seen[missing..];
        for (lower, &high) in present.iter().enumerate() {
            out.extend(present[..lower].iter().map(|low| high * (high - 1) / 2 + low));
        }
    }

    fn virtual_count(&self) -> usize {
        PLACED_PAIRS + PieceSquare::HELD_KINDS * PieceSquare::COUNT
    }

    /// Two pieces on the board share one wherever they stand the same way to each other. A piece in
    /// hand shares one with the others of its kind.
    fn virtual_features(&self, index: u32, out: &mut Vec<u32>) {
        let [low, high] = Self::pieces_of(index as usize);
        let shared = match (low.place(), high.place()) {
            (Some((first, from)), Some((second, to))) => {
                let offset = 17 * (from / 9).abs_diff(to / 9) + (8 + to % 9 - from % 9);
                Some((first * PieceSquare::PLANES + second) * OFFSETS + offset)
            }
            _ => low.kind().map(|kind| PLACED_PAIRS + kind * PieceSquare::COUNT + high.index()),
        };
        out.extend(shared.map(|shared| shared as u32));
    }

    fn corrects_material(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::setup;

    fn shared(index: usize) -> Vec<u32> {
        let mut out = Vec::new();
        Pairs.virtual_features(index as u32, &mut out);
        out
    }

    #[test]
    fn each_feature_is_one_pair_and_a_shifted_pair_shares_its_virtual_feature() {
        for index in 0..Pairs.count() {
            let [low, high] = Pairs::pieces_of(index);
            assert!(low < high && Pairs::index(high, low) == index);
            assert!(shared(index).iter().all(|&shared| (shared as usize) < Pairs.virtual_count()));
        }
        let of_gold_and_king = |gold: usize, king: usize| {
            let king = PieceSquare::new(PieceSquare::OWN_KING + king);
            shared(Pairs::index(PieceSquare::new(738 + gold), king))
        };
        assert_eq!(of_gold_and_king(10, 20), of_gold_and_king(42, 52));
        assert_ne!(of_gold_and_king(10, 20), of_gold_and_king(11, 20));
        let mut indices = Vec::new();
        Pairs.active(&setup::START, Color::WHITE, &mut indices);
        assert!(indices.len() == Pairs.max_active() && indices.is_sorted_by(|a, b| a < b));
    }
}
