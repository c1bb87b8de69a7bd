//! How far from linear a model is, after Suzuki and Kotani.
//!
//! For counts, one input or two are swept over the values that occur in games, with the others at 0,
//! and a line or a plane is fitted. For sparse features, the best linear model is fitted to the net's
//! scores over real positions.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::data::Sample;
use crate::eval::{self, FloatEvaluator};
use crate::features::{DenseSet, DenseValues, Features, Input, Role, SparseFeatures};
use crate::model::Checkpoint;
use crate::shogi::setup;
use crate::support::statistics::mean_or_zero;
use crate::support::{Error, Result};

/// A sweep takes at most this many of an input's values, evenly spread.
const MAX_VALUES: usize = 16;

/// The mean score over one input.
#[derive(Clone, Debug, Serialize)]
pub struct Sweep {
    pub input: String,
    /// The R² of a line through the score, averaged over the models.
    pub r2: f64,
    /// The input in its own unit, and the mean score for Black.
    pub curve: Vec<(f64, f64)>,
}

/// What one more piece in hand is worth as the game goes on.
#[derive(Clone, Debug, Serialize)]
pub struct HandCurve {
    pub input: String,
    pub by_ply: Vec<(f64, f64)>,
}

/// The mean score over two inputs.
#[derive(Clone, Debug, Serialize)]
pub struct Surface {
    pub inputs: [String; 2],
    pub r2: f64,
    pub axes: [Vec<f64>; 2],
    /// Black's scores, with a row for each value of the first input.
    pub scores: Vec<Vec<f64>>,
}

/// The results of the study. An R² of 1 means that a model is linear.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Nonlinearity {
    pub architecture: String,
    pub models: usize,
    /// The mean R² of the score over one input.
    pub mean_r2_single: Option<f64>,
    /// The mean R² of the score over two inputs, by the kind of pair.
    pub mean_r2_pairs: BTreeMap<&'static str, f64>,
    /// The mean R² of the probability of winning over one input, as the paper has it. The sigmoid
    /// alone lowers it.
    pub mean_r2_single_probability: Option<f64>,
    /// The mean R² of the probability of winning over two inputs, by the kind of pair.
    pub mean_r2_pairs_probability: BTreeMap<&'static str, f64>,
    /// The R² of the best linear model over sparse features, on positions that it has not seen.
    pub r2_linear_fit: Option<f64>,
    pub sweeps: Vec<Sweep>,
    pub hand_values: Vec<HandCurve>,
    /// The least linear pairs.
    pub surfaces: Vec<Surface>,
}

/// Measures `models`, which must have the same features, and averages the figures over them.
pub fn study(models: &[Checkpoint], samples: &[Sample]) -> Result<Nonlinearity> {
    if models.iter().any(|model| model.base.is_some()) {
        return Err(Error::invalid("a residual scores no position; name its base"));
    }
    let architecture = &models[0].architecture;
    if let Some(other) =
        models.iter().find(|model| model.architecture.features != architecture.features)
    {
        return Err(Error::invalid(format!(
            "{architecture} and {} have different features; study them one by one",
            other.architecture
        )));
    }
    let study = match architecture.features {
        Features::Sparse(features) if features.corrects_material() => {
            return Err(Error::invalid("`pairs` is linear by definition; name a network"));
        }
        Features::Dense(_) if models.iter().any(|model| !model.trees.is_empty()) => {
            return Err(Error::invalid(
                "trees do not see the inputs that are swept; name the base model",
            ));
        }
        Features::Dense(features) => {
            let functions = models.iter().map(|model| {
                let float = FloatEvaluator::new(model);
                let scale = model.score_scale;
                Scorer {
                    log_odds: Box::new(move |inputs| float.output(inputs).into()),
                    scale: scale.into(),
                }
            });
            sweep_all(features, &functions.collect::<Vec<_>>(), samples)
        }
        Features::Sparse(features) => {
            let fits = models.iter().map(|model| linear_fit(features, model, samples));
            Nonlinearity {
                r2_linear_fit: Some(mean_or_zero(fits.collect::<Result<Vec<_>>>()?)),
                ..Nonlinearity::default()
            }
        }
    };
    Ok(Nonlinearity { architecture: architecture.to_string(), models: models.len(), ..study })
}

