//! A dense layer, a block of positions at a time, so that activations never leave the cache.

use std::borrow::Cow;
use std::cell::RefCell;

use rayon::prelude::*;

use super::activation::{activate, unsquash};
use super::{filled_unevenly, split_unevenly, transposed};
use crate::nn::kernels::{Dense, InputActivation, LANES, Run, StackRuns};

const BLOCK_ROWS: usize = 128;
/// Without stacks, each job sums the weights' gradient over this many positions.
const JOB_ROWS: usize = 4 * BLOCK_ROWS;

thread_local! {
    /// The activations of one block. Making it anew would take a tenth as long as the job.
    static SCRATCH: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) };
}

/// Calls `work` with `length` floats of no certain value. `work` must not use rayon.
pub fn with_scratch(length: usize, work: impl FnOnce(&mut [f32])) {
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.resize(length.max(scratch.len()), 0.0);
        work(&mut scratch[..length]);
    });
}

pub struct Layer<'a> {
    dense: Dense,
    /// Those of each stack in use, or else of the one layer.
    weights: Vec<&'a [f32]>,
    /// A job for each.
    runs: Cow<'a, [Run]>,
    inputs: usize,
    outputs: usize,
    /// The length of an input row before its activation.
    raw_inputs: usize,
}

impl<'a> Layer<'a> {
    /// A layer whose result has `rows` of `outputs`.
    pub fn new(
        dense: Dense,
        weights: &'a [f32],
        [rows, outputs]: [usize; 2],
        stacks: Option<&'a StackRuns>,
    ) -> Self {
        let run = |start: usize| Run { rows: start..rows.min(start + JOB_ROWS), stack: 0 };
        let runs = match stacks {
            Some(stacks) => Cow::Borrowed(&stacks.runs[..]),
            None => (0..rows).step_by(JOB_ROWS).map(run).collect(),
        };
        let length = weights.len() / stacks.map_or(1, StackRuns::used);
        let inputs = length / outputs - LANES;
        let raw_inputs =
            if dense.activation == InputActivation::Pairwise { 2 * inputs } else { inputs };
        Self { dense, weights: weights.chunks(length).collect(), runs, inputs, outputs, raw_inputs }
    }

    /// For each job, its share of a matrix of this `width`.
    fn job_lengths(&self, width: usize) -> Vec<usize> {
        self.runs.iter().map(|run| run.rows.len() * width).collect()
    }

    pub fn forward(&self, raw: &[f32]) -> Vec<f32> {
        let fill = |job: usize, outputs: &mut [f32]| {
            let run = &self.runs[job];
            let blocks = blocks_of(raw, run, self.raw_inputs);
            for (outputs, raw) in outputs.chunks_mut(BLOCK_ROWS * self.outputs).zip(blocks) {
                self.forward_block(self.weights[run.stack], raw, outputs);
            }
        };
        filled_unevenly(&self.job_lengths(self.outputs), fill).0
    }

    fn forward_block(&self, weights: &[f32], raw: &[f32], outputs: &mut [f32]) {
        let (weights, bias) = weights.split_at(self.inputs * self.outputs);
        for row in outputs.chunks_mut(self.outputs) {
            for (output, bias) in row.iter_mut().zip(bias) {
                *output = bias * self.dense.bias_input;
            }
        }
        with_scratch(outputs.len() / self.outputs * self.inputs, |activations| {
            activate(self.dense, raw, activations);
            let activations = Matrix::new(activations, self.inputs);
            add_product(outputs, activations, Matrix::new(weights, self.outputs));
        });
    }

