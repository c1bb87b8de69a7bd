//! Which of a network's output layers scores a position.

use crate::shogi::{Hand, HandPiece};

/// The bucket of a position, below `buckets`. Shogi never loses material, so the pieces in hand stand
/// in for the phase of the game.
pub fn output_bucket(hands: [Hand; 2], buckets: usize) -> usize {
    const HELD_IN_A_LATE_ENDGAME: usize = 16;
    if buckets == 1 {
        return 0;
    }
    let held: u32 = HandPiece::iter().map(|kind| hands[0].count(kind) + hands[1].count(kind)).sum();
    (held as usize * buckets / HELD_IN_A_LATE_ENDGAME).min(buckets - 1)
}
