//! Miwa's mate predictors: their labels, their training, and what they save the solver.

mod labels;
pub mod study;
mod trials;

use std::sync::Arc;

use labels::Labels;

use crate::data::{Filter, Record};
use crate::pipeline::offline::OfflineJob;
use crate::support::Result;
use crate::train::data::TrainData;
use crate::train::{Hook, TrainSummary};

/// Labels the games of the job's data, and trains a predictor on the labels.
pub fn train(job: &OfflineJob, hooks: &mut dyn Hook) -> Result<TrainSummary> {
    let label = || Labels::make(job.recipe, job.dataset, job.out, job.monitor);
    train_on(job, job.score_scale()?, label, hooks)
}

/// Trains a predictor on `labels`, which is called once the run folder is this run's own, so that it
/// may write there.
fn train_on(
    job: &OfflineJob,
    score_scale: f32,
    labels: impl FnOnce() -> Result<Labels>,
    hooks: &mut dyn Hook,
) -> Result<TrainSummary> {
    let mut config = job.config(score_scale);
    // Labels are already a choice of positions.
    config.data.filter = Filter::default();
    config.data.positions_per_game = None;
    job.device.guard(|| {
        let mut state = job.open(&config)?;
        let Labels(by_game) = labels()?;
        let relabel = move |game: Record| {
            Record::Positions(by_game.get(&game.fingerprint()).cloned().unwrap_or_default())
        };
        let data = TrainData { dataset: job.dataset, relabel: Some(Arc::new(relabel)) };
        job.fit(&mut state, &config, &data, hooks)
    })
}
