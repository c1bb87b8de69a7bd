//! AdamW that keeps weights within what the engine's integers can hold.
//!
//! Burn's optimisers want a gradient as large as the feature transformer. This one visits only the
//! rows that a batch touched; the others keep their weights and moments.

use std::collections::BTreeMap;

use burn::module::{Module, ModuleMapper, Param};
use burn::tensor::{Gradients, Tensor};

use super::kernels::{self, LANES, Update};
use super::layout::Part;
use super::parameters::{from_matrix, to_matrix};
use super::{FeatureBatch, TensorLayout, stock};
use crate::features::SparseFeatures;
use crate::model::Arrays;
use crate::model::quantize::{HIDDEN_LIMIT, output_limit, transformer_limit};

const EPSILON: f32 = 1e-8;

/// The hyperparameters of one step.
#[derive(Clone, Copy, Debug)]
pub struct StepSettings {
    pub learning_rate: f32,
    pub beta1: f32,
    pub beta2: f32,
    pub weight_decay: f32,
    /// The fraction of the rate at which the weights of real features learn. Virtual ones get it all.
    pub feature_rate: f32,
    /// The number of the step, counted from 1.
    pub step: u64,
}

/// The largest size allowed in each weight matrix of a built-in network, by the matrix's name.
pub type WeightLimits = BTreeMap<String, f32>;

pub struct AdamW {
    parameters: Vec<ParameterState>,
}

/// What the optimiser keeps for one parameter.
struct ParameterState {
    /// The first and the second moment. They are taken out during a step, to be updated in place.
    moments: Option<[Tensor<2>; 2]>,
    limit: f32,
    /// How many of the last rows hold biases, which have no limit.
    bias_rows: usize,
    /// Whether its rows are whole vectors, as the kernel needs.
    is_padded: bool,
}

impl AdamW {
    /// Takes a matrix of each moment for each parameter. Only a built-in network has a `layout` and `limits`.
    pub fn new(
        first_moments: Vec<Tensor<2>>,
        second_moments: Vec<Tensor<2>>,
        layout: Option<&TensorLayout>,
        limits: &WeightLimits,
    ) -> Self {
        let state = |(index, moments): (usize, (Tensor<2>, Tensor<2>))| {
            let part = layout.map(|layout| &layout.parts[index]);
            ParameterState {
                moments: Some(moments.into()),
                limit: part.map_or(f32::MAX, |part| limits[&part.weight_name()]),
                bias_rows: if matches!(part, Some(Part::Dense { .. })) { LANES } else { 0 },
                is_padded: part.is_some(),
            }
        };
        Self {
            parameters: first_moments
                .into_iter()
                .zip(second_moments)
                .enumerate()
                .map(state)
                .collect(),
        }
    }

    /// The limits for training that begins from `weights`. A net from elsewhere may exceed the usual
    /// ones and still fit, so it keeps the range that it has.
    pub fn limits(layout: &TensorLayout, weights: &Arrays, score_scale: f32) -> WeightLimits {
        let usual = |name: &str| match (layout.architecture.as_nnue(), name) {
            (None, _) => f32::MAX,
            (Some((features, _)), "table.weight") if layout.inputs.is_factorized => {
                transformer_limit(features) / (1 + max_virtual_features(features)) as f32
            }
            (Some((features, _)), "table.weight") => transformer_limit(features),
            (_, "output.weight") => output_limit(score_scale),
            _ => HIDDEN_LIMIT,
        };
        let mut limits = WeightLimits::new();
        for (name, array) in weights.iter().filter(|(name, _)| name.ends_with(".weight")) {
            let limit = array.values.iter().fold(usual(name), |max, value| max.max(value.abs()));
            limits.insert(name.clone(), limit);
        }
        limits
    }

    /// The first moments and the second moments, each with a matrix for each parameter.
    pub fn moments(&self) -> (Vec<Tensor<2>>, Vec<Tensor<2>>) {
        let moments = self.parameters.iter().flat_map(|parameter| parameter.moments.clone());
        moments.map(|[first, second]| (first, second)).unzip()
    }

    /// Updates `network` by `gradients`, which come from a forward pass over `batch`.
    pub fn step<M: Module>(
        &mut self,
        network: M,
        gradients: Gradients,
        batch: &FeatureBatch,
        settings: StepSettings,
    ) -> M {
        network.map(&mut Step { states: self.parameters.iter_mut(), gradients, batch, settings })
    }
}

/// The most virtual features that any one feature has.
fn max_virtual_features(features: &dyn SparseFeatures) -> usize {
    let mut shared = Vec::new();
    let count = |index| {
        shared.clear();
        features.virtual_features(index, &mut shared);
        shared.len()
    };
    (0..features.count() as u32).map(count).max().unwrap_or(0)
}

struct Step<'a> {
    states: std::slice::IterMut<'a, ParameterState>,
    gradients: Gradients,
    batch: &'a FeatureBatch,
    settings: StepSettings,
}

impl ModuleMapper for Step<'_> {
    fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let state = self.states.next().expect("there is one for each parameter");
        let touched = self.batch.gradient_rows(parameter.id);
        parameter.map(|weights| {
            let gradient =
                weights.is_require_grad().then(|| weights.grad_remove(&mut self.gradients));
            // It is frozen, or the loss does not depend on it.
            let Some(gradient) = gradient.flatten().map(to_matrix) else { return weights };
            let shape = weights.dims();
            let weights = to_matrix(weights.inner());
            let update = Update {
                limit: state.limit,
                limited_rows: weights.dims()[0] - state.bias_rows,
                slow_rows: touched.map_or(0, |_| self.batch.spec.features.count()),
                ..self.settings.update()
            };
            let [first, second] = state.moments.take().expect("each step puts them back");
            let [weights, first, second] = if state.is_padded || touched.is_some() {
                kernels::adamw([weights, first, second], gradient, touched, update)
            } else {
                stock::adamw([weights, first, second], gradient, update)
            };
            state.moments = Some([first, second]);
            from_matrix(weights, shape).autodiff().require_grad()
        })
    }
}

impl StepSettings {
    /// The step with its bias corrections folded in, and with no limited or slow rows.
    pub(super) fn update(self) -> Update {
        let correction = |beta: f32| (1.0 - f64::from(beta).powf(self.step as f64)) as f32;
        let first = correction(self.beta1);
        let second = correction(self.beta2);
        Update {
            beta1: self.beta1,
            beta2: self.beta2,
            step_size: self.learning_rate * second.sqrt() / first,
            epsilon: EPSILON * second.sqrt(),
            retained: 1.0 - self.learning_rate * self.weight_decay,
            limit: f32::MAX,
            limited_rows: 0,
            slow_fraction: self.feature_rate,
            slow_rows: 0,
        }
    }
}