/// A model as a function of dense inputs.
struct Scorer {
    log_odds: Box<dyn Fn(&DenseValues) -> f64>,
    scale: f64,
}

/// Evaluates models over a grid of two inputs, with all others at 0.
struct Sweeper<'a> {
    models: &'a [Scorer],
    inputs: Vec<Input>,
    /// The values that each input takes.
    axes: Vec<Vec<f32>>,
}

/// A swept surface, and how well a plane fits its probabilities of winning.
struct Fit {
    surface: Surface,
    probability_r2: f64,
}

impl Sweeper<'_> {
    /// Sweeps two inputs, or one if they are the same; the surface then has a single column.
    fn sweep(&self, first: usize, second: usize) -> Fit {
        let rows = &self.axes[first];
        let columns = if first == second { &[0.0][..] } else { &self.axes[second] };
        let log_odds = |model: &Scorer, x: f32, y: f32| {
            let mut values = DenseValues::from_iter(vec![0.0; self.inputs.len()]);
            values[second] = y;
            values[first] = x;
            (model.log_odds)(&values)
        };
        let grid = |model: &Scorer| -> Vec<Vec<f64>> {
            rows.iter().map(|&x| columns.iter().map(|&y| log_odds(model, x, y)).collect()).collect()
        };
        let grids: Vec<_> = self.models.iter().map(grid).collect();
        let mean_r2 = |transform: fn(f64) -> f64| {
            let r2 = |grid: &Vec<Vec<f64>>| {
                plane_r2(rows, columns, |row, column| transform(grid[row][column]))
            };
            mean_or_zero(grids.iter().map(r2))
        };
        let mean_score = |row: usize, column: usize| {
            let by_model = grids.iter().zip(self.models);
            mean_or_zero(by_model.map(|(grid, model)| grid[row][column] * model.scale))
        };
        let surface = Surface {
            inputs: [first, second].map(|input| self.inputs[input].name.clone()),
            r2: mean_r2(|log_odds| log_odds),
            axes: [first, second].map(|input| self.counts(input)),
            scores: (0..rows.len())
                .map(|row| (0..columns.len()).map(|column| mean_score(row, column)).collect())
                .collect(),
        };
        Fit { surface, probability_r2: mean_r2(|log_odds| 1.0 / (1.0 + (-log_odds).exp())) }
    }

    /// The values of `input` in its own unit.
    fn counts(&self, input: usize) -> Vec<f64> {
        let unit = self.inputs[input].unit;
        self.axes[input].iter().map(|&value| f64::from(value / unit).round()).collect()
    }

    /// Sweeps each of `varied` alone, and records the results in `study`.
    fn sweep_singles(&self, varied: &[usize], study: &mut Nonlinearity) {
        let fits: Vec<Fit> = varied.iter().map(|&input| self.sweep(input, input)).collect();
        study.mean_r2_single = Some(mean_or_zero(fits.iter().map(|fit| fit.surface.r2)));
        study.mean_r2_single_probability =
            Some(mean_or_zero(fits.iter().map(|fit| fit.probability_r2)));
        for fit in fits {
            let Surface { inputs: [input, _], r2, axes: [values, _], scores } = fit.surface;
            let curve = values.into_iter().zip(scores.iter().map(|row| row[0])).collect();
            study.sweeps.push(Sweep { input, r2, curve });
        }
    }

    /// Sweeps every pair of `varied`, and records the results in `study`.
    fn sweep_pairs(&self, varied: &[usize], study: &mut Nonlinearity) {
        const MAX_SURFACES: usize = 4;
        let mut score_r2: BTreeMap<&str, Vec<f64>> = BTreeMap::new();
        let mut probability_r2: BTreeMap<&str, Vec<f64>> = BTreeMap::new();
        for (at, &first) in varied.iter().enumerate() {
            for &second in &varied[at + 1..] {
                let fit = self.sweep(first, second);
                let kind = pair_kind(&self.inputs[first], &self.inputs[second]);
                score_r2.entry(kind).or_default().push(fit.surface.r2);
                probability_r2.entry(kind).or_default().push(fit.probability_r2);
                if matches!(
                    (self.inputs[first].role, self.inputs[second].role),
                    (Role::Held, Role::Ply)
                ) {
                    study.hand_values.extend(hand_curve(&fit.surface));
                }
                study.surfaces.push(fit.surface);
            }
        }
        let mean = |(kind, values): (&'static str, Vec<f64>)| (kind, mean_or_zero(values));
        study.mean_r2_pairs = score_r2.into_iter().map(mean).collect();
        study.mean_r2_pairs_probability = probability_r2.into_iter().map(mean).collect();
        study.surfaces.sort_by(|a, b| a.r2.total_cmp(&b.r2));
        study.surfaces.truncate(MAX_SURFACES);
    }
}

