//! Standard piece values, and what a chain of captures on one square wins or loses.

use super::attacks::attackers;
use super::{
    Bitboard, Color, HandPiece, Move32, PieceType, Position, PositionState, Score, Square, setup,
    squares,
};

/// The values that Apery and YaneuraOu use, by `PieceType` index.
const VALUES: [i32; 16] =
    [0, 90, 315, 405, 495, 855, 990, 540, 0, 540, 540, 540, 540, 945, 1395, 0];

#[inline]
pub fn piece_value(kind: PieceType) -> i32 {
    VALUES[kind.to_index() % 16]
}

/// The material lead of the side to move, on the board and in hand.
pub fn material(state: &PositionState) -> Score {
    let sign = |owner: Color| if owner == state.side_to_move { 1 } else { -1 };
    let mut lead = 0;
    for (_, piece) in setup::pieces(state) {
        lead += sign(piece.color()) * piece_value(piece.piece_type());
    }
    for (owner, hand) in Color::iter().zip(state.hands) {
        for kind in HandPiece::iter() {
            lead += sign(owner) * hand.count(kind) as i32 * piece_value(kind.to_piece_type());
        }
    }
    Score(lead)
}

/// The swing of a capture: the opponent loses the piece, and it comes to hand unpromoted.
#[inline]
pub fn capture_value(kind: PieceType) -> i32 {
    piece_value(kind) + piece_value(kind.demote())
}

/// The material that `mv` wins at once, by capturing and promoting.
#[inline]
pub fn gain(position: &Position, mv: Move32) -> i32 {
    let after = mv.piece_after_move().piece_type();
    let promotion =
        if mv.is_promotion() { piece_value(after) - piece_value(after.demote()) } else { 0 };
    capture_value(position.piece_on(mv.to_sq()).piece_type()) + promotion
}

/// Whether `mv` wins at least `threshold` when both sides go on capturing for as long as it pays.
/// Pins and promotions by the later captures are ignored.
pub fn wins_at_least(position: &Position, mv: Move32, threshold: i32) -> bool {
    let target = mv.to_sq();
    let mut balance = gain(position, mv) - threshold;
    if balance < 0 {
        return false;
    }
    balance -= capture_value(mv.piece_after_move().piece_type());
    if balance >= 0 {
        return true;
    }
    let mut occupied = position.pieces();
    if !mv.is_drop() {
        occupied.clear(mv.from_sq());
    }
    let mut side = position.turn().flip();
    // `side` is behind unless it captures, and loses the exchange when it cannot.
    while let Some((kind, from)) =
        least_valuable(position, attackers(position, side, target, occupied))
    {
        occupied.clear(from);
        if kind == PieceType::KING && attackers(position, side.flip(), target, occupied).any() {
            break;
        }
        side = side.flip();
        balance = -balance - 1 - capture_value(kind);
        if balance >= 0 {
            break;
        }
    }
    side != position.turn()
}

#[inline]
fn least_valuable(position: &Position, attackers: Bitboard) -> Option<(PieceType, Square)> {
    let pieces = squares(attackers).map(|from| (position.piece_on(from).piece_type(), from));
    pieces.min_by_key(
        |&(kind, _)| if kind == PieceType::KING { i32::MAX } else { capture_value(kind) },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_states;
    use crate::shogi::{legal_moves, setup};

    /// What `side` wins by starting to capture a piece worth `stake`, finding attackers afresh.
    fn plain_minimax(
        position: &Position,
        to: Square,
        mut occupied: Bitboard,
        side: Color,
        stake: i32,
    ) -> i32 {
        let attackers =
            |color, occupied| position.attackers_to_color(color, to, occupied) & occupied;
        let Some((kind, from)) = least_valuable(position, attackers(side, occupied)) else {
            return 0;
        };
        occupied.clear(from);
        if kind == PieceType::KING && attackers(side.flip(), occupied).any() {
            return 0;
        }
        (stake - plain_minimax(position, to, occupied, side.flip(), capture_value(kind))).max(0)
    }

    #[test]
    fn the_threshold_test_equals_a_plain_minimax() {
        for state in random_states(1500) {
            let position = setup::position_of(&state);
            let sfen = setup::to_sfen(&state);
            for &mv in legal_moves(&position).iter() {
                let mut occupied = position.pieces();
                if !mv.is_drop() {
                    occupied.clear(mv.from_sq());
                }
                let stake = capture_value(mv.piece_after_move().piece_type());
                let reply =
                    plain_minimax(&position, mv.to_sq(), occupied, position.turn().flip(), stake);
                let value = gain(&position, mv) - reply;
                assert!(wins_at_least(&position, mv, value), "{sfen} {mv}");
                assert!(!wins_at_least(&position, mv, value + 1), "{sfen} {mv}");
            }
        }
    }
}
