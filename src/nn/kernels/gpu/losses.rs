//! The losses, and their gradients.

use burn::backend::TensorMetadata;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{buffer, empty, grid, is_finite};
use crate::nn::kernels::WinRateError;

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
        let probability = sigmoid(log_odds[ABSOLUTE_POS]);
        let error = probability - targets[ABSOLUTE_POS];
        if is_gradient {
            result[ABSOLUTE_POS] = carried[ABSOLUTE_POS]
                * 2.0f32
                * weight
                * error
                * probability
                * (1.0f32 - probability);
        } else {
            let total = carried[ABSOLUTE_POS] + weight * error * error;
            result[ABSOLUTE_POS] = unless_diverged(total, log_odds[ABSOLUTE_POS]);
        }
    }
}

/// Takes its inputs as [`squared_error`] does.
pub fn win_rate_error(
    inputs: [CubeTensor; 3],
    loss: WinRateError,
    is_gradient: bool,
) -> CubeTensor {
    let rows = inputs[0].shape()[0];
    let [carried, outputs, targets] = inputs.each_ref().map(buffer);
    let result = empty(&inputs[0], [rows]);
    let (count, dim) = grid(rows, 1, true);
    compare_win_rates::launch(
        &result.client,
        count,
        dim,
        carried,
        outputs,
        targets,
        buffer(&result),
        loss.slope,
        loss.offset,
        loss.exponent,
        loss.weight,
        is_gradient,
    );
    result
}

#[cube(launch)]
fn compare_win_rates(
    carried: &[f32],
    outputs: &[f32],
    targets: &[f32],
    result: &mut [f32],
    slope: f32,
    offset: f32,
    exponent: f32,
    weight: f32,
    #[comptime] is_gradient: bool,
) {
    if ABSOLUTE_POS < result.len() {
        let low = sigmoid(slope * outputs[ABSOLUTE_POS] - offset);
        let high = sigmoid(slope * outputs[ABSOLUTE_POS] + offset);
        let error = 0.5f32 * (low + high) - targets[ABSOLUTE_POS];
        // A GPU need not define the powers of 0.
        let size = error.abs().max(1e-12f32);
        let power_per_square = size.powf(exponent - 2.0f32);
        if is_gradient {
            let derivative = 0.5f32 * slope * (low * (1.0f32 - low) + high * (1.0f32 - high));
            result[ABSOLUTE_POS] =
                carried[ABSOLUTE_POS] * weight * exponent * power_per_square * error * derivative;
        } else {
            let total = carried[ABSOLUTE_POS] + weight * power_per_square * error * error;
            result[ABSOLUTE_POS] = unless_diverged(total, outputs[ABSOLUTE_POS]);
        }
    }
}

/// An `output` that is not finite takes the place of the `loss`, for the host to see.
#[cube]
fn unless_diverged(loss: f32, output: f32) -> f32 {
    select(is_finite(output), loss, output)
}

#[cube]
fn sigmoid(x: f32) -> f32 {
    1.0f32 / (1.0f32 + (-x.max(-80.0f32)).exp())
}
