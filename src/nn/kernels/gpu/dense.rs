//! Dense layers, with the activation applied as inputs are read.
//!
//! These matrices are tall and thin. A thread keeps a tile of up to 4 x 4 sums in registers, and the
//! weights are small enough to stay in the cache. A kernel is compiled for each shape of layer.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::activation::{Inputs, activated, unsquash};
use super::{GROUP_THREADS, Quad, buffer, dimensions, empty, grid, parts, reshaped, rows, zeros};
use crate::nn::kernels::{Dense, LANES, MAX_RUN_ROWS, StackRuns};

/// Work is cut finer until there are this many threads, if the batch allows.
const ENOUGH_THREADS: usize = 32_768;
/// How many rows a thread of the weights' gradient loads at a time.
const UNROLL: usize = 4;

/// What a kernel is compiled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Shape {
    inputs: Inputs,
    output_quads: usize,
    has_stacks: bool,
    /// How many positions share each load of the weights.
    tile: usize,
}

/// A layer with its inputs.
pub struct Layer<'a> {
    raw: &'a CubeTensor,
    weights: &'a CubeTensor,
    bias_input: f32,
    stacks: Option<&'a StackRuns>,
    rows: usize,
    inputs: Inputs,
    output_quads: usize,
}

impl<'a> Layer<'a> {
    pub fn new(
        raw: &'a CubeTensor,
        weights: &'a CubeTensor,
        form: Dense,
        stacks: Option<&'a StackRuns>,
    ) -> Self {
        let [height, outputs] = dimensions(weights);
        Self {
            raw,
            weights,
            bias_input: form.bias_input,
            stacks,
            rows: dimensions(raw)[0],
            inputs: Inputs::of(form, height / stacks.map_or(1, StackRuns::used)),
            output_quads: outputs / LANES,
        }
    }

    /// The shape for a product that has this many `quads` in a row.
    fn shape(&self, quads: usize) -> Shape {
        let Self { rows, inputs, output_quads, .. } = *self;
        let is_large = rows.is_multiple_of(4) && rows / 4 * quads >= ENOUGH_THREADS;
        let tile = if is_large { 4 } else { 1 };
        Shape { inputs, output_quads, has_stacks: self.stacks.is_some(), tile }
    }

    /// The buffer of the runs. Without stacks no kernel reads it, so any buffer will do.
    fn words(&self) -> BufferArg {
        self.stacks
            .map_or_else(|| buffer(self.raw), |stacks| stacks.packed().words.buffer(self.raw))
    }

    fn stack_field(&self) -> usize {
        self.stacks.map_or(0, |stacks| stacks.packed().stacks)
    }

    pub fn forward(&self) -> CubeTensor {
        let Self { raw, rows, inputs, output_quads, .. } = *self;
        let outputs = empty(raw, [rows, LANES * output_quads]);
        let shape = self.shape(output_quads);
        let (count, dim) = grid(rows / shape.tile * output_quads, inputs.quads, true);
        multiply::launch(
            &raw.client,
            count,
            dim,
            buffer(raw),
            buffer(self.weights),
            self.words(),
            buffer(&outputs),
            self.stack_field(),
            self.bias_input,
            shape,
        );
        outputs
    }

