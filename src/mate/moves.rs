//! The moves of a mate search. A move that seldom matters *waits*: it is not counted until the one
//! before it has failed.

use arrayvec::ArrayVec;
use rsshogi::board::Move32List;
use rsshogi::board::movegen::{generate_checks_all_move32, generate_legal_evasions_all_move32};

use crate::shogi::{Bitboard, Move32, PieceType, Position};

/// Every legal check. A pawn, bishop or rook declines to promote only to avoid a pawn-drop mate,
/// so that waits for the promotion.
#[inline]
pub fn checks(position: &Position, mut add: impl FnMut(Move32, bool)) {
    let (mut moves, in_check) = (Move32List::new(), position.is_in_check());
    if in_check {
        generate_legal_evasions_all_move32(position, &mut moves);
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
        if mv.is_promotion() {
            let is_twin = |twin: &&Move32| {
                twin.to_sq() == mv.to_sq() && declines(**twin) && twin.from_sq() == mv.from_sq()
            };
            moves
                .iter()
                .find(is_twin)
                .filter(|&&twin| is_wanted(twin))
                .inspect(|&&twin| add(twin, true));
        }
    }
}

/// Every legal answer to a check. Drops on one square mostly fall to one refutation, so each waits
/// for the one before.
#[inline]
pub fn evasions(position: &Position, mut add: impl FnMut(Move32, bool)) {
    let (mut moves, mut drops) = (Move32List::new(), ArrayVec::<Move32, { 7 * 7 }>::new());
    generate_legal_evasions_all_move32(position, &mut moves);
    for &mv in moves.iter() {
        if mv.is_drop() { drops.push(mv) } else { add(mv, false) }
    }
    let king = position.king_square(position.turn());
    drops.sort_by_key(|mv| mv.to_sq().distance(king));
    for (at, &mv) in drops.iter().enumerate() {
        add(mv, at > 0 && drops[at - 1].to_sq() == mv.to_sq());
    }
}
