//! Everything that can choose a move.

use std::time::Duration;

use rand::seq::IndexedRandom;

use crate::search::{Control, Horizon, Limits, Searcher, softmax};
use crate::shogi::{Action, Game, Outcome, Reason, Score, legal_moves};
use crate::support::Result;
use crate::support::random::{self, Random};
use crate::usi::{Answer, Client, Go};

pub trait Player: Send {
    /// After this, play depends on `seed` and not on earlier games.
    fn new_game(&mut self, seed: u64) -> Result<()>;

    /// An error is the player's fault, and loses the game.
    fn choose(&mut self, game: &Game, go: &Go) -> Result<Answer, Reason>;

    fn game_over(&mut self, _outcome: Outcome) {}
}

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
        let verdict = self.searcher.search_under(game.position(), &limits, &control, &mut |_| {});
        Ok(Answer { action: verdict.action, score: Some(verdict.line.score), nodes: verdict.nodes })
    }
}

/// Draws each move from the Boltzmann policy. Its horizon, not a limit, decides what that costs.
pub struct PolicyPlayer {
    pub searcher: Searcher,
    pub horizon: Horizon,
    pub random: Random,
}

impl Player for PolicyPlayer {
    fn new_game(&mut self, seed: u64) -> Result<()> {
        self.searcher.clear();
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
        let outlook = self.searcher.outlook(game.position(), self.horizon);
        let chances: Vec<_> =
            outlook.moves.iter().zip(softmax(&outlook.values, self.horizon.temperature)).collect();
        let choice = chances.choose_weighted(&mut self.random, |choice| choice.1);
        Ok(Answer {
            action: choice.map_or(Action::Resign, |choice| Action::Move(*choice.0)),
            score: Some(outlook.best()),
            nodes: outlook.nodes,
        })
    }
}

/// Another engine. After a crash or a hang it is started afresh for the next game.
pub struct UsiPlayer {
    pub command: String,
    pub options: Vec<(String, String)>,
    /// How long past its time it may stay silent before it counts as hung.
    pub patience: Duration,
    pub client: Option<Client>,
}

impl Player for UsiPlayer {
    fn new_game(&mut self, _seed: u64) -> Result<()> {
        if self.client.as_mut().is_none_or(|client| client.new_game().is_err()) {
            self.client = None;
            let mut client = Client::start(&self.command, &self.options)?;
            self.client = client.new_game().is_ok().then_some(client);
        }
        Ok(())
    }

    fn choose(&mut self, game: &Game, go: &Go) -> Result<Answer, Reason> {
        /// No working engine is slower.
        const TIME_PER_NODE: Duration = Duration::from_micros(100);
        const TIME_PER_PLY_OF_DEPTH: Duration = Duration::from_secs(10);
        let time = match (go.clocks, go.nodes) {
            (Some(clocks), _) => clocks[game.turn().to_index()].available(),
            (None, Some(nodes)) => TIME_PER_NODE.mul_f64(nodes.min(1 << 40) as f64),
            (None, None) => TIME_PER_PLY_OF_DEPTH * go.depth.unwrap_or(1),
        };
        let answer = self.client.as_mut().ok_or(Reason::Crash)?.go(game, go, time + self.patience);
        if matches!(answer, Err(Reason::Crash | Reason::Hang)) {
            self.client = None;
        }
        answer
    }

    fn game_over(&mut self, outcome: Outcome) {
        self.client.take_if(|client| client.game_over(outcome).is_err());
    }
}
