//! A network's last layer, of which each position needs one output.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::activation::{Inputs, activated, unsquash};
use super::{GROUP_THREADS, Quad, buffer, dimensions, empty, grid, parts};
use crate::nn::kernels::{Dense, LANES, Selectors};

/// What a kernel is compiled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Shape {
    inputs: Inputs,
    outputs: usize,
    has_selectors: bool,
}

/// The layer with its inputs.
pub struct Layer<'a> {
    raw: &'a CubeTensor,
    weights: &'a CubeTensor,
    bias_input: f32,
    selectors: &'a Selectors,
    shape: Shape,
}

impl<'a> Layer<'a> {
    pub fn new(
        raw: &'a CubeTensor,
        weights: &'a CubeTensor,
        form: Dense,
        selectors: &'a Selectors,
    ) -> Self {
        let [height, outputs] = dimensions(weights);
        let has_selectors = selectors.packed().is_some();
        let shape = Shape { inputs: Inputs::of(form, height), outputs, has_selectors };
        Self { raw, weights, bias_input: form.bias_input, selectors, shape }
    }

    /// The buffer of the selectors. Without any no kernel reads it, so any buffer will do.
    fn codes(&self) -> BufferArg {
        self.selectors.packed().map_or_else(|| buffer(self.raw), |words| words.buffer(self.raw))
    }

    pub fn forward(&self) -> CubeTensor {
        let rows = self.selectors.len();
        let outputs = empty(self.raw, [rows, 1]);
        let (count, dim) = grid(rows, self.shape.inputs.quads, true);
        let [raw, weights, result] = [self.raw, self.weights, &outputs].map(buffer);
        let client = &self.raw.client;
        score::launch(
            client,
            count,
            dim,
            raw,
            weights,
            self.codes(),
            result,
            self.bias_input,
            self.shape,
        );
        outputs
    }

    /// The gradients of the inputs and of the weights.
    pub fn backward(&self, gradient: &CubeTensor) -> (CubeTensor, CubeTensor) {
        let Self { raw, shape, .. } = *self;
        let rows = self.selectors.len();
        let matrix = dimensions(self.weights);
        let part_rows = parts::part_rows(rows, matrix);
        let partial = empty(raw, [rows.div_ceil(part_rows), matrix[0] * matrix[1]]);
        let for_raw = empty(raw, dimensions(raw));
        let for_weights = dimensions(&partial).iter().product::<usize>() / LANES;
        let for_weights = for_weights.next_multiple_of(GROUP_THREADS);
        let (count, dim) = grid(for_weights + rows * shape.inputs.quads, part_rows, true);
        score_gradients::launch(
            &raw.client,
            count,
            dim,
            buffer(gradient),
            buffer(raw),
            buffer(self.weights),
            self.codes(),
            buffer(&for_raw),
            buffer(&partial),
            for_weights,
            part_rows,
            self.bias_input,
            shape,
        );
        (for_raw, parts::sum(&partial, matrix))
    }
}

/// The code of a row's selector; see [`Selectors`].
#[cube]
fn code_of(codes: &[u32], row: usize, #[comptime] shape: Shape) -> u32 {
    let mut code = 0u32;
    if shape.has_selectors {
        code = codes[row];
    }
    code
}

#[cube]
fn signed(value: f32, code: u32) -> f32 {
    select(code % 2 == 1, -value, value)
}

/// The place of the weight from the input number `lane` of `quad` to `output`.
#[cube]
fn weight_at(quad: usize, lane: usize, output: usize, #[comptime] shape: Shape) -> usize {
    (quad * LANES + lane) * shape.outputs + output
}

/// The weights from a `quad` of inputs to the output of `code`.
#[cube]
fn weights_of(weights: &[f32], quad: usize, code: u32, #[comptime] shape: Shape) -> Quad {
    let mut values = Quad::new(0.0f32);
    #[unroll]
    for lane in 0..LANES {
        values.insert(lane, weights[weight_at(quad, lane, (code / 2) as usize, shape)]);
    }
    values
}

#[cube(launch)]
fn score(
    raw: &[Quad],
    weights: &[f32],
    codes: &[u32],
    outputs: &mut [f32],
    bias_input: f32,
    #[comptime] shape: Shape,
) {
    if ABSOLUTE_POS < outputs.len() {
        let code = code_of(codes, ABSOLUTE_POS, shape);
        let mut sums = Quad::new(0.0f32);
        for quad in 0..shape.inputs.quads {
            let x = activated(raw, ABSOLUTE_POS, quad, shape.inputs);
            sums = fma(x, weights_of(weights, quad, code, shape), sums);
        }
        let mut total =
            bias_input * weights_of(weights, shape.inputs.quads, code, shape).extract(0usize);
        #[unroll]
        for lane in 0..LANES {
            total += sums.extract(lane);
        }
        outputs[ABSOLUTE_POS] = signed(total, code);
    }
}

/// Each of the first threads sums four inputs for one output over a part of the batch. Each of the
/// others has the gradient of four inputs.
#[cube(launch)]
fn score_gradients(
    gradient: &[f32],
    raw: &[Quad],
    weights: &[f32],
    codes: &[u32],
    for_raw: &mut [Quad],
    parts: &mut [f32],
    weight_threads: usize,
    part_rows: usize,
    bias_input: f32,
    #[comptime] shape: Shape,
) {
    if ABSOLUTE_POS >= weight_threads {
        let at = ABSOLUTE_POS - weight_threads;
        let row = at / shape.inputs.quads;
        if row < gradient.len() {
            let code = code_of(codes, row, shape);
            let own = weights_of(weights, at % shape.inputs.quads, code, shape);
            let for_inputs = own * Quad::new(signed(gradient[row], code));
            unsquash(raw, for_raw, at, for_inputs, shape.inputs.activation);
        }
    } else if ABSOLUTE_POS * LANES < parts.len() {
        let output = ABSOLUTE_POS % shape.outputs;
        let quads = comptime!(shape.inputs.quads + 1);
        let quad = ABSOLUTE_POS / shape.outputs % quads;
        let start = ABSOLUTE_POS / shape.outputs / quads * part_rows;
        let mut bias = Quad::new(0.0f32);
        bias.insert(0usize, bias_input);
        let mut sums = Quad::new(0.0f32);
        for row in start..(start + part_rows).min(gradient.len()) {
            let code = code_of(codes, row, shape);
            let dy = select((code / 2) as usize == output, signed(gradient[row], code), 0.0f32);
            let mut x = bias;
            if quad < shape.inputs.quads {
                x = activated(raw, row, quad, shape.inputs);
            }
            sums = fma(x, Quad::new(dy), sums);
        }
        #[unroll]
        for lane in 0..LANES {
            parts[weight_at(ABSOLUTE_POS / shape.outputs, lane, output, shape)] =
                sums.extract(lane);
        }
    }
}
