//! Everything that can choose a move.

use std::time::Duration;

use rand::seq::IndexedRandom;

use crate::search::{BoltzmannSearch, Control, Limits, Searcher, softmax};
use crate::shogi::{Action, Game, Outcome, Reason, Score, legal_moves};
use crate::support::Result;
use crate::support::random::{self, Random};
use crate::usi::{Answer, Client, EngineConfig, Go};

/// One thread's instance of a player.
pub trait Player: Send {
    /// Starts a game. After this, play depends on `seed` and not on earlier games.
    fn new_game(&mut self, seed: u64) -> Result<()>;

    /// Like [`new_game`](Self::new_game), but cheap enough to call for every position.
    fn new_position(&mut self) -> Result<()> {
        self.new_game(0)
    }

    /// Chooses a move within the limits of `go`. An error is the player's fault, and loses the
    /// game.
    fn choose(&mut self, game: &Game, go: &Go) -> Result<Answer, Reason>;

    fn game_over(&mut self, _outcome: Outcome) {}

    /// Describes the last output of an engine that has crashed or hung, once.
    fn take_last_output(&mut self) -> Option<String> {
        None
    }
}

/// Plays a uniformly random legal move.
pub struct RandomPlayer(pub Random);

impl Player for RandomPlayer {
    fn new_game(&mut self, seed: u64) -> Result<()> {
        self.0 = random::stream(seed, "random player", 0);
        Ok(())
    }

    fn choose(&mut self, game: &Game, _: &Go) -> Result<Answer, Reason> {
        let mv = legal_moves(game.position()).choose(&mut self.0).map(|mv| mv.to_move());
        let action = if game.can_declare() {
            Action::Declare
        } else {
            mv.map_or(Action::Resign, Action::Move)
        };
        Ok(Answer { action, score: None, nodes: 0 })
    }
}

/// Plays the best move of Keiko's search.
pub struct SearchPlayer {
    pub searcher: Searcher,
    pub contempt: i32,
}

impl Player for SearchPlayer {
    fn new_game(&mut self, _seed: u64) -> Result<()> {
        self.searcher.clear();
        Ok(())
    }

    fn choose(&mut self, game: &Game, go: &Go) -> Result<Answer, Reason> {
        let control = Control::new();
        if let Some(clocks) = go.clocks {
            control.start_clock(clocks[game.turn().to_index()].budget(Duration::ZERO));
        }
        let limits = Limits {
            nodes: go.nodes,
            depth: go.depth,
            contempt: self.contempt,
            ..Limits::default()
        };
        let result = self.searcher.search_under(game.position(), &limits, &control, &mut |_| {});
        Ok(Answer { action: result.action, score: Some(result.line.score), nodes: result.nodes })
    }
}

/// Draws each move from the Boltzmann policy. Its depth, not a limit, decides what that costs.
pub struct PolicyPlayer {
    pub search: BoltzmannSearch,
    pub random: Random,
}

impl Player for PolicyPlayer {
    fn new_game(&mut self, seed: u64) -> Result<()> {
        self.random = random::stream(seed, "policy", 0);
        Ok(())
    }

    fn choose(&mut self, game: &Game, _: &Go) -> Result<Answer, Reason> {
        if game.can_declare() {
            return Ok(Answer {
                action: Action::Declare,
                score: Some(Score::mate_in(1)),
                nodes: 0,
            });
        }
        let move_values = self.search.values_in(game);
        let probabilities = softmax(&move_values.values, self.search.policy.temperature);
        let candidates: Vec<_> = move_values.moves.iter().copied().zip(probabilities).collect();
        let choice = candidates.choose_weighted(&mut self.random, |&(_, probability)| probability);
        Ok(Answer {
            action: choice.map_or(Action::Resign, |&(mv, _)| Action::Move(mv)),
            score: Some(move_values.best),
            nodes: move_values.nodes,
        })
    }
}

/// Another engine. After a crash or a hang it is started afresh for the next game.
pub struct UsiPlayer {
    config: EngineConfig,
    client: Option<Client>,
    last_output: Option<String>,
}

impl UsiPlayer {
    pub fn new(config: EngineConfig) -> Self {
        Self { config, client: None, last_output: None }
    }

    /// Announces new work to the engine, which is started first if it is not running.
    fn announce(&mut self, announcement: fn(&mut Client) -> Result<(), Reason>) -> Result<()> {
        let is_running = self.client.as_mut().is_some_and(|client| announcement(client).is_ok());
        if !is_running {
            self.client = None;
            let mut client = Client::start(&self.config)?;
            // It has only just answered `isready`.
            self.client = client.new_position().is_ok().then_some(client);
        }
        Ok(())
    }
}

impl Player for UsiPlayer {
    fn new_game(&mut self, _seed: u64) -> Result<()> {
        self.announce(Client::new_game)
    }

    fn new_position(&mut self) -> Result<()> {
        self.announce(Client::new_position)
    }

    fn choose(&mut self, game: &Game, go: &Go) -> Result<Answer, Reason> {
        let client = self.client.as_mut().ok_or(Reason::Crash)?;
        let answer = client.go(game, go);
        if matches!(answer, Err(Reason::Crash | Reason::Hang)) {
            self.last_output = Some(client.last_output());
            self.client = None;
        }
        answer
    }

    fn take_last_output(&mut self) -> Option<String> {
        self.last_output.take()
    }

    fn game_over(&mut self, outcome: Outcome) {
        if let Some(client) = &mut self.client
            && client.game_over(outcome).is_err()
        {
            self.client = None;
        }
    }
}
