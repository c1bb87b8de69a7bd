//! Collects the positions that the terms of a batch of games want scored.

use rand::seq::IteratorRandom;

use crate::data::GameRecord;
use crate::nn::Cell;
use crate::objective::{Batch, ObjectiveContext};
use crate::search::{Limits, Line, MoveValues, Searcher};
use crate::shogi::{Game, Move, PositionState, setup};

/// A batch in the making, to which terms add one game after another.
pub struct GameBatch<'a, 'b> {
    batch: &'a mut Batch<'b>,
    /// Only an objective that needs a search has one.
    searcher: Option<Searcher>,
    /// The positions to score, by game.
    games: Vec<Vec<PositionState>>,
    rows: usize,
}

impl<'a, 'b> GameBatch<'a, 'b> {
    /// The hash table suits searches of `nodes`.
    pub(super) fn new(batch: &'a mut Batch<'b>, nodes: u64) -> Self {
        let hash_bytes = Searcher::hash_bytes_for(Some(nodes));
        let searcher = |evaluator| {
            let mut searcher =
                Searcher::new(evaluator, hash_bytes, 1).expect("the hash table is small");
            searcher.parameters = searcher.parameters.without_correction();
            searcher
        };
        Self { searcher: batch.evaluator().map(searcher), batch, games: Vec::new(), rows: 0 }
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
            let mirrored = may_mirror && self.batch.draw_mirror();
            for position in positions {
                self.batch.push_as(position, mirrored);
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

    pub fn searcher(&mut self) -> &mut Searcher {
        self.searcher.as_mut().expect("the objective says that it needs a search")
    }

    /// The best line at the end of `game`, by a search of `nodes`.
    pub fn best_line(&mut self, game: &Game, nodes: u64) -> Line {
        self.searcher().search(game.position(), &Limits::nodes(nodes)).line
    }

    /// The policy's values of all moves at the end of `game`, and the index of `mv` among them.
    pub fn move_values(&mut self, game: &Game, mv: Move) -> (MoveValues, usize) {
        let policy = self.context().policy;
        let values = self.searcher().move_values(game.position(), policy);
        let index = values.moves.iter().position(|&legal| legal == mv).expect("the move is legal");
        (values, index)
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
        let mut plies = self.usable_plies(record).into_iter().sample(&mut self.batch.random, count);
        plies.sort_unstable();
        plies
    }
}

/// The game of `record` as it stood before each of `plies`, which ascend.
pub fn replay_to<P: IntoIterator<Item = usize>>(
    record: &GameRecord,
    plies: P,
) -> impl Iterator<Item = Game> + use<'_, P> {
    let mut game = Game::new(&record.start);
    plies.into_iter().map(move |ply| {
        for earlier in &record.plies[game.moves().len()..ply] {
            game.play(earlier.mv).expect("the moves are legal");
        }
        game.clone()
    })
}
