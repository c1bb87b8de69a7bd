//! AdamW and clipping in one pass over the rows that have a gradient.

use rayon::prelude::*;

use super::vectorized;
use crate::nn::kernels::Update;

const ROWS_PER_JOB: usize = 256;

/// `state` is the weights and both moments; `rows` ascends, with a row of `gradient` for each.
pub fn step(state: [&mut [f32]; 3], gradient: &[f32], width: usize, rows: &[u32], update: Update) {
    let [weights, first, second] = state.map(|values| values.par_chunks_mut(ROWS_PER_JOB * width));
    weights.zip(first).zip(second).enumerate().for_each(|(job, ((weights, first), second))| {
        let start = job * ROWS_PER_JOB;
        let [from, to] = [start, start + ROWS_PER_JOB]
            .map(|edge| rows.partition_point(|&row| (row as usize) < edge));
        for (&row, gradient) in rows[from..to].iter().zip(gradient[from * width..].chunks(width)) {
            let update = update.for_row(row as usize);
            let at = (row as usize - start) * width;
            let (limited, free) = gradient.split_at(update.limited_columns.min(width));
            for (at, gradient, limit) in
                [(at, limited, update.limit), (at + limited.len(), free, f32::MAX)]
            {
                let update = Update { limit, ..update };
                step_row(
                    &mut weights[at..],
                    &mut first[at..],
                    &mut second[at..],
                    gradient,
                    &update,
                );
            }
        }
    });
}

/// The moments of a dead unit would decay into subnormal numbers, which many CPUs are slow with.
#[inline(always)]
fn flushed(moment: f32) -> f32 {
    if moment.abs() < 1e-34 { 0.0 } else { moment }
}

vectorized! {
    fn step_row(weights: &mut [f32], first: &mut [f32], second: &mut [f32], gradient: &[f32], update: &Update) {
        step_values(weights, first, second, gradient, update);
    }
}

/// Steps as many values as `gradient` has, all with the size and the limit of `update`.
#[inline(always)]
pub fn step_values(
    weights: &mut [f32],
    first: &mut [f32],
    second: &mut [f32],
    gradient: &[f32],
    update: &Update,
) {
    let &Update { beta1, beta2, step_size, adaptivity, epsilon, retained, limit, .. } = update;
    let moments = first.iter_mut().zip(second);
    for ((weight, (first, second)), &gradient) in weights.iter_mut().zip(moments).zip(gradient) {
        *first = flushed(beta1 * *first + (1.0 - beta1) * gradient);
        *second = flushed(beta2 * *second + (1.0 - beta2) * gradient * gradient);
        let step = step_size * *first / (adaptivity * second.sqrt() + epsilon);
        *weight = (*weight * retained - step).clamp(-limit, limit);
    }
}
