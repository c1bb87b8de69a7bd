//! The kernels for Burn's CPU backend. Work is cut up the same way whatever the number of threads,
//! so results do not depend on it.

#![allow(unsafe_code)]

mod activation;
mod adamw;
mod dense;
mod output;
mod rows;
mod shared_matrix;
mod slab;
mod stacks;
mod table_step;
mod transform;

use std::sync::Arc;

use burn::backend::flex::FlexTensor;
use burn::backend::{Flex, TensorMetadata};
use burn::tensor::TensorData;
use rayon::prelude::*;
pub use transform::ViewSlots;

use super::{
    Dense, Forward, IndexLists, Region, Reverse, Selectors, StackRuns, Transform, Update,
    WinRateError,
};
use crate::model::rounding::Rounding;
use crate::support::statistics::sigmoid;

/// Compiles a function for each instruction set that matters, and chooses at run time. NEON with its
/// fused multiply-add is part of every 64-bit ARM target, so there the plain version is the vector one.
macro_rules! vectorized {
    ($function:item) => {
        #[multiversion::multiversion(targets(
            "x86_64+avx512f+avx512vl+avx2+fma",
            "x86_64+avx2+fma"
        ))]
        $function
    };
}
use vectorized;

fn tensor<const D: usize>(values: Vec<f32>, shape: [usize; D]) -> FlexTensor {
    FlexTensor::from_data(TensorData::new(values, shape))
}

fn values(tensor: &FlexTensor) -> &[f32] {
    tensor.as_slice().expect("the tensor is contiguous")
}

/// Copies the values first if another tensor shares them.
fn values_mut(tensor: &mut FlexTensor) -> &mut [f32] {
    let (start, end) = tensor.layout().contiguous_offsets().expect("the tensor is contiguous");
    &mut tensor.storage_mut()[start..end]
}

/// Fills `length` floats in parallel, `chunk` at a time. Each chunk is zeroed just before `fill` gets
/// it, while it is in the cache; zeroing all first would cost a pass over memory.
fn filled<T: Send>(
    length: usize,
    chunk: usize,
    fill: impl Fn(usize, &mut [f32]) -> T + Sync,
) -> (Vec<f32>, Vec<T>) {
    let lengths = (0..length).step_by(chunk).map(|start| chunk.min(length - start));
    filled_unevenly(&lengths.collect::<Vec<_>>(), fill)
}

/// Like [`filled`], with a chunk of each of the `lengths`.
fn filled_unevenly<T: Send>(
    lengths: &[usize],
    fill: impl Fn(usize, &mut [f32]) -> T + Sync,
) -> (Vec<f32>, Vec<T>) {
    let length = lengths.iter().sum();
    let mut values = Vec::with_capacity(length);
    let chunks = split_unevenly(values.spare_capacity_mut(), lengths).into_par_iter().enumerate();
    let results = chunks.map(|(index, chunk)| {
        chunk.fill(std::mem::MaybeUninit::new(0.0));
        // SAFETY: the line above initialised every value.
        fill(index, unsafe { chunk.assume_init_mut() })
    });
    let results = results.collect();
    // SAFETY: the chunks cover the first `length` values.
    unsafe { values.set_len(length) };
    (values, results)
}

/// Cuts a chunk of each of the `lengths` from the start of `values`.
fn split_unevenly<'a, T>(mut values: &'a mut [T], lengths: &[usize]) -> Vec<&'a mut [T]> {
    let take = |&length: &usize| values.split_off_mut(..length).expect("there is room for all");
    lengths.iter().map(take).collect()
}

/// Maps vectors of one length, value by value.
fn zip_with<const N: usize>(
    inputs: [FlexTensor; N],
    function: impl Fn([f32; N]) -> f32,
) -> FlexTensor {
    let inputs = inputs.map(|input| input.to_contiguous());
    let inputs = inputs.each_ref().map(values);
    tensor(
        (0..inputs[0].len()).map(|at| function(inputs.map(|input| input[at]))).collect(),
        [inputs[0].len()],
    )
}

/// The values that one job takes in a pass over weights.
const VALUES_PER_JOB: usize = 1 << 15;

/// The error of the win rate that `output` predicts, and that win rate's derivative.
fn win_rate_error(output: f32, target: f32, loss: WinRateError) -> (f32, f32) {
    let [low, high] =
        [-loss.offset, loss.offset].map(|offset| sigmoid(loss.slope * output + offset));
    let derivative = 0.5 * loss.slope * (low * (1.0 - low) + high * (1.0 - high));
    (0.5 * (low + high) - target, derivative)
}

