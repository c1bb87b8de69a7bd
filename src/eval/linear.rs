//! A linear model on sparse features, in integers. A move changes only the weights of its pieces.

use std::sync::Arc;

use super::Evaluator;
use crate::features::{Delta, SparseFeatures};
use crate::model::{Checkpoint, NetworkKind};
use crate::shogi::{Color, Move32, Position, Score, state_of};

/// The integer steps in one unit of score. They are finer than the rounding in a sum of floats.
const STEPS: f64 = (1 << 24) as f64;
/// No sum of such weights overflows.
const MAX_STEPS: f64 = (1_u64 << 48) as f64;

#[derive(Clone)]
pub struct Linear {
    features: &'static dyn SparseFeatures,
    weights: Arc<[i64]>,
    tempo: i64,
    /// For each position of the line, each view's sum if that is known.
    sums: Vec<[Option<i64>; 2]>,
    delta: Delta,
}

impl Linear {
    /// `None` unless the checkpoint is such a model.
    pub fn new(checkpoint: &Checkpoint) -> Option<Self> {
        let is_linear = checkpoint.architecture.network == NetworkKind::Linear {};
        let features = checkpoint.architecture.features.sparse();
        let features = features.filter(|features| is_linear && !features.corrects_material())?;
        let table = checkpoint.layer("table");
        let in_steps = |&weight: &f32| {
            let score = f64::from(weight) * f64::from(checkpoint.score_scale);
            (score * STEPS).round().clamp(-MAX_STEPS, MAX_STEPS) as i64
        };
        Some(Self {
            features,
            weights: table.weight.iter().map(in_steps).collect(),
            tempo: in_steps(&table.bias[0]),
            sums: Vec::new(),
            delta: Delta::default(),
        })
    }

    fn sum_of(&self, features: &[u32]) -> i64 {
        features.iter().map(|&feature| self.weights[feature as usize]).sum()
    }

    fn sum_after(&mut self, position: &Position, mv: Move32, view: Color) -> Option<i64> {
        let before = self.sums.last()?[view.to_index()]?;
        self.delta.removed.clear();
        self.delta.added.clear();
        let has_delta = self.features.delta(position, mv, view, &mut self.delta);
        has_delta
            .then(|| before + self.sum_of(&self.delta.added) - self.sum_of(&self.delta.removed))
    }

    /// The sum of `view` at the end of the line, which is `position`.
    fn sum(&mut self, position: &Position, view: Color) -> i64 {
        let ply = self.sums.len() - 1;
        let rebuild = || self.sum_of(&self.features.active_list(&state_of(position), view));
        let sum = self.sums[ply][view.to_index()].unwrap_or_else(rebuild);
        self.sums[ply][view.to_index()] = Some(sum);
        sum
    }
}

impl Evaluator for Linear {
    fn reset(&mut self, position: &Position) {
        self.sums.clear();
        self.sums.push([None; 2]);
        // All later sums follow from these.
        for view in Color::iter() {
            self.sum(position, view);
        }
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        let sums = [Color::BLACK, Color::WHITE].map(|view| self.sum_after(position, mv, view));
        self.sums.push(sums);
    }

    fn pop(&mut self) {
        self.sums.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let us = position.turn();
        let lead = self.sum(position, us) - self.sum(position, us.flip());
        Score::evaluation(((lead + self.tempo) as f64 / STEPS).round() as i32)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(self.clone())
    }
}
