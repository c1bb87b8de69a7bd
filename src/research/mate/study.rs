//! How well mates can be predicted, and what the predictions save. Every figure comes from
//! positions whose games the predictor has not seen.

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use tracing::subscriber::NoSubscriber;

use super::labels::{Labels, is_mate};
pub use super::trials::Trial;
use super::{train_on, trials};
use crate::data::Dataset;
use crate::mate::Predictor;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::nn::Device;
use crate::pipeline::auto;
use crate::pipeline::offline::OfflineJob;
use crate::recipe::Recipe;
use crate::shogi::{PositionState, setup};
use crate::support::files::Lock;
use crate::support::{Error, IoContext, ProgressMonitor, Result, Silent, random};
use crate::train::hooks::HookList;

/// What the mate study trains, and how much it tests.
pub struct MateStudyConfig {
    /// The SVM's recipe, which also says how positions are labelled.
    pub svm: Recipe,
    /// The network's recipe.
    pub net: Recipe,
    pub folds: u64,
    /// How many positions the solvers are tried on.
    pub positions: usize,
    /// The solvers' node limit for each position.
    pub nodes: u64,
}

/// The results of the mate study.
#[derive(Serialize)]
pub struct MateStudy {
    pub games: usize,
    pub positions: usize,
    pub mates: usize,
    /// The accuracy of always giving the commoner answer.
    pub majority: f64,
    /// The SVM's figures also stand at the top level.
    #[serde(flatten)]
    headline: ClassifierMetrics,
    pub svm: ClassifierMetrics,
    pub net: ClassifierMetrics,
    /// The time of one prediction by the network, which guides the trials.
    pub prediction_nanoseconds: f64,
    pub trials: Vec<Trial>,
}

/// How well a predictor classifies positions. A mate is the positive class.
#[derive(Clone, Copy, Serialize)]
pub struct ClassifierMetrics {
    pub accuracy: f64,
    pub precision: f64,
    pub recall: f64,
    pub f1: f64,
}

/// A held-out position, with the SVM and the network of its fold.
pub(super) struct Case {
    pub state: PositionState,
    is_mate: bool,
    svm: Arc<Predictor>,
    pub net: Arc<Predictor>,
}

impl ClassifierMetrics {
    /// The metrics of `answers`, each of which is a prediction and the truth.
    fn of(answers: impl Iterator<Item = (bool, bool)>) -> Self {
        let mut counts = [[0.0; 2]; 2];
        for (said, truth) in answers {
            counts[usize::from(said)][usize::from(truth)] += 1.0;
        }
        let [[true_negatives, false_negatives], [false_positives, true_positives]] = counts;
        let errors = false_negatives + false_positives;
        let fraction = |part: f64, rest: f64| part / (part + rest).max(1.0);
        Self {
            accuracy: fraction(true_positives + true_negatives, errors),
            precision: fraction(true_positives, false_positives),
            recall: fraction(true_positives, false_negatives),
            f1: fraction(2.0 * true_positives, errors),
        }
    }
}

/// Cross-validates both predictors on `dataset`, and tries the solvers with the network. The labels
/// are kept in `out`.
pub fn study(
    dataset: &Dataset,
    config: &MateStudyConfig,
    out: &Path,
    device: &Device,
    monitor: &dyn ProgressMonitor,
) -> Result<MateStudy> {
    const MIN_GAMES_PER_FOLD: usize = 5;
    let _lock = Lock::of_folder(out)?;
    let mut labels = Labels::make(&config.svm, dataset, out, monitor)?;
    labels.0.retain(|_, samples| !samples.is_empty());
    let games = labels.0.len();
    let min_games = MIN_GAMES_PER_FOLD * config.folds as usize;
    if games < min_games {
        return Err(Error::file(
            &dataset.sources[0].path,
            format!("has {games} finished games; give at least {min_games}"),
        ));
    }
    let cases = cross_validate(dataset, &labels, config, device, monitor)?;
    let quality = |predictor: fn(&Case) -> &Predictor| {
        let says_mate =
            |case: &Case| predictor(case).margin(&setup::position_of(&case.state)) > 0.0;
        ClassifierMetrics::of(cases.iter().map(|case| (says_mate(case), case.is_mate)))
    };
    let svm = quality(|case| &case.svm);
    let net = quality(|case| &case.net);
    let positions = cases.len();
    let mates = cases.iter().filter(|case| case.is_mate).count();
    let count = config.positions.min(positions);
    let tried: Vec<&Case> = (0..count).map(|at| &cases[at * positions / count]).collect();
    Ok(MateStudy {
        games,
        positions,
        mates,
        majority: mates.max(positions - mates) as f64 / positions as f64,
        headline: svm,
        svm,
        net,
        prediction_nanoseconds: trials::time_predictions(&tried),
        trials: trials::run(&tried, config.nodes, monitor)?,
    })
}

/// Every labelled position, with predictors that were trained on the other folds.
fn cross_validate(
    dataset: &Dataset,
    labels: &Labels,
    config: &MateStudyConfig,
    device: &Device,
    monitor: &dyn ProgressMonitor,
) -> Result<Vec<Case>> {
    let mut games: Vec<u64> = labels.0.keys().copied().collect();
    games.sort_by_key(|&game| random::derive(config.svm.training.seed, "fold", game));
    let mut cases = Vec::new();
    monitor.begin("cross-validation", "models", 0, 2 * config.folds);
    for fold in 0..config.folds as usize {
        let mut known = labels.clone();
        let held_out = games.iter().skip(fold).step_by(config.folds as usize);
        let held_out: Vec<_> = held_out.filter_map(|game| known.0.remove(game)).flatten().collect();
        let train = |recipe: &Recipe| {
            let predictor = train_predictor(recipe, dataset, &known, device)?;
            monitor.advance(1);
            monitor.check_interrupt()?;
            Ok::<_, Error>(predictor)
        };
        let svm = train(&config.svm)?;
        let net = train(&config.net)?;
        cases.extend(held_out.iter().map(|sample| Case {
            state: sample.state,
            is_mate: is_mate(sample),
            svm: Arc::clone(&svm),
            net: Arc::clone(&net),
        }));
    }
    Ok(cases)
}

/// Trains a predictor on `labels`, silently and in a temporary folder.
fn train_predictor(
    recipe: &Recipe,
    dataset: &Dataset,
    labels: &Labels,
    device: &Device,
) -> Result<Arc<Predictor>> {
    let folder = tempfile::tempdir().at("write in", &std::env::temp_dir())?;
    let out = folder.path();
    let train = || {
        let recipe = &auto::for_data(recipe, dataset, out, &Silent)?;
        let job = OfflineJob { recipe, dataset, out, stop_after: None, device, monitor: &Silent };
        train_on(&job, DEFAULT_SCORE_SCALE, || Ok(labels.clone()), &mut HookList::default())
    };
    // The validations of so many small runs would bury the findings.
    let summary = tracing::subscriber::with_default(NoSubscriber::default(), train)?;
    Predictor::open(&summary.model)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quality_follows_its_definitions() {
        let answers =
            [((true, true), 3), ((true, false), 1), ((false, true), 2), ((false, false), 4)];
        let ClassifierMetrics { accuracy, precision, recall, f1 } = ClassifierMetrics::of(
            answers.into_iter().flat_map(|(answer, count)| vec![answer; count]),
        );
        assert_eq!([accuracy, precision, recall, f1], [0.7, 0.75, 0.6, 6.0 / 9.0]);
    }
}
