//! The plain twins of the kernels, from Burn's ordinary operations. Far slower, and easy to trust.

use std::sync::Arc;

use burn::tensor::activation::sigmoid;
use burn::tensor::module::embedding;
use burn::tensor::{Int, Tensor, TensorData};

use super::kernels::{
    Dense, GROUP, IndexLists, InputActivation, LANES, LEVEL_MARGIN, Region, Selectors, StackRuns,
    Update, WinRateError,
};
use super::layers::Operations;
use super::upload;
use crate::model::quantize::SQUARE_FACTOR;
use crate::model::rounding::Rounding;

pub(super) const OPERATIONS: Operations =
    Operations { sum_rows, dense, output, round, square_and_clip, unsort };

/// The gradient of `source` has all its rows.
pub fn sum_rows(source: Tensor<2>, lists: &Arc<IndexLists>) -> Tensor<2> {
    let [height, width] = source.dims();
    let device = source.device();
    let longest = (0..lists.count()).map(|list| lists.span(list).len()).max().unwrap_or(0);
    let padded = |list| {
        lists
            .list(list)
            .iter()
            .map(|&row| row as i32)
            .chain(std::iter::repeat(height as i32))
            .take(longest)
    };
    let rows: Vec<i32> = (0..lists.count()).flat_map(padded).collect();
    let source = if rows.len() == lists.rows.len() {
        source
    } else {
        Tensor::cat(vec![source, Tensor::zeros([1, width], &device)], 0)
    };
    let rows =
        Tensor::<2, Int>::from_data(TensorData::new(rows, [lists.count(), longest]), &device);
    embedding(source, rows)
        .sum_dim(1)
        .reshape([lists.count() / lists.per_row, lists.per_row * width])
}

pub fn dense(
    inputs: Tensor<2>,
    weights: Tensor<2>,
    layer: Dense,
    stacks: Option<&Arc<StackRuns>>,
) -> Tensor<2> {
    let Some(stacks) = stacks else { return one_dense(inputs, weights, layer) };
    let height = weights.dims()[0] / stacks.used();
    let runs = stacks.runs.iter().map(|run| {
        let own_weights = weights.clone().narrow(0, run.stack * height, height);
        one_dense(inputs.clone().narrow(0, run.rows.start, run.rows.len()), own_weights, layer)
    });
    Tensor::cat(runs.collect(), 0)
}

fn one_dense(inputs: Tensor<2>, weights: Tensor<2>, layer: Dense) -> Tensor<2> {
    let rows = inputs.dims()[0];
    let count = weights.dims()[0] - LANES;
    let mut squashed = match layer.activation {
        InputActivation::None => inputs,
        InputActivation::Crelu => inputs.clamp(0.0, 1.0),
        InputActivation::Screlu => inputs.clamp(0.0, 1.0).square(),
        InputActivation::Sigmoid => sigmoid(inputs),
        InputActivation::Pairwise => {
            let pairs = inputs.clamp(0.0, 1.0).reshape([rows * count / GROUP, 2 * GROUP]);
            (pairs.clone().narrow(1, 0, GROUP) * pairs.narrow(1, GROUP, GROUP))
                .reshape([rows, count])
        }
    };
    if layer.levels != 0.0 {
        let levels = (squashed.clone().inner() * layer.levels + LEVEL_MARGIN).floor();
        squashed = straight_through(squashed, levels / layer.levels);
    }
    squashed.matmul(weights.clone().narrow(0, 0, count))
        + weights.narrow(0, count, 1) * layer.bias_input
}

/// The values of `rounded`, with the gradient of `exact`.
fn straight_through(exact: Tensor<2>, rounded: Tensor<2>) -> Tensor<2> {
    let change = rounded - exact.clone().inner();
    exact + Tensor::from_inner(change)
}

pub fn square_and_clip(sums: Tensor<2>, units: usize) -> Tensor<2> {
    let columns = sums.dims()[1];
    let mask = (0..columns).map(|column| f32::from(column < units)).collect();
    let sums = sums.clone() * upload(mask, [1, columns], &sums.device());
    Tensor::cat(vec![sums.clone().square() * SQUARE_FACTOR, sums], 1).clamp(0.0, 1.0)
}

