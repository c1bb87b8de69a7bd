//! What data files hold, whatever their format.

use std::num::NonZeroU16;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::shogi::{
    Ending, Game, Move, Outcome, PositionState, Reason, Score, Square, advance, known_ply, setup,
};

/// A position and what is known about it, all for the side to move. It has both kings.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sample {
    /// The position. Not every format stores its ply, so read that through [`ply`](Self::ply).
    pub state: PositionState,
    /// The position's score for the side to move, if it has one.
    pub score: Option<Score>,
    /// The move played or recommended. A file may hold anything here, so it need not be legal.
    pub mv: Move,
    /// How the game ended for the side to move, if that is known.
    pub outcome: Option<Outcome>,
}

/// One move of a [`GameRecord`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Ply {
    /// The move that was played.
    pub mv: Move,
    /// The score of the position before the move, for the player who makes it.
    pub score: Option<Score>,
    /// Whether the position before the move is fit to train on. It is not if nobody chose the move
    /// on its merits, as in an opening.
    pub is_sample: bool,
}

/// A game whose moves are all legal.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GameRecord {
    /// The position before the first move.
    pub start: PositionState,
    /// The moves, in order.
    pub plies: Vec<Ply>,
    /// Who won, and why the game ended.
    pub ending: Ending,
    /// The players' names, Black's first. An unknown name is empty.
    pub names: [String; 2],
}

/// What a data file holds about one game.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Record {
    /// A game with its moves.
    Game(GameRecord),
    /// Neighbouring positions that look like one game, from a format that stores them singly.
    Positions(Vec<Sample>),
}

impl Sample {
    /// The number of the move to be played, counted from 1, if the file stores it.
    pub fn ply(&self) -> Option<NonZeroU16> {
        known_ply(&self.state)
    }

    /// Whether this sample comes one move after `earlier`, given that both are from one game.
    pub(crate) fn follows(&self, earlier: &Self) -> bool {
        match (earlier.ply(), self.ply()) {
            (Some(before), Some(now)) => before.checked_add(1) == Some(now),
            _ => {
                self.state.side_to_move != earlier.state.side_to_move && self.distance(earlier) <= 2
            }
        }
    }

    /// On how many squares this sample's board differs from that of `other`.
    pub(crate) fn distance(&self, other: &Self) -> u8 {
        let differs = |square| self.state.board.get(square) != other.state.board.get(square);
        (0..Square::COUNT).map(|index| u8::from(differs(Square::from_index(index)))).sum()
    }
}

impl GameRecord {
    /// A record of the moves of `game`, without scores or names.
    pub(crate) fn of(game: &Game, ending: Ending) -> Self {
        let plies =
            game.moves().iter().map(|&mv| Ply { mv, score: None, is_sample: true }).collect();
        Self { start: *game.start(), plies, ending, names: Default::default() }
    }

    /// Each ply, with the position in which it was played.
    pub fn states(&self) -> impl Iterator<Item = (PositionState, &Ply)> {
        let mut state = self.start;
        self.plies.iter().map(move |ply| (advance(&mut state, ply.mv), ply))
    }

    /// The game at its last position.
    pub(crate) fn replay(&self) -> Game {
        let mut game = Game::new(&self.start);
        for ply in &self.plies {
            game.play(ply.mv).expect("the moves are legal");
        }
        game
    }

    /// A sample for each ply that is [marked as one](Ply::is_sample), however the game ended.
    ///
    /// A game that lacks a king, as a mate problem may, gives none.
    pub fn positions(&self) -> impl Iterator<Item = Sample> {
        let has_kings = setup::require_kings(&self.start).is_ok();
        self.states().filter(move |(_, ply)| has_kings && ply.is_sample).map(|(state, ply)| {
            Sample {
                state,
                score: ply.score,
                mv: ply.mv,
                outcome: self.ending.label(state.side_to_move),
            }
        })
    }

    /// Whether play on the board decided the game.
    pub(crate) fn is_labelled(&self) -> bool {
        self.ending.label(self.start.side_to_move).is_some()
    }

    /// Whether the game went on after the record's last move.
    pub(crate) fn is_excerpt(&self) -> bool {
        self.ending.reason == Reason::Excerpt
    }

    /// Whether the record goes on to a result, and an evaluation can follow it there.
    pub(crate) fn is_whole(&self) -> bool {
        self.is_labelled() && !self.is_excerpt() && setup::require_kings(&self.start).is_ok()
    }
}

impl Record {
    /// A record of one position, of which nothing else is known.
    pub(crate) fn bare(state: PositionState) -> Result<Self, String> {
        setup::require_kings(&state)?;
        Ok(Self::Positions(vec![Sample { state, score: None, mv: Move::MOVE_NONE, outcome: None }]))
    }

    pub(crate) fn has_scores(&self) -> bool {
        match self {
            Self::Game(game) => game.plies.iter().any(|ply| ply.score.is_some()),
            Self::Positions(samples) => samples.iter().any(|sample| sample.score.is_some()),
        }
    }

    pub(crate) fn map_scores(&mut self, change: impl Fn(Score) -> Score) {
        match self {
            Self::Game(game) => {
                for ply in &mut game.plies {
                    ply.score = ply.score.map(&change);
                }
            }
            Self::Positions(samples) => {
                for sample in samples {
                    sample.score = sample.score.map(&change);
                }
            }
        }
    }

    /// How many of its file's records this took: one for a game, or one for each position.
    pub(crate) fn stored_records(&self) -> u64 {
        match self {
            Self::Game(_) => 1,
            Self::Positions(samples) => samples.len() as u64,
        }
    }

    /// The number of positions.
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Game(game) => game.plies.len(),
            Self::Positions(samples) => samples.len(),
        }
    }

    /// The positions to train on. A game that a fault or an interruption ended gives none.
    pub fn into_samples(self) -> Vec<Sample> {
        match self {
            Self::Game(game) if game.is_labelled() => game.positions().collect(),
            Self::Game(_) => Vec::new(),
            Self::Positions(samples) => samples,
        }
    }

    /// The game itself, or the games and excerpts that the positions join into.
    pub fn into_games(self) -> Vec<GameRecord> {
        match self {
            Self::Game(game) => vec![game],
            Self::Positions(samples) => super::join::games_of(&samples),
        }
    }

    /// A hash that is equal for equal games, wherever they are stored.
    pub(crate) fn fingerprint(&self) -> u64 {
        match self {
            Self::Positions(samples) => samples.last().map_or(0, |last| position_hash(&last.state)),
            Self::Game(game) => {
                let mut hash = Xxh3Default::new();
                hash.update(&position_hash(&game.start).to_le_bytes());
                for ply in &game.plies {
                    hash.update(&ply.mv.raw().to_le_bytes());
                }
                hash.digest()
            }
        }
    }
}

pub fn position_hash(state: &PositionState) -> u64 {
    xxh3_64(&position_bytes(state))
}

/// The board, the hands and the turn of `state`, as bytes to hash.
pub fn position_bytes(state: &PositionState) -> [u8; 90] {
    let mut bytes = [0; 90];
    for (byte, (_, piece)) in bytes.iter_mut().zip(state.board.iter()) {
        *byte = piece.to_index() as u8;
    }
    bytes[81..89].copy_from_slice(state.hands.map(|hand| hand.bits().to_le_bytes()).as_flattened());
    bytes[89] = state.side_to_move.to_index() as u8;
    bytes
}
