//! The library's face: a model to score and search with, on positions given as text.

use std::path::Path;

use crate::eval::{self, Evaluator};
use crate::search::{Limits, Searcher};
use crate::shogi::{Game, Score};
use crate::support::{Error, Result};

/// A model inside Keiko's search, on one thread.
///
/// A position is an SFEN, or anything that may follow USI's `position`.
pub struct Engine {
    evaluator: Box<dyn Evaluator>,
}

/// What a search found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Analysis {
    /// In USI's notation, `resign` and `win` included.
    pub best_move: String,
    /// For the side to move.
    pub score: Score,
    /// The expected course of play.
    pub line: Vec<String>,
    /// How many positions were visited.
    pub nodes: u64,
}

impl Engine {
    /// Opens a checkpoint, a run folder, an nn.bin, `builtin` or `material`.
    pub fn open(model: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { evaluator: eval::open(model.as_ref())? })
    }

    /// The model's score for the side to move, without a search.
    pub fn evaluate(&mut self, position: &str) -> Result<Score> {
        Ok(self
            .evaluator
            .evaluate_afresh(Game::with_kings(position).map_err(Error::Invalid)?.position()))
    }

    /// Searches `nodes` positions. The same arguments always give the same result.
    pub fn search(&mut self, position: &str, nodes: u64) -> Result<Analysis> {
        let game = Game::with_kings(position).map_err(Error::Invalid)?;
        let mut searcher =
            Searcher::new(self.evaluator.as_ref(), Searcher::hash_bytes_for(Some(nodes)), 1)?;
        let verdict = searcher.search(game.position(), &Limits::nodes(nodes));
        let line = verdict.line.moves.iter().map(ToString::to_string).collect();
        Ok(Analysis {
            best_move: verdict.action.to_string(),
            score: verdict.line.score,
            line,
            nodes: verdict.nodes,
        })
    }
}
