//! The moves of a mate search. A move that seldom matters *waits*: it is not counted until the one
//! before it has failed.

use rsshogi::board::movegen::generate_checks_all_move32;
use rsshogi::board::{KING_ATTACKS, Move32List};

use crate::shogi::{
    Bitboard, Color, HandPiece, Move32, PieceType, Position, Square, attacks, legal_moves,
};

/// Every legal check. A pawn, bishop or rook declines to promote only to avoid a pawn-drop mate,
/// so that waits for the promotion.
#[inline]
pub fn checks(position: &Position, mut add: impl FnMut(Move32, bool)) {
    let mut moves = Move32List::new();
    let in_check = position.is_in_check();
    if in_check {
        evasions(position, |mv, _| moves.push(mv));
    } else {
        generate_checks_all_move32(position, &mut moves);
    }
    let is_wanted = |mv| {
        if in_check {
            position.gives_check_move32(mv)
        } else {
            position.is_legal_after_pseudo_move32(mv)
        }
    };
    let zone = Bitboard::promotion_zone(position.turn());
    let declines = |mv: Move32| {
        matches!(
            mv.piece_after_move().piece_type(),
            PieceType::PAWN | PieceType::BISHOP | PieceType::ROOK
        ) && !mv.is_drop()
            && (zone.test(mv.from_sq()) || zone.test(mv.to_sq()))
    };
    for &mv in moves.iter().filter(|&&mv| !declines(mv) && is_wanted(mv)) {
        add(mv, false);
        let is_twin = |twin: &&Move32| {
            twin.to_sq() == mv.to_sq() && declines(**twin) && twin.from_sq() == mv.from_sq()
        };
        if mv.is_promotion()
            && let Some(&twin) = moves.iter().find(is_twin)
            && is_wanted(twin)
        {
            add(twin, true);
        }
    }
}

/// Every legal answer to a check. Drops on one square mostly fall to one refutation, so each waits
/// for the one before, and so does a move that declines to promote.
#[inline]
pub fn evasions(position: &Position, mut add: impl FnMut(Move32, bool)) {
    let us = position.turn();
    let checkers = position.checkers();
    let king = position.king_square(us);
    let ours = position.pieces_by_color(us);
    let without_king = position.pieces() ^ Bitboard::from_square(king);
    for to in &(KING_ATTACKS[king] & !ours) {
        if !position.is_attacked_by_color(us.flip(), to, without_king) {
            add(Move32::normal(king, to, position.piece_on(king)), false);
        }
    }
    let Some(checker) = checkers.lsb().filter(|_| !checkers.more_than_one()) else { return };
    let free = without_king & !position.blockers_for_king(us);
    let zone = Bitboard::promotion_zone(us);
    let step =
        (checker.to_index() as isize - king.to_index() as isize) / king.distance(checker) as isize;
    let gaps = Bitboard::between(king, checker).count() as isize;
    let gaps = (1..=gaps)
        .map(|steps| Square::from_index((king.to_index() as isize + steps * step) as usize));
    for to in [checker].into_iter().chain(gaps.clone()) {
        for from in &(position.attackers_to_color_current(us, to) & free) {
            let piece = position.piece_on(from);
            let promotes = piece.piece_type().is_promotable() && (zone.test(from) || zone.test(to));
            if promotes {
                add(Move32::promotion(from, to, piece), false);
            }
            if can_move_on(piece.piece_type(), us, to) {
                add(Move32::normal(from, to, piece), promotes);
            }
        }
    }
    for to in gaps {
        let mut waits = false;
        for kind in HandPiece::iter().filter(|&kind| position.hand(us).count(kind) > 0) {
            let mv = Move32::drop(kind.to_piece_type(), to, us);
            if can_move_on(kind.to_piece_type(), us, to)
                && (kind != HandPiece::PAWN || may_drop_pawn(position, mv))
            {
                add(mv, waits);
                waits = true;
            }
        }
    }
}

#[inline]
fn can_move_on(kind: PieceType, side: Color, square: Square) -> bool {
    !attacks(kind, side, square, Bitboard::EMPTY).is_empty()
}

#[inline]
fn may_drop_pawn(position: &Position, mv: Move32) -> bool {
    let pawns = position.pieces_for(PieceType::PAWN, position.turn());
    let gives_check = position.check_square(PieceType::PAWN).test(mv.to_sq());
    !pawns.intersects(Bitboard::file_mask(mv.to_sq().file()))
        && (!gives_check || legal_moves(position).iter().any(|&legal| legal == mv))
}