pub fn unsort(values: Tensor<2>, column: usize, stacks: &Arc<StackRuns>) -> Tensor<1> {
    let mut rows = vec![0; stacks.position_count];
    for (row, position) in (0..).zip(&stacks.positions) {
        if let Some(position) = position {
            rows[*position as usize] = row;
        }
    }
    let rows = TensorData::new::<i32, _>(rows, [stacks.position_count]);
    let rows = Tensor::<1, Int>::from_data(rows, &values.device());
    values.narrow(1, column, 1).squeeze_dim::<1>(1).select(0, rows)
}

pub fn output(
    inputs: Tensor<2>,
    weights: Tensor<2>,
    layer: Dense,
    selectors: &Arc<Selectors>,
) -> Tensor<2> {
    let outputs = one_dense(inputs, weights, layer);
    let [rows, columns] = outputs.dims();
    let mut mask = vec![0.0; rows * columns];
    for (row, selector) in (0..rows).map(|row| (row, selectors.get(row))) {
        mask[row * columns + selector.output] = selector.sign();
    }
    let mask = upload(mask, [rows, columns], &outputs.device());
    (outputs * mask).sum_dim(1)
}

pub fn add_squared_error(
    totals: Tensor<1>,
    log_odds: Tensor<1>,
    targets: Tensor<1>,
    weight: f32,
) -> Tensor<1> {
    totals + (sigmoid(log_odds) - targets).square() * weight
}

/// The win rate is written as nnue-pytorch defines it: wins less losses, brought into 0 to 1.
pub fn add_win_rate_error(
    totals: Tensor<1>,
    outputs: Tensor<1>,
    targets: Tensor<1>,
    loss: WinRateError,
) -> Tensor<1> {
    let wins = sigmoid(outputs.clone() * loss.slope - loss.offset);
    let losses = sigmoid(outputs * -loss.slope - loss.offset);
    let win_rates = (wins - losses + 1.0) * 0.5;
    totals + (win_rates - targets).abs().powf_scalar(loss.exponent) * loss.weight
}

pub fn round(weights: Tensor<2>, rounding: Rounding, region: Region) -> Tensor<2> {
    let Rounding { scale, max } = rounding;
    let mut rounded = weights.clone().inner();
    for top in (0..weights.dims()[0]).step_by(region.period) {
        let part = [top..top + region.rows, region.first_column..region.end_column];
        let integers = (rounded.clone().slice(part.clone()) * scale).round().clamp(-max, max);
        rounded = rounded.slice_assign(part, integers / scale);
    }
    straight_through(weights, rounded)
}

/// It also serves the small layers of a user's network.
pub fn lookahead([weights, slow]: [Tensor<2>; 2], alpha: f32) -> [Tensor<2>; 2] {
    let slow = slow.clone() + (weights - slow) * alpha;
    [slow.clone(), slow]
}

/// One AdamW step on every row. It also serves the small layers of a user's network.
pub fn adamw(
    [weights, first, second]: [Tensor<2>; 3],
    gradient: Tensor<2>,
    update: Update,
) -> [Tensor<2>; 3] {
    let first = first * update.beta1 + gradient.clone() * (1.0 - update.beta1);
    let second = second * update.beta2 + gradient.square() * (1.0 - update.beta2);
    let height = weights.dims()[0];
    let sizes = (0..height).map(|row| {
        update.step_size * if row < update.slow_rows { update.slow_fraction } else { 1.0 }
    });
    let sizes = upload(sizes.collect(), [height, 1], &weights.device());
    let weights = weights * update.retained
        - first.clone() * sizes / (second.clone().sqrt() * update.adaptivity + update.epsilon);
    if update.limit.min(update.rest_limit) == f32::MAX {
        return [weights, first, second];
    }
    let limits = (0..height)
        .map(|row| if row < update.limited_rows { update.limit } else { update.rest_limit });
    let limits = upload(limits.collect(), [height, 1], &weights.device()).expand(weights.dims());
    let limited = [0..height, 0..update.limited_columns.min(weights.dims()[1])];
    let clipped = weights.clone().min_pair(limits.clone()).max_pair(-limits);
    [weights.slice_assign(limited.clone(), clipped.slice(limited)), first, second]
}
