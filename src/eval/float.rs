//! A checkpoint evaluated as it was trained: slow, plain and without rounding.

use std::sync::Arc;

use super::Evaluator;
use crate::features::{FeatureSet, Slots, output_bucket};
use crate::model::{Activation, Checkpoint, Layer, NnueShape};
use crate::shogi::{Position, PositionState, Score, state_of};

#[derive(Clone)]
pub struct Float(Arc<Checkpoint>);

impl Float {
    pub fn new(checkpoint: Checkpoint) -> Self {
        Self(Arc::new(checkpoint))
    }

    /// The log-odds that the side to move wins.
    pub fn log_odds(&self, state: &PositionState) -> f32 {
        let (features, shape) = self.0.architecture.as_nnue().expect("the only kind");
        self.nnue(features, shape, state)
    }

    fn nnue(&self, features: &FeatureSet, shape: &NnueShape, state: &PositionState) -> f32 {
        let (table, slots) = (self.0.layer("table"), Slots::of(state));
        let mut values = Vec::new();
        for side in [state.side_to_move, state.side_to_move.flip()] {
            let mut sums = table.bias.to_vec();
            for row in features.active_rows(side, &slots) {
                let row = &table.weight[row as usize * shape.width..];
                sums.iter_mut().zip(row).for_each(|(sum, weight)| *sum += weight);
            }
            let unit = |at: usize| sums[at].clamp(0.0, 1.0);
            values.extend((0..shape.activation.outputs(shape.width)).map(
                |at| match shape.activation {
                    Activation::Clipped => unit(at),
                    Activation::Squared => unit(at) * unit(at),
                    Activation::Pairwise => unit(at) * unit(at + shape.width / 2),
                },
            ));
        }
        for (name, ..) in &shape.dense_layers()[..shape.hidden.len()] {
            values = affine(self.0.layer(name), &values).map(|sum| sum.clamp(0.0, 1.0)).collect();
        }
        let mut outputs = affine(self.0.layer("output"), &values);
        outputs.nth(output_bucket(state.hands, shape.buckets)).expect("one output a bucket")
    }
}

fn affine(layer: Layer, inputs: &[f32]) -> impl Iterator<Item = f32> {
    let rows = layer.weight.chunks(inputs.len()).zip(layer.bias);
    rows.map(move |(row, bias)| {
        bias + row.iter().zip(inputs).map(|(weight, input)| weight * input).sum::<f32>()
    })
}

impl Evaluator for Float {
    fn evaluate(&mut self, position: &Position) -> Score {
        Score::evaluation((self.log_odds(&state_of(position)) * self.0.score_scale).round() as i32)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(self.clone())
    }
}