vectorized! {
    fn round_rows(rows: &mut [f32], first: usize, width: usize, rounding: Rounding, region: Region) {
        for (index, row) in (first..).zip(rows.chunks_mut(width)) {
            if index % region.period < region.rows {
                for weight in &mut row[region.first_column..region.end_column] {
                    *weight = rounding.apply(*weight);
                }
            }
        }
    }
}

fn transposed(matrix: &[f32], width: usize) -> Vec<f32> {
    (0..width).flat_map(|column| matrix[column..].iter().step_by(width).copied()).collect()
}

impl Forward for Flex {
    fn sum_rows(source: FlexTensor, lists: Arc<IndexLists>) -> FlexTensor {
        let width = source.shape()[1];
        tensor(
            rows::sum(values(&source), width, &lists),
            [lists.count() / lists.per_row, lists.per_row * width],
        )
    }

    fn transform(table: FlexTensor, pass: Transform) -> FlexTensor {
        let width = table.shape()[1];
        let sums = transform::forward(values(&table), width, &pass);
        tensor(sums, [pass.batch.position_count(), 2 * width])
    }

    fn dense(
        inputs: FlexTensor,
        weights: FlexTensor,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> FlexTensor {
        let shape = [inputs.shape()[0], weights.shape()[1]];
        let layer = dense::Layer::new(layer, values(&weights), shape, stacks.as_deref());
        tensor(layer.forward(values(&inputs)), shape)
    }

    fn square_and_clip(sums: FlexTensor, units: usize) -> FlexTensor {
        let [rows, columns] = sums.shape().dims();
        tensor(stacks::square_and_clip(values(&sums), columns, units), [rows, 2 * columns])
    }

    fn unsort(sorted: FlexTensor, column: usize, stacks: Arc<StackRuns>) -> FlexTensor {
        let taken = stacks::unsort(values(&sorted), column, sorted.shape()[1], &stacks);
        tensor(taken, [stacks.position_count])
    }

    fn output(
        inputs: FlexTensor,
        weights: FlexTensor,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> FlexTensor {
        let outputs = weights.shape()[1];
        let layer =
            output::Layer::new(layer, values(&inputs), values(&weights), outputs, &selectors);
        tensor(layer.forward(), [selectors.len(), 1])
    }

    fn add_squared_error(
        totals: FlexTensor,
        log_odds: FlexTensor,
        targets: FlexTensor,
        weight: f32,
    ) -> FlexTensor {
        zip_with([totals, log_odds, targets], |[total, x, target]| {
            total + weight * (sigmoid(x) - target).powi(2)
        })
    }

    fn add_win_rate_error(
        totals: FlexTensor,
        outputs: FlexTensor,
        targets: FlexTensor,
        loss: WinRateError,
    ) -> FlexTensor {
        zip_with([totals, outputs, targets], |[total, output, target]| {
            let (error, _) = win_rate_error(output, target, loss);
            total + loss.weight * error.abs().powf(loss.exponent)
        })
    }

    fn round(weights: FlexTensor, rounding: Rounding, region: Region) -> FlexTensor {
        let [height, width] = weights.shape().dims();
        let weights = values(&weights);
        let rows_per_job = VALUES_PER_JOB.div_ceil(width);
        let (rounded, _) = filled(weights.len(), rows_per_job * width, |job, rows| {
            let first = job * rows_per_job;
            rows.copy_from_slice(&weights[first * width..][..rows.len()]);
            round_rows(rows, first, width, rounding, region);
        });
        tensor(rounded, [height, width])
    }
}

impl Reverse for Flex {
    fn sum_rows_gradient(gradient: FlexTensor, lists: Arc<IndexLists>) -> FlexTensor {
        let width = gradient.shape()[1] / lists.per_row;
        tensor(
            rows::scatter(values(&gradient.to_contiguous()), width, &lists),
            [lists.touched.len(), width],
        )
    }

    fn dense_gradients(
        gradient: FlexTensor,
        mut inputs: FlexTensor,
        weights: FlexTensor,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> (FlexTensor, FlexTensor) {
        let layer =
            dense::Layer::new(layer, values(&weights), gradient.shape().dims(), stacks.as_deref());
        let for_weights =
            layer.backward(values_mut(&mut inputs), values(&gradient.to_contiguous()));
        (inputs, tensor(for_weights, weights.shape().dims::<2>()))
    }

    fn square_and_clip_gradient(
        gradient: FlexTensor,
        sums: FlexTensor,
        units: usize,
    ) -> FlexTensor {
        let shape = sums.shape().dims::<2>();
        let gradient = gradient.to_contiguous();
        tensor(
            stacks::square_and_clip_gradient(values(&gradient), values(&sums), shape[1], units),
            shape,
        )
    }

    fn unsort_gradient(
        gradient: FlexTensor,
        column: usize,
        columns: usize,
        stacks: Arc<StackRuns>,
    ) -> FlexTensor {
        let gradient = gradient.to_contiguous();
        let spread = stacks::unsort_gradient(values(&gradient), column, columns, &stacks);
        tensor(spread, [stacks.positions.len(), columns])
    }

    fn output_gradients(
        gradient: FlexTensor,
        inputs: FlexTensor,
        weights: FlexTensor,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> (FlexTensor, FlexTensor) {
        let shape = weights.shape().dims::<2>();
        let layer =
            output::Layer::new(layer, values(&inputs), values(&weights), shape[1], &selectors);
        let (for_inputs, for_weights) = layer.backward(values(&gradient.to_contiguous()));
        (tensor(for_inputs, inputs.shape().dims::<2>()), tensor(for_weights, shape))
    }

    fn squared_error_gradient(
        gradient: FlexTensor,
        log_odds: FlexTensor,
        targets: FlexTensor,
        weight: f32,
    ) -> FlexTensor {
        zip_with([gradient, log_odds, targets], |[gradient, x, target]| {
            let probability = sigmoid(x);
            gradient * 2.0 * weight * (probability - target) * probability * (1.0 - probability)
        })
    }

    fn win_rate_error_gradient(
        gradient: FlexTensor,
        outputs: FlexTensor,
        targets: FlexTensor,
        loss: WinRateError,
    ) -> FlexTensor {
        zip_with([gradient, outputs, targets], |[gradient, output, target]| {
            let (error, derivative) = win_rate_error(output, target, loss);
            let of_power = loss.exponent * error.abs().powf(loss.exponent - 1.0).copysign(error);
            gradient * loss.weight * of_power * derivative
        })
    }

    fn lookahead(
        mut weights: FlexTensor,
        mut slow: FlexTensor,
        alpha: f32,
    ) -> (FlexTensor, FlexTensor) {
        let [fast_jobs, slow_jobs] = [&mut weights, &mut slow]
            .map(|tensor| tensor.storage_mut::<f32>().par_chunks_mut(VALUES_PER_JOB));
        fast_jobs.zip(slow_jobs).for_each(|(fast, slow)| {
            for (fast, slow) in fast.iter_mut().zip(slow) {
                *slow += alpha * (*fast - *slow);
                *fast = *slow;
            }
        });
        (weights, slow)
    }

    fn adamw(
        mut weights: FlexTensor,
        mut first: FlexTensor,
        mut second: FlexTensor,
        gradient: FlexTensor,
        lists: Option<Arc<IndexLists>>,
        update: Update,
    ) -> (FlexTensor, FlexTensor, FlexTensor) {
        let [height, width] = weights.shape().dims();
        let every_row: Vec<u32> =
            if lists.is_none() { (0..height as u32).collect() } else { Vec::new() };
        let rows = lists.as_ref().map_or(&every_row, |lists| &lists.touched);
        let state = [&mut weights, &mut first, &mut second].map(|tensor| tensor.storage_mut());
        adamw::step(state, values(&gradient), width, rows, update);
        (weights, first, second)
    }

    fn table_step(
        mut weights: FlexTensor,
        mut first: FlexTensor,
        mut second: FlexTensor,
        peak: FlexTensor,
        gradient: FlexTensor,
        pass: Transform,
        update: Update,
    ) -> (FlexTensor, FlexTensor, FlexTensor, FlexTensor) {
        let gradient = gradient.to_contiguous();
        let state = [&mut weights, &mut first, &mut second].map(|tensor| tensor.storage_mut());
        let peak = table_step::step(state, values(&peak)[0], values(&gradient), &pass, update);
        (weights, first, second, tensor(vec![peak], [1]))
    }
}
