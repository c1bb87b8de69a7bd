//! Validates positions from outside. What passes here cannot upset the search or an evaluator.

use std::sync::LazyLock;

use rsshogi::board::STARTPOS_SFEN;
use rsshogi::types::EnteringKingRule;

use super::bit_planes::{BitPlanes, squares_of, vectors_of};
use super::checks::is_checked;
use super::{
    Bitboard, Color, FIRST_RANK, HandPiece, Piece, PieceType, Position, PositionState, Square,
    squares,
};
use crate::support::text::excerpt;

/// How many pieces of each kind a set holds, by `PieceType` index.
pub const FULL_SET: [u8; 8] = [0, 18, 4, 4, 4, 2, 2, 4];

/// rsshogi counts plies in 16 bits and panics on overflow, so later move numbers are cut to this.
const MAX_START_PLY: u16 = 30_000;
const KING_CAPTURE: &str = "the side to move can capture the king";

pub static START: LazyLock<PositionState> =
    LazyLock::new(|| parse_sfen(STARTPOS_SFEN).expect("the start position is legal"));

/// Parses and checks an SFEN. The move number may be left out.
pub fn parse_sfen(sfen: &str) -> Result<PositionState, String> {
    let state = parse_unchecked(sfen)?;
    check(&state).map_err(|problem| format!("in `{}` {problem}", excerpt(sfen)))?;
    Ok(state)
}

/// The position of `sfen`, if its only fault is that the side to move can capture the king. It cannot
/// be searched, but it has a static score.
pub fn parse_with_king_capture(sfen: &str) -> Option<PositionState> {
    let state = parse_unchecked(sfen).ok()?;
    (check(&state) == Err(KING_CAPTURE) && require_kings(&state).is_ok()).then_some(state)
}

fn parse_unchecked(sfen: &str) -> Result<PositionState, String> {
    let mut fields: Vec<&str> = sfen.split_whitespace().collect();
    if fields.len() == 3 {
        fields.push("1");
    }
    rsshogi::board::parse_sfen(&fields.join(" ")).map_err(|cause| {
        format!("`{}` is not an SFEN ({})", excerpt(sfen), excerpt(&cause.to_string()))
    })
}

pub fn to_sfen(state: &PositionState) -> String {
    let numbered = PositionState { ply: state.ply.max(1), ..*state };
    rsshogi::board::generate_sfen_from_position_state(&numbered, true)
}

/// Puts a checked `state` on `position`, under the 27-point rule.
pub fn load(position: &mut Position, state: &PositionState) {
    position.set_position_state(&PositionState { ply: state.ply.min(MAX_START_PLY), ..*state });
    position.set_entering_king_rule(EnteringKingRule::Point27);
}

/// Builds a [`Position`] without history from `state`, under the 27-point rule. `state` must be
/// legal, as those from [`state_of`](super::state_of) and from Keiko's readers are.
pub fn position_of(state: &PositionState) -> Position {
    let mut position = Position::empty();
    load(&mut position, state);
    position
}

/// Names the rule that `state` breaks, if any. A king may be missing, as in mate problems.
pub fn check(state: &PositionState) -> Result<(), &'static str> {
    let planes = planes_of(state);
    for kind in HandPiece::iter() {
        if in_play(&planes, state, kind) > FULL_SET[kind.to_piece_type().to_index()].into() {
            return Err("there are more pieces of one kind than a set holds");
        }
    }
    check_placement(&planes, state)
}

/// The part of [`check`] that does not count pieces.
#[inline(always)]
pub(super) fn check_placement(
    planes: &BitPlanes,
    state: &PositionState,
) -> Result<(), &'static str> {
    for (color, [last_rank, rank_before]) in [(Color::BLACK, [0, 1]), (Color::WHITE, [8, 7])] {
        let kings = planes.get(color, [PieceType::KING]);
        if kings & kings.wrapping_sub(1) != 0 {
            return Err("one side has two kings");
        }
        if has_two_on_a_file(planes.get(color, [PieceType::PAWN])) {
            return Err("one side has two pawns on a file");
        }
        let forward = planes.get(color, [PieceType::PAWN, PieceType::LANCE, PieceType::KNIGHT]);
        let knights = planes.get(color, [PieceType::KNIGHT]);
        if (forward >> last_rank | knights >> rank_before) & FIRST_RANK != 0 {
            return Err("a pawn, lance or knight stands where it could never move");
        }
    }
    let waiting = state.side_to_move.flip();
    if let Some(king) = planes.king(waiting)
        && is_checked(&state.board, planes.occupied(), waiting, king)
    {
        return Err(KING_CAPTURE);
    }
    Ok(())
}

fn has_two_on_a_file(pawns: u128) -> bool {
    // The subtraction clears the first pawn of every file at once. A bit on each file's last square
    // stops the borrow.
    let stopped = pawns | FIRST_RANK << 8;
    pawns & stopped & (stopped - FIRST_RANK) != 0
}

/// Hands `side` every piece that is not in play, as mate problems do. `state` has passed [`check`].
pub fn give_remaining_pieces(state: &mut PositionState, side: Color) {
    let planes = planes_of(state);
    for kind in HandPiece::iter() {
        let in_set = u32::from(FULL_SET[kind.to_piece_type().to_index()]);
        let rest = in_set - in_play(&planes, state, kind);
        state.hands[side.to_index()].add(kind, rest);
    }
}