    /// The gradients of the inputs and of the weights. One launch takes both, so that they overlap.
    pub fn backward(&self, gradient: &CubeTensor) -> (CubeTensor, CubeTensor) {
        let Self { raw, rows, inputs, output_quads, .. } = *self;
        let matrix = [LANES * (inputs.quads + 1), LANES * output_quads];
        let part_rows =
            self.stacks.map_or_else(|| parts::part_rows(rows, matrix), |_| MAX_RUN_ROWS);
        let parts = self.stacks.map_or(rows.div_ceil(part_rows), |stacks| stacks.runs.len());
        let partial = empty(raw, [parts, matrix[0] * matrix[1]]);
        let for_raw = empty(raw, dimensions(raw));
        let shape = self.shape(inputs.quads);
        let for_weights =
            (parts * (inputs.quads + 1) * output_quads).next_multiple_of(GROUP_THREADS);
        let for_inputs = (rows / shape.tile).next_multiple_of(TILES_SIDE_BY_SIDE) * inputs.quads;
        let (count, dim) = grid(for_weights + for_inputs, part_rows.max(output_quads), true);
        gradients::launch(
            &raw.client,
            count,
            dim,
            buffer(gradient),
            buffer(raw),
            buffer(self.weights),
            self.words(),
            buffer(&for_raw),
            buffer(&partial),
            self.stack_field(),
            self.stacks.map_or(0, |stacks| stacks.packed().starts),
            for_weights,
            rows,
            part_rows,
            self.bias_input,
            shape,
        );
        let shape = dimensions(self.weights);
        let for_weights = match self.stacks {
            Some(stacks) => reshaped(rows::sum(&partial, &stacks.packed().runs_of_stacks), shape),
            None => parts::sum(&partial, shape),
        };
        (for_raw, for_weights)
    }
}

/// Where the weights for `row` start, in quads.
#[cube]
fn matrix_of(words: &[u32], stacks: usize, row: usize, #[comptime] shape: Shape) -> usize {
    let mut stack = 0usize;
    if shape.has_stacks {
        stack = words[stacks + row / LANES] as usize;
    }
    stack * comptime!(LANES * (shape.inputs.quads + 1) * shape.output_quads)
}

/// One quad of outputs from each of four neighbouring rows of weights, starting `at` that of the first.
#[cube]
fn weight_block(weights: &[Quad], at: usize, #[comptime] shape: Shape) -> Array<Quad> {
    let mut block = Array::<Quad>::new(LANES);
    #[unroll]
    for input in 0..LANES {
        block[input] = weights[at + input * shape.output_quads];
    }
    block
}

#[cube(launch)]
fn multiply(
    raw: &[Quad],
    weights: &[Quad],
    words: &[u32],
    outputs: &mut [Quad],
    stacks: usize,
    bias_input: f32,
    #[comptime] shape: Shape,
) {
    if ABSOLUTE_POS * shape.tile < outputs.len() {
        let row = ABSOLUTE_POS / shape.output_quads * shape.tile;
        let column = ABSOLUTE_POS % shape.output_quads;
        let top = matrix_of(words, stacks, row, shape) + column;
        let stride = comptime!(LANES * shape.output_quads);
        let mut sums = zeros(shape.tile);
        for quad in 0..shape.inputs.quads {
            let block = weight_block(weights, top + quad * stride, shape);
            #[unroll]
            for index in 0..shape.tile {
                let x = activated(raw, row + index, quad, shape.inputs);
                #[unroll]
                for input in 0..LANES {
                    sums[index] = fma(block[input], Quad::new(x.extract(input)), sums[index]);
                }
            }
        }
        let bias = weights[top + shape.inputs.quads * stride] * Quad::new(bias_input);
        #[unroll]
        for index in 0..shape.tile {
            outputs[(row + index) * shape.output_quads + column] = sums[index] + bias;
        }
    }
}

/// The threads of the weights' gradient come first, since they run longer.
#[cube(launch)]
fn gradients(
    gradient: &[Quad],
    raw: &[Quad],
    weights: &[Quad],
    words: &[u32],
    for_raw: &mut [Quad],
    parts: &mut [Quad],
    stacks: usize,
    starts: usize,
    weight_threads: usize,
    rows: usize,
    part_rows: usize,
    bias_input: f32,
    #[comptime] shape: Shape,
) {
    if ABSOLUTE_POS >= weight_threads {
        let thread = ABSOLUTE_POS - weight_threads;
        multiply_back(gradient, raw, weights, words, for_raw, thread, stacks, rows, shape);
    } else if ABSOLUTE_POS * LANES < parts.len() {
        let part = ABSOLUTE_POS / comptime!(shape.output_quads * (shape.inputs.quads + 1));
        let mut start = part * part_rows;
        let mut end = (start + part_rows).min(rows);
        if shape.has_stacks {
            start = words[starts + part] as usize;
            end = words[starts + part + 1] as usize;
        }
        correlate(gradient, raw, parts, start, end, bias_input, shape);
    }
}

