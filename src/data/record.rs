//! What data files hold, whatever their format.

use std::num::NonZeroU16;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::shogi::{
    Ending, Game, Move, Outcome, PositionState, Reason, Score, Square, advance, known_ply, setup,
};

/// A position and what is known about it, all for the side to move. It has both kings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// Read its ply through [`ply`](Self::ply).
    pub state: PositionState,
    pub score: Option<Score>,
    /// The move played or recommended. Files may hold anything here.
    pub mv: Move,
    pub outcome: Option<Outcome>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ply {
    pub mv: Move,
    /// For the player who makes the move.
    pub score: Option<Score>,
    /// False for moves that nobody chose on their merits, such as those of an opening.
    pub is_sample: bool,
}

/// A game whose moves are all legal.
#[derive(Clone, Debug, PartialEq)]
pub struct GameRecord {
    pub start: PositionState,
    pub plies: Vec<Ply>,
    pub ending: Ending,
    /// By colour; empty if unknown.
    pub names: [String; 2],
}

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    Game(GameRecord),
    /// Neighbours in a file that look like one game.
    Positions(Vec<Sample>),
}

impl Sample {
    pub fn ply(&self) -> Option<NonZeroU16> {
        known_ply(&self.state)
    }

    /// Whether this comes one move after `earlier`, given that both are from one game.
    pub fn follows(&self, earlier: &Self) -> bool {
        match (earlier.ply(), self.ply()) {
            (Some(before), Some(now)) => before.checked_add(1) == Some(now),
            _ => {
                self.state.side_to_move != earlier.state.side_to_move && self.distance(earlier) <= 2
            }
        }
    }

    /// On how many squares the two boards differ.
    pub fn distance(&self, other: &Self) -> u8 {
        let differs = |square| self.state.board.get(square) != other.state.board.get(square);
        (0..Square::COUNT).map(|index| u8::from(differs(Square::from_index(index)))).sum()
    }
}

impl GameRecord {
    /// Takes the moves of `game`, without scores or names.
    pub fn of(game: &Game, ending: Ending) -> Self {
        let plies =
            game.moves().iter().map(|&mv| Ply { mv, score: None, is_sample: true }).collect();
        Self { start: *game.start(), plies, ending, names: Default::default() }
    }

    /// The position before each ply.
    pub fn states(&self) -> impl Iterator<Item = (PositionState, &Ply)> {
        let mut state = self.start;
        self.plies.iter().map(move |ply| (advance(&mut state, ply.mv), ply))
    }

    /// The game at its last position.
    pub fn replay(&self) -> Game {
        let mut game = Game::new(&self.start);
        self.plies.iter().try_for_each(|ply| game.play(ply.mv)).expect("the moves are legal");
        game
    }

    /// Every position that is marked as a sample, however the game ended.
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
    pub fn is_labelled(&self) -> bool {
        self.ending.label(self.start.side_to_move).is_some()
    }

    /// Whether the game went on after the record's last move.
    pub fn is_excerpt(&self) -> bool {
        self.ending.reason == Reason::Excerpt
    }
}

impl Record {
    /// A position of which nothing else is known.
    pub fn bare(state: PositionState) -> Result<Self, String> {
        setup::require_kings(&state)?;
        Ok(Self::Positions(vec![Sample { state, score: None, mv: Move::MOVE_NONE, outcome: None }]))
    }

    pub fn has_scores(&self) -> bool {
        match self {
            Self::Game(game) => game.plies.iter().any(|ply| ply.score.is_some()),
            Self::Positions(samples) => samples.iter().any(|sample| sample.score.is_some()),
        }
    }

    pub fn map_scores(&mut self, change: impl Fn(Score) -> Score) {
        let apply = |score: &mut Option<Score>| *score = score.map(&change);
        match self {
            Self::Game(game) => game.plies.iter_mut().for_each(|ply| apply(&mut ply.score)),
            Self::Positions(samples) => {
                samples.iter_mut().for_each(|sample| apply(&mut sample.score))
            }
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Game(game) => game.plies.len(),
            Self::Positions(samples) => samples.len(),
        }
    }

    /// What may be learned from. A game that a fault or an interruption ended gives nothing.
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

    /// Equal for equal games, wherever they are stored.
    pub fn fingerprint(&self) -> u64 {
        match self {
            Self::Positions(samples) => samples.last().map_or(0, |last| position_hash(&last.state)),
            Self::Game(game) => {
                let mut hash = Xxh3Default::new();
                hash.update(&position_hash(&game.start).to_le_bytes());
                game.plies.iter().for_each(|ply| hash.update(&ply.mv.raw().to_le_bytes()));
                hash.digest()
            }
        }
    }
}

pub fn position_hash(state: &PositionState) -> u64 {
    xxh3_64(&position_bytes(state))
}

/// The board, the hands and the turn.
pub fn position_bytes(state: &PositionState) -> [u8; 90] {
    let mut bytes = [0; 90];
    bytes
        .iter_mut()
        .zip(state.board.iter())
        .for_each(|(byte, (_, piece))| *byte = piece.to_index() as u8);
    bytes[81..89].copy_from_slice(state.hands.map(|hand| hand.bits().to_le_bytes()).as_flattened());
    bytes[89] = state.side_to_move.to_index() as u8;
    bytes
}
