//! Collects the positions that the terms of a batch of games want scored.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use crate::data::GameRecord;
use crate::eval::Evaluator;
use crate::nn::Cell;
use crate::objective::batch::Symmetry;
use crate::objective::{Batch, ObjectiveContext};
use crate::search::{BoltzmannSearch, Control, Limits, Line, MoveValues, SearchInfo, Searcher};
use crate::shogi::{Game, Move, PositionState, setup};

const SMALL_TABLE: &str = "the hash table is small";

/// A batch in the making, to which terms add one game after another.
pub struct GameBatch<'a, 'b> {
    batch: &'a mut Batch<'b>,
    /// The nodes of the longest search.
    nodes: u64,
    /// These two are made when they are first needed.
    searcher: Option<Searcher>,
    policy: Option<BoltzmannSearch>,
    /// The positions to score, by game.
    games: Vec<Vec<PositionState>>,
    rows: usize,
}

impl<'a, 'b> GameBatch<'a, 'b> {
    pub(super) fn new(batch: &'a mut Batch<'b>, nodes: u64) -> Self {
        Self { batch, nodes, searcher: None, policy: None, games: Vec::new(), rows: 0 }
    }

    pub(super) fn begin_game(&mut self) {
        if let Some(searcher) = &mut self.searcher {
            searcher.clear();
        }
        self.games.push(Vec::new());
        // No tensor may be empty, whatever the games hold.
        if self.rows == 0 {
            self.row(&setup::START);
        }
    }

    /// Hands the positions to the network. A game's are compared with each other, so they are
    /// mirrored together.
    pub(super) fn push_all(self, may_mirror: bool) {
        for positions in &self.games {
            let symmetry =
                if may_mirror { self.batch.draw_symmetry() } else { Symmetry::default() };
            for position in positions {
                self.batch.push_under(position, symmetry);
            }
        }
    }

    pub fn context(&self) -> &'b ObjectiveContext {
        self.batch.context()
    }

    /// Has the network score `position`, and returns the row of its output.
    pub fn row(&mut self, position: &PositionState) -> usize {
        self.games.last_mut().expect("a game has begun").push(*position);
        self.rows += 1;
        self.rows - 1
    }

    /// The network's output for `position`, times `sign`.
    pub fn cell(&mut self, position: &PositionState, sign: f32) -> Cell {
        Cell::of(self.row(position), sign)
    }

    fn evaluator(&self) -> &'b dyn Evaluator {
        self.batch.evaluator().expect("the objective says that it needs a search")
    }

    pub fn searcher(&mut self) -> &mut Searcher {
        let evaluator = self.evaluator();
        self.searcher.get_or_insert_with(|| plain_searcher(evaluator, self.nodes))
    }

    fn policy(&mut self) -> &mut BoltzmannSearch {
        let evaluator = self.evaluator();
        let ObjectiveContext { policy, leaves, .. } = self.context();
        self.policy.get_or_insert_with(|| {
            BoltzmannSearch::new(evaluator, *policy, None, leaves.clone()).expect(SMALL_TABLE)
        })
    }

    /// The best line at the end of `game`, by a search of `nodes`.
    pub fn best_line(&mut self, game: &Game, nodes: u64) -> Line {
        self.searcher().search(game.position(), &Limits::nodes(nodes)).line
    }

    /// The best lines at the end of `game`, best first: up to `count`, by a search of `nodes`.
    pub fn best_lines(&mut self, game: &Game, nodes: u64, count: usize) -> Vec<Line> {
        let limits = Limits { extra_lines: count - 1, ..Limits::nodes(nodes) };
        let mut iterations: Vec<Vec<Line>> = Vec::new();
        let mut collect = |info: &SearchInfo| match iterations.last_mut() {
            Some(lines) if info.rank > 0 => lines.push(info.line.clone()),
            _ => iterations.push(vec![info.line.clone()]),
        };
        self.searcher().search_under(game.position(), &limits, &Control::new(), &mut collect);
        // The last iteration may have been cut short.
        iterations.into_iter().max_by_key(Vec::len).unwrap_or_default()
    }

    /// The moves among which the policy chose at the end of `game`, and the index of the `played` one.
    pub fn decision(&mut self, game: &Game, played: Move) -> (Arc<MoveValues>, usize) {
        let mut values = self.policy().values_in(game);
        if values.index_of(played).is_none() {
            // An earlier release has played the game, with no window.
            values = self.move_values_with(game, &[played]).into();
        }
        let index = values.index_of(played).expect("the move is legal");
        (values, index)
    }

    /// The policy's moves at the end of `game`, and the `required` ones.
    pub fn move_values_with(&mut self, game: &Game, required: &[Move]) -> MoveValues {
        self.policy().values_with(game.position(), required)
    }

    /// The plies of `record` that are samples and pass the filter, ascending.
    pub fn usable_plies(&self, record: &GameRecord) -> Vec<usize> {
        let plies = (0..record.plies.len()).filter(|&ply| record.plies[ply].is_sample);
        let kept =
            plies.zip(record.positions()).filter(|(_, sample)| self.context().filter.keeps(sample));
        kept.map(|(ply, _)| ply).collect()
    }

    /// A random `count` of the [usable plies](Self::usable_plies), ascending.
    pub fn draw_plies(&mut self, record: &GameRecord, count: usize) -> Vec<usize> {
        self.draw(self.usable_plies(record), count)
    }

    /// A random `count` of `plies`, ascending.
    pub fn draw(&mut self, plies: Vec<usize>, count: usize) -> Vec<usize> {
        let mut plies = plies.into_iter().sample(&mut self.batch.random, count);
        plies.sort_unstable();
        plies
    }
}

/// A searcher whose scores are the evaluator's own, for searches of `nodes`.
fn plain_searcher(evaluator: &dyn Evaluator, nodes: u64) -> Searcher {
    let hash_bytes = Searcher::hash_bytes_for(Some(nodes));
    let mut searcher = Searcher::new(evaluator, hash_bytes, 1).expect(SMALL_TABLE);
    searcher.parameters = searcher.parameters.without_correction();
    searcher
}

/// A game that is played forward, to one ply of its record after another.
pub struct Replay<'a> {
    record: &'a GameRecord,
    game: Game,
}

impl<'a> Replay<'a> {
    pub fn of(record: &'a GameRecord) -> Self {
        Self { record, game: Game::new(&record.start) }
    }

    /// The game as it stood before `ply`, which is not before the one last asked for.
    pub fn before(&mut self, ply: usize) -> &Game {
        for earlier in &self.record.plies[self.game.moves().len()..ply] {
            self.game.play(earlier.mv).expect("the moves are legal");
        }
        &self.game
    }
}
