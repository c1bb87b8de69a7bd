//! Keiko's own Burn operations. Each has a CPU kernel, a GPU kernel, and a plain twin in
//! [`stock`](super::stock). The twins of `transform` and `table_step` are the same work on lists, and
//! `rearrange` only replaces a gradient.
//!
//! All tensors are contiguous `f32` matrices or vectors. No kernel adds floats atomically, so every
//! result repeats exactly.

mod autodiff;
mod cpu;
pub mod gpu;
mod lists;
pub mod meter;
mod pieces;
mod precision;
mod selectors;
mod stacks;
mod table_rows;

use std::sync::Arc;

use burn::backend::tensor::{FloatTensor, IntTensor};
use burn::backend::{Backend, Dispatch, backend_extension};
use burn::tensor::{Int, Tensor};
pub use lists::IndexLists;
pub use pieces::{PieceBatch, Pieces, View};
pub use precision::Precision;
pub use selectors::{Selector, Selectors};
pub use stacks::{MAX_RUN_ROWS, Run, StackRuns};
pub use table_rows::TableRows;

use crate::model::rounding::Rounding;

/// The width of a feature transformer is a multiple of this, or 1 on a CPU.
pub const GROUP: usize = 16;
/// Both sides of a dense layer are multiples of this.
pub const LANES: usize = 4;

/// What a dense layer does to its inputs first. Applying it there spares a pass over the batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum InputActivation {
    None,
    Crelu,
    Screlu,
    /// The CReLU of each [`GROUP`] of inputs, times that of the next group.
    Pairwise,
    Sigmoid,
}

/// How a dense layer reads its inputs and its weights.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dense {
    pub activation: InputActivation,
    /// The weights have a row for each input and then [`LANES`] more, of which the first is the
    /// bias. This is that row's input: 1, or 0 for a layer without one.
    pub bias_input: f32,
    /// Unless it is 0, each activation is rounded down to a multiple of 1 / `levels`. The gradient
    /// passes as if it were not.
    pub levels: f32,
}

impl Dense {
    /// A layer with a bias and no rounding.
    pub fn after(activation: InputActivation) -> Self {
        Self { activation, bias_input: 1.0, levels: 0.0 }
    }

    /// The rows of the weights, for this many inputs before the activation.
    fn height(self, raw_inputs: usize) -> usize {
        let is_pairwise = self.activation == InputActivation::Pairwise;
        LANES + if is_pairwise { raw_inputs / 2 } else { raw_inputs }
    }
}

/// Added before an activation is rounded down, so that a float just short of a whole level reaches it.
pub const LEVEL_MARGIN: f32 = 1.0 / 256.0;

/// The part of a matrix that is rounded: some columns, in the first `rows` of every `period`.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub rows: usize,
    pub period: usize,
    pub first_column: usize,
    pub end_column: usize,
}

impl Region {
    /// The first `rows` of a matrix of this shape.
    pub fn top(rows: usize, [height, width]: [usize; 2]) -> Self {
        Self { rows, period: height, first_column: 0, end_column: width }
    }
}

/// One pass of a feature transformer on king buckets over a batch.
#[derive(Clone)]
pub struct Transform {
    pub batch: Arc<PieceBatch>,
    pub rows: Arc<TableRows>,
    /// Whether each feature's whole weights are rounded as the engine has them.
    pub rounds: bool,
    pub precision: Precision,
}

impl Transform {
    /// Whole weights are summed in units of the engine's integers. Rounded ones then add up exactly,
    /// and half precision holds them exactly too.
    const UNITS: f32 = Rounding::TRANSFORMER.scale;
}

/// One AdamW step, with its bias corrections folded in.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub beta1: f32,
    pub beta2: f32,
    pub step_size: f32,
    /// The step is divided by this times the root of the second moment, plus `epsilon`. It is 1, or 0
    /// for a step of plain momentum.
    pub adaptivity: f32,
    pub epsilon: f32,
    /// What weight decay leaves of a weight.
    pub retained: f32,
    /// The rows before `limited_rows` are clipped to this, and the others to `rest_limit`.
    pub limit: f32,
    pub limited_rows: usize,
    pub rest_limit: f32,
    /// The columns from this one on are not clipped. It is a multiple of [`LANES`].
    pub limited_columns: usize,
    /// The rows before `slow_rows` take this fraction of the step.
    pub slow_fraction: f32,
    pub slow_rows: usize,
}

