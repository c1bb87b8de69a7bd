//! The positions from the root to the node that is being searched, and repetitions among them.

use super::hands;
use crate::shogi::{Hand, MAX_GAME_MOVES};

/// The longest path leaves most buckets with one position or none.
const BUCKETS: usize = MAX_GAME_MOVES;
const NO_PLY: u16 = u16::MAX;

struct Step {
    board: u64,
    hand: Hand,
    /// A key of the whole path up to here.
    key: u64,
    /// The ply of the position before it in its bucket.
    previous: u16,
}

/// Positions are a board's key and the attacker's hand.
pub struct Path {
    steps: Vec<Step>,
    /// For each bucket, the ply of its last position.
    last: Box<[u16; BUCKETS]>,
}

impl Path {
    pub fn new() -> Self {
        Self { steps: Vec::new(), last: Box::new([NO_PLY; BUCKETS]) }
    }

    #[inline]
    pub fn push(&mut self, board: u64, hand: Hand) {
        let key = self.key_with(board, hand);
        let ply = self.steps.len() as u16;
        let previous = std::mem::replace(&mut self.last[bucket(board)], ply);
        self.steps.push(Step { board, hand, key, previous });
    }

    /// Takes off the last position. Returns its board, and the key that the path had with it.
    #[inline]
    pub fn pop(&mut self) -> (u64, u64) {
        let step = self.steps.pop().expect("the path is not empty");
        self.last[bucket(step.board)] = step.previous;
        (step.board, step.key)
    }

    /// The key that the path would have with one more position.
    #[inline]
    pub fn key_with(&self, board: u64, hand: Hand) -> u64 {
        const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
        let key = self.steps.last().map_or(0, |step| step.key);
        (key.rotate_left(29) ^ u64::from(hand.bits())).wrapping_mul(ODD) ^ board
    }

    /// The last ply with this `board` and at least this `hand`. Coming back to it gains the attacker
    /// nothing.
    #[inline]
    pub fn repeated_ply(&self, board: u64, hand: Hand) -> Option<u16> {
        let mut ply = self.last[bucket(board)];
        while let Some(step) = self.steps.get(usize::from(ply)) {
            if step.board == board && hands::covers(step.hand, hand) {
                return Some(ply);
            }
            ply = step.previous;
        }
        None
    }
}

#[inline]
fn bucket(board: u64) -> usize {
    board as usize % BUCKETS
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::testing::random_states;
    use crate::support::random;

    #[test]
    fn it_finds_the_repetitions_that_a_scan_finds() {
        let mut random = random::stream(0, "path", 0);
        let states = random_states(150);
        let mut path = Path::new();
        let mut plain = Vec::new();
        let mut repetitions = 0;
        for _ in 0..5000 {
            // These boards share four buckets.
            let board = random.random_range(0..200) * BUCKETS as u64 / 4;
            let hand = states[random.random_range(0..states.len())].hands[0];
            let scanned = plain.iter().rposition(|&(old_board, old_hand)| {
                old_board == board && hands::covers(old_hand, hand)
            });
            assert_eq!(path.repeated_ply(board, hand).map(usize::from), scanned);
            repetitions += usize::from(scanned.is_some());
            if random.random_bool(0.45) && plain.pop().is_some() {
                path.pop();
            } else {
                path.push(board, hand);
                plain.push((board, hand));
            }
        }
        assert!((500..4500).contains(&repetitions), "{repetitions}");
    }
}
