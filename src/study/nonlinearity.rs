//! How far from linear a model is, after Suzuki and Kotani.
//!
//! For counts, one input or two are swept over the values that occur in games, with the others at 0,
//! and a line or a plane is fitted. For sparse features, the best linear model is fitted to the net's
//! scores over real positions.

use std::collections::BTreeMap;

use serde::Serialize;

use super::measure::mean;
use crate::data::Sample;
use crate::eval::{self, Float};
use crate::features::{DenseSet, DenseValues, FeatureSet, Features, Input, Role, Slots};
use crate::model::Checkpoint;
use crate::shogi::setup;
use crate::support::{Error, Result};

/// A sweep takes at most this many of an input's values, evenly spread.
const MOST_VALUES: usize = 16;

#[derive(Clone, Debug, Serialize)]
pub struct Sweep {
    pub input: String,
    /// The mean over the models, for the score.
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
    /// A row for each value of the first.
    pub scores: Vec<Vec<f64>>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Nonlinearity {
    pub architecture: String,
    pub models: usize,
    pub mean_r2_single: Option<f64>,
    /// By the kind of pair.
    pub mean_r2_pairs: BTreeMap<&'static str, f64>,
    /// The same for the chance of winning, as the paper has them. The sigmoid alone lowers these.
    pub mean_r2_single_probability: Option<f64>,
    pub mean_r2_pairs_probability: BTreeMap<&'static str, f64>,
    /// For sparse features, on positions that the fit has not seen.
    pub r2_linear_fit: Option<f64>,
    pub sweeps: Vec<Sweep>,
    pub hand_values: Vec<HandCurve>,
    /// The least linear pairs.
    pub surfaces: Vec<Surface>,
}

/// Figures are averaged over `models`, which must have the same features.
pub fn study(models: &[Checkpoint], samples: &[Sample]) -> Result<Nonlinearity> {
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
        Features::Pairs => {
            return Err(Error::invalid("`pairs` is linear by definition; name a network"));
        }
        Features::Dense(_) if models.iter().any(|model| !model.trees.is_empty()) => {
            return Err(Error::invalid(
                "trees do not see the inputs that are swept; name the base model",
            ));
        }
        Features::Dense(features) => {
            let functions = models.iter().map(|model| {
                let (float, scale) = (Float::new(model), model.score_scale);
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
                r2_linear_fit: Some(mean(fits.collect::<Result<Vec<_>>>()?)),
                ..Nonlinearity::default()
            }
        }
    };
    Ok(Nonlinearity { architecture: architecture.to_string(), models: models.len(), ..study })
}

struct Scorer {
    log_odds: Box<dyn Fn(&DenseValues) -> f64>,
    scale: f64,
}

fn sweep_all(features: &DenseSet, models: &[Scorer], samples: &[Sample]) -> Nonlinearity {
    const SURFACES: usize = 4;
    let (inputs, axes) = ((features.describe)(), axes(features, samples));
    // Two axes always; a single sweep has a second one of one value.
    let grid = |model: &Scorer, [first, second]: [usize; 2], columns: &[f32]| -> Vec<Vec<f64>> {
        let at = |x: f32, y: f32| {
            let mut values = DenseValues::from_iter(vec![0.0; features.inputs]);
            (values[second], values[first]) = (y, x);
            (model.log_odds)(&values)
        };
        axes[first].iter().map(|&x| columns.iter().map(|&y| at(x, y)).collect()).collect()
    };
    let sweep = |pair: [usize; 2]| {
        let columns = if pair[0] == pair[1] { &[0.0][..] } else { &axes[pair[1]] };
        let grids: Vec<_> = models.iter().map(|model| grid(model, pair, columns)).collect();
        let fit = |shape: fn(f64) -> f64| {
            mean(grids.iter().map(|grid| {
                plane_r2(&axes[pair[0]], columns, |row, column| shape(grid[row][column]))
            }))
        };
        let score = |row: usize, column: usize| {
            mean(grids.iter().zip(models).map(|(grid, model)| grid[row][column] * model.scale))
        };
        let surface = Surface {
            inputs: pair.map(|input| inputs[input].name.clone()),
            r2: fit(|log_odds| log_odds),
            axes: pair.map(|input| {
                axes[input]
                    .iter()
                    .map(|&value| f64::from(value / inputs[input].unit).round())
                    .collect()
            }),
            scores: (0..grids[0].len())
                .map(|row| (0..columns.len()).map(|column| score(row, column)).collect())
                .collect(),
        };
        (surface, fit(|log_odds| 1.0 / (1.0 + (-log_odds).exp())))
    };

    // Two values always lie on a line.
    let varied: Vec<usize> = (0..features.inputs).filter(|&input| axes[input].len() > 2).collect();
    let singles: Vec<_> = varied.iter().map(|&input| sweep([input; 2])).collect();
    let mut study = Nonlinearity {
        mean_r2_single: Some(mean(singles.iter().map(|(surface, _)| surface.r2))),
        mean_r2_single_probability: Some(mean(singles.iter().map(|&(_, r2)| r2))),
        ..Nonlinearity::default()
    };
    for (Surface { inputs: [input, _], r2, axes: [values, _], scores }, _) in singles {
        study.sweeps.push(Sweep {
            input,
            r2,
            curve: values.into_iter().zip(scores.iter().map(|row| row[0])).collect(),
        });
    }
    let mut by_kind: BTreeMap<&str, Vec<(f64, f64)>> = BTreeMap::new();
    for (&first, &second) in varied
        .iter()
        .enumerate()
        .flat_map(|(at, first)| varied[at + 1..].iter().map(move |second| (first, second)))
    {
        let (surface, r2) = sweep([first, second]);
        by_kind
            .entry(pair_kind(&inputs[first], &inputs[second]))
            .or_default()
            .push((surface.r2, r2));
        let row_of = |count: f64| {
            surface.axes[0].iter().position(|&value| value == count).map(|row| &surface.scores[row])
        };
        if let (Role::Held, Role::Ply, Some(without), Some(with)) =
            (inputs[first].role, inputs[second].role, row_of(0.0), row_of(1.0))
        {
            let gains = with.iter().zip(without).map(|(with, without)| with - without);
            study.hand_values.push(HandCurve {
                input: inputs[first].name.clone(),
                by_ply: surface.axes[1].iter().copied().zip(gains).collect(),
            });
        }
        study.surfaces.push(surface);
    }
    for (kind, fits) in by_kind {
        study.mean_r2_pairs.insert(kind, mean(fits.iter().map(|fit| fit.0)));
        study.mean_r2_pairs_probability.insert(kind, mean(fits.iter().map(|fit| fit.1)));
    }
    study.surfaces.sort_by(|a, b| a.r2.total_cmp(&b.r2));
    study.surfaces.truncate(SURFACES);
    study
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
        let step = values.len().div_ceil(MOST_VALUES).max(1);
        let is_kept =
            |&(at, value): &(usize, f32)| at.is_multiple_of(step) || value == 0.0 || value == unit;
        values.into_iter().enumerate().filter(is_kept).map(|(_, value)| value).collect()
    };
    (features.describe)().into_iter().enumerate().map(axis).collect()
}

