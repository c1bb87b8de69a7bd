//! A checkpoint evaluated as it was trained, plainly and without rounding. Small models play like
//! this; for the others it is the twin of the integer code.

use std::sync::Arc;

use super::Evaluator;
use crate::features::planes::Planes;
use crate::features::{DenseValues, FeatureSet, Features, Pairs, Slots, Table, output_bucket};
use crate::model::{Activation, Architecture, Checkpoint, NnueShape, Tree};
use crate::shogi::exchange::material;
use crate::shogi::{Position, PositionState, Score, setup, state_of};

#[derive(Clone)]
pub struct Float(Arc<Weights>);

struct Weights {
    architecture: Architecture,
    /// The table if there is one, then the dense layers.
    layers: Vec<Layer>,
    trees: Vec<Tree>,
    score_scale: f32,
}

struct Layer {
    weight: Vec<f32>,
    bias: Vec<f32>,
}

impl Layer {
    fn apply(&self, inputs: &[f32]) -> impl Iterator<Item = f32> {
        let rows = self.weight.chunks(inputs.len()).zip(&self.bias);
        rows.map(move |(row, bias)| bias + dot(row, inputs))
    }
}

/// Sums in four lanes, which a compiler may vectorise.
fn dot(left: &[f32], right: &[f32]) -> f32 {
    let ((left, left_rest), (right, right_rest)) = (left.as_chunks::<4>(), right.as_chunks::<4>());
    let lanes = left
        .iter()
        .zip(right)
        .fold([0.0; 4], |sums, (a, b)| std::array::from_fn(|at| sums[at] + a[at] * b[at]));
    lanes.into_iter().chain(left_rest.iter().zip(right_rest).map(|(a, b)| a * b)).sum()
}

impl Float {
    pub fn new(checkpoint: &Checkpoint) -> Self {
        Self::with(checkpoint, checkpoint.trees.clone())
    }

    pub(super) fn without_trees(checkpoint: &Checkpoint) -> Self {
        Self::with(checkpoint, Vec::new())
    }

    fn with(checkpoint: &Checkpoint, trees: Vec<Tree>) -> Self {
        let architecture = checkpoint.architecture.clone();
        let table = architecture.table_width().map(|_| "table".to_owned());
        let names =
            table.into_iter().chain(architecture.dense_layers().into_iter().map(|(name, ..)| name));
        let layers = names
            .map(|name| checkpoint.layer(&name))
            .map(|layer| Layer { weight: layer.weight.into(), bias: layer.bias.into() });
        Self(Arc::new(Weights {
            layers: layers.collect(),
            trees,
            architecture,
            score_scale: checkpoint.score_scale,
        }))
    }

    /// The log-odds that the side to move wins.
    pub fn log_odds(&self, state: &PositionState) -> f32 {
        if self.0.trees.is_empty() {
            return self.network(state);
        }
        let planes = Planes::of(&setup::position_of(state));
        let leaves =
            self.0.trees.iter().map(|tree| tree.leaves[tree.leaf(&|input| planes.input(input))]);
        self.network(state) + leaves.sum::<f32>()
    }

    fn network(&self, state: &PositionState) -> f32 {
        match (self.0.architecture.features, self.0.architecture.as_nnue()) {
            (_, Some((features, shape))) => self.nnue(features, shape, state),
            (Features::Sparse(features), None) => self.linear(features, state),
            (Features::Pairs, None) => {
                self.linear(&Pairs, state) + material(state).0 as f32 / self.0.score_scale
            }
            (Features::Dense(features), None) => {
                features.sign(state) * self.output(&(features.values)(state))
            }
        }
    }

    /// The log-odds for dense features, in their own view.
    pub fn output(&self, inputs: &DenseValues) -> f32 {
        let first = self.0.layers[0].apply(inputs);
        let Some(output) = self.0.layers.get(1) else { return first.sum() };
        output.bias[0]
            + first
                .zip(&output.weight)
                .map(|(sum, weight)| weight / (1.0 + (-sum).exp()))
                .sum::<f32>()
    }

    fn linear(&self, features: &impl Table, state: &PositionState) -> f32 {
        let (table, slots) = (&self.0.layers[0], Slots::of(state));
        let mut rows = Vec::with_capacity(features.most_active());
        let mut view = |side| {
            features.list(side, &slots, &mut rows);
            rows.drain(..).map(|row| table.weight[row as usize]).sum::<f32>()
        };
        table.bias[0] + view(state.side_to_move) - view(state.side_to_move.flip())
    }

    fn nnue(&self, features: &FeatureSet, shape: &NnueShape, state: &PositionState) -> f32 {
        let [table, hidden @ .., output] = &self.0.layers[..] else {
            unreachable!("an NNUE has a table and an output")
        };
        let mut values = Vec::new();
        for side in [state.side_to_move, state.side_to_move.flip()] {
            let mut sums = table.bias.clone();
            for row in features.active_rows(side, &Slots::of(state)) {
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
        for layer in hidden {
            values = layer.apply(&values).map(|sum| sum.clamp(0.0, 1.0)).collect();
        }
        let mut outputs = output.apply(&values);
        outputs.nth(output_bucket(state.hands, shape.buckets)).expect("one output a bucket")
    }
}

impl Evaluator for Float {
    fn evaluate(&mut self, position: &Position) -> Score {
        Score::evaluation((self.log_odds(&state_of(position)) * self.0.score_scale).round() as i32)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(self.clone())
    }
}