fn sweep_all(features: &DenseSet, models: &[Scorer], samples: &[Sample]) -> Nonlinearity {
    let sweeper = Sweeper { models, inputs: (features.describe)(), axes: axes(features, samples) };
    // Two values always lie on a line.
    let varied: Vec<usize> =
        (0..features.inputs).filter(|&input| sweeper.axes[input].len() > 2).collect();
    let mut study = Nonlinearity::default();
    sweeper.sweep_singles(&varied, &mut study);
    sweeper.sweep_pairs(&varied, &mut study);
    study
}

/// The gain from a first piece in hand, in a `surface` over that piece and the ply.
fn hand_curve(surface: &Surface) -> Option<HandCurve> {
    let [counts, plies] = &surface.axes;
    let row_of = |count: f64| counts.iter().position(|&value| value == count);
    let without = &surface.scores[row_of(0.0)?];
    let with = &surface.scores[row_of(1.0)?];
    let gains = with.iter().zip(without).map(|(with, without)| with - without);
    Some(HandCurve {
        input: surface.inputs[0].clone(),
        by_ply: plies.iter().copied().zip(gains).collect(),
    })
}

fn pair_kind(first: &Input, second: &Input) -> &'static str {
    match (first.role, second.role) {
        (Role::Ply, Role::King) | (Role::King, Role::Ply) => "ply_and_king",
        (Role::Ply, Role::Pieces | Role::Held) | (Role::Pieces | Role::Held, Role::Ply) => {
            "ply_and_pieces"
        }
        _ => "other",
    }
}

/// For each input, values that occur, ascending. The rarest are left out, and 0 and 1 never are.
fn axes(features: &DenseSet, samples: &[Sample]) -> Vec<Vec<f32>> {
    const RARE: usize = 2000;
    let rows: Vec<DenseValues> =
        samples.iter().map(|sample| (features.values)(&sample.state)).collect();
    let axis = |(input, Input { unit, .. }): (usize, Input)| {
        let mut values: Vec<f32> = rows.iter().map(|row| row[input]).collect();
        values.sort_by(f32::total_cmp);
        let mut values = values[rows.len() / RARE..rows.len() - rows.len() / RARE].to_vec();
        values.dedup();
        let step = values.len().div_ceil(MAX_VALUES).max(1);
        let is_kept =
            |&(at, value): &(usize, f32)| at.is_multiple_of(step) || value == 0.0 || value == unit;
        values.into_iter().enumerate().filter(is_kept).map(|(_, value)| value).collect()
    };
    (features.describe)().into_iter().enumerate().map(axis).collect()
}

/// The R² of the best plane through `value`. On a full grid the two axes are uncorrelated, so the
/// variances that they explain simply add.
fn plane_r2(rows: &[f32], columns: &[f32], value: impl Fn(usize, usize) -> f64) -> f64 {
    let cells = (0..rows.len()).flat_map(|row| (0..columns.len()).map(move |column| (row, column)));
    let points: Vec<[f64; 3]> = cells
        .map(|(row, column)| [rows[row].into(), columns[column].into(), value(row, column)])
        .collect();
    let centre = [0, 1, 2].map(|axis| mean_or_zero(points.iter().map(|point| point[axis])));
    let covariance = |a: usize, b: usize| {
        mean_or_zero(points.iter().map(|point| (point[a] - centre[a]) * (point[b] - centre[b])))
    };
    let explained = |axis: usize| {
        if covariance(axis, axis) > 0.0 {
            covariance(axis, 2).powi(2) / covariance(axis, axis)
        } else {
            0.0
        }
    };
    if covariance(2, 2) > 1e-14 { (explained(0) + explained(1)) / covariance(2, 2) } else { 1.0 }
}

/// A position's active features in both views, and the net's score there.
struct Example {
    indices: Vec<usize>,
    score: f64,
}

