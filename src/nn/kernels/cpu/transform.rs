//! The forward pass of a feature transformer on king buckets.
//!
//! A job takes some views of one bucket, and a slab of columns. It first copies the whole weights of the
//! bucket's active features side by side, where they stay in the cache.

use std::ops::Range;

use rayon::prelude::*;

use super::shared_matrix::SharedMatrix;
use super::slab::{SlabRow, add, fetch, part, round_to_half, slab_width};
use super::{rows, vectorized};
use crate::features::SparseFeatures;
use crate::model::rounding::Rounding;
use crate::nn::kernels::{GROUP, PieceBatch, Precision, Transform};

/// Each job copies the weights again, so there are no more than it takes to keep all threads busy.
const JOBS_PER_THREAD: usize = 4;
const MIN_VIEWS_PER_JOB: usize = 1024;
/// Rows of the table and of the sums come from memory, so they are asked for this many rows early.
pub const ROWS_AHEAD: usize = 4;

/// The active features of a [`PieceBatch`].
pub struct ViewSlots {
    /// Those of each view, in the order of the sorted views.
    slots: Vec<u16>,
    per_view: usize,
    /// For each bucket, the slots that any of its views has, ascending.
    pub(super) touched: Vec<Vec<u16>>,
}

impl ViewSlots {
    pub fn of(batch: &PieceBatch) -> Self {
        let per_view = batch.set.max_active();
        let mut slots = Vec::with_capacity(batch.views.len() * per_view);
        for &view in &batch.views {
            slots.extend(batch.slots_of(view).iter().map(|&slot| slot as u16));
        }
        let touched_in = |bucket| {
            let Range { start, end } = batch.span(bucket);
            distinct(&slots[start * per_view..end * per_view], batch.set.features_per_bucket())
        };
        let touched = (0..batch.set.bucket_count()).map(touched_in).collect();
        Self { slots, per_view, touched }
    }

    #[inline(always)]
    pub(super) fn of_view(&self, view: usize) -> &[u16] {
        &self.slots[view * self.per_view..][..self.per_view]
    }
}

/// Each of the `slots` once, ascending. They are all below `limit`.
fn distinct(slots: &[u16], limit: usize) -> Vec<u16> {
    if slots.is_empty() {
        return Vec::new();
    }
    let mut is_present = vec![false; limit];
    for &slot in slots {
        is_present[usize::from(slot)] = true;
    }
    (0..limit as u16).filter(|&slot| is_present[usize::from(slot)]).collect()
}

/// What all jobs of one pass share.
struct Source<'a> {
    table: &'a [f32],
    group_weights: &'a [f32],
    width: usize,
    pass: &'a Transform,
    sums: SharedMatrix<'a>,
}

struct Job {
    bucket: usize,
    views: Range<usize>,
    column: usize,
}

pub fn forward(table: &[f32], width: usize, pass: &Transform) -> Vec<f32> {
    let group_weights = &rows::sum(table, width, &pass.rows.group_rows);
    let length = pass.batch.views.len() * width;
    let mut values = Vec::with_capacity(length);
    let sums = SharedMatrix::uninitialized(&mut values.spare_capacity_mut()[..length], width);
    let source = Source { table, group_weights, width, pass, sums };
    match slab_width(width) {
        64 => run_jobs::<64>(&source),
        32 => run_jobs::<32>(&source),
        _ => run_jobs::<GROUP>(&source),
    }
    // SAFETY: the jobs have written every slab of every view's row.
    unsafe { values.set_len(length) };
    values
}

fn run_jobs<const N: usize>(source: &Source) {
    let batch = &source.pass.batch;
    let work = batch.views.len() * source.width / N;
    let views_per_job =
        work.div_ceil(JOBS_PER_THREAD * rayon::current_num_threads()).max(MIN_VIEWS_PER_JOB);
    let mut jobs = Vec::new();
    for column in (0..source.width).step_by(N) {
        for bucket in 0..batch.set.bucket_count() {
            let Range { start, end } = batch.span(bucket);
            let job =
                |start: usize| Job { bucket, views: start..end.min(start + views_per_job), column };
            jobs.extend((start..end).step_by(views_per_job).map(job));
        }
    }
    let scratch = || vec![SlabRow::<N>::ZERO; batch.set.features_per_bucket()];
    jobs.par_iter().for_each_init(scratch, |whole, job| accumulate(source, job, whole));
}

vectorized! {
    fn accumulate<const N: usize>(source: &Source, job: &Job, whole: &mut [SlabRow<N>]) {
        let Transform { batch, rows, .. } = source.pass;
        let slots = batch.slots();
        let touched = &slots.touched[job.bucket];
        let first = job.bucket * whole.len();
        for (at, &slot) in touched.iter().enumerate() {
            if let Some(&later) = touched.get(at + ROWS_AHEAD) {
                fetch::<N>(part(source.table, (first + usize::from(later)) * source.width + job.column));
            }
            let row = first + usize::from(slot);
            whole[usize::from(slot)].0 = source.whole_weights(row, rows.groups_of(row), job.column);
        }
        let bias = source.whole_weights::<N>(rows.bias(), &[], job.column);
        for view in job.views.clone() {
            if let Some(later) = batch.views.get(view + ROWS_AHEAD) {
                source.sums.fetch::<N>(later.row(), job.column);
            }
            let mut total = bias;
            for &slot in slots.of_view(view) {
                add(&mut total, &whole[usize::from(slot)].0);
            }
            for sum in &mut total {
                *sum *= Transform::UNITS.recip();
            }
            // SAFETY: each view has a row of its own, and each slab of it is in one job.
            unsafe { source.sums.write(batch.views[view].row(), job.column, total) };
        }
    }
}

impl Source<'_> {
    /// A slab of `row` plus that of its `groups`, in the engine's units.
    #[inline(always)]
    fn whole_weights<const N: usize>(&self, row: usize, groups: &[u32], column: usize) -> [f32; N] {
        let mut weights = *part(self.table, row * self.width + column);
        for &group in groups {
            add(&mut weights, part(self.group_weights, group as usize * self.width + column));
        }
        for weight in &mut weights {
            *weight *= Transform::UNITS;
        }
        if self.pass.rounds {
            let max = Rounding::TRANSFORMER.max;
            for weight in &mut weights {
                *weight = weight.round_ties_even().clamp(-max, max);
            }
        }
        if self.pass.precision == Precision::Half {
            let mut rounded = weights;
            round_to_half(&mut rounded);
            return rounded;
        }
        weights
    }
}
