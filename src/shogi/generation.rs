//! The search's move generator. It leaves out non-promotions that gain nothing, and does not look
//! whether a move exposes its king. In check, it gives only king moves, blocks and captures of the checker.

use super::attacks::{attacks, pushed};
use super::{
    Bitboard, Color, FIRST_RANK, HandPiece, Move32, Piece, PieceType as P, Position, Square,
    squares,
};

/// By colour, its last rank and its last two.
const LAST_RANKS: [[Bitboard; 2]; 2] = [
    [Bitboard::from_packed_bits(FIRST_RANK), Bitboard::from_packed_bits(0b11 * FIRST_RANK)],
    [
        Bitboard::from_packed_bits(FIRST_RANK << 8),
        Bitboard::from_packed_bits((0b11 * FIRST_RANK) << 7),
    ],
];

/// Whether `mv` is a capture or a pawn's promotion.
#[inline]
pub fn is_tactical(position: &Position, mv: Move32) -> bool {
    !position.piece_on(mv.to_sq()).is_empty()
        || (mv.is_promotion() && mv.piece_after_move().piece_type() == P::PRO_PAWN)
}

/// Gives `emit` the moves that are [tactical](is_tactical).
#[inline]
pub fn tactical_moves(position: &Position, mut emit: impl FnMut(Move32)) {
    let us = position.turn();
    let enemies = position.pieces_by_color(us.flip());
    let allowed = answers_to_check(position);
    let promotions = Bitboard::promotion_zone(us) & !position.pieces();
    pawn_moves(position, (enemies | promotions) & allowed, &mut emit);
    piece_moves(position, |_| enemies & allowed, &mut emit);
    king_moves(position, enemies, &mut emit);
}

/// Gives `emit` the moves that are not [tactical](is_tactical), the drops last.
#[inline]
pub fn quiet_moves(position: &Position, emit: impl FnMut(Move32)) {
    quiet_moves_to(position, |_| Bitboard::ALL, emit);
}

/// Those [`quiet_moves`] that leave a piece on one of the squares that are `wanted` for its kind.
#[inline]
pub fn quiet_moves_to(
    position: &Position,
    wanted: impl Fn(P) -> Bitboard,
    mut emit: impl FnMut(Move32),
) {
    let empty = !position.pieces();
    king_moves(position, empty & wanted(P::KING), &mut emit);
    let allowed = empty & answers_to_check(position);
    if allowed.any() {
        let targets = |kind| allowed & wanted(kind);
        let zone = Bitboard::promotion_zone(position.turn());
        pawn_moves(position, targets(P::PAWN) & !zone, &mut emit);
        piece_moves(position, targets, &mut emit);
        drops(position, targets, &mut emit);
    }
}

/// The squares on which a piece other than the king leaves no check.
#[inline(always)]
fn answers_to_check(position: &Position) -> Bitboard {
    let checkers = position.checkers();
    match checkers.lsb() {
        None => Bitboard::ALL,
        Some(_) if checkers.more_than_one() => Bitboard::EMPTY,
        Some(checker) => {
            checkers | Bitboard::between(checker, position.king_square(position.turn()))
        }
    }
}

#[inline(always)]
fn pawn_moves(position: &Position, targets: Bitboard, emit: &mut impl FnMut(Move32)) {
    let us = position.turn();
    let pawn = Piece::from_parts(us, P::PAWN);
    let back = if us == Color::BLACK { 1 } else { -1 };
    for to in squares(pushed(position.pieces_for(P::PAWN, us), us) & targets) {
        let from = Square::new(to.raw() + back);
        let promotes = Bitboard::promotion_zone(us).test(to);
        emit(if promotes {
            Move32::promotion(from, to, pawn)
        } else {
            Move32::normal(from, to, pawn)
        });
    }
}

#[inline(always)]
fn king_moves(position: &Position, targets: Bitboard, emit: &mut impl FnMut(Move32)) {
    let king = position.pieces_for(P::KING, position.turn());
    moves_of(position, P::KING, king, |_| targets, emit);
}

/// The moves of all pieces but the pawns and the king.
#[inline(always)]
fn piece_moves(
    position: &Position,
    targets: impl Fn(P) -> Bitboard + Copy,
    emit: &mut impl FnMut(Move32),
) {
    let us = position.turn();
    // Each call is compiled for its own kind.
    moves_of(position, P::LANCE, position.pieces_for(P::LANCE, us), targets, emit);
    moves_of(position, P::KNIGHT, position.pieces_for(P::KNIGHT, us), targets, emit);
    moves_of(position, P::SILVER, position.pieces_for(P::SILVER, us), targets, emit);
    moves_of(position, P::GOLD, position.golds() & position.pieces_by_color(us), targets, emit);
    moves_of(position, P::BISHOP, position.pieces_for(P::BISHOP, us), targets, emit);
    moves_of(position, P::ROOK, position.pieces_for(P::ROOK, us), targets, emit);
    moves_of(position, P::HORSE, position.pieces_for(P::HORSE, us), targets, emit);
    moves_of(position, P::DRAGON, position.pieces_for(P::DRAGON, us), targets, emit);
}