impl Example {
    fn predict(&self, weights: &[f64]) -> f64 {
        self.indices.iter().map(|&index| weights[index]).sum()
    }
}

/// Fits a linear model to the net's scores on four fifths of `samples`, and gives its R² on the rest.
fn linear_fit(
    features: &dyn SparseFeatures,
    model: &Checkpoint,
    samples: &[Sample],
) -> Result<f64> {
    let mut evaluator = eval::from_checkpoint(model)?;
    let example = |sample: &Sample| {
        let mover = sample.state.side_to_move;
        let active = |view| {
            features.active_list(&sample.state, view).into_iter().map(|index| index as usize)
        };
        let theirs = active(mover.flip()).map(|index| index + features.count());
        let score = evaluator.evaluate_afresh(&setup::position_of(&sample.state));
        Example { indices: active(mover).chain(theirs).collect(), score: score.0.into() }
    };
    let examples: Vec<Example> = samples.iter().map(example).collect();
    let (fitted, unseen) = examples.split_at(examples.len() * 4 / 5);
    let weights = least_squares(fitted, 2 * features.count());
    let mean = mean_or_zero(unseen.iter().map(|example| example.score));
    let variance = mean_or_zero(unseen.iter().map(|example| (example.score - mean).powi(2)));
    let error = mean_or_zero(
        unseen.iter().map(|example| (example.score - example.predict(&weights)).powi(2)),
    );
    Ok(1.0 - error / variance.max(1e-9))
}

/// The `count` weights that best predict `examples`, by conjugate gradients.
fn least_squares(examples: &[Example], count: usize) -> Vec<f64> {
    const ITERATIONS: usize = 200;
    let norm = |values: &[f64]| values.iter().map(|value| value * value).sum::<f64>();
    let mut weights = vec![0.0; count];
    let mut direction = vec![0.0; count];
    let mut residuals: Vec<f64> = examples.iter().map(|example| example.score).collect();
    let mut last_norm = f64::INFINITY;
    for _ in 0..ITERATIONS {
        let mut gradient = vec![0.0; weights.len()];
        for (example, residual) in examples.iter().zip(&residuals) {
            for &index in &example.indices {
                gradient[index] += residual;
            }
        }
        let gradient_norm = norm(&gradient);
        if gradient_norm < 1e-9 {
            break;
        }
        for (direction, gradient) in direction.iter_mut().zip(gradient) {
            *direction = gradient + gradient_norm / last_norm * *direction;
        }
        let change: Vec<f64> = examples.iter().map(|example| example.predict(&direction)).collect();
        let step = gradient_norm / norm(&change);
        for (weight, direction) in weights.iter_mut().zip(&direction) {
            *weight += step * direction;
        }
        for (residual, change) in residuals.iter_mut().zip(change) {
            *residual -= step * change;
        }
        last_norm = gradient_norm;
    }
    weights
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::sample;
    use crate::features::V1;
    use crate::model::Model;
    use crate::model::testing::{architecture, random_checkpoint};

    #[test]
    fn a_linear_model_scores_1_and_a_net_less() {
        let samples = sample::positions(30_000);
        let linear = |features| {
            study(&[random_checkpoint(&architecture(features, "kind = 'linear'"))], &samples)
                .unwrap()
        };
        let counts = linear("v3");
        assert!(
            counts
                .mean_r2_pairs
                .values()
                .chain(&counts.mean_r2_single)
                .all(|r2| (r2 - 1.0).abs() < 1e-6)
        );
        assert_eq!((counts.mean_r2_pairs.len(), counts.hand_values.len()), (3, 7));
        assert!(linear("kp").r2_linear_fit.unwrap() > 0.99);
        let net = Model::open("builtin-v1".as_ref()).unwrap().into_checkpoint().unwrap();
        assert!((0.5..0.99).contains(&study(&[net], &samples).unwrap().r2_linear_fit.unwrap()));
    }

    #[test]
    fn a_product_of_two_inputs_scores_low_and_is_singled_out() {
        let product =
            Scorer { log_odds: Box::new(|inputs| (inputs[1] * inputs[3]).into()), scale: 1.0 };
        let worst = sweep_all(&V1, &[product], &sample::positions(10_000)).surfaces.remove(0);
        assert!(worst.inputs == ["L", "S"] && worst.r2 < 0.2, "{worst:?}");
    }
}
