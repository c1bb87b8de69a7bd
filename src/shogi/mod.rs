//! Positions, moves, scores and the results of games.
//!
//! The board types come from [`rsshogi`]. A [`Position`] generates moves and remembers its history.
//! A [`PositionState`] is the plain data of one: board, hands, turn and move number.

mod attack_counts;
mod attacks;
pub(crate) mod bit_planes;
mod checks;
mod ending;
pub(crate) mod exchange;
mod game;
pub(crate) mod generation;
mod keys;
pub(crate) mod mate;
pub(crate) mod packed;
mod score;
pub(crate) mod setup;
mod sliders;

pub(crate) use attack_counts::AttackCounts;
pub use attacks::attacks;
pub(crate) use attacks::{Coverage, attackers, pushed};
pub use ending::{Ending, Outcome, Reason};
pub(crate) use game::{
    Action, Game, MAX_GAME_MOVES, advance, after_pass, known_ply, move_between, parse_usi_move,
    same_position,
};
pub(crate) use keys::{board_key_after, key_after};
pub use rsshogi::board::{BoardArray, Position, PositionState};
pub use rsshogi::types::{
    Bitboard, Color, Hand, HandPiece, Move, Move32, Piece, PieceType, Square,
};
pub use score::Score;
pub use setup::{pieces, position_of};

use crate::support::{Error, Result};

/// A bit for the first square of each file, as [`Bitboard::packed_bits`] numbers them.
const FIRST_RANK: u128 = ((1 << 81) - 1) / ((1 << 9) - 1);

/// Parses an SFEN, or anything that may follow USI's `position`. The position must be legal and
/// have both kings.
///
/// ```
/// use keiko::shogi::{Color, parse_position};
///
/// assert_eq!(parse_position("startpos moves 7g7f")?.turn(), Color::WHITE);
/// assert!(parse_position("4k4/9/4P4/9/9/9/9/9/9 b G 1").is_err());
/// # Ok::<(), keiko::Error>(())
/// ```
pub fn parse_position(text: &str) -> Result<Position> {
    Game::with_kings(text).map(Game::into_position).map_err(Error::Invalid)
}

/// The pieces and turn of `position`, without its history.
pub fn state_of(position: &Position) -> PositionState {
    PositionState {
        board: position.board_array(),
        hands: position.hands_array(),
        side_to_move: position.turn(),
        ply: position.game_ply(),
    }
}

/// The squares of `set` in rising order. rsshogi's own iterator is not inlined into other crates.
#[inline(always)]
pub(crate) fn squares(set: Bitboard) -> impl Iterator<Item = Square> {
    let mut bits = set.packed_bits();
    std::iter::from_fn(move || {
        let lowest = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(Square::from_index(lowest as usize))
    })
}

/// How many pieces of `kind` are in `hand`.
#[inline(always)]
pub(crate) fn count_in(hand: Hand, kind: PieceType) -> u32 {
    HandPiece::from_piece_type(kind).map_or(0, |kind| hand.count(kind))
}

/// Every legal move, optional non-promotions included.
pub fn legal_moves(position: &Position) -> rsshogi::board::Move32List {
    let mut moves = rsshogi::board::Move32List::new();
    rsshogi::board::generate_legal_all_move32(position, &mut moves);
    moves
}

#[cfg(test)]
pub(crate) mod testing {
    use rand::seq::IndexedRandom;

    use super::*;

    /// A game of random moves. Odd seeds start from a handicap.
    pub fn random_game(seed: u64, length: usize) -> Game {
        const TWO_PIECES: &str = "lnsgkgsnl/9/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w - 1";
        let mut random = crate::support::random::stream(seed, "test game", 0);
        let start = if seed.is_multiple_of(2) { "startpos" } else { TWO_PIECES };
        let mut game = Game::from_usi(start).unwrap();
        while game.ending(length).is_none() {
            let choice = *legal_moves(game.position()).choose(&mut random).unwrap();
            game.play(choice.to_move()).unwrap();
        }
        game
    }

    /// The positions of a few random games.
    pub fn random_states(count: usize) -> Vec<PositionState> {
        (0..).flat_map(|seed| random_game(seed, 200).states()).take(count).collect()
    }
}
