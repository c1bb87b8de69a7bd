//! The value objective: the squared error of the predicted chance of winning, against a blend of the
//! game's result and the search's score. Validation measures every model by it.

use burn::module::Module;
use burn::tensor::Tensor;
use rand::RngExt;
use serde::Serialize;

use super::Recipe;
use super::objective::Objective;
use super::recipe::Goal;
use crate::data::statistics::{Bin, calibration_bins};
use crate::data::{Filter, Record, Sample};
use crate::nn::{Inputs, Net, Plan, download, kernels, upload};
use crate::shogi::Score;
use crate::support::Result;
use crate::support::random::Random;

pub struct Value {
    goal: Goal,
    score_scale: f32,
    filter: Filter,
    mirror: bool,
}

impl Value {
    pub fn new(recipe: &Recipe, score_scale: f32) -> Self {
        Self {
            goal: recipe.objective.clone(),
            score_scale,
            filter: recipe.data.filter.clone(),
            mirror: recipe.training.mirror,
        }
    }

    /// Blends each score with those after it. That sees further than a search, with less noise than
    /// the result. The chain breaks wherever a position does not follow from the one before.
    fn look_ahead(&self, samples: &mut [Sample]) {
        for index in (1..samples.len()).rev() {
            let (next, sample) = (samples[index], &mut samples[index - 1]);
            if let (Some(own), Some(later), true) =
                (sample.score, next.score, sample.state.ply.checked_add(1) == Some(next.state.ply))
            {
                let [own, later] = [own, -later].map(|score| score.win_rate(self.score_scale));
                sample.score = Some(Score::from_win_rate(
                    own + self.goal.foresight as f32 * (later - own),
                    self.score_scale,
                ));
            }
        }
    }

    /// A sample that lacks its score or its result is judged by the other alone.
    fn target(&self, sample: &Sample, result_weight: f32) -> f32 {
        let by_score = sample.score.map(|score| score.win_rate(self.score_scale));
        let by_result = sample.outcome.map(|outcome| outcome.points());
        by_result
            .zip(by_score)
            .map(|(result, score)| score + result_weight * (result - score))
            .or(by_result)
            .or(by_score)
            .unwrap_or(0.5)
    }
}

impl Objective for Value {
    type Item = Sample;
    type Targets = Vec<f32>;

    const BYTES_PER_POSITION: usize = size_of::<Sample>();

    fn extract(&self, record: Record, items: &mut Vec<Sample>) {
        let is_labelled = |sample: &Sample| sample.score.is_some() || sample.outcome.is_some();
        let mut samples = record.into_samples();
        if self.goal.foresight > 0.0 {
            self.look_ahead(&mut samples);
        }
        items.extend(
            samples.into_iter().filter(|sample| is_labelled(sample) && self.filter.keeps(sample)),
        );
    }

    fn prepare(
        &self,
        samples: &[Sample],
        plan: &Plan,
        progress: f64,
        random: &mut Random,
    ) -> (Inputs, Vec<f32>) {
        let inputs = Inputs::new(
            plan,
            samples.iter().map(|sample| (&sample.state, self.mirror && random.random())),
        );
        let result_weight = self.goal.result_weight_at(progress);
        (inputs, samples.iter().map(|sample| self.target(sample, result_weight)).collect())
    }

    fn add_loss(
        &self,
        total: Option<Tensor<1>>,
        log_odds: Tensor<1>,
        targets: &Vec<f32>,
    ) -> Tensor<1> {
        let (count, device) = (targets.len(), log_odds.device());
        let total = total.unwrap_or_else(|| upload(vec![0.0; count], [count], &device));
        kernels::add_squared_error(
            total,
            log_odds,
            upload(targets.clone(), [count], &device),
            1.0 / count as f32,
        )
    }
}

/// Held-out positions, with the targets that training ends on.
pub struct Validation {
    batches: Vec<Inputs>,
    targets: Vec<f32>,
    results: Vec<Option<f32>>,
}

/// Each is missing if nothing is held out to measure it on.
#[derive(Serialize)]
pub struct Assessment {
    pub validation_loss: Option<f64>,
    /// Of the best constant prediction.
    base_loss: Option<f64>,
    /// Against results alone, which is comparable between recipes.
    result_loss: Option<f64>,
    calibration: Vec<Bin>,
}

impl Validation {
    pub fn new(value: &Value, records: Vec<Record>, plan: &Plan, batch: usize) -> Self {
        const SMALLEST_BATCH: usize = 1024;
        let mut samples = Vec::new();
        records.into_iter().for_each(|record| value.extract(record, &mut samples));
        let inputs = |samples: &[Sample]| {
            Inputs::new(plan, samples.iter().map(|sample| (&sample.state, false)))
        };
        Self {
            results: samples
                .iter()
                .map(|sample| sample.outcome.map(|outcome| outcome.points()))
                .collect(),
            batches: samples.chunks(batch.max(SMALLEST_BATCH)).map(inputs).collect(),
            targets: samples
                .iter()
                .map(|sample| value.target(sample, value.goal.result_weight_at(1.0)))
                .collect(),
        }
    }

    pub fn assess(&self, net: &Net) -> Result<Assessment> {
        let net = net.valid();
        let outputs = self
            .batches
            .iter()
            .map(|inputs| download(net.forward(inputs)))
            .collect::<Result<Vec<_>>>()?;
        let chances =
            || outputs.iter().flatten().map(|&log_odds| 1.0 / (1.0 + f64::from(-log_odds).exp()));
        let targets = || self.targets.iter().map(|&target| f64::from(target));
        let against_results = || {
            chances()
                .zip(&self.results)
                .filter_map(|(chance, &result)| Some((chance, f64::from(result?))))
        };
        let mean_target = targets().sum::<f64>() / self.targets.len() as f64;
        Ok(Assessment {
            validation_loss: mean_squared_error(chances().zip(targets())),
            base_loss: mean_squared_error(targets().map(|target| (mean_target, target))),
            result_loss: mean_squared_error(against_results()),
            calibration: calibration_bins(against_results()),
        })
    }
}

fn mean_squared_error(pairs: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    let (sum, count) =
        pairs.fold((0.0, 0_u32), |(sum, count), (a, b)| (sum + (a - b).powi(2), count + 1));
    (count > 0).then(|| sum / f64::from(count))
}
