//! The gradient and the optimiser's step of a feature transformer on king buckets, in one pass.
//!
//! A job takes a slab of columns through the buckets, one after another. A bucket's gradient is used
//! up while it is in the cache, so the gradient of the whole table never exists.

use rayon::prelude::*;

use super::adamw::step_values;
use super::shared_matrix::SharedMatrix;
use super::slab::{SlabRow, add, fetch, part, round_to_half, slab_width};
use super::transform::ROWS_AHEAD;
use super::vectorized;
use crate::nn::kernels::precision::{LARGEST_HALF, loss_scale};
use crate::nn::kernels::{GROUP, Precision, Transform, Update};

/// What all jobs of one step share.
struct Step<'a> {
    /// The weights and both moments.
    state: [SharedMatrix<'a>; 3],
    /// A row for each view.
    gradient: &'a [f32],
    width: usize,
    pass: &'a Transform,
    update: Update,
    /// The scale of the gradient, in half precision.
    scale: Option<f32>,
}

/// Takes the step, and returns the next `peak`.
pub fn step(
    state: [&mut [f32]; 3],
    peak: f32,
    gradient: &[f32],
    pass: &Transform,
    update: Update,
) -> f32 {
    let width = gradient.len() / pass.batch.views.len();
    let state = state.map(|values| SharedMatrix::new(values, width));
    let scale = (pass.precision == Precision::Half).then(|| loss_scale(peak));
    let step = Step { state, gradient, width, pass, update, scale };
    let slab = slab_width(width);
    (0..width / slab).into_par_iter().for_each(|job| match slab {
        64 => step_slab::<64>(&step, job * slab),
        32 => step_slab::<32>(&step, job * slab),
        _ => step_slab::<GROUP>(&step, job * slab),
    });
    if scale.is_none() {
        return peak;
    }
    let largest = |row: &[f32]| row.iter().map(|value| value.abs().to_bits()).max();
    f32::from_bits(gradient.par_chunks(width).filter_map(largest).max().unwrap_or(0))
}

vectorized! {
    fn step_slab<const N: usize>(step: &Step, column: usize) {
        let Transform { batch, rows, .. } = step.pass;
        let mut of_slots = vec![SlabRow::<N>::ZERO; batch.set.features_per_bucket()];
        let mut of_groups = vec![SlabRow::<N>::ZERO; rows.group_count()];
        let mut is_group_used = vec![false; rows.group_count()];
        let mut of_bias = [0.0; N];
        for (bucket, touched) in batch.slots().touched.iter().enumerate() {
            add(&mut of_bias, &step.scatter(bucket, column, &mut of_slots));
            let first = bucket * of_slots.len();
            for (at, &slot) in touched.iter().enumerate() {
                if let Some(&later) = touched.get(at + ROWS_AHEAD) {
                    step.fetch_row::<N>(first + usize::from(later), column);
                }
                let row = first + usize::from(slot);
                let gradient = &mut of_slots[usize::from(slot)].0;
                step.update_row(row, column, gradient);
                for &group in rows.groups_of(row) {
                    add(&mut of_groups[group as usize].0, gradient);
                    is_group_used[group as usize] = true;
                }
                *gradient = [0.0; N];
            }
        }
        step.update_row(rows.bias(), column, &of_bias);
        for (row, groups) in (rows.bias() + 1..).zip(&rows.groups_of_virtual) {
            let mut gradient = [0.0; N];
            let mut is_used = false;
            for &group in groups.iter().filter(|&&group| is_group_used[group as usize]) {
                add(&mut gradient, &of_groups[group as usize].0);
                is_used = true;
            }
            if is_used {
                step.update_row(row, column, &gradient);
            }
        }
    }
}

impl Step<'_> {
    /// Adds the gradient of each view in `bucket` to that of its slots, and returns the sum over the views.
    #[inline(always)]
    fn scatter<const N: usize>(
        &self,
        bucket: usize,
        column: usize,
        of_slots: &mut [SlabRow<N>],
    ) -> [f32; N] {
        const VIEWS_AHEAD: usize = 4;
        let batch = &self.pass.batch;
        let slots = batch.slots();
        let mut total = SlabRow::<N>::ZERO;
        for view in batch.span(bucket) {
            if let Some(later) = batch.views.get(view + VIEWS_AHEAD) {
                fetch::<N>(part(self.gradient, later.row() * self.width + column));
            }
            let exact = part(self.gradient, batch.views[view].row() * self.width + column);
            let values = match self.scale {
                Some(scale) => in_half_precision(exact, scale),
                None => *exact,
            };
            for &slot in slots.of_view(view) {
                add(&mut of_slots[usize::from(slot)].0, &values);
            }
            add(&mut total.0, &values);
        }
        total.0
    }

    #[inline(always)]
    fn fetch_row<const N: usize>(&self, row: usize, column: usize) {
        for matrix in &self.state {
            matrix.fetch::<N>(row, column);
        }
    }

    #[inline(always)]
    fn update_row<const N: usize>(&self, row: usize, column: usize, gradient: &[f32; N]) {
        let [weights, first, second] = &self.state;
        // SAFETY: only this job has the slab, and it holds no other part of it now.
        let (weights, first, second) = unsafe {
            (
                weights.part::<N>(row, column),
                first.part::<N>(row, column),
                second.part::<N>(row, column),
            )
        };
        step_values(weights, first, second, gradient, &self.update.for_row(row));
    }
}

/// `values` as a GPU has them after storing them in half precision, times `scale`.
fn in_half_precision<const N: usize>(values: &[f32; N], scale: f32) -> [f32; N] {
    let mut scaled = values.map(|value| (value * scale).clamp(-LARGEST_HALF, LARGEST_HALF));
    round_to_half(&mut scaled);
    scaled.map(|value| value / scale)
}
