//! Mates in one that can be seen without making a move.

use rsshogi::board::{KING_ATTACKS, KNIGHT_ATTACKS};

use super::attacks::{attackers, attacks};
use super::{Bitboard, Coverage, HandPiece, Move, Move32, PieceType, Position, Square, squares};

/// The pieces that may mate by a drop, in the order in which they are tried.
const MATING_DROPS: [HandPiece; 6] = {
    use HandPiece as H;
    [H::GOLD, H::SILVER, H::ROOK, H::BISHOP, H::LANCE, H::KNIGHT]
};

/// The attack of the side to move on the other king.
pub struct KingAttack {
    pub king: Square,
    /// The board without that king, which cannot hide behind itself.
    pub occupied: Bitboard,
    /// The attacks of the side to move.
    pub coverage: Coverage,
    /// The squares that the king can flee to.
    pub escapes: Bitboard,
}

impl KingAttack {
    #[inline(always)]
    pub fn of(position: &Position) -> Self {
        let us = position.turn();
        let king = position.king_square(us.flip());
        let occupied = position.pieces() ^ Bitboard::from_square(king);
        let coverage = Coverage::with_king(position, us, occupied);
        let escapes = KING_ATTACKS[king] & !(position.pieces_by_color(us.flip()) | coverage.any());
        Self { king, occupied, coverage, escapes }
    }
}

/// A mate by a piece that lands next to the king, or by a knight. It misses mates from a distance,
/// by discovery and against pinned defenders, but what it finds is true.
pub fn quick_mate(position: &Position) -> Option<Move32> {
    if position.is_in_check() { None } else { quick_mate_by(position, &KingAttack::of(position)) }
}

/// [`quick_mate`] for a side that is not in check, and has this `attack`.
#[inline(always)]
pub fn quick_mate_by(position: &Position, attack: &KingAttack) -> Option<Move32> {
    let &KingAttack { king, occupied, coverage, escapes } = attack;
    let us = position.turn();
    let them = us.flip();
    let ours = position.pieces_by_color(us);
    let attackers = |side, square, occupied| attackers(position, side, square, occupied);
    let around = KING_ATTACKS[king] & !position.pieces_by_color(them);
    let knight_checks = KNIGHT_ATTACKS[king][them.to_index()];
    // `occupied` is the board after the move, without the king.
    let mates = |kind: PieceType, to: Square, occupied: Bitboard| {
        let covered = attacks(kind, us, to, occupied);
        let others = occupied ^ Bitboard::from_square(to);
        let is_guarded =
            |square| covered.test(square) || attackers(us, square, occupied).intersects(others);
        covered.test(king)
            && (escapes & !covered).is_empty()
            && attackers(them, to, occupied).is_empty()
            && squares(around | (KING_ATTACKS[king] & Bitboard::from_square(to))).all(is_guarded)
    };

    for to in squares(((around & !escapes) | knight_checks) & !position.pieces()) {
        for kind in MATING_DROPS {
            let piece = kind.to_piece_type();
            let is_held = position.hand(us).count(kind) > 0;
            if is_held
                && position.check_square(piece).test(to)
                && mates(piece, to, occupied | Bitboard::from_square(to))
            {
                return Some(Move32::drop(piece, to, us));
            }
        }
    }
    for to in squares((KING_ATTACKS[king] | knight_checks) & coverage.any() & !ours) {
        let movers = attackers(us, to, position.pieces()) & !position.blockers_for_king(us);
        for from in squares(movers).filter(|&from| from != position.king_square(us)) {
            let piece = position.piece_on(from);
            let zone = Bitboard::promotion_zone(us);
            let after = (occupied ^ Bitboard::from_square(from)) | Bitboard::from_square(to);
            let may_promote =
                piece.piece_type().is_promotable() && (zone.test(from) || zone.test(to));
            if may_promote && mates(piece.promote().piece_type(), to, after) {
                return Some(position.move32_from_move(Move::promotion(from, to)));
            } else if mates(piece.piece_type(), to, after) {
                return Some(position.move32_from_move(Move::normal(from, to)));
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_states;
    use crate::shogi::{legal_moves, setup};

    #[test]
    fn what_it_finds_is_mate_and_it_finds_most() {
        let mut found = 0;
        let mut existing = 0;
        for mut position in random_states(60_000).iter().map(setup::position_of) {
            let quick = quick_mate(&position);
            let legal = legal_moves(&position);
            let mut is_mate = |mv: Move32| {
                position.apply_move32(mv);
                let is_mate = position.is_in_check() && position.is_mated();
                position.undo_move32(mv).unwrap();
                is_mate
            };
            let mates: Vec<Move32> = legal.iter().copied().filter(|&mv| is_mate(mv)).collect();
            assert!(quick.is_none_or(|mv| mates.contains(&mv)), "{}", position.to_sfen(None));
            found += usize::from(quick.is_some());
            existing += usize::from(!mates.is_empty());
        }
        assert!(existing > 500 && 4 * found > 3 * existing, "{found} of {existing}");
    }
}
