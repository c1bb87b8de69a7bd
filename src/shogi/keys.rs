//! The hash key of a position that has not been reached yet, so that its entry can be fetched early.

use rsshogi::board::zobrist::{Zobrist, ZobristKey};

use super::{Move32, PieceType, Position, count_in};

/// The key of `position` after the legal move `mv`.
#[inline(always)]
pub fn key_after(position: &Position, mv: Move32) -> u64 {
    let mut key = position.key() ^ board_change(position, mv);
    let victim = position.piece_on(mv.to_sq());
    if mv.is_drop() {
        key ^= hand_change(position, mv.piece_after_move().piece_type(), -1);
    } else if !victim.is_empty() {
        key ^= hand_change(position, victim.piece_type().demote(), 1);
    }
    key.low_u64()
}

/// Like [`key_after`], for the key that leaves out the hands.
#[inline(always)]
pub fn board_key_after(position: &Position, mv: Move32) -> u64 {
    (position.board_key() ^ board_change(position, mv)).low_u64()
}

#[inline(always)]
fn board_change(position: &Position, mv: Move32) -> ZobristKey {
    let to = mv.to_sq();
    let mut change = Zobrist::side() ^ Zobrist::psq(to, mv.piece_after_move());
    if !mv.is_drop() {
        change ^= Zobrist::psq(mv.from_sq(), position.piece_on(mv.from_sq()));
        let victim = position.piece_on(to);
        if !victim.is_empty() {
            change ^= Zobrist::psq(to, victim);
        }
    }
    change
}

/// The change of the key when the mover's pieces of `kind` in hand grow by `change`.
#[inline(always)]
fn hand_change(position: &Position, kind: PieceType, change: i32) -> ZobristKey {
    let us = position.turn();
    let held = count_in(position.hand(us), kind);
    Zobrist::hand_delta(us, kind, held, held.wrapping_add_signed(change))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_states;
    use crate::shogi::{legal_moves, setup};

    #[test]
    fn the_key_is_the_one_that_making_the_move_gives() {
        for mut position in random_states(1000).iter().map(setup::position_of) {
            for &mv in legal_moves(&position).iter() {
                let expected = key_after(&position, mv);
                position.apply_move32(mv);
                assert_eq!(position.key().low_u64(), expected);
                position.undo_move32(mv).unwrap();
            }
        }
    }
}