/// On a full grid the two axes are uncorrelated, so their shares of the variance simply add.
fn plane_r2(rows: &[f32], columns: &[f32], value: impl Fn(usize, usize) -> f64) -> f64 {
    let cells = (0..rows.len()).flat_map(|row| (0..columns.len()).map(move |column| (row, column)));
    let points: Vec<[f64; 3]> = cells
        .map(|(row, column)| [rows[row].into(), columns[column].into(), value(row, column)])
        .collect();
    let centre = [0, 1, 2].map(|axis| mean(points.iter().map(|point| point[axis])));
    let covariance = |a: usize, b: usize| {
        mean(points.iter().map(|point| (point[a] - centre[a]) * (point[b] - centre[b])))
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

/// Least squares by conjugate gradients on four fifths of the positions; R² on the last fifth.
fn linear_fit(features: &FeatureSet, model: &Checkpoint, samples: &[Sample]) -> Result<f64> {
    const ITERATIONS: usize = 200;
    let mut evaluator = eval::of_checkpoint(model).map_err(Error::Invalid)?;
    let point = |sample: &Sample| {
        let (slots, mover) = (Slots::of(&sample.state), sample.state.side_to_move);
        let theirs = features
            .active_rows(mover.flip(), &slots)
            .into_iter()
            .map(|row| row as usize + features.rows());
        let rows: Vec<usize> = features
            .active_rows(mover, &slots)
            .into_iter()
            .map(|row| row as usize)
            .chain(theirs)
            .collect();
        (rows, f64::from(evaluator.evaluate_afresh(&setup::position_of(&sample.state)).0))
    };
    let points: Vec<(Vec<usize>, f64)> = samples.iter().map(point).collect();
    let (fitted, unseen) = points.split_at(points.len() * 4 / 5);
    let predict =
        |weights: &[f64], rows: &[usize]| rows.iter().map(|&row| weights[row]).sum::<f64>();
    let norm = |values: &[f64]| values.iter().map(|value| value * value).sum::<f64>();
    let [mut weights, mut direction] = [(); 2].map(|()| vec![0.0; 2 * features.rows()]);
    let (mut residuals, mut last_norm): (Vec<f64>, f64) =
        (fitted.iter().map(|point| point.1).collect(), f64::INFINITY);
    for _ in 0..ITERATIONS {
        let mut slope = vec![0.0; weights.len()];
        fitted
            .iter()
            .zip(&residuals)
            .for_each(|((rows, _), residual)| rows.iter().for_each(|&row| slope[row] += residual));
        let slope_norm = norm(&slope);
        if slope_norm < 1e-9 {
            break;
        }
        direction.iter_mut().zip(slope).for_each(|(direction, slope)| {
            *direction = slope + slope_norm / last_norm * *direction
        });
        let change: Vec<f64> = fitted.iter().map(|(rows, _)| predict(&direction, rows)).collect();
        let step = slope_norm / norm(&change);
        weights
            .iter_mut()
            .zip(&direction)
            .for_each(|(weight, direction)| *weight += step * direction);
        residuals.iter_mut().zip(change).for_each(|(residual, change)| *residual -= step * change);
        last_norm = slope_norm;
    }
    let centre = mean(unseen.iter().map(|point| point.1));
    let error = mean(unseen.iter().map(|(rows, score)| (score - predict(&weights, rows)).powi(2)));
    Ok(1.0 - error / mean(unseen.iter().map(|point| (point.1 - centre).powi(2))).max(1e-9))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::sample;
    use crate::features::COUNTS;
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
        let net = Model::open("builtin".as_ref()).unwrap().into_checkpoint().unwrap();
        assert!((0.5..0.99).contains(&study(&[net], &samples).unwrap().r2_linear_fit.unwrap()));
    }

    #[test]
    fn a_product_of_two_inputs_scores_low_and_is_singled_out() {
        let product =
            Scorer { log_odds: Box::new(|inputs| (inputs[1] * inputs[3]).into()), scale: 1.0 };
        let worst =
            sweep_all(&COUNTS[0], &[product], &sample::positions(10_000)).surfaces.remove(0);
        assert!(worst.inputs == ["L", "S"] && worst.r2 < 0.2, "{worst:?}");
    }
}
