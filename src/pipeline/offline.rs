//! Training on data that exists already.

use std::path::Path;

use indicatif::HumanCount;
use tracing::{info, warn};

use super::advice::Advisor;
use super::folder;
use super::start::Start;
use crate::data::{DataIdentity, Dataset};
use crate::nn::Device;
use crate::recipe::{Recipe, ScoreScale};
use crate::support::{Error, ProgressMonitor, Result};
use crate::train::data::TrainData;
use crate::train::hooks::HookList;
use crate::train::{FitPlan, Hook, TrainConfig, TrainState, TrainSummary, fit_offline};

/// One call to train a recipe on a dataset.
#[derive(Clone, Copy)]
pub struct OfflineJob<'a> {
    pub recipe: &'a Recipe,
    pub dataset: &'a Dataset,
    /// The run folder.
    pub out: &'a Path,
    /// Pauses after this step, and leaves the schedule as it is.
    pub stop_after: Option<u64>,
    pub device: &'a Device,
    pub monitor: &'a dyn ProgressMonitor,
}

impl OfflineJob<'_> {
    /// Trains the recipe's network by gradient steps.
    pub fn train(&self, hooks: &mut dyn Hook) -> Result<TrainSummary> {
        let config = self.config(self.score_scale()?);
        self.device.guard(|| {
            let mut state = self.open(&config)?;
            self.fit(&mut state, &config, &TrainData::of(self.dataset), hooks)
        })
    }

    /// The recipe's score scale. It also warns about the data's scores if need be.
    pub fn score_scale(&self) -> Result<f32> {
        let calibration = self.dataset.calibration()?;
        if let Some(warning) = calibration.warning() {
            warn!("{warning}");
        }
        if let ScoreScale::Fixed(scale) = self.recipe.objective.score_scale {
            return Ok(scale);
        }
        let problem = "its scores do not predict its results, so no scale fits; set objective.score_scale to a number";
        let scale = calibration
            .fitted_scale()
            .ok_or_else(|| Error::file(&self.dataset.sources[0].path, problem))?;
        info!("fitted score scale: {scale}");
        Ok(scale)
    }

    pub fn config(&self, score_scale: f32) -> TrainConfig {
        TrainConfig { stop_after: self.stop_after, ..self.recipe.train_config(score_scale) }
    }

    /// Opens the run folder, and continues or begins its run.
    pub fn open(&self, config: &TrainConfig) -> Result<TrainState> {
        let start = Start {
            model: self.recipe.training.init.as_deref(),
            score_scale: config.score_scale,
            dataset: Some(self.dataset),
            monitor: self.monitor,
        };
        let source = DataIdentity::of(self.dataset)?;
        let state =
            folder::open_state(self.out, self.recipe, self.recipe, &source, start, self.device)?;
        if state.progress.done > 0 {
            info!(
                "continuing {} from step {}",
                self.out.display(),
                HumanCount(state.progress.done)
            );
        }
        Ok(state)
    }

    /// Trains `state` toward the recipe's objective.
    pub fn fit(
        &self,
        state: &mut TrainState,
        config: &TrainConfig,
        data: &TrainData,
        hooks: &mut dyn Hook,
    ) -> Result<TrainSummary> {
        let objective = self.recipe.objective.objective().expect("the method takes gradient steps");
        let mut announcer = Announcer(self.recipe);
        let mut advisor = Advisor::new(self.recipe);
        let mut hooks = HookList::of([&mut announcer as &mut dyn Hook, &mut advisor, hooks]);
        fit_offline(state, config, objective, data, &mut hooks, self.monitor)
    }
}

/// Says what will be trained, and what the data lacks for that.
struct Announcer<'a>(&'a Recipe);

impl Hook for Announcer<'_> {
    fn on_begin(&mut self, plan: &FitPlan, _: &mut TrainState) -> Result<()> {
        let recipe = self.0;
        info!(
            "{}: {} steps of {}, {:.1} passes over the data",
            recipe.model,
            HumanCount(plan.total_steps),
            HumanCount(recipe.optimizer.batch as u64),
            plan.epochs
        );
        recipe.warn_about_data(&plan.split.contents);
        Ok(())
    }
}
