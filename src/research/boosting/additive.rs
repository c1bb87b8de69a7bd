//! Fits the additive term of a round: a ridge regression of the residuals on the attack inputs.
//!
//! A tree is poor at summing many small effects, since each split halves the rows that it learns from.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::row::Row;
use crate::features::planes::ATTACK_INPUTS;

const COUNT: usize = ATTACK_INPUTS.end - ATTACK_INPUTS.start;
const WORDS_PER_JOB: usize = 64;
/// Some inputs are always equal, so without a ridge there would be no single solution.
const MIN_REGULARIZATION: f64 = 1.0;

/// The normal equations. They are in integers, so they do not depend on the number of threads.
struct Sums {
    /// The lower triangle of a matrix: how many rows have both of two inputs.
    together: Vec<i64>,
    /// For each input, the sum of the residuals of the rows that have it.
    residuals: Vec<i64>,
}

impl Sums {
    fn zeros() -> Self {
        Self { together: vec![0; COUNT * COUNT], residuals: vec![0; COUNT] }
    }

    fn with_rows(mut self, rows: &[Row]) -> Self {
        let mut columns = vec![[0; WORDS_PER_JOB]; COUNT];
        for (index, row) in rows.iter().enumerate() {
            row.for_each_input(ATTACK_INPUTS, |input| {
                let column = input - ATTACK_INPUTS.start;
                columns[column][index / 64] |= 1 << (index % 64);
                self.residuals[column] += i64::from(row.residual);
            });
        }
        count_together(&columns, &mut self.together);
        self
    }

    fn merged(mut self, other: Self) -> Self {
        let own = self.together.iter_mut().chain(&mut self.residuals);
        for (sum, part) in own.zip(other.together.iter().chain(&other.residuals)) {
            *sum += part;
        }
        self
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+popcnt"))]
fn count_together(columns: &[[u64; WORDS_PER_JOB]], together: &mut [i64]) {
    for (index, (first, counts)) in columns.iter().zip(together.chunks_mut(COUNT)).enumerate() {
        for (second, count) in columns[..=index].iter().zip(counts) {
            let both = first.iter().zip(second).map(|(a, b)| i64::from((a & b).count_ones()));
            *count += both.sum::<i64>();
        }
    }
}

/// A weight for each attack input. The `rows` are left with the residuals that these do not explain.
pub fn fit(rows: &mut [Row], regularization: f64) -> Vec<f32> {
    let parts = rows.par_chunks(64 * WORDS_PER_JOB).fold(Sums::zeros, Sums::with_rows);
    let sums = parts.reduce(Sums::zeros, Sums::merged);
    let together =
        DMatrix::from_row_iterator(COUNT, COUNT, sums.together.iter().map(|&n| n as f64));
    let ridge =
        DMatrix::from_diagonal_element(COUNT, COUNT, regularization.max(MIN_REGULARIZATION));
    let residuals = DVector::from_iterator(COUNT, sums.residuals.iter().map(|&sum| sum as f64));
    let factors = (together + ridge).cholesky().expect("the ridge makes it positive definite");
    let weights = factors.solve(&residuals);
    rows.par_iter_mut().for_each(|row| {
        let mut explained = 0.0;
        row.for_each_input(ATTACK_INPUTS, |input| {
            explained += weights[input - ATTACK_INPUTS.start];
        });
        row.residual -= explained.round() as i32;
    });
    weights.iter().map(|weight| (weight / Row::ONE) as f32).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::planes::Planes;
    use crate::shogi::setup;
    use crate::shogi::testing::random_states;

    #[test]
    fn an_additive_residual_is_explained_and_taken_away() {
        let sum = |weights: &[f32], planes: &Planes| -> f32 {
            let set = ATTACK_INPUTS.zip(weights).filter(|&(input, _)| planes.input(input));
            set.map(|(_, weight)| weight).sum()
        };
        let truth: Vec<f32> = (0..COUNT).map(|input| (input % 7) as f32 / 100.0 - 0.03).collect();
        let positions: Vec<Planes> = random_states(9000)
            .iter()
            .map(|state| Planes::of(&setup::position_of(state)))
            .collect();
        let mut rows: Vec<Row> =
            positions.iter().map(|planes| Row::new(planes, sum(&truth, planes))).collect();
        let weights = fit(&mut rows, 0.0);
        let mut before = 0.0;
        let mut after = 0.0;
        for (planes, row) in positions.iter().zip(&rows) {
            let left = sum(&truth, planes) - sum(&weights, planes);
            assert!((f64::from(left) - f64::from(row.residual) / Row::ONE).abs() < 1e-4);
            before += sum(&truth, planes).powi(2);
            after += left.powi(2);
        }
        assert!(after < before / 1000.0, "{before} {after}");
    }
}
