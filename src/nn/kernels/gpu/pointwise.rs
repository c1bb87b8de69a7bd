//! Kernels without a loop: choosing outputs, the loss, and the optimiser.

use burn::backend::TensorMetadata;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::packed::unpack;
use super::{Quad, buffer, dimensions, empty, grid};
use crate::nn::kernels::{IndexLists, LANES, Update};

pub fn pick(outputs: &CubeTensor, selectors: &CubeTensor) -> CubeTensor {
    let [rows, columns] = dimensions(outputs);
    let picked = empty(outputs, [rows]);
    let (count, dim) = grid(rows, 1, true);
    pick_column::launch(
        &outputs.client,
        count,
        dim,
        buffer(outputs),
        buffer(selectors),
        buffer(&picked),
        columns,
    );
    picked
}

#[cube(launch)]
fn pick_column(outputs: &[f32], selectors: &[f32], picked: &mut [f32], columns: usize) {
    if ABSOLUTE_POS < picked.len() {
        let selector = selectors[ABSOLUTE_POS];
        let value = outputs[ABSOLUTE_POS * columns + usize::cast_from(selector.abs()) - 1];
        picked[ABSOLUTE_POS] = select(selector < 0.0f32, -value, value);
    }
}

pub fn spread(gradient: &CubeTensor, selectors: &CubeTensor, columns: usize) -> CubeTensor {
    let rows = gradient.shape()[0];
    let result = empty(gradient, [rows, columns]);
    let (count, dim) = grid(rows * columns, 1, true);
    spread_column::launch(
        &gradient.client,
        count,
        dim,
        buffer(gradient),
        buffer(selectors),
        buffer(&result),
        columns,
    );
    result
}

#[cube(launch)]
fn spread_column(gradient: &[f32], selectors: &[f32], result: &mut [f32], columns: usize) {
    if ABSOLUTE_POS < result.len() {
        let selector = selectors[ABSOLUTE_POS / columns];
        let value = gradient[ABSOLUTE_POS / columns];
        let is_picked = usize::cast_from(selector.abs()) == ABSOLUTE_POS % columns + 1;
        result[ABSOLUTE_POS] = select(is_picked, select(selector < 0.0f32, -value, value), 0.0f32);
    }
}

/// Takes the running totals, or for the gradient that of the totals, then log-odds and targets.
pub fn squared_error(inputs: [CubeTensor; 3], weight: f32, is_gradient: bool) -> CubeTensor {
    let rows = inputs[0].shape()[0];
    let [carried, log_odds, targets] = inputs.each_ref().map(buffer);
    let result = empty(&inputs[0], [rows]);
    let (count, dim) = grid(rows, 1, true);
    compare::launch(
        &result.client,
        count,
        dim,
        carried,
        log_odds,
        targets,
        buffer(&result),
        weight,
        is_gradient,
    );
    result
}

#[cube(launch)]
fn compare(
    carried: &[f32],
    log_odds: &[f32],
    targets: &[f32],
    result: &mut [f32],
    weight: f32,
    #[comptime] is_gradient: bool,
) {
    if ABSOLUTE_POS < result.len() {
        // Unlike `max`, this keeps a NaN for the host to see.
        let x = log_odds[ABSOLUTE_POS];
        let probability = 1.0f32 / (1.0f32 + select(x < -80.0f32, 80.0f32, -x).exp());
        let error = probability - targets[ABSOLUTE_POS];
        if is_gradient {
            result[ABSOLUTE_POS] = carried[ABSOLUTE_POS]
                * 2.0f32
                * weight
                * error
                * probability
                * (1.0f32 - probability);
        } else {
            result[ABSOLUTE_POS] = carried[ABSOLUTE_POS] + weight * error * error;
        }
    }
}

pub fn adamw(
    state: &[CubeTensor; 3],
    gradient: &CubeTensor,
    lists: Option<&IndexLists>,
    update: Update,
) {
    let [rows, width] = dimensions(gradient);
    let [weights, first, second] = state.each_ref().map(buffer);
    let (count, dim) = grid(rows * width / LANES, 1, lists.is_some());
    // Without lists the kernel never reads this binding, so any buffer will do.
    let words = lists.map_or_else(|| buffer(gradient), |lists| lists.packed().words(gradient));
    let Update {
        beta1,
        beta2,
        step_size,
        epsilon,
        retained,
        limit,
        limited_rows,
        slow_fraction,
        slow_rows,
    } = update;
    adamw_step::launch(
        &gradient.client,
        count,
        dim,
        weights,
        first,
        second,
        buffer(gradient),
        words,
        lists.map_or(0, |lists| lists.packed().touched),
        width / LANES,
        beta1,
        beta2,
        step_size,
        epsilon,
        retained,
        limit,
        limited_rows,
        slow_fraction,
        slow_rows,
        lists.is_some(),
    );
}

#[cube(launch)]
fn adamw_step(
    weights: &mut [Quad],
    first: &mut [Quad],
    second: &mut [Quad],
    gradient: &[Quad],
    words: &[u32],
    touched: u32,
    quads: usize,
    beta1: f32,
    beta2: f32,
    step_size: f32,
    epsilon: f32,
    retained: f32,
    limit: f32,
    limited_rows: usize,
    slow_fraction: f32,
    slow_rows: usize,
    #[comptime] is_sparse: bool,
) {
    if ABSOLUTE_POS < gradient.len() {
        let mut row = ABSOLUTE_POS / quads;
        if is_sparse {
            row = unpack(words, touched, row);
        }
        let at = row * quads + ABSOLUTE_POS % quads;
        let slope = gradient[ABSOLUTE_POS];
        let mean = Quad::new(beta1) * first[at] + Quad::new(1.0f32 - beta1) * slope;
        let square = Quad::new(beta2) * second[at] + Quad::new(1.0f32 - beta2) * slope * slope;
        let mut weight = weights[at] * Quad::new(retained)
            - Quad::new(select(row < slow_rows, step_size * slow_fraction, step_size)) * mean
                / (square.sqrt() + Quad::new(epsilon));
        if row < limited_rows {
            weight = weight.max(Quad::new(-limit)).min(Quad::new(limit));
        }
        first[at] = mean;
        second[at] = square;
        weights[at] = weight;
    }
}