impl Update {
    /// This step with the size and the limit that it has in `row`.
    #[inline]
    fn for_row(self, row: usize) -> Self {
        let fraction = if row < self.slow_rows { self.slow_fraction } else { 1.0 };
        let limit = if row < self.limited_rows { self.limit } else { self.rest_limit };
        Self { step_size: self.step_size * fraction, limit, ..self }
    }
}

/// The win-rate model's loss. An output `x` predicts the mean of `sigmoid(slope * x - offset)` and
/// `sigmoid(slope * x + offset)`, and the loss is `weight` times the error's size to the `exponent`.
#[derive(Clone, Copy, Debug)]
pub struct WinRateError {
    pub slope: f32,
    pub offset: f32,
    pub exponent: f32,
    pub weight: f32,
}

/// The operations that gradients flow through.
#[backend_extension(Autodiff, Cube, Flex)]
pub trait Forward: Backend {
    fn sum_rows(source: FloatTensor<Self>, lists: Arc<IndexLists>) -> FloatTensor<Self>;

    fn transform(table: FloatTensor<Self>, pass: Transform) -> FloatTensor<Self>;

    fn dense(
        inputs: FloatTensor<Self>,
        weights: FloatTensor<Self>,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> FloatTensor<Self>;

    fn square_and_clip(sums: FloatTensor<Self>, units: usize) -> FloatTensor<Self>;

    fn unsort(
        values: FloatTensor<Self>,
        column: usize,
        stacks: Arc<StackRuns>,
    ) -> FloatTensor<Self>;

    fn output(
        inputs: FloatTensor<Self>,
        weights: FloatTensor<Self>,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> FloatTensor<Self>;

    fn rearrange(
        values: FloatTensor<Self>,
        sources: IntTensor<Self>,
        inverse: IntTensor<Self>,
    ) -> FloatTensor<Self> {
        drop(inverse);
        Self::float_select(values, 0, sources)
    }

    fn add_squared_error(
        totals: FloatTensor<Self>,
        log_odds: FloatTensor<Self>,
        targets: FloatTensor<Self>,
        weight: f32,
    ) -> FloatTensor<Self>;

    fn add_win_rate_error(
        totals: FloatTensor<Self>,
        outputs: FloatTensor<Self>,
        targets: FloatTensor<Self>,
        loss: WinRateError,
    ) -> FloatTensor<Self>;

    fn round(weights: FloatTensor<Self>, rounding: Rounding, region: Region) -> FloatTensor<Self>;
}

/// The gradients of the [`Forward`] operations, and the optimiser's step.
#[backend_extension(Cube, Flex)]
pub trait Reverse: Backend {
    fn sum_rows_gradient(gradient: FloatTensor<Self>, lists: Arc<IndexLists>) -> FloatTensor<Self>;

    /// A dense layer's gradients for the inputs and for the weights.
    fn dense_gradients(
        gradient: FloatTensor<Self>,
        inputs: FloatTensor<Self>,
        weights: FloatTensor<Self>,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> (FloatTensor<Self>, FloatTensor<Self>);

    fn square_and_clip_gradient(
        gradient: FloatTensor<Self>,
        sums: FloatTensor<Self>,
        units: usize,
    ) -> FloatTensor<Self>;

    fn unsort_gradient(
        gradient: FloatTensor<Self>,
        column: usize,
        columns: usize,
        stacks: Arc<StackRuns>,
    ) -> FloatTensor<Self>;

    /// An output layer's gradients for the inputs and for the weights.
    fn output_gradients(
        gradient: FloatTensor<Self>,
        inputs: FloatTensor<Self>,
        weights: FloatTensor<Self>,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> (FloatTensor<Self>, FloatTensor<Self>);

    fn squared_error_gradient(
        gradient: FloatTensor<Self>,
        log_odds: FloatTensor<Self>,
        targets: FloatTensor<Self>,
        weight: f32,
    ) -> FloatTensor<Self>;

    fn win_rate_error_gradient(
        gradient: FloatTensor<Self>,
        outputs: FloatTensor<Self>,
        targets: FloatTensor<Self>,
        loss: WinRateError,
    ) -> FloatTensor<Self>;

    fn lookahead(
        weights: FloatTensor<Self>,
        slow: FloatTensor<Self>,
        alpha: f32,
    ) -> (FloatTensor<Self>, FloatTensor<Self>);

    fn adamw(
        weights: FloatTensor<Self>,
        first: FloatTensor<Self>,
        second: FloatTensor<Self>,
        gradient: FloatTensor<Self>,
        lists: Option<Arc<IndexLists>>,
        update: Update,
    ) -> (FloatTensor<Self>, FloatTensor<Self>, FloatTensor<Self>);

    fn table_step(
        weights: FloatTensor<Self>,
        first: FloatTensor<Self>,
        second: FloatTensor<Self>,
        peak: FloatTensor<Self>,
        gradient: FloatTensor<Self>,
        pass: Transform,
        update: Update,
    ) -> (FloatTensor<Self>, FloatTensor<Self>, FloatTensor<Self>, FloatTensor<Self>);
}

/// Sums the rows of `source` that each list names. Every [`IndexLists::per_row`] sums share a row.
///
/// The gradient of `source` has only the rows in [`IndexLists::touched`], in that order, so a source
/// may be summed only once in a graph.
pub fn sum_rows(source: Tensor<2>, lists: &Arc<IndexLists>) -> Tensor<2> {
    assert!(lists.height <= source.dims()[0], "the lists are for a larger source");
    Tensor::from_dispatch(<Dispatch as Forward>::sum_rows(
        source.into_dispatch(),
        Arc::clone(lists),
    ))
}

/// For each position of a batch, both accumulators: the bias plus the whole weights of the active features.
///
/// The gradient that `table` gets is still that of the accumulators. [`table_step`] takes it from there.
pub fn transform(table: Tensor<2>, pass: &Transform) -> Tensor<2> {
    assert_eq!(table.dims()[0], pass.rows.height, "the rows are those of another table");
    assert!(std::ptr::eq(pass.batch.set, pass.rows.set), "the batch is for other features");
    Tensor::from_dispatch(<Dispatch as Forward>::transform(table.into_dispatch(), pass.clone()))
}

/// Applies the activation of `layer` to `inputs`, and multiplies the result by `weights`.
///
/// With `stacks`, `weights` has a matrix for each stack in use, one below another.
pub fn dense(
    inputs: Tensor<2>,
    weights: Tensor<2>,
    layer: Dense,
    stacks: Option<&Arc<StackRuns>>,
) -> Tensor<2> {
    let [rows, raw_inputs] = inputs.dims();
    assert_eq!(
        weights.dims()[0],
        stacks.map_or(1, |stacks| stacks.used()) * layer.height(raw_inputs)
    );
    assert!(stacks.is_none_or(|stacks| stacks.positions.len() == rows));
    Tensor::from_dispatch(<Dispatch as Forward>::dense(
        inputs.into_dispatch(),
        weights.into_dispatch(),
        layer,
        stacks.cloned(),
    ))
}

/// The activation of an SFNN's first layer. Each row becomes the clipped squares of its `sums`, and
/// then their CReLUs. Both are 0 for the columns from `units` on.
pub fn square_and_clip(sums: Tensor<2>, units: usize) -> Tensor<2> {
    Tensor::from_dispatch(<Dispatch as Forward>::square_and_clip(sums.into_dispatch(), units))
}

/// One `column` of `values`, which has the rows of `stacks`, in the order of the batch's positions.
pub fn unsort(values: Tensor<2>, column: usize, stacks: &Arc<StackRuns>) -> Tensor<1> {
    let values = values.into_dispatch();
    Tensor::from_dispatch(<Dispatch as Forward>::unsort(values, column, Arc::clone(stacks)))
}

/// Like [`dense`], and each position gets only the output that its selector names, in one column.
pub fn output(
    inputs: Tensor<2>,
    weights: Tensor<2>,
    layer: Dense,
    selectors: &Arc<Selectors>,
) -> Tensor<2> {
    let [rows, raw_inputs] = inputs.dims();
    assert_eq!([rows, weights.dims()[0]], [selectors.len(), layer.height(raw_inputs)]);
    let [inputs, weights] = [inputs, weights].map(Tensor::into_dispatch);
    let selectors = Arc::clone(selectors);
    Tensor::from_dispatch(<Dispatch as Forward>::output(inputs, weights, layer, selectors))
}

/// `values[sources]`, where each value is taken at most once and `inverse` says where it goes. The
/// gradient is then a plain look-up too, where Burn's own walks all indices on one GPU thread.
pub fn rearrange(values: Tensor<1>, sources: Tensor<1, Int>, inverse: Tensor<1, Int>) -> Tensor<1> {
    Tensor::from_dispatch(<Dispatch as Forward>::rearrange(
        values.into_dispatch(),
        sources.into_dispatch(),
        inverse.into_dispatch(),
    ))
}

/// `totals + weight * (sigmoid(log_odds) - targets)²`. Only `log_odds` gets a gradient.
pub fn add_squared_error(
    totals: Tensor<1>,
    log_odds: Tensor<1>,
    targets: Tensor<1>,
    weight: f32,
) -> Tensor<1> {
    let [totals, log_odds, targets] = [totals, log_odds, targets].map(Tensor::into_dispatch);
    Tensor::from_dispatch(<Dispatch as Forward>::add_squared_error(
        totals, log_odds, targets, weight,
    ))
}

/// `totals` plus the `loss` of each output against its target. Only `outputs` gets a gradient.
pub fn add_win_rate_error(
    totals: Tensor<1>,
    outputs: Tensor<1>,
    targets: Tensor<1>,
    loss: WinRateError,
) -> Tensor<1> {
    let [totals, outputs, targets] = [totals, outputs, targets].map(Tensor::into_dispatch);
    Tensor::from_dispatch(<Dispatch as Forward>::add_win_rate_error(totals, outputs, targets, loss))
}

/// `weights` with a `region` rounded. The gradient passes as if it were not: the
/// straight-through estimator.
pub fn round(weights: Tensor<2>, rounding: Rounding, region: Region) -> Tensor<2> {
    Tensor::from_dispatch(<Dispatch as Forward>::round(weights.into_dispatch(), rounding, region))
}

/// Moves the slow weights, the second of `state`, by the fraction `alpha` toward the first, and sets
/// the first to them. It works in place, so no copy of either may be in use.
pub fn lookahead(state: [Tensor<2>; 2], alpha: f32) -> [Tensor<2>; 2] {
    let [weights, slow] = state.map(Tensor::into_dispatch);
    <[_; 2]>::from(<Dispatch as Reverse>::lookahead(weights, slow, alpha))
        .map(Tensor::from_dispatch)
}

/// Updates weights and both moments in place, so no copy of them may be in use. With `lists`, the
/// gradient is that of [`sum_rows`], and other rows stay as they are.
pub fn adamw(
    state: [Tensor<2>; 3],
    gradient: Tensor<2>,
    lists: Option<&Arc<IndexLists>>,
    update: Update,
) -> [Tensor<2>; 3] {
    let [weights, first, second] = state.map(Tensor::into_dispatch);
    let state = <Dispatch as Reverse>::adamw(
        weights,
        first,
        second,
        gradient.into_dispatch(),
        lists.cloned(),
        update,
    );
    <[_; 3]>::from(state).map(Tensor::from_dispatch)
}

/// Like [`adamw`], for the rows that a `pass` has used, from the `gradient` of its accumulators.
///
/// In half precision, `peak` holds the largest size in the gradient of the step before, and the one
/// that is returned holds this step's.
pub fn table_step(
    state: [Tensor<2>; 3],
    peak: Tensor<1>,
    gradient: Tensor<2>,
    pass: &Transform,
    update: Update,
) -> ([Tensor<2>; 3], Tensor<1>) {
    let [weights, first, second] = state.map(Tensor::into_dispatch);
    let (weights, first, second, peak) = <Dispatch as Reverse>::table_step(
        weights,
        first,
        second,
        peak.into_dispatch(),
        gradient.into_dispatch(),
        pass.clone(),
        update,
    );
    ([weights, first, second].map(Tensor::from_dispatch), Tensor::from_dispatch(peak))
}
