//! The squares that a piece attacks, on any board.

use rsshogi::board::attack_tables::{bishop_attacks, lance_attacks, rook_attacks};
use rsshogi::board::{GOLD_ATTACKS, KING_ATTACKS, KNIGHT_ATTACKS, PAWN_ATTACKS, SILVER_ATTACKS};

use super::{Bitboard, Color, PieceType, Square};

#[inline(always)]
pub fn attacks(kind: PieceType, owner: Color, from: Square, occupied: Bitboard) -> Bitboard {
    match kind {
        PieceType::PAWN => PAWN_ATTACKS[from][owner.to_index()],
        PieceType::LANCE => lance_attacks(from, occupied, owner),
        PieceType::KNIGHT => KNIGHT_ATTACKS[from][owner.to_index()],
        PieceType::SILVER => SILVER_ATTACKS[from][owner.to_index()],
        PieceType::BISHOP => bishop_attacks(from, occupied),
        PieceType::ROOK => rook_attacks(from, occupied),
        PieceType::HORSE => bishop_attacks(from, occupied) | KING_ATTACKS[from],
        PieceType::DRAGON => rook_attacks(from, occupied) | KING_ATTACKS[from],
        PieceType::KING => KING_ATTACKS[from],
        _ => GOLD_ATTACKS[from][owner.to_index()],
    }
}
