//! A model on counts of pieces, which follows the moves and so never recounts the board.

use super::{Evaluator, FloatEvaluator};
use crate::features::{DenseSet, DenseValues, Features, PieceCounts};
use crate::model::Checkpoint;
use crate::shogi::{Move32, Position, Score, state_of};

#[derive(Clone)]
pub struct Counted {
    network: FloatEvaluator,
    features: &'static DenseSet,
    inputs: fn(&PieceCounts) -> DenseValues,
    score_scale: f32,
    /// One for each position of the line.
    counts: Vec<PieceCounts>,
}

impl Counted {
    /// `None` unless the checkpoint's features need nothing but the counts.
    pub fn new(checkpoint: &Checkpoint) -> Option<Self> {
        let Features::Dense(features) = checkpoint.architecture.features else { return None };
        Some(Self {
            inputs: features.of_counts?,
            network: FloatEvaluator::of_network(checkpoint),
            features,
            score_scale: checkpoint.score_scale,
            counts: Vec::new(),
        })
    }

    fn last(&self) -> PieceCounts {
        *self.counts.last().expect("reset comes first")
    }
}

impl Evaluator for Counted {
    fn reset(&mut self, position: &Position) {
        self.counts.clear();
        self.counts.push(PieceCounts::of(&state_of(position)));
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        let mut counts = self.last();
        counts.move_on_board(position, mv);
        self.counts.push(counts);
    }

    fn pop(&mut self) {
        self.counts.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let mut counts = self.last();
        counts.catch_up(position);
        let output = self.network.output(&(self.inputs)(&counts));
        let log_odds = self.features.sign(position.turn()) * output;
        Score::from_log_odds(log_odds, self.score_scale)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(self.clone())
    }
}