/// Refuses a position that lacks a king, which no network can score.
pub fn require_kings(state: &PositionState) -> Result<(), &'static str> {
    if kings(state).contains(&None) { Err("the position lacks a king") } else { Ok(()) }
}

/// The kings' squares, by colour.
pub fn kings(state: &PositionState) -> [Option<Square>; 2] {
    let planes = planes_of(state);
    [Color::BLACK, Color::WHITE].map(|side| planes.king(side))
}

/// Whether the side to move is in check. Far cheaper than building a `Position`.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
pub fn in_check(state: &PositionState) -> bool {
    let side = state.side_to_move;
    let vectors = vectors_of(&state.board);
    let kings = squares_of(&vectors, Piece::from_parts(side, PieceType::KING));
    if kings == 0 {
        return false;
    }
    let king = Square::from_index(kings.trailing_zeros() as usize);
    is_checked(&state.board, !squares_of(&vectors, Piece::NONE), side, king)
}

#[inline(always)]
fn planes_of(state: &PositionState) -> BitPlanes {
    BitPlanes::of(&vectors_of(&state.board))
}

/// How many pieces of `kind` are on the board, promoted or not, and in the hands of `state`.
fn in_play(planes: &BitPlanes, state: &PositionState, kind: HandPiece) -> u32 {
    let held: u32 = state.hands.iter().map(|hand| hand.count(kind)).sum();
    held + planes.promoted_or_not(kind.to_piece_type()).count_ones()
}

/// `state` with left and right swapped.
pub fn mirror_image(state: &PositionState) -> PositionState {
    let mut image = *state;
    for square in (0..Square::COUNT).map(Square::from_index) {
        image.board.set(square.mirror_file(), state.board.get(square));
    }
    image
}

/// `state` on the turned board, with the colours swapped. It is the same game for the side to move.
pub fn with_colors_swapped(state: &PositionState) -> PositionState {
    let [black, white] = state.hands;
    let mut swapped =
        PositionState { hands: [white, black], side_to_move: state.side_to_move.flip(), ..*state };
    for square in (0..Square::COUNT).map(Square::from_index) {
        swapped.board.set(square, Piece::NONE);
    }
    for (square, piece) in pieces(state) {
        swapped
            .board
            .set(square.flip(), Piece::from_parts(piece.color().flip(), piece.piece_type()));
    }
    swapped
}

/// The pieces on the board with their squares, in the order of the squares.
#[inline]
pub fn pieces(state: &PositionState) -> impl Iterator<Item = (Square, Piece)> + '_ {
    // Iterating over a mask avoids 81 branches that no CPU can predict.
    let occupied = Bitboard::from_packed_bits(planes_of(state).occupied());
    squares(occupied).map(|square| (square, state.board.get(square)))
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::testing::random_states;

    fn is_plainly_valid(position: &Position) -> bool {
        let pieces: Vec<(Square, Piece)> =
            position.board_array().iter().filter(|(_, piece)| !piece.is_empty()).collect();
        let count = |test: &dyn Fn(Square, Piece) -> bool| {
            pieces.iter().filter(|&&(at, piece)| test(at, piece)).count()
        };
        pieces.iter().all(|&(square, piece)| {
            let kind = piece.piece_type();
            let plain = piece.piece_type().demote();
            let ranks_ahead =
                if piece.color() == Color::BLACK { square } else { square.flip() }.rank().raw();
            let rivals = match kind {
                PieceType::KING => return count(&|_, other| other == piece) == 1,
                PieceType::PAWN | PieceType::LANCE if ranks_ahead < 1 => return false,
                PieceType::KNIGHT if ranks_ahead < 2 => return false,
                PieceType::PAWN => count(&|at, other| other == piece && at.file() == square.file()),
                _ => 1,
            };
            let held = Color::iter()
                .map(|side| position.hand(side).count(HandPiece::from_piece_type(plain).unwrap()));
            let total = count(&|_, other| other.piece_type().demote() == plain)
                + held.sum::<u32>() as usize;
            rivals == 1 && total <= FULL_SET[plain.to_index()].into()
        })
    }

    #[test]
    fn the_quick_check_agrees_with_a_plain_one() {
        let mut random = crate::support::random::stream(1, "test", 0);
        let mut refused = 0;
        for mut state in random_states(3000) {
            assert_eq!(check(&state), Ok(()));
            assert_eq!(in_check(&state), position_of(&state).is_in_check());
            let from = Square::from_index(random.random_range(0..81));
            let to = Square::from_index(random.random_range(0..81));
            let moved = state.board.get(from);
            if random.random_bool(0.9) {
                state.board.set(from, Piece::NONE);
            }
            state.board.set(to, moved);
            let position = position_of(&state);
            let their_king = position.king_square(position.turn().flip());
            let legal = is_plainly_valid(&position)
                && (their_king.is_none() || !position.is_attacked_by(their_king, position.turn()));
            assert_eq!(check(&state).is_ok(), legal, "{}", to_sfen(&state));
            refused += usize::from(!legal);
        }
        assert!(refused > 100);
    }

    #[test]
    fn swapping_the_colours_turns_the_board_and_trades_the_hands() {
        let state = parse_sfen("7k1/9/9/9/9/9/9/+R8/K8 b 2Pg 7").unwrap();
        assert_eq!(to_sfen(&with_colors_swapped(&state)), "8k/8+r/9/9/9/9/9/9/1K7 w G2p 7");
    }
}
