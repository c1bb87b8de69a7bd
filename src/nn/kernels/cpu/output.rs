//! A network's last layer, of which each position needs one output.

use super::activation::{activate, unsquash};
use super::dense::with_scratch;
use super::{filled, transposed, vectorized};
use crate::nn::kernels::{Dense, GROUP, LANES, Selectors};

/// The positions whose activations are held at a time.
const BLOCK_ROWS: usize = 16;
const JOB_ROWS: usize = 16 * BLOCK_ROWS;

pub struct Layer<'a> {
    dense: Dense,
    raw: &'a [f32],
    selectors: &'a Selectors,
    /// The transposed weights: a row for each output, which ends with its bias.
    weights: Vec<f32>,
    inputs: usize,
    outputs: usize,
    /// The length of an input row before its activation.
    raw_inputs: usize,
}

impl<'a> Layer<'a> {
    pub fn new(
        dense: Dense,
        raw: &'a [f32],
        weights: &[f32],
        outputs: usize,
        selectors: &'a Selectors,
    ) -> Self {
        let inputs = weights.len() / outputs - LANES;
        let raw_inputs = raw.len() / selectors.len();
        Self {
            dense,
            raw,
            selectors,
            weights: transposed(weights, outputs),
            inputs,
            outputs,
            raw_inputs,
        }
    }

    /// Where the row of `output` is in a matrix like [`weights`](Self::weights).
    fn span(&self, output: usize) -> std::ops::Range<usize> {
        let start = output * (self.inputs + LANES);
        start..start + self.inputs + 1
    }

    /// The raw inputs of `count` positions from the `first` on.
    fn raw_rows(&self, first: usize, count: usize) -> &[f32] {
        &self.raw[first * self.raw_inputs..][..count * self.raw_inputs]
    }

    pub fn forward(&self) -> Vec<f32> {
        let fill = |job: usize, outputs: &mut [f32]| {
            let firsts = (job * JOB_ROWS..).step_by(BLOCK_ROWS);
            for (first, outputs) in firsts.zip(outputs.chunks_mut(BLOCK_ROWS)) {
                with_scratch(outputs.len() * self.inputs, |activations| {
                    activate(self.dense, self.raw_rows(first, outputs.len()), activations);
                    score_block(self, first, activations, outputs);
                });
            }
        };
        filled(self.selectors.len(), JOB_ROWS, fill).0
    }

    /// The gradients of the inputs and of the weights.
    pub fn backward(&self, gradient: &[f32]) -> (Vec<f32>, Vec<f32>) {
        let fill = |job: usize, for_raw: &mut [f32]| {
            let mut for_weights = vec![0.0; self.weights.len()];
            let firsts = (job * JOB_ROWS..).step_by(BLOCK_ROWS);
            for (first, for_raw) in firsts.zip(for_raw.chunks_mut(BLOCK_ROWS * self.raw_inputs)) {
                let count = for_raw.len() / self.raw_inputs;
                for_raw.copy_from_slice(self.raw_rows(first, count));
                with_scratch(count * self.inputs, |values| {
                    activate(self.dense, for_raw, values);
                    differentiate_block(self, first, &gradient[first..], values, &mut for_weights);
                    unsquash(self.dense.activation, for_raw, values);
                });
            }
            for_weights
        };
        let (for_raw, parts) = filled(self.raw.len(), JOB_ROWS * self.raw_inputs, fill);
        let mut for_weights = vec![0.0; self.weights.len()];
        for part in parts {
            for (total, part) in for_weights.iter_mut().zip(part) {
                *total += part;
            }
        }
        (for_raw, transposed(&for_weights, for_weights.len() / self.outputs))
    }
}

vectorized! {
    fn score_block(layer: &Layer, first: usize, activations: &[f32], outputs: &mut [f32]) {
        for ((row, activations), output) in (first..).zip(activations.chunks(layer.inputs)).zip(outputs) {
            let selector = layer.selectors.get(row);
            let weights = &layer.weights[layer.span(selector.output)];
            let bias = weights[layer.inputs] * layer.dense.bias_input;
            *output = selector.sign() * (bias + dot(activations, &weights[..layer.inputs]));
        }
    }
}

/// Sums in a fixed number of lanes, so that every instruction set gives the same result.
#[inline(always)]
fn dot(left: &[f32], right: &[f32]) -> f32 {
    let (left, left_rest) = left.as_chunks::<GROUP>();
    let (right, right_rest) = right.as_chunks::<GROUP>();
    let mut lanes = [0.0; GROUP];
    for (left, right) in left.iter().zip(right) {
        for at in 0..GROUP {
            lanes[at] += left[at] * right[at];
        }
    }
    let rest = left_rest.iter().zip(right_rest).map(|(left, right)| left * right);
    lanes.into_iter().chain(rest).sum()
}

// Adds to the gradient of the weights, and replaces the activations in `values` by their gradient.
vectorized! {
    fn differentiate_block(layer: &Layer, first: usize, gradient: &[f32], values: &mut [f32], for_weights: &mut [f32]) {
        for ((row, values), gradient) in (first..).zip(values.chunks_mut(layer.inputs)).zip(gradient) {
            let selector = layer.selectors.get(row);
            let gradient = selector.sign() * gradient;
            let weights = &layer.weights[layer.span(selector.output)];
            let totals = &mut for_weights[layer.span(selector.output)];
            totals[layer.inputs] += gradient * layer.dense.bias_input;
            for ((value, total), weight) in values.iter_mut().zip(totals).zip(weights) {
                *total += gradient * *value;
                *value = gradient * weight;
            }
        }
    }
}
