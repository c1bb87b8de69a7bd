//! Held-out positions, and the figures that every learner logs about them.

use std::sync::LazyLock;

use burn::module::Module;
use serde::Serialize;
use serde_json::json;

use super::objective::Objective;
use super::student::playable;
use super::value::{Value, quiet_leaves};
use crate::data::loader::{Split, Survey};
use crate::data::statistics::{Bin, calibration_bins};
use crate::data::{Dataset, Record, Sample, sample};
use crate::eval::{self, Evaluator, Float};
use crate::features::Features;
use crate::features::mate::MATE;
use crate::model::Checkpoint;
use crate::nn::{Inputs, Net, download};
use crate::recipe::Recipe;
use crate::shogi::PositionState;
use crate::support::{Error, Monitor, Result};

static PIECE_VALUE_STATES: LazyLock<Vec<PositionState>> =
    LazyLock::new(|| sample::positions(60).iter().map(|sample| sample.state).collect());

pub struct Validation {
    samples: Vec<Sample>,
    /// Those that training ends on.
    targets: Vec<f32>,
    is_at_leaves: bool,
}

/// Each is missing if nothing is held out to measure it on.
#[derive(Serialize)]
pub struct Assessment {
    /// The mean squared error of the predicted chance, whatever loss is trained on.
    pub validation_loss: Option<f64>,
    pub cross_entropy: Option<f64>,
    /// Of the best constant prediction.
    base_loss: Option<f64>,
    /// Against results alone, which is comparable between recipes.
    result_loss: Option<f64>,
    calibration: Vec<Bin>,
}

impl Validation {
    pub fn new(value: &Value, records: Vec<Record>) -> Self {
        let mut samples = Vec::new();
        records.into_iter().for_each(|record| value.extract(record, &mut samples));
        let targets = samples.iter().map(|sample| value.target(sample, 1.0)).collect();
        Self { samples, targets, is_at_leaves: value.searches() }
    }

    /// `checkpoint` has the weights of `net`.
    pub fn assess_net(
        &self,
        net: &Net,
        checkpoint: &Checkpoint,
        batch: usize,
    ) -> Result<Assessment> {
        const SMALLEST_BATCH: usize = 1024;
        if self.is_at_leaves {
            return self.assess_model(checkpoint);
        }
        let (net, mut log_odds) = (net.valid(), Vec::new());
        for samples in self.samples.chunks(batch.max(SMALLEST_BATCH)) {
            let inputs =
                Inputs::new(&net.plan, samples.iter().map(|sample| (&sample.state, false)));
            log_odds.extend(download(net.forward(&inputs))?);
        }
        Ok(self.assess(&log_odds))
    }

    pub fn assess_model(&self, checkpoint: &Checkpoint) -> Result<Assessment> {
        let log_odds: Vec<f32> = if self.is_at_leaves {
            let leaves = quiet_leaves(playable(checkpoint)?.as_ref(), &self.samples);
            leaves.iter().map(|(score, _)| score.0 as f32 / checkpoint.score_scale).collect()
        } else {
            let float = Float::new(checkpoint);
            self.samples.iter().map(|sample| float.log_odds(&sample.state)).collect()
        };
        Ok(self.assess(&log_odds))
    }

    fn assess(&self, log_odds: &[f32]) -> Assessment {
        /// A mate that the game missed must not outweigh all else.
        const LEAST_CHANCE: f64 = 1e-4;
        let chances = || log_odds.iter().map(|&log_odds| 1.0 / (1.0 + f64::from(-log_odds).exp()));
        let targets = || self.targets.iter().map(|&target| f64::from(target));
        let against_results = || {
            let pairs = chances().zip(&self.samples);
            pairs.filter_map(|(chance, sample)| Some((chance, f64::from(sample.outcome?.points()))))
        };
        let squared = |(chance, target): (f64, f64)| (chance - target).powi(2);
        let surprise = |chance: f64, target: f64| -target * chance.max(LEAST_CHANCE).ln();
        let mean_target = mean(targets()).unwrap_or_default();
        Assessment {
            validation_loss: mean(chances().zip(targets()).map(squared)),
            cross_entropy: mean(chances().zip(targets()).map(|(chance, target)| {
                surprise(chance, target) + surprise(1.0 - chance, 1.0 - target)
            })),
            base_loss: mean(targets().map(|target| squared((mean_target, target)))),
            result_loss: mean(against_results().map(squared)),
            calibration: calibration_bins(against_results()),
        }
    }
}

impl Assessment {
    /// A line of the metrics.
    pub fn fields(&self, checkpoint: &Checkpoint, step: u64, positions: u64) -> serde_json::Value {
        let (mut fields, float) = (json!(self), &mut Float::new(checkpoint) as &mut dyn Evaluator);
        (fields["step"], fields["positions"]) = (step.into(), positions.into());
        if checkpoint.architecture.features != Features::Dense(&MATE) {
            fields["piece_values"] = json!(eval::piece_values(float, &PIECE_VALUE_STATES));
        }
        fields
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0_u32), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

/// Raises the held-out share if the data is so small that it holds out nothing.
pub fn survey<O: Objective>(
    recipe: &Recipe,
    objective: &O,
    dataset: &Dataset,
    monitor: &dyn Monitor,
) -> Result<(Split, Survey)> {
    const TINY: u64 = 100_000;
    let with = |share: f64| {
        let survey = Survey::of(
            dataset,
            Split { share },
            recipe.data.validation_positions,
            &|record| objective.count(record),
            monitor,
        )?;
        Ok::<_, Error>((Split { share }, survey))
    };
    let (mut split, mut survey) = with(recipe.data.validation_share)?;
    while survey.held_out.is_empty()
        && (1..TINY).contains(&survey.training)
        && 0.0 < split.share
        && split.share < 0.5
    {
        (split, survey) = with((2.0 * split.share).min(0.5))?;
    }
    if survey.training == 0 {
        (split, survey) = with(0.0)?;
    }
    if survey.training == 0 {
        let problem = "has nothing to train on: no finished games or scored positions pass the recipe's filter; look at it with `keiko inspect`";
        return Err(Error::file(&dataset.sources[0].path, problem));
    }
    Ok((split, survey))
}
