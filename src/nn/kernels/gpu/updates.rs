//! Kernels that pass over weights: the optimiser's steps, and rounding.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{Quad, buffer, dimensions, empty, grid, is_finite};
use crate::model::rounding::Rounding;
use crate::nn::kernels::{IndexLists, LANES, Region, Update};

/// The rows that a step changes.
#[derive(Clone, Copy)]
pub enum Rows<'a> {
    All,
    /// The gradient has only these.
    Touched(&'a IndexLists),
    /// Those whose flag is set, for which the gradient has the same row as the weights.
    Flagged(&'a CubeTensor),
}

pub fn adamw(state: &[CubeTensor; 3], gradient: &CubeTensor, rows: Rows, update: Update) {
    let [height, width] = dimensions(&state[0]);
    let [weights, first, second] = state.each_ref().map(buffer);
    let (height, words, touched) = match rows {
        // The kernel never reads this binding, so any buffer will do.
        Rows::All => (height, buffer(gradient), 0),
        Rows::Touched(lists) => {
            (lists.touched.len(), lists.packed().words.buffer(gradient), lists.packed().touched)
        }
        Rows::Flagged(flags) => (height, buffer(flags), 0),
    };
    let (count, dim) = grid(height * width / LANES, 1, !matches!(rows, Rows::All));
    let Update {
        beta1,
        beta2,
        step_size,
        adaptivity,
        epsilon,
        retained,
        limit,
        limited_rows,
        rest_limit,
        limited_columns,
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
        touched,
        height,
        beta1,
        beta2,
        step_size,
        adaptivity,
        epsilon,
        retained,
        limit,
        limited_rows,
        rest_limit,
        limited_columns.min(width) / LANES,
        slow_fraction,
        slow_rows,
        width / LANES,
        matches!(rows, Rows::Touched(_)),
        matches!(rows, Rows::Flagged(_)),
    );
}

#[cube(launch)]
fn adamw_step(
    weights: &mut [Quad],
    first: &mut [Quad],
    second: &mut [Quad],
    gradient: &[Quad],
    words: &[u32],
    touched: usize,
    height: usize,
    beta1: f32,
    beta2: f32,
    step_size: f32,
    adaptivity: f32,
    epsilon: f32,
    retained: f32,
    limit: f32,
    limited_rows: usize,
    rest_limit: f32,
    limited_quads: usize,
    slow_fraction: f32,
    slow_rows: usize,
    #[comptime] quads: usize,
    #[comptime] has_list: bool,
    #[comptime] has_flags: bool,
) {
    let mut row = ABSOLUTE_POS / quads;
    let mut is_due = row < height;
    if is_due {
        if has_list {
            row = words[touched + row] as usize;
        }
        if has_flags {
            is_due = words[row] != 0;
        }
    }
    if is_due {
        let at = row * quads + ABSOLUTE_POS % quads;
        let slope = gradient[ABSOLUTE_POS];
        let mean = Quad::new(beta1) * first[at] + Quad::new(1.0f32 - beta1) * slope;
        let square = Quad::new(beta2) * second[at] + Quad::new(1.0f32 - beta2) * slope * slope;
        let weight = weights[at] * Quad::new(retained)
            - Quad::new(select(row < slow_rows, step_size * slow_fraction, step_size)) * mean
                / (Quad::new(adaptivity) * square.sqrt() + Quad::new(epsilon));
        let bound = select(row < limited_rows, limit, rest_limit);
        first[at] = mean;
        second[at] = square;
        // Clipping would hide a weight that has diverged.
        if ABSOLUTE_POS % quads < limited_quads && is_finite(weight.dot(Quad::new(1.0f32))) {
            weights[at] = weight.max(Quad::new(-bound)).min(Quad::new(bound));
        } else {
            weights[at] = weight;
        }
    }
}

pub fn lookahead(state: &[CubeTensor; 2], alpha: f32) {
    let [rows, width] = dimensions(&state[0]);
    let [weights, slow] = state.each_ref().map(buffer);
    let (count, dim) = grid(rows * width / LANES, 1, false);
    lookahead_step::launch(&state[0].client, count, dim, weights, slow, alpha);
}

#[cube(launch)]
fn lookahead_step(weights: &mut [Quad], slow: &mut [Quad], alpha: f32) {
    if ABSOLUTE_POS < weights.len() {
        let before = slow[ABSOLUTE_POS];
        let after = before + Quad::new(alpha) * (weights[ABSOLUTE_POS] - before);
        slow[ABSOLUTE_POS] = after;
        weights[ABSOLUTE_POS] = after;
    }
}

pub fn round(weights: &CubeTensor, rounding: Rounding, region: Region) -> CubeTensor {
    let [height, width] = dimensions(weights);
    let result = empty(weights, [height, width]);
    let (count, dim) = grid(height * width / LANES, 1, false);
    round_weights::launch(
        &weights.client,
        count,
        dim,
        buffer(weights),
        buffer(&result),
        rounding.scale,
        rounding.max,
        width / LANES,
        region.rows,
        region.period,
        region.first_column,
        region.end_column,
    );
    result
}

#[cube(launch)]
fn round_weights(
    weights: &[Quad],
    result: &mut [Quad],
    scale: f32,
    max: f32,
    quads: usize,
    rows: usize,
    period: usize,
    first_column: usize,
    end_column: usize,
) {
    if ABSOLUTE_POS < result.len() {
        let mut weight = weights[ABSOLUTE_POS];
        if ABSOLUTE_POS / quads % period < rows {
            let integer = (weight * Quad::new(scale)).round();
            let rounded = integer.max(Quad::new(-max)).min(Quad::new(max)) / Quad::new(scale);
            #[unroll]
            for lane in 0..LANES {
                let column = ABSOLUTE_POS % quads * LANES + lane;
                let is_inside = first_column <= column && column < end_column;
                weight.insert(lane, select(is_inside, rounded.extract(lane), weight.extract(lane)));
            }
        }
        result[ABSOLUTE_POS] = weight;
    }
}