/// The moves of `pieces`, which all move as `kind` does. The `targets` depend on the kind after the move.
#[inline(always)]
fn moves_of(
    position: &Position,
    kind: P,
    pieces: Bitboard,
    targets: impl Fn(P) -> Bitboard,
    emit: &mut impl FnMut(Move32),
) {
    let us = position.turn();
    let zone = Bitboard::promotion_zone(us);
    for from in squares(pieces) {
        let mut reached = attacks(kind, us, from, position.pieces());
        let piece = position.piece_on(from);
        if kind.is_promotable() {
            let promoting = if zone.test(from) { reached } else { reached & zone };
            for to in squares(promoting & targets(kind.promote())) {
                emit(Move32::promotion(from, to, piece));
            }
            reached &= match kind {
                P::SILVER => Bitboard::ALL,
                P::LANCE | P::KNIGHT => !LAST_RANKS[us.to_index()][1],
                _ => !promoting,
            };
        }
        for to in squares(reached & targets(kind)) {
            emit(Move32::normal(from, to, piece));
        }
    }
}

#[inline(always)]
fn drops(position: &Position, targets: impl Fn(P) -> Bitboard, emit: &mut impl FnMut(Move32)) {
    let us = position.turn();
    let [last_rank, last_two_ranks] = LAST_RANKS[us.to_index()];
    for held in HandPiece::iter().filter(|&held| position.hand(us).count(held) > 0) {
        let kind = held.to_piece_type();
        let targets = targets(kind);
        let allowed = match kind {
            P::PAWN => pawn_drop_squares(position, targets & !last_rank),
            P::LANCE => targets & !last_rank,
            P::KNIGHT => targets & !last_two_ranks,
            _ => targets,
        };
        for to in squares(allowed) {
            emit(Move32::drop(kind, to, us));
        }
    }
}

/// Those of `targets` on which a pawn would neither be the second of its file nor mate.
#[inline(always)]
fn pawn_drop_squares(position: &Position, targets: Bitboard) -> Bitboard {
    let us = position.turn();
    let pawns = position.pieces_for(P::PAWN, us).packed_bits();
    // The addition carries each pawn to the last square of its file.
    let taken_files = ((pawns + 0xFF * FIRST_RANK) >> 8) & FIRST_RANK;
    let mut squares = targets & !Bitboard::from_packed_bits((taken_files << 9) - taken_files);
    if let Some(check) = (squares & position.check_square(P::PAWN)).lsb()
        && !position.is_legal_move32(Move32::drop(P::PAWN, check, us))
    {
        squares.clear(check);
    }
    squares
}

#[cfg(test)]
mod tests {
    use rsshogi::board::{Legal, Move32List, generate_moves_move32};

    use super::*;
    use crate::shogi::setup;
    use crate::shogi::testing::random_states;

    #[test]
    fn the_legal_ones_of_each_kind_are_rsshogis() {
        let pawn_drop_mate = setup::parse_sfen("8k/6G2/7G1/9/9/9/9/9/4K4 b P 1").unwrap();
        for state in [pawn_drop_mate].into_iter().chain(random_states(20_000)) {
            let position = setup::position_of(&state);
            let mut found = Vec::new();
            tactical_moves(&position, |mv| found.push((true, mv.raw())));
            quiet_moves(&position, |mv| found.push((false, mv.raw())));
            found.retain(|&(_, raw)| position.is_legal_after_pseudo_move32(Move32::from_raw(raw)));
            found.sort_unstable();

            let mut legal = Move32List::new();
            generate_moves_move32::<Legal>(&position, &mut legal);
            let mut expected: Vec<_> =
                legal.iter().map(|&mv| (is_tactical(&position, mv), mv.raw())).collect();
            expected.sort_unstable();
            assert_eq!(found, expected, "{}", setup::to_sfen(&state));
        }
    }

    #[test]
    fn wanted_squares_only_filter_the_quiet_moves() {
        for position in random_states(3000).iter().map(setup::position_of) {
            let wanted = |kind| position.check_square(kind);
            let mut expected = Vec::new();
            quiet_moves(&position, |mv| expected.push(mv));
            expected.retain(|mv| wanted(mv.piece_after_move().piece_type()).test(mv.to_sq()));
            let mut found = Vec::new();
            quiet_moves_to(&position, wanted, |mv| found.push(mv));
            assert_eq!(found, expected);
        }
    }
}
