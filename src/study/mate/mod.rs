//! How well mates can be predicted, and what the predictions save. Every figure comes from
//! positions whose games the predictor has not seen.

mod trials;

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
pub use trials::Trial;

use crate::data::Dataset;
use crate::learn::labels::{Labels, is_mate};
use crate::learn::train::{Coursework, descend};
use crate::mate::Predictor;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::nn::Hardware;
use crate::recipe::Recipe;
use crate::shogi::{PositionState, setup};
use crate::support::files::Lock;
use crate::support::{Error, IoContext, Monitor, Result, Silent, random};

pub struct Settings {
    /// The SVM's and the network's. The first also says how positions are labelled.
    pub recipes: [Recipe; 2],
    pub folds: u64,
    /// How many positions the solvers are tried on, and their limit for each.
    pub positions: usize,
    pub nodes: u64,
}

#[derive(Serialize)]
pub struct Findings {
    pub games: usize,
    pub positions: usize,
    pub mates: usize,
    /// The accuracy of always giving the commoner answer.
    pub majority: f64,
    /// The SVM's figures also stand at the top level.
    #[serde(flatten)]
    headline: Quality,
    pub svm: Quality,
    pub net: Quality,
    /// Those of the network, which guides the trials.
    pub prediction_nanoseconds: f64,
    pub trials: Vec<Trial>,
}

/// Precision, recall and F1 are about the mates.
#[derive(Clone, Copy, Serialize)]
pub struct Quality {
    pub accuracy: f64,
    pub precision: f64,
    pub recall: f64,
    pub f1: f64,
}

/// A held-out position, with the SVM and the network of its fold.
struct Case {
    state: PositionState,
    is_mate: bool,
    predictors: [Arc<Predictor>; 2],
}

impl Quality {
    /// Takes each prediction and its truth.
    fn of(answers: impl Iterator<Item = (bool, bool)>) -> Self {
        let mut counts = [[0.0; 2]; 2];
        answers.for_each(|(said, truth)| counts[usize::from(said)][usize::from(truth)] += 1.0);
        let [[rejected, missed], [false_alarms, found]] = counts;
        let share = |part: f64, rest: f64| part / (part + rest).max(1.0);
        Self {
            accuracy: share(found + rejected, missed + false_alarms),
            precision: share(found, false_alarms),
            recall: share(found, missed),
            f1: share(2.0 * found, missed + false_alarms),
        }
    }
}

/// The labels are kept in `out`.
pub fn study(
    dataset: &Dataset,
    settings: &Settings,
    out: &Path,
    hardware: &Hardware,
    monitor: &dyn Monitor,
) -> Result<Findings> {
    const FEWEST_GAMES_PER_FOLD: usize = 5;
    let _lock = Lock::acquire(out, ".lock", monitor)?;
    let mut labels = Labels::make(&settings.recipes[0], dataset, out, monitor)?;
    labels.0.retain(|_, samples| !samples.is_empty());
    let (games, fewest) = (labels.0.len(), FEWEST_GAMES_PER_FOLD * settings.folds as usize);
    if games < fewest {
        return Err(Error::file(
            &dataset.sources[0].path,
            format!("has {games} finished games; give at least {fewest}"),
        ));
    }
    let cases = cross_validate(dataset, &labels, settings, hardware, monitor)?;
    let [svm, net] = [0, 1].map(|which| {
        Quality::of(cases.iter().map(|case| {
            (case.predictors[which].margin(&setup::position_of(&case.state)) > 0.0, case.is_mate)
        }))
    });
    let (positions, mates) = (cases.len(), cases.iter().filter(|case| case.is_mate).count());
    let count = settings.positions.min(positions);
    let tried: Vec<&Case> = (0..count).map(|at| &cases[at * positions / count]).collect();
    Ok(Findings {
        games,
        positions,
        mates,
        majority: mates.max(positions - mates) as f64 / positions as f64,
        headline: svm,
        svm,
        net,
        prediction_nanoseconds: trials::time_predictions(&tried),
        trials: trials::run(&tried, settings.nodes, monitor)?,
    })
}

fn cross_validate(
    dataset: &Dataset,
    labels: &Labels,
    settings: &Settings,
    hardware: &Hardware,
    monitor: &dyn Monitor,
) -> Result<Vec<Case>> {
    let mut games: Vec<u64> = labels.0.keys().copied().collect();
    games.sort_by_key(|&game| random::derive(settings.recipes[0].training.seed, "fold", game));
    let mut cases = Vec::new();
    monitor.begin("cross-validation", "models", 0, 2 * settings.folds);
    for fold in 0..settings.folds as usize {
        let mut known = labels.clone();
        let held_out = games.iter().skip(fold).step_by(settings.folds as usize);
        let held_out: Vec<_> = held_out.filter_map(|game| known.0.remove(game)).flatten().collect();
        let train = |recipe: &Recipe| {
            let folder = tempfile::tempdir().at("write in", &std::env::temp_dir())?;
            let work = Coursework {
                dataset,
                labels: Some(known.clone()),
                score_scale: DEFAULT_SCORE_SCALE,
            };
            let trained = descend(recipe, work, folder.path(), None, hardware, &Silent)?;
            monitor.advance(1);
            monitor.check_interrupt().and_then(|()| Predictor::open(&trained.model))
        };
        let predictors = [train(&settings.recipes[0])?, train(&settings.recipes[1])?];
        cases.extend(held_out.iter().map(|sample| Case {
            state: sample.state,
            is_mate: is_mate(sample),
            predictors: predictors.clone(),
        }));
    }
    Ok(cases)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quality_follows_its_definitions() {
        let answers =
            [((true, true), 3), ((true, false), 1), ((false, true), 2), ((false, false), 4)];
        let Quality { accuracy, precision, recall, f1 } =
            Quality::of(answers.into_iter().flat_map(|(answer, count)| vec![answer; count]));
        assert_eq!([accuracy, precision, recall, f1], [0.7, 0.75, 0.6, 6.0 / 9.0]);
    }
}