    /// Returns the gradient of the weights, and writes that of the `raw` inputs over them, which
    /// spares a pass over memory.
    pub fn backward(&self, raw: &mut [f32], gradient: &[f32]) -> Vec<f32> {
        let matrix = self.inputs * self.outputs;
        let transpose = |weights: &&[f32]| transposed(&weights[..matrix], self.outputs);
        let by_output: Vec<Vec<f32>> = self.weights.iter().map(transpose).collect();
        let differentiate = |(run, raw): (&Run, &mut [f32])| {
            let mut totals = vec![0.0; matrix + self.outputs];
            let gradient = blocks_of(gradient, run, self.outputs);
            for (raw, gradient) in raw.chunks_mut(BLOCK_ROWS * self.raw_inputs).zip(gradient) {
                self.backward_block(&by_output[run.stack], raw, gradient, &mut totals);
            }
            totals
        };
        let shares = split_unevenly(raw, &self.job_lengths(self.raw_inputs));
        let parts: Vec<_> = self.runs.par_iter().zip(shares).map(differentiate).collect();
        let mut of_stacks = vec![vec![0.0; matrix + self.outputs]; self.weights.len()];
        for (run, part) in self.runs.iter().zip(parts) {
            for (total, part) in of_stacks[run.stack].iter_mut().zip(part) {
                *total += part;
            }
        }
        let mut for_weights = Vec::new();
        for (totals, weights) in of_stacks.iter().zip(&self.weights) {
            let end = for_weights.len() + weights.len();
            for_weights.extend(transposed(&totals[..matrix], self.inputs));
            for_weights.extend(&totals[matrix..]);
            for_weights.resize(end, 0.0);
        }
        for_weights
    }

    /// `weights` and `totals` have a row for each output, since long rows multiply faster. The
    /// gradient of the bias follows in `totals`.
    fn backward_block(
        &self,
        weights: &[f32],
        raw: &mut [f32],
        gradient: &[f32],
        totals: &mut [f32],
    ) {
        let (for_matrix, for_bias) = totals.split_at_mut(weights.len());
        for row in gradient.chunks(self.outputs) {
            for (sum, value) in for_bias.iter_mut().zip(row) {
                *sum += value * self.dense.bias_input;
            }
        }
        with_scratch(gradient.len() / self.outputs * self.inputs, |values| {
            let gradient = Matrix::new(gradient, self.outputs);
            activate(self.dense, raw, values);
            add_product(for_matrix, gradient.transposed(), Matrix::new(values, self.inputs));
            set_product(values, gradient, Matrix::new(weights, self.inputs));
            unsquash(self.dense.activation, raw, values);
        });
    }
}

/// The rows of `run` in a matrix of this `width`, a block at a time.
fn blocks_of<'a>(matrix: &'a [f32], run: &Run, width: usize) -> std::slice::Chunks<'a, f32> {
    matrix[run.rows.start * width..run.rows.end * width].chunks(BLOCK_ROWS * width)
}

/// A view whose shape and strides stay within its values.
#[derive(Clone, Copy)]
struct Matrix<'a> {
    values: &'a [f32],
    shape: [usize; 2],
    strides: [isize; 2],
}

impl<'a> Matrix<'a> {
    fn new(values: &'a [f32], columns: usize) -> Self {
        Self { values, shape: [values.len() / columns, columns], strides: [columns as isize, 1] }
    }

    fn transposed(self) -> Self {
        Self {
            shape: [self.shape[1], self.shape[0]],
            strides: [self.strides[1], self.strides[0]],
            ..self
        }
    }
}

fn add_product(sums: &mut [f32], left: Matrix, right: Matrix) {
    multiply(sums, true, left, right);
}

fn set_product(sums: &mut [f32], left: Matrix, right: Matrix) {
    multiply(sums, false, left, right);
}

fn multiply(sums: &mut [f32], adds: bool, left: Matrix, right: Matrix) {
    let [rows, depth] = left.shape;
    let columns = right.shape[1];
    assert!(depth == right.shape[0] && sums.len() == rows * columns);
    let a = left.values.as_ptr();
    let b = right.values.as_ptr();
    // SAFETY: each `Matrix` stays within its values, and the assertion ties `sums` to their shapes.
    unsafe {
        gemm::gemm(
            rows,
            columns,
            depth,
            sums.as_mut_ptr(),
            1,
            columns as isize,
            adds,
            a,
            left.strides[1],
            left.strides[0],
            b,
            right.strides[1],
            right.strides[0],
            1.0,
            1.0,
            false,
            false,
            false,
            gemm::Parallelism::None,
        );
    }
}
