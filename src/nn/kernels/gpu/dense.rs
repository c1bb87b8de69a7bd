//! Dense layers, with the activation applied as inputs are read.
//!
//! These matrices are tall and thin. A thread keeps a tile of up to 4 x 4 sums in registers, and the
//! weights are small enough to stay in the cache.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{Quad, buffer, dimensions, empty, grid, zeros};
use crate::nn::kernels::{Dense, GROUP, InputActivation, LANES};

/// Work is cut finer until there are this many threads, if the batch allows.
const ENOUGH_THREADS: usize = 32_768;
const MAX_LOOPS: usize = 4096;
const PARTS_PER_SUM: usize = 64;
const GROUP_QUADS: usize = GROUP / LANES;

/// The inputs after squashing and the outputs, in fours.
fn quads(weights: &CubeTensor) -> (usize, usize) {
    let [height, outputs] = dimensions(weights);
    (height / LANES - 1, outputs / LANES)
}

/// How many positions share each load of the weights.
fn tile_rows(rows: usize, quads: usize) -> usize {
    if rows.is_multiple_of(4) && rows / 4 * quads >= ENOUGH_THREADS { 4 } else { 1 }
}

pub fn forward(inputs: &CubeTensor, weights: &CubeTensor, layer: Dense) -> CubeTensor {
    let rows = dimensions(inputs)[0];
    let (input_quads, output_quads) = quads(weights);
    let outputs = empty(inputs, [rows, LANES * output_quads]);
    let tile = tile_rows(rows, output_quads);
    let (count, dim) = grid(rows / tile * output_quads, input_quads, true);
    let x = buffer(inputs);
    let w = buffer(weights);
    let y = buffer(&outputs);
    multiply::launch(
        &inputs.client,
        count,
        dim,
        x,
        w,
        y,
        input_quads,
        output_quads,
        layer.bias_input,
        layer.activation,
        tile,
    );
    outputs
}

pub fn input_gradient(
    gradient: &CubeTensor,
    inputs: &CubeTensor,
    weights: &CubeTensor,
    layer: Dense,
) -> CubeTensor {
    let rows = dimensions(inputs)[0];
    let (input_quads, output_quads) = quads(weights);
    let height = LANES * output_quads;
    let width = LANES * input_quads;
    let transposed = empty(inputs, [height, width]);
    let (count, dim) = grid(height * width, 1, false);
    transpose::launch(
        &inputs.client,
        count,
        dim,
        buffer(weights),
        buffer(&transposed),
        height,
        width,
    );
    let result = empty(inputs, dimensions(inputs));
    let tile = tile_rows(rows, input_quads);
    let (count, dim) = grid(rows / tile * input_quads, output_quads, true);
    let dy = buffer(gradient);
    let w = buffer(&transposed);
    let x = buffer(inputs);
    let dx = buffer(&result);
    multiply_back::launch(
        &inputs.client,
        count,
        dim,
        dy,
        w,
        x,
        dx,
        rows,
        input_quads,
        output_quads,
        layer.activation,
        tile,
    );
    result
}

/// How many positions each partial gradient covers, for weights of `floats` values.
fn rows_per_part(rows: usize, floats: usize) -> usize {
    (rows * (floats / (LANES * LANES)) / ENOUGH_THREADS).clamp(1, MAX_LOOPS)
}

/// The size of the buffer of partial gradients.
pub fn partial_gradient_floats(rows: usize, floats: usize) -> usize {
    rows.div_ceil(rows_per_part(rows, floats)) * floats
}

