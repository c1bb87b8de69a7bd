//! What rsshogi lacks: checked positions, a game with its ending, exchange evaluation and scores.

mod attacks;
mod ending;
pub mod exchange;
mod game;
pub mod mate;
pub mod packed;
mod score;
pub mod setup;

pub use attacks::{Coverage, attacks};
pub use ending::{Ending, Outcome, Reason};
pub use game::{Action, Game, MAX_GAME_MOVES, advance, known_ply, move_between, same_position};
pub use rsshogi::board::{BoardArray, Position, PositionState};
pub use rsshogi::types::{
    Bitboard, Color, Hand, HandPiece, Move, Move32, Piece, PieceType, Square,
};
pub use score::Score;

/// The pieces and turn of `position`, without its history.
pub fn state_of(position: &Position) -> PositionState {
    PositionState {
        board: position.board_array(),
        hands: position.hands_array(),
        side_to_move: position.turn(),
        ply: position.game_ply(),
    }
}

/// Every legal move, optional non-promotions included.
pub fn legal_moves(position: &Position) -> rsshogi::board::Move32List {
    let mut moves = rsshogi::board::Move32List::new();
    rsshogi::board::generate_legal_all_move32(position, &mut moves);
    moves
}

#[cfg(test)]
pub mod testing {
    use rand::seq::IndexedRandom;

    use super::*;

    /// A game of random moves. Odd seeds start from a handicap.
    pub fn random_game(seed: u64, length: usize) -> Game {
        const TWO_PIECES: &str = "lnsgkgsnl/9/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w - 1";
        let mut random = crate::support::random::stream(seed, "test game", 0);
        let mut game = Game::from_usi(["startpos", TWO_PIECES][seed as usize % 2]).unwrap();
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
