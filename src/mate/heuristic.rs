//! First proof and disproof numbers from the features of a move, as in Nagai's df-pn+.
//!
//! The weights came from a coordinate search for the fewest nodes, on endgames of our own self-play
//! and 250 mates in nine.

use rsshogi::board::KING_ATTACKS;

use crate::shogi::mate::KingAttack;
use crate::shogi::{Bitboard, Coverage, Move32, PieceType, Position, attacks};

/// The king that the side to move is about to check.
pub struct Target {
    attack: KingAttack,
    /// The attacks of that king's other pieces.
    defence: Coverage,
}

impl Target {
    #[inline(always)]
    pub fn of(position: &Position, attack: KingAttack) -> Self {
        let defence = Coverage::of_pieces(position, position.turn().flip(), attack.occupied);
        Self { attack, defence }
    }

    /// The first proof and disproof numbers of a check. It is the harder to prove the more answers
    /// it leaves and the more it gives away.
    #[inline(always)]
    pub fn check(&self, position: &Position, mv: Move32) -> [u32; 2] {
        let KingAttack { king, occupied, coverage, escapes } = self.attack;
        let to = mv.to_sq();
        let kind = mv.piece_after_move().piece_type();
        let flights = (escapes & !attacks(kind, position.turn(), to, occupied)).count();
        let capturers =
            u32::from(self.defence.any().test(to)) + u32::from(self.defence.several().test(to));
        let is_supported = if mv.is_drop() { coverage.any() } else { coverage.several() }.test(to);
        let hangs = !is_supported & ((capturers > 0) | KING_ATTACKS[king].test(to));
        let is_major = matches!(kind.demote(), PieceType::ROOK | PieceType::BISHOP);
        let proof = 4 * flights
            + 6 * capturers
            + 4 * u32::from(Bitboard::between(king, to).any())
            + u32::from(hangs) * if is_major { 18 } else { 12 }
            + 2 * u32::from(position.is_square_empty(to));
        [proof.max(1), 9]
    }
}

/// The first proof and disproof numbers of an evasion. A capture is the likeliest escape, and a
/// drop the least likely.
#[inline]
pub fn evasion(position: &Position, mv: Move32) -> [u32; 2] {
    match (mv.is_drop(), position.is_square_empty(mv.to_sq())) {
        (true, _) => [4, 6],
        (false, true) => [4, 4],
        (false, false) => [8, 2],
    }
}
