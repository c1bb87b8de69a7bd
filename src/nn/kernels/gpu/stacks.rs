//! The kernels that only an SFNN has, and its runs of rows as a GPU takes them.

use burn::backend::TensorMetadata;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::words::{Words, append};
use super::{buffer, dimensions, empty, grid};
use crate::model::quantize::SQUARE_FACTOR;
use crate::nn::kernels::{IndexLists, LANES, StackRuns};

/// The runs in one buffer. The fields of type `usize` tell where some numbers start in it.
#[derive(Debug)]
pub struct PackedRuns {
    pub(super) words: Words,
    /// For each row, its position; for padding, the number of positions.
    positions: usize,
    /// For every [`LANES`] rows, the place of their stack.
    pub(super) stacks: usize,
    /// Where each run starts, and where the last one ends.
    pub(super) starts: usize,
    /// For each stack in use, its runs.
    pub(super) runs_of_stacks: IndexLists,
}

impl PackedRuns {
    pub fn of(stacks: &StackRuns) -> Self {
        let runs = &stacks.runs;
        let padding = stacks.position_count as u32;
        let positions: Vec<u32> = stacks.positions.iter().map(|at| at.unwrap_or(padding)).collect();
        let of_fours = runs.iter().flat_map(|run| vec![run.stack as u32; run.rows.len() / LANES]);
        let ends = runs.iter().map(|run| run.rows.end as u32);
        let first_run = |stack| runs.partition_point(|run| run.stack < stack) as u32;
        let offsets = (0..=stacks.used()).map(first_run).collect();
        let runs_of_stacks =
            IndexLists::new((0..runs.len() as u32).collect(), offsets, 1, runs.len());
        runs_of_stacks.packed();
        let mut words = Vec::new();
        Self {
            positions: append(&mut words, &positions),
            stacks: append(&mut words, &of_fours.collect::<Vec<_>>()),
            starts: append(&mut words, &[0].into_iter().chain(ends).collect::<Vec<_>>()),
            runs_of_stacks,
            words: words.into(),
        }
    }
}

pub fn square_and_clip(sums: &CubeTensor, units: usize) -> CubeTensor {
    let [rows, columns] = dimensions(sums);
    let result = empty(sums, [rows, 2 * columns]);
    let (count, dim) = grid(rows * columns, 1, true);
    activate::launch(&sums.client, count, dim, buffer(sums), buffer(&result), columns, units);
    result
}

#[cube(launch)]
fn activate(sums: &[f32], result: &mut [f32], columns: usize, units: usize) {
    if ABSOLUTE_POS < sums.len() {
        let column = ABSOLUTE_POS % columns;
        let sum = select(column < units, sums[ABSOLUTE_POS], 0.0f32);
        let at = 2 * ABSOLUTE_POS - column;
        result[at] = (SQUARE_FACTOR * sum * sum).min(1.0f32);
        result[at + columns] = sum.clamp(0.0f32, 1.0f32);
    }
}

pub fn square_and_clip_gradient(
    gradient: &CubeTensor,
    sums: &CubeTensor,
    units: usize,
) -> CubeTensor {
    let [rows, columns] = dimensions(sums);
    let result = empty(sums, [rows, columns]);
    let (count, dim) = grid(rows * columns, 1, true);
    let [gradient, raw, for_sums] = [gradient, sums, &result].map(buffer);
    activate_back::launch(&sums.client, count, dim, gradient, raw, for_sums, columns, units);
    result
}

#[cube(launch)]
fn activate_back(gradient: &[f32], sums: &[f32], result: &mut [f32], columns: usize, units: usize) {
    if ABSOLUTE_POS < sums.len() {
        let column = ABSOLUTE_POS % columns;
        let sum = sums[ABSOLUTE_POS];
        let at = 2 * ABSOLUTE_POS - column;
        let by_square = 2.0f32 * SQUARE_FACTOR * sum * gradient[at];
        let by_square = select(SQUARE_FACTOR * sum * sum <= 1.0f32, by_square, 0.0f32);
        let by_clip = select(sum.clamp(0.0f32, 1.0f32) == sum, gradient[at + columns], 0.0f32);
        result[ABSOLUTE_POS] = select(column < units, by_square + by_clip, 0.0f32);
    }
}

pub fn unsort(values: &CubeTensor, column: usize, stacks: &StackRuns) -> CubeTensor {
    let [rows, columns] = dimensions(values);
    let packed = stacks.packed();
    let result = empty(values, [stacks.position_count]);
    let (count, dim) = grid(rows, 1, true);
    to_positions::launch(
        &values.client,
        count,
        dim,
        buffer(values),
        packed.words.buffer(values),
        buffer(&result),
        packed.positions,
        columns,
        column,
    );
    result
}

#[cube(launch)]
fn to_positions(
    values: &[f32],
    words: &[u32],
    result: &mut [f32],
    positions: usize,
    columns: usize,
    column: usize,
) {
    if ABSOLUTE_POS * columns < values.len() {
        let position = words[positions + ABSOLUTE_POS] as usize;
        if position < result.len() {
            result[position] = values[ABSOLUTE_POS * columns + column];
        }
    }
}

pub fn unsort_gradient(
    gradient: &CubeTensor,
    column: usize,
    columns: usize,
    stacks: &StackRuns,
) -> CubeTensor {
    debug_assert_eq!(gradient.shape()[0], stacks.position_count);
    let rows = stacks.positions.len();
    let packed = stacks.packed();
    let result = empty(gradient, [rows, columns]);
    let (count, dim) = grid(rows * columns, 1, true);
    to_rows::launch(
        &gradient.client,
        count,
        dim,
        buffer(gradient),
        packed.words.buffer(gradient),
        buffer(&result),
        packed.positions,
        columns,
        column,
    );
    result
}

#[cube(launch)]
fn to_rows(
    gradient: &[f32],
    words: &[u32],
    result: &mut [f32],
    positions: usize,
    columns: usize,
    column: usize,
) {
    if ABSOLUTE_POS < result.len() {
        let position = words[positions + ABSOLUTE_POS / columns] as usize;
        let mut value = 0.0f32;
        if position < gradient.len() && ABSOLUTE_POS % columns == column {
            value = gradient[position];
        }
        result[ABSOLUTE_POS] = value;
    }
}
