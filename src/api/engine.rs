//! The simplest way to use the library: a model to score and search with, on positions given as
//! text.

use std::path::Path;

use crate::eval::{self, Evaluator};
use crate::search::{Limits, Searcher};
use crate::shogi::{Score, parse_position};
use crate::support::Result;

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
    /// The best move in USI's notation, `resign` and `win` included.
    pub best_move: String,
    /// The score for the side to move.
    pub score: Score,
    /// The principal variation, in USI's notation.
    pub line: Vec<String>,
    /// How many positions were visited.
    pub nodes: u64,
}

impl Engine {
    /// An engine that scores positions with `evaluator`.
    pub fn new(evaluator: Box<dyn Evaluator>) -> Self {
        Self { evaluator }
    }

    /// Opens a checkpoint, a run folder, an nn.bin, `builtin` or `material`.
    pub fn open(model: impl AsRef<Path>) -> Result<Self> {
        eval::open(model).map(Self::new)
    }

    /// The model's score for the side to move, without a search.
    pub fn evaluate(&mut self, position: &str) -> Result<Score> {
        let position = parse_position(position)?;
        Ok(self.evaluator.evaluate_afresh(&position))
    }

    /// Searches `nodes` positions. The same arguments always give the same result.
    pub fn search(&mut self, position: &str, nodes: u64) -> Result<Analysis> {
        let position = parse_position(position)?;
        let hash_bytes = Searcher::hash_bytes_for(Some(nodes));
        let mut searcher = Searcher::new(self.evaluator.as_ref(), hash_bytes, 1)?;
        let result = searcher.search(&position, &Limits::nodes(nodes));
        Ok(Analysis {
            best_move: result.action.to_string(),
            score: result.line.score,
            line: result.line.moves.iter().map(ToString::to_string).collect(),
            nodes: result.nodes,
        })
    }
}
