//! AdamW and Ranger, which keep weights within what the engine's integers can hold.
//!
//! Ranger (Wright, 2019) is RAdam (Liu et al., 2020) inside Lookahead (Zhang et al., 2019).
//!
//! Burn's optimisers want a gradient as large as the feature transformer. This one visits only the
//! rows that a batch touched; the others keep their weights and moments.

use burn::module::{Module, ModuleMapper, Param};
use burn::tensor::{Gradients, Tensor};

use super::batch::SparseGradient;
use super::kernels::{self, Precision, Transform, Update};
use super::layout::{Part, VIRTUAL_WEIGHTS};
use super::parameters::{copy_of, from_matrix, to_matrix};
use super::stacked::side_by_side;
use super::{FeatureBatch, TensorLayout, WeightLimits, stock, upload};

const EPSILON: f32 = 1e-8;

/// The hyperparameters of one step.
#[derive(Clone, Copy, Debug)]
pub struct StepSettings {
    pub learning_rate: f32,
    pub beta1: f32,
    pub beta2: f32,
    /// For the feature transformer.
    pub weight_decay: f32,
    /// For all other weights.
    pub dense_decay: f32,
    /// The fraction of the rate at which the weights of real features and of single stacks learn.
    /// What they share gets it all.
    pub feature_rate: f32,
    /// The fraction of the rate at which the first hidden layer learns.
    pub hidden_rate: f32,
    /// Set for Ranger.
    pub lookahead: Option<Lookahead>,
    /// The number of the step, counted from 1.
    pub step: u64,
}

/// After every `steps`, slow weights move by the fraction `alpha` toward the weights, which go on from there.
#[derive(Clone, Copy, Debug)]
pub struct Lookahead {
    pub steps: u64,
    pub alpha: f32,
}

#[derive(Clone)]
pub struct Optimizer {
    parameters: Vec<ParameterState>,
}

/// What the optimiser keeps for one parameter.
#[derive(Clone)]
struct ParameterState {
    /// The first and the second moment. They are taken out during a step, to be updated in place.
    moments: Option<[Tensor<2>; 2]>,
    /// Lookahead's slow weights, from its first step on.
    slow: Option<Tensor<2>>,
    /// The largest size in a feature transformer's last gradient, from its first step in half precision on.
    peak: Option<Tensor<1>>,
    is_first_hidden: bool,
    /// The number of stacks, if it has a row for each.
    stacks: Option<usize>,
    limits: RowLimits,
    /// Whether its rows are whole vectors, as the kernel needs.
    is_padded: bool,
}

/// The largest size of a weight in the first `rows` of a parameter, and in the rest.
#[derive(Clone, Copy)]
struct RowLimits {
    rows: usize,
    first: f32,
    rest: f32,
    /// Any further columns have no limit.
    columns: usize,
}

impl RowLimits {
    const NONE: Self = Self { rows: 0, first: f32::MAX, rest: f32::MAX, columns: usize::MAX };

    /// The rest are the virtual features of a feature transformer, or the bias of a dense layer.
    fn of(layout: &TensorLayout, part: &Part, limits: &WeightLimits) -> Self {
        let first = limits[&part.weight_name()];
        match part {
            Part::Transformer { .. } => Self {
                rows: layout.inputs.features.count() + 1,
                first,
                rest: limits.get(VIRTUAL_WEIGHTS).copied().unwrap_or(first),
                ..Self::NONE
            },
            Part::Dense { inputs, .. } => Self { rows: inputs.len(), first, ..Self::NONE },
            Part::Stacked { layers, inputs, .. } => {
                Self { rest: first, columns: inputs.len() * side_by_side(layers), ..Self::NONE }
            }
        }
    }
}

impl Optimizer {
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
                slow: None,
                peak: None,
                is_first_hidden: part.is_some_and(Part::is_first_hidden),
                stacks: part.and_then(Part::stacks),
                limits: layout
                    .zip(part)
                    .map_or(RowLimits::NONE, |(layout, part)| RowLimits::of(layout, part, limits)),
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

    /// The first moments and the second moments, each with a matrix for each parameter.
    pub fn moments(&self) -> (Vec<Tensor<2>>, Vec<Tensor<2>>) {
        let moments = self.parameters.iter().flat_map(|parameter| parameter.moments.clone());
        moments.map(|[first, second]| (first, second)).unzip()
    }

    /// A matrix of Lookahead's slow weights for each parameter, once it has them.
    pub fn slow_weights(&self) -> Option<Vec<Tensor<2>>> {
        self.parameters.iter().map(|parameter| parameter.slow.clone()).collect()
    }

    pub fn set_slow_weights(&mut self, matrices: Vec<Tensor<2>>) {
        for (parameter, matrix) in self.parameters.iter_mut().zip(matrices) {
            parameter.slow = Some(matrix);
        }
    }

    /// For each parameter, the peak that its loss scale follows, if it has one.
    pub fn peaks(&self) -> impl Iterator<Item = Option<Tensor<1>>> {
        self.parameters.iter().map(|parameter| parameter.peak.clone())
    }

    pub fn set_peaks(&mut self, peaks: impl IntoIterator<Item = Option<Tensor<1>>>) {
        for (parameter, peak) in self.parameters.iter_mut().zip(peaks) {
            parameter.peak = peak;
        }
    }

