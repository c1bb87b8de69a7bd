//! A checkpoint evaluated as it was trained, plainly and without rounding. It is the twin of the incremental
//! evaluators, and plays for the models that have none.

use std::ops::Range;
use std::sync::Arc;

use super::Evaluator;
use crate::features::planes::Planes;
use crate::features::{DenseValues, Features, ProgressTable, SparseFeatures, output_bucket};
use crate::model::quantize::SQUARE_FACTOR;
use crate::model::{Activation, Architecture, Checkpoint, NetworkKind, NnueShape, SfnnShape, Tree};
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
    progress: Option<ProgressTable>,
    score_scale: f32,
}

struct Layer {
    weight: Vec<f32>,
    bias: Vec<f32>,
}

impl Layer {
    fn apply(&self, inputs: &[f32]) -> impl Iterator<Item = f32> {
        self.apply_rows(inputs, 0..self.bias.len())
    }

    fn apply_rows(&self, inputs: &[f32], rows: Range<usize>) -> impl Iterator<Item = f32> {
        rows.map(|row| {
            self.bias[row] + dot(&self.weight[row * inputs.len()..][..inputs.len()], inputs)
        })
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
    /// A residual is left out, since it changes the choice of a move and no position's score.
    pub fn new(checkpoint: &Checkpoint) -> Self {
        let scorer = checkpoint.base.as_ref().map_or(checkpoint, |base| &base.model);
        Self::with(scorer, scorer.trees.clone())
    }

    /// The checkpoint's own network, without a base or trees.
    pub(super) fn of_network(checkpoint: &Checkpoint) -> Self {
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
            progress: checkpoint.progress.clone(),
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
        let values = self.0.trees.iter().map(|tree| tree.value(&|input| planes.input(input)));
        self.network(state) + values.sum::<f32>()
    }

    fn network(&self, state: &PositionState) -> f32 {
        match (self.0.architecture.features, &self.0.architecture.network) {
            (Features::Sparse(features), NetworkKind::Nnue(shape)) => {
                self.nnue(features, shape, state)
            }
            (Features::Sparse(features), NetworkKind::Sfnn(shape)) => {
                self.sfnn(features, shape, state)
            }
            (Features::Sparse(features), _) if features.corrects_material() => {
                self.linear(features, state) + material(state).0 as f32 / self.0.score_scale
            }
            (Features::Sparse(features), _) => self.linear(features, state),
            (Features::Dense(features), _) => {
                features.sign(state.side_to_move) * self.output(&(features.values)(state))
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

    /// The feature transformer's values after `activation`, those of the side to move first.
    fn transformed(
        &self,
        features: &dyn SparseFeatures,
        activation: Activation,
        state: &PositionState,
    ) -> Vec<f32> {
        let transformer = &self.0.layers[0];
        let width = transformer.bias.len();
        let mut values = Vec::new();
        for side in [state.side_to_move, state.side_to_move.flip()] {
            let mut sums = transformer.bias.clone();
            for feature in features.active_list(state, side) {
                let row = &transformer.weight[feature as usize * width..];
                for (sum, weight) in sums.iter_mut().zip(row) {
                    *sum += weight;
                }
            }
            let unit = |at: usize| sums[at].clamp(0.0, 1.0);
            values.extend((0..activation.outputs(width)).map(|at| match activation {
                Activation::Crelu => unit(at),
                Activation::Screlu => unit(at) * unit(at),
                Activation::Pairwise => unit(at) * unit(at + width / 2),
            }));
        }
        values
    }

    fn nnue(&self, features: &dyn SparseFeatures, shape: &NnueShape, state: &PositionState) -> f32 {
        let [_, hidden @ .., output] = &self.0.layers[..] else {
            unreachable!("an NNUE has a feature transformer and an output layer")
        };
        let mut values = self.transformed(features, shape.activation, state);
        for layer in hidden {
            values = layer.apply(&values).map(|sum| sum.clamp(0.0, 1.0)).collect();
        }
        let mut outputs = output.apply(&values);
        outputs.nth(output_bucket(state.hands, shape.buckets)).expect("one output a bucket")
    }

    fn sfnn(&self, features: &dyn SparseFeatures, shape: &SfnnShape, state: &PositionState) -> f32 {
        let [_, first, second, output, shortcut @ ..] = &self.0.layers[..] else {
            unreachable!("an SFNN has a feature transformer and three dense layers")
        };
        let stack = shape.buckets.stack_of(state, self.0.progress.as_ref());
        let apply = |layer: &Layer, inputs: &[f32]| -> Vec<f32> {
            let outputs = layer.bias.len() / shape.buckets.stacks();
            layer.apply_rows(inputs, stack * outputs..(stack + 1) * outputs).collect()
        };
        let clip = |sum: f32| sum.clamp(0.0, 1.0);
        let products = self.transformed(features, Activation::Pairwise, state);
        let sums = apply(first, &products);
        let squares = sums.iter().map(|sum| SQUARE_FACTOR * sum * sum);
        let values: Vec<f32> = squares.chain(sums.iter().copied()).map(clip).collect();
        let values: Vec<f32> = apply(second, &values).into_iter().map(clip).collect();
        apply(output, &values)[0] + shortcut.first().map_or(0.0, |layer| apply(layer, &products)[0])
    }
}

impl Evaluator for FloatEvaluator {
    fn evaluate(&mut self, position: &Position) -> Score {
        Score::from_log_odds(self.log_odds(&state_of(position)), self.0.score_scale)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(self.clone())
    }
}
