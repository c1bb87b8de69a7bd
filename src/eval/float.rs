//! A checkpoint evaluated as it was trained, plainly and without rounding. Small models play like
//! this; for the others it is the twin of the integer code.

use std::sync::Arc;

use super::Evaluator;
use crate::features::planes::Planes;
use crate::features::{DenseValues, Features, SparseFeatures, output_bucket};
use crate::model::{Activation, Architecture, Checkpoint, NnueShape, Tree};
use crate::shogi::exchange::material;
use crate::shogi::{Position, PositionState, Score, setup, state_of};

/// Evaluates a checkpoint in floats, from scratch for each position.
#[derive(Clone)]
pub struct FloatEvaluator(Arc<Weights>);

struct Weights {
    architecture: Architecture,
    /// The feature transformer if there is one, then the dense layers.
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
    let (left, left_rest) = left.as_chunks::<4>();
    let (right, right_rest) = right.as_chunks::<4>();
    let lanes = left
        .iter()
        .zip(right)
        .fold([0.0; 4], |sums, (a, b)| std::array::from_fn(|at| sums[at] + a[at] * b[at]));
    lanes.into_iter().chain(left_rest.iter().zip(right_rest).map(|(a, b)| a * b)).sum()
}

impl FloatEvaluator {
    pub fn new(checkpoint: &Checkpoint) -> Self {
        Self::with(checkpoint, checkpoint.trees.clone())
    }

    pub(super) fn without_trees(checkpoint: &Checkpoint) -> Self {
        Self::with(checkpoint, Vec::new())
    }

    fn with(checkpoint: &Checkpoint, trees: Vec<Tree>) -> Self {
        let architecture = checkpoint.architecture.clone();
        let transformer = architecture.transformer_width().map(|_| "table".to_owned());
        let names = transformer
            .into_iter()
            .chain(architecture.dense_layers().into_iter().map(|layer| layer.name));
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
            (Features::Sparse(features), None) if features.corrects_material() => {
                self.linear(features, state) + material(state).0 as f32 / self.0.score_scale
            }
            (Features::Sparse(features), None) => self.linear(features, state),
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

    fn linear(&self, features: &dyn SparseFeatures, state: &PositionState) -> f32 {
        let transformer = &self.0.layers[0];
        let view = |side| {
            let active = features.active_list(state, side);
            active.iter().map(|&feature| transformer.weight[feature as usize]).sum::<f32>()
        };
        transformer.bias[0] + view(state.side_to_move) - view(state.side_to_move.flip())
    }

    fn nnue(&self, features: &dyn SparseFeatures, shape: &NnueShape, state: &PositionState) -> f32 {
        let [transformer, hidden @ .., output] = &self.0.layers[..] else {
            unreachable!("an NNUE has a feature transformer and an output layer")
        };
        let mut values = Vec::new();
        for side in [state.side_to_move, state.side_to_move.flip()] {
            let mut sums = transformer.bias.clone();
            for feature in features.active_list(state, side) {
                let row = &transformer.weight[feature as usize * shape.width..];
                for (sum, weight) in sums.iter_mut().zip(row) {
                    *sum += weight;
                }
            }
            let unit = |at: usize| sums[at].clamp(0.0, 1.0);
            values.extend((0..shape.activation.outputs(shape.width)).map(
                |at| match shape.activation {
                    Activation::Crelu => unit(at),
                    Activation::Screlu => unit(at) * unit(at),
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

impl Evaluator for FloatEvaluator {
    fn evaluate(&mut self, position: &Position) -> Score {
        Score::evaluation((self.log_odds(&state_of(position)) * self.0.score_scale).round() as i32)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(self.clone())
    }
}