    /// An optimiser in the same state, which the steps of this one leave alone.
    pub fn copy(&self) -> Self {
        let mut copy = self.clone();
        for parameter in &mut copy.parameters {
            parameter.moments = parameter.moments.take().map(|moments| moments.map(copy_of));
            parameter.slow = parameter.slow.take().map(copy_of);
        }
        copy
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

struct Step<'a> {
    states: std::slice::IterMut<'a, ParameterState>,
    gradients: Gradients,
    batch: &'a FeatureBatch,
    settings: StepSettings,
}

impl ModuleMapper for Step<'_> {
    fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let state = self.states.next().expect("there is one for each parameter");
        let sparse = self.batch.sparse_gradient(parameter.id);
        parameter.map(|weights| {
            if self.settings.lookahead.is_some() && state.slow.is_none() {
                state.slow = Some(copy_of(to_matrix(weights.clone().inner())));
            }
            let gradient =
                weights.is_require_grad().then(|| weights.grad_remove(&mut self.gradients));
            // It is frozen, or the loss does not depend on it.
            let Some(gradient) = gradient.flatten().map(to_matrix) else { return weights };
            let shape = weights.dims();
            let sparse = sparse.as_ref().map(|kind| (kind, self.batch.spec.features.count()));
            let weights = state.step(to_matrix(weights.inner()), gradient, sparse, self.settings);
            from_matrix(weights, shape).autodiff().require_grad()
        })
    }
}

impl ParameterState {
    /// A `sparse` parameter has the kind of its gradient, and the number of real features.
    fn step(
        &mut self,
        weights: Tensor<2>,
        gradient: Tensor<2>,
        sparse: Option<(&SparseGradient, usize)>,
        settings: StepSettings,
    ) -> Tensor<2> {
        let (decay, own_rows) = match (self.stacks, sparse) {
            (None, Some((_, features))) => (settings.weight_decay, features),
            (stacks, _) => (settings.dense_decay, stacks.unwrap_or(0)),
        };
        let plain = settings.update();
        let update = Update {
            step_size: plain.step_size
                * if self.is_first_hidden { settings.hidden_rate } else { 1.0 },
            retained: 1.0 - settings.learning_rate * decay,
            limit: self.limits.first,
            limited_rows: self.limits.rows,
            rest_limit: self.limits.rest,
            limited_columns: self.limits.columns,
            slow_fraction: settings.feature_rate,
            slow_rows: own_rows,
            ..plain
        };
        let has_kernels = self.is_padded || sparse.is_some();
        let [first, second] = self.moments.take().expect("each step puts them back");
        let state = [weights, first, second];
        let [weights, first, second] = match sparse.map(|(kind, _)| kind) {
            Some(SparseGradient::Accumulators(pass)) => {
                self.step_table(state, gradient, pass, update)
            }
            Some(SparseGradient::Rows(lists)) => {
                kernels::adamw(state, gradient, Some(lists), update)
            }
            None if has_kernels => kernels::adamw(state, gradient, None, update),
            None => stock::adamw(state, gradient, update),
        };
        self.moments = Some([first, second]);

        let due = settings.lookahead.filter(|every| settings.step.is_multiple_of(every.steps));
        let Some(Lookahead { alpha, .. }) = due else { return weights };
        let slow = self.slow.take().expect("the first step made them");
        let lookahead = if has_kernels { kernels::lookahead } else { stock::lookahead };
        let [weights, slow] = lookahead([weights, slow], alpha);
        self.slow = Some(slow);
        weights
    }

    fn step_table(
        &mut self,
        state: [Tensor<2>; 3],
        gradient: Tensor<2>,
        pass: &Transform,
        update: Update,
    ) -> [Tensor<2>; 3] {
        let device = gradient.device();
        if pass.precision == Precision::Full {
            return kernels::table_step(state, Tensor::empty([1], &device), gradient, pass, update)
                .0;
        }
        // A loss is a mean over the batch, so this is the size to expect.
        let guess = || upload(vec![1.0 / pass.batch.position_count() as f32], [1], &device);
        let peak = self.peak.take().unwrap_or_else(guess);
        let (state, peak) = kernels::table_step(state, peak, gradient, pass, update);
        self.peak = Some(peak);
        state
    }
}

impl StepSettings {
    /// The step with its bias corrections folded in, and with no decay and no limited or slow rows.
    fn update(self) -> Update {
        let correction = |beta: f32| (1.0 - f64::from(beta).powf(self.step as f64)) as f32;
        let first = correction(self.beta1);
        let second = correction(self.beta2);
        let adam = Update {
            beta1: self.beta1,
            beta2: self.beta2,
            step_size: self.learning_rate * second.sqrt() / first,
            adaptivity: 1.0,
            epsilon: EPSILON * second.sqrt(),
            retained: 1.0,
            limit: f32::MAX,
            limited_rows: 0,
            rest_limit: f32::MAX,
            limited_columns: usize::MAX,
            slow_fraction: 1.0,
            slow_rows: 0,
        };
        if self.lookahead.is_none() {
            return adam;
        }
        match rectification(self.beta2.into(), self.step as f64) {
            Some(factor) => Update { step_size: adam.step_size * factor as f32, ..adam },
            None => Update {
                step_size: self.learning_rate / first,
                adaptivity: 0.0,
                epsilon: 1.0,
                ..adam
            },
        }
    }
}

/// RAdam's factor on the rate, or `None` while the second moment rests on too few gradients.
fn rectification(beta2: f64, step: f64) -> Option<f64> {
    const MIN_LENGTH: f64 = 5.0;
    let max_length = 2.0 / (1.0 - beta2) - 1.0;
    let decayed = beta2.powf(step);
    let length = max_length - 2.0 * step * decayed / (1.0 - decayed);
    let term = |length: f64| (length - 4.0) * (length - 2.0) / length;
    (length > MIN_LENGTH).then(|| (term(length) / term(max_length)).sqrt())
}
