//! First proof and disproof numbers from the features of a move, as in Nagai's df-pn+.
//!
//! The weights came from a coordinate search for the fewest nodes, on endgames of our own self-play
//! and 250 mates in nine.

use rsshogi::board::KING_ATTACKS;

use crate::shogi::{Bitboard, Move32, PieceType, Position, Square, attacks};

/// The king that the side to move is about to check.
pub struct Target {
    king: Square,
    /// The board without the king, which cannot hide behind itself.
    occupied: Bitboard,
    flights: Bitboard,
}

impl Target {
    #[inline]
    pub fn of(position: &Position) -> Self {
        let us = position.turn();
        let them = position.turn().flip();
        let king = position.king_square(them);
        let occupied = position.pieces() ^ Bitboard::from_square(king);
        let mut flights = Bitboard::EMPTY;
        for square in &(KING_ATTACKS[king] & !position.pieces_by_color(them)) {
            if !position.is_attacked_by_color(us, square, occupied) {
                flights.set(square);
            }
        }
        Self { king, occupied, flights }
    }

    /// The first proof and disproof numbers of a check. It is the harder to prove the more answers
    /// it leaves and the more it gives away.
    #[inline]
    pub fn check(&self, position: &Position, mv: Move32) -> [u32; 2] {
        let us = position.turn();
        let to = mv.to_sq();
        let kind = mv.piece_after_move().piece_type();
        let flights = (self.flights & !attacks(kind, us, to, self.occupied)).count();
        let attackers = position.attackers_to(to, self.occupied) & self.occupied;
        let capturers = (attackers & position.pieces_by_color(us.flip())).count();
        let is_supported = attackers.count() - capturers > u32::from(!mv.is_drop());
        let hangs = !is_supported && (capturers > 0 || KING_ATTACKS[self.king].test(to));
        let is_major = matches!(kind.demote(), PieceType::ROOK | PieceType::BISHOP);
        let proof = 4 * flights
            + 6 * capturers.min(2)
            + 4 * u32::from(Bitboard::between(self.king, to).any())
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
