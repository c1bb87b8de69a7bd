//! The moves of a mate search. A move that seldom matters *waits*: it is not counted until the one
//! before it has failed.

use std::sync::LazyLock;

use rsshogi::board::KING_ATTACKS;

use crate::shogi::{
    Bitboard, Color, HandPiece, Move32, PieceType, Position, Square, attackers, attacks,
    legal_moves, squares,
};

/// Every legal check. A pawn, bishop or rook declines to promote only to avoid a pawn-drop mate,
/// so that waits for the promotion.
#[inline(always)]
pub fn checks(position: &Position, mut add: impl FnMut(Move32, bool)) {
    if position.is_in_check() {
        return checking_evasions(position, &mut add);
    }
    let us = position.turn();
    let king = position.king_square(us.flip());
    let occupied = position.pieces();
    let ours = position.pieces_by_color(us);
    let zone = Bitboard::promotion_zone(us);
    let pinned = position.blockers_for_king(us);
    let discovering = position.blockers_for_king(us.flip());
    let near = NEAR[us.to_index()][king.to_index()];
    let far = position.bishop_horse()
        | position.rook_dragon()
        | position.pieces_by_type(PieceType::LANCE);
    for from in squares(ours & (near | far | discovering)) {
        let piece = position.piece_on(from);
        let kind = piece.piece_type();
        let mut targets = attacks(kind, us, from, occupied) & !ours;
        let discovered =
            if discovering.test(from) { !Bitboard::line(king, from) } else { Bitboard::EMPTY };
        if pinned.test(from) {
            targets &= Bitboard::line(position.king_square(us), from);
        }
        let mut promoting = Bitboard::EMPTY;
        if kind.is_promotable() {
            promoting = if zone.test(from) { targets } else { targets & zone };
            promoting &= position.check_square(piece.promote().piece_type()) | discovered;
        }
        let plain = targets & (position.check_square(kind) | discovered);
        for to in squares(promoting | plain) {
            if promoting.test(to) {
                add(Move32::promotion(from, to, piece), false);
            }
            let is_legal = match kind {
                PieceType::KING => attackers(position, us.flip(), to, occupied).is_empty(),
                PieceType::PAWN | PieceType::LANCE | PieceType::KNIGHT => can_move_on(kind, us, to),
                _ => true,
            };
            if plain.test(to) && is_legal {
                let always_gains =
                    matches!(kind, PieceType::PAWN | PieceType::BISHOP | PieceType::ROOK);
                add(Move32::normal(from, to, piece), always_gains && promoting.test(to));
            }
        }
    }
    for held in HandPiece::iter().filter(|&held| position.hand(us).count(held) > 0) {
        let kind = held.to_piece_type();
        for to in squares(position.check_square(kind) & !occupied) {
            let mv = Move32::drop(kind, to, us);
            if held != HandPiece::PAWN || position.is_legal_move32(mv) {
                add(mv, false);
            }
        }
    }
}

/// By the attacker's colour and the king's square, where a piece that only steps may stand to give check.
static NEAR: LazyLock<[[Bitboard; Square::COUNT]; 2]> = LazyLock::new(|| {
    let near = |side: Color, king: Square| {
        let back = |kind, to| attacks(kind, side.flip(), to, Bitboard::EMPTY);
        let landings = KING_ATTACKS[king] | back(PieceType::KNIGHT, king);
        squares(landings)
            .fold(Bitboard::EMPTY, |all, to| all | KING_ATTACKS[to] | back(PieceType::KNIGHT, to))
    };
    [Color::BLACK, Color::WHITE]
        .map(|side| std::array::from_fn(|king| near(side, Square::from_index(king))))
});

#[inline(never)]
fn checking_evasions(position: &Position, add: &mut impl FnMut(Move32, bool)) {
    evasions(position, |mv, _| {
        if position.gives_check_move32(mv) {
            add(mv, false);
        }
    });
}

/// Every legal answer to a check. Drops on one square mostly fall to one refutation, so each waits
/// for the one before, and so does a move that declines to promote.
#[inline(always)]
pub fn evasions(position: &Position, mut add: impl FnMut(Move32, bool)) {
    let us = position.turn();
    let checkers = position.checkers();
    let king = position.king_square(us);
    let ours = position.pieces_by_color(us);
    let without_king = position.pieces() ^ Bitboard::from_square(king);
    for to in squares(KING_ATTACKS[king] & !ours) {
        if attackers(position, us.flip(), to, without_king).is_empty() {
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
        for from in squares(attackers(position, us, to, position.pieces()) & free) {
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