/// Sums over parts of the batch side by side, then over the parts in stages.
pub fn weight_gradient(
    gradient: &CubeTensor,
    inputs: &CubeTensor,
    weights: &CubeTensor,
    layer: Dense,
) -> CubeTensor {
    let rows = dimensions(inputs)[0];
    let [height, width] = dimensions(weights);
    let (input_quads, output_quads) = quads(weights);
    let part_rows = rows_per_part(rows, height * width);
    let mut parts = rows.div_ceil(part_rows);
    let mut sums = empty(inputs, [parts * height, width]);
    let (count, dim) = grid(parts * (input_quads + 1) * output_quads, part_rows, true);
    let dy = buffer(gradient);
    let x = buffer(inputs);
    let dw = buffer(&sums);
    correlate::launch(
        &inputs.client,
        count,
        dim,
        dy,
        x,
        dw,
        rows,
        part_rows,
        input_quads,
        output_quads,
        layer.bias_input,
        layer.activation,
    );
    while parts > 1 {
        let fewer = empty(inputs, [parts.div_ceil(PARTS_PER_SUM) * height, width]);
        let (count, dim) =
            grid(parts.div_ceil(PARTS_PER_SUM) * height * output_quads, PARTS_PER_SUM, false);
        sum_parts::launch(
            &inputs.client,
            count,
            dim,
            buffer(&sums),
            buffer(&fewer),
            parts,
            height * output_quads,
        );
        sums = fewer;
        parts = parts.div_ceil(PARTS_PER_SUM);
    }
    sums
}

#[cube]
fn clip(x: Quad) -> Quad {
    x.max(Quad::new(0.0f32)).min(Quad::new(1.0f32))
}

/// `gradient` where clipping changes nothing, and 0 elsewhere.
#[cube]
fn clip_gradient(x: Quad, gradient: Quad) -> Quad {
    select_many(clip(x).equal(&x), gradient, Quad::new(0.0f32))
}

#[cube]
fn sigmoid(x: Quad) -> Quad {
    Quad::new(1.0f32) / (Quad::new(1.0f32) + (-x.max(Quad::new(-80.0f32))).exp())
}

/// Where the first factor of a pairwise product lies. The second is a group further on.
#[cube]
fn first_factor(at: usize) -> usize {
    at + at / GROUP_QUADS * GROUP_QUADS
}

#[cube]
fn squashed(raw: &[Quad], at: usize, #[comptime] activation: InputActivation) -> Quad {
    match activation {
        InputActivation::None => raw[at],
        InputActivation::Crelu => clip(raw[at]),
        InputActivation::Screlu => clip(raw[at]) * clip(raw[at]),
        InputActivation::Pairwise => {
            clip(raw[first_factor(at)]) * clip(raw[first_factor(at) + GROUP_QUADS])
        }
        InputActivation::Sigmoid => sigmoid(raw[at]),
    }
}

#[cube]
fn unsquash(
    raw: &[Quad],
    out: &mut [Quad],
    at: usize,
    gradient: Quad,
    #[comptime] activation: InputActivation,
) {
    match activation {
        InputActivation::None => {
            out[at] = gradient;
        }
        InputActivation::Crelu => {
            out[at] = clip_gradient(raw[at], gradient);
        }
        InputActivation::Screlu => {
            out[at] = clip_gradient(raw[at], (raw[at] + raw[at]) * gradient);
        }
        InputActivation::Pairwise => {
            let left = first_factor(at);
            let right = left + GROUP_QUADS;
            out[left] = clip_gradient(raw[left], gradient * clip(raw[right]));
            out[right] = clip_gradient(raw[right], gradient * clip(raw[left]));
        }
        InputActivation::Sigmoid => {
            let value = sigmoid(raw[at]);
            out[at] = gradient * value * (Quad::new(1.0f32) - value);
        }
    }
}

/// Four columns of `squash(left) * right`, for `tile` rows from `row` on.
#[cube]
fn product(
    left: &[Quad],
    right: &[Quad],
    row: usize,
    column: usize,
    depth: usize,
    columns: usize,
    #[comptime] activation: InputActivation,
    #[comptime] tile: usize,
) -> Array<Quad> {
    let mut sums = zeros(tile);
    for quad in 0..depth {
        let at = 4 * quad * columns + column;
        let first = right[at];
        let second = right[at + columns];
        let third = right[at + 2 * columns];
        let fourth = right[at + 3 * columns];
        #[unroll]
        for index in 0..tile {
            let x = squashed(left, (row + index) * depth + quad, activation);
            sums[index] += first * Quad::new(x.extract(0usize))
                + second * Quad::new(x.extract(1usize))
                + third * Quad::new(x.extract(2usize))
                + fourth * Quad::new(x.extract(3usize));
        }
    }
    sums
}