/// Neighbouring inputs have their weights far apart. So threads that run together take several tiles
/// of rows and only a few quads of inputs, and share their loads of the weights.
const TILES_SIDE_BY_SIDE: usize = 4;

#[cube]
fn multiply_back(
    gradient: &[Quad],
    raw: &[Quad],
    weights: &[Quad],
    words: &[u32],
    for_raw: &mut [Quad],
    thread: usize,
    stacks: usize,
    rows: usize,
    #[comptime] shape: Shape,
) {
    let quad = thread / TILES_SIDE_BY_SIDE % shape.inputs.quads;
    let first_tile = thread / TILES_SIDE_BY_SIDE / shape.inputs.quads * TILES_SIDE_BY_SIDE;
    let row = (first_tile + thread % TILES_SIDE_BY_SIDE) * shape.tile;
    if row < rows {
        let top =
            matrix_of(words, stacks, row, shape) + quad * comptime!(LANES * shape.output_quads);
        let mut sums = zeros(shape.tile);
        for column in 0..shape.output_quads {
            let block = transposed(&weight_block(weights, top + column, shape));
            #[unroll]
            for index in 0..shape.tile {
                let dy = gradient[(row + index) * shape.output_quads + column];
                #[unroll]
                for output in 0..LANES {
                    sums[index] = fma(block[output], Quad::new(dy.extract(output)), sums[index]);
                }
            }
        }
        #[unroll]
        for index in 0..shape.tile {
            let at = (row + index) * shape.inputs.quads + quad;
            unsquash(raw, for_raw, at, sums[index], shape.inputs.activation);
        }
    }
}

/// It only renames registers.
#[cube]
fn transposed(block: &Array<Quad>) -> Array<Quad> {
    let mut result = Array::<Quad>::new(LANES);
    #[unroll]
    for row in 0..LANES {
        let mut values = Quad::new(0.0f32);
        #[unroll]
        for column in 0..LANES {
            values.insert(column, block[column].extract(row));
        }
        result[row] = values;
    }
    result
}

/// Sums four inputs times four outputs over the rows from `start` to `end`.
#[cube]
fn correlate(
    gradient: &[Quad],
    raw: &[Quad],
    parts: &mut [Quad],
    start: usize,
    end: usize,
    bias_input: f32,
    #[comptime] shape: Shape,
) {
    let column = ABSOLUTE_POS % shape.output_quads;
    let quad = ABSOLUTE_POS / shape.output_quads % comptime!(shape.inputs.quads + 1);
    let mut sums = zeros(LANES);
    if quad < shape.inputs.quads {
        let rounds = (end - start) / UNROLL;
        for round in 0..rounds {
            #[unroll]
            for index in 0..UNROLL {
                let row = start + round * UNROLL + index;
                add_outer_product(&mut sums, gradient, raw, row, quad, column, shape);
            }
        }
        for row in start + rounds * UNROLL..end {
            add_outer_product(&mut sums, gradient, raw, row, quad, column, shape);
        }
    } else {
        for row in start..end {
            sums[0] += gradient[row * shape.output_quads + column] * Quad::new(bias_input);
        }
    }
    #[unroll]
    for input in 0..LANES {
        let row = ABSOLUTE_POS / shape.output_quads * LANES + input;
        parts[row * shape.output_quads + column] = sums[input];
    }
}

#[cube]
fn add_outer_product(
    sums: &mut Array<Quad>,
    gradient: &[Quad],
    raw: &[Quad],
    row: usize,
    quad: usize,
    column: usize,
    #[comptime] shape: Shape,
) {
    let dy = gradient[row * shape.output_quads + column];
    let x = activated(raw, row, quad, shape.inputs);
    #[unroll]
    for input in 0..LANES {
        sums[input] = fma(dy, Quad::new(x.extract(input)), sums[input]);
    }
}
