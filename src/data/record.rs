//! What data files hold, whatever their format.

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::shogi::{Ending, Game, Move, Outcome, PositionState, Reason, Score, advance, setup};

/// A position and what is known about it, all for the side to move. It has both kings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// A ply of 0 is unknown.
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
                state: PositionState {
                    ply: if self.start.ply == 0 { 0 } else { state.ply },
                    ..state
                },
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
}

impl Record {
    /// A position of which nothing else is known.
    pub fn bare(state: PositionState) -> Result<Self, String> {
        setup::require_kings(&state)?;
        Ok(Self::Positions(vec![Sample { state, score: None, mv: Move::MOVE_NONE, outcome: None }]))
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

    /// Joins positions into games wherever one's move leads to the next. A position without a legal
    /// move is left out.
    pub fn into_games(self) -> Vec<GameRecord> {
        let samples = match self {
            Self::Game(game) => return vec![game],
            Self::Positions(samples) => samples,
        };
        let mut games: Vec<GameRecord> = Vec::new();
        let mut reached = None;
        for Sample { mut state, score, mv, outcome } in samples {
            if Game::new(&state).play(mv).is_err() {
                continue;
            }
            if reached != Some(position_hash(&state)) {
                let ending = match outcome.map(|outcome| outcome.winner(state.side_to_move)) {
                    None => Ending::UNFINISHED,
                    Some(None) => Ending::draw(Reason::Impasse),
                    Some(Some(winner)) => Ending::win(winner, Reason::Resignation),
                };
                games.push(GameRecord {
                    start: state,
                    plies: Vec::new(),
                    ending,
                    names: Default::default(),
                });
            }
            games.last_mut().expect("just pushed").plies.push(Ply { mv, score, is_sample: true });
            advance(&mut state, mv);
            reached = Some(position_hash(&state));
        }
        games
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
