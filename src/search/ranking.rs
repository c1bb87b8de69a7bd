//! A list of moves that gives them up by priority. Most nodes take only a few, so it is never sorted.

use arrayvec::ArrayVec;
use wide::i16x8;

use crate::shogi::Move32;

/// A bound on the number of moves in a position, in whole vectors.
pub const MAX_MOVES: usize = 600;
/// The priority of a move that has been taken, and of the padding.
const TAKEN: i16 = i16::MIN;

#[derive(Default)]
pub struct Ranking {
    pub moves: ArrayVec<Move32, MAX_MOVES>,
    priorities: ArrayVec<i16, MAX_MOVES>,
}

impl Ranking {
    /// Gives each move the priority that follows from its index and itself, cut to 16 bits.
    #[inline(always)]
    pub fn rank(&mut self, priority: impl Fn(usize, Move32) -> i32) {
        let cut = |priority: i32| priority.max(-i32::from(i16::MAX)).min(i16::MAX.into()) as i16;
        self.priorities.clear();
        self.priorities.extend((0..).zip(&self.moves).map(|(index, &mv)| cut(priority(index, mv))));
        let padding = self.moves.len().next_multiple_of(8) - self.moves.len();
        self.priorities.extend(std::iter::repeat_n(TAKEN, padding));
    }

    /// Takes the move of the highest priority, if that is at least `least`, and returns its index.
    #[inline(always)]
    pub fn take_best(&mut self, least: i32) -> Option<usize> {
        let vectors = || self.priorities.as_chunks::<8>().0.iter().map(|&eight| i16x8::from(eight));
        let best = vectors().fold(i16x8::splat(TAKEN), i16x8::max).reduce_max();
        if best == TAKEN || i32::from(best) < least {
            return None;
        }
        let masks = vectors().map(|vector| vector.simd_eq(i16x8::splat(best)).to_bitmask());
        let (vector, mask) = masks.enumerate().find(|&(_, mask)| mask != 0)?;
        let index = 8 * vector + mask.trailing_zeros() as usize;
        self.priorities[index] = TAKEN;
        Some(index)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;

    #[test]
    fn moves_come_in_the_order_of_a_stable_sort() {
        let priority = |mv: Move32| (mv.raw() as i32 * 7919 % 101 - 50) * 1000;
        for count in [0, 1, 8, 13, 593] {
            let mut ranking = Ranking::default();
            ranking.moves.extend((0..count).map(Move32::from_raw));
            ranking.rank(|_, mv| priority(mv));
            let mut expected: Vec<usize> = (0..count as usize).collect();
            expected.sort_by_key(|&at| Reverse(priority(ranking.moves[at]).clamp(-32_767, 32_767)));
            let positive = ranking.moves.iter().filter(|&&mv| priority(mv) > 0).count();
            let mut take =
                |least| std::iter::from_fn(|| ranking.take_best(least)).collect::<Vec<_>>();
            assert_eq!(take(1), expected[..positive]);
            assert_eq!(take(i32::MIN), expected[positive..]);
        }
    }
}