#[cube(launch)]
fn multiply(
    inputs: &[Quad],
    weights: &[Quad],
    outputs: &mut [Quad],
    input_quads: usize,
    output_quads: usize,
    bias_input: f32,
    #[comptime] activation: InputActivation,
    #[comptime] tile: usize,
) {
    if ABSOLUTE_POS * tile < outputs.len() {
        let row = ABSOLUTE_POS / output_quads * tile;
        let column = ABSOLUTE_POS % output_quads;
        let sums =
            product(inputs, weights, row, column, input_quads, output_quads, activation, tile);
        let bias = weights[4 * input_quads * output_quads + column] * Quad::new(bias_input);
        #[unroll]
        for index in 0..tile {
            outputs[(row + index) * output_quads + column] = sums[index] + bias;
        }
    }
}

#[cube(launch)]
fn multiply_back(
    gradient: &[Quad],
    transposed: &[Quad],
    inputs: &[Quad],
    result: &mut [Quad],
    rows: usize,
    input_quads: usize,
    output_quads: usize,
    #[comptime] activation: InputActivation,
    #[comptime] tile: usize,
) {
    let row = ABSOLUTE_POS / input_quads * tile;
    if row < rows {
        let column = ABSOLUTE_POS % input_quads;
        let sums = product(
            gradient,
            transposed,
            row,
            column,
            output_quads,
            input_quads,
            InputActivation::None,
            tile,
        );
        #[unroll]
        for index in 0..tile {
            unsquash(inputs, result, (row + index) * input_quads + column, sums[index], activation);
        }
    }
}

/// Each thread sums four inputs times four outputs over one part of the batch.
#[cube(launch)]
fn correlate(
    gradient: &[Quad],
    inputs: &[Quad],
    parts: &mut [Quad],
    rows: usize,
    part_rows: usize,
    input_quads: usize,
    output_quads: usize,
    bias_input: f32,
    #[comptime] activation: InputActivation,
) {
    if ABSOLUTE_POS * 4 < parts.len() {
        let column = ABSOLUTE_POS % output_quads;
        let quad = ABSOLUTE_POS / output_quads % (input_quads + 1);
        let start = ABSOLUTE_POS / output_quads / (input_quads + 1) * part_rows;
        let mut sums = zeros(4usize);
        for row in start..(start + part_rows).min(rows) {
            let dy = gradient[row * output_quads + column];
            if quad < input_quads {
                let x = squashed(inputs, row * input_quads + quad, activation);
                #[unroll]
                for index in 0..4usize {
                    sums[index] += dy * Quad::new(x.extract(index));
                }
            } else {
                sums[0] += dy * Quad::new(bias_input);
            }
        }
        #[unroll]
        for index in 0..4usize {
            parts[(ABSOLUTE_POS / output_quads * 4 + index) * output_quads + column] = sums[index];
        }
    }
}

#[cube(launch)]
fn sum_parts(parts: &[Quad], sums: &mut [Quad], count: usize, quads: usize) {
    if ABSOLUTE_POS < sums.len() {
        let first = ABSOLUTE_POS / quads * PARTS_PER_SUM;
        let mut sum = Quad::new(0.0f32);
        for part in first..(first + PARTS_PER_SUM).min(count) {
            sum += parts[part * quads + ABSOLUTE_POS % quads];
        }
        sums[ABSOLUTE_POS] = sum;
    }
}

#[cube(launch)]
fn transpose(matrix: &[f32], result: &mut [f32], height: usize, width: usize) {
    if ABSOLUTE_POS < result.len() {
        result[ABSOLUTE_POS] = matrix[ABSOLUTE_POS % width * height + ABSOLUTE_POS / width];
    }
}
