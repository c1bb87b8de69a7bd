//! The hooks that write a run folder's state and model.

use super::Hook;
use crate::support::Result;
use crate::support::files::{create_folder, remove_unfinished};
use crate::train::run_dir::STEPS_FOLDER;
use crate::train::{FitPlan, Keep, StepMetrics, TrainConfig, TrainState, ValidationMetrics};

/// Saves the state as often as that is cheap, and at the end. It must be the last hook.
pub struct Checkpointer;

impl Hook for Checkpointer {
    fn on_steps(&mut self, _: &StepMetrics, state: &mut TrainState) -> Result<()> {
        if state.is_save_due() { state.save() } else { Ok(()) }
    }

    fn on_end(&mut self, state: &mut TrainState) -> Result<()> {
        if state.is_saved() { Ok(()) } else { state.save() }
    }
}

/// Makes validated weights the run's model, unless the rule is to keep better ones.
pub struct KeepBest<'a>(pub &'a TrainConfig);

impl Hook for KeepBest<'_> {
    fn on_validation(&mut self, metrics: &ValidationMetrics, state: &mut TrainState) -> Result<()> {
        // Weights from before the rounding began must not win by a precision that the engine lacks.
        let integer_loss = metrics.integer_loss.filter(|_| self.0.rounding_fraction > 0.0);
        let loss = integer_loss.or(metrics.validation_loss);
        let is_worse = loss.zip(state.progress.kept_loss).is_some_and(|(loss, kept)| loss > kept);
        if is_worse && self.0.keep == Keep::Best {
            return Ok(());
        }
        // The start does not compete: a net from `init` has often seen the held-out games.
        state.progress.kept_loss = loss.filter(|_| metrics.step > 0);
        state.progress.kept_step = state.progress.kept_loss.map(|_| state.progress.done);
        state.save_with_model()
    }
}

/// Makes the last weights the run's model, for a run without validation.
pub struct KeepLast;

impl Hook for KeepLast {
    fn on_end(&mut self, state: &mut TrainState) -> Result<()> {
        state.save_with_model()
    }
}

/// Keeps the weights of every `checkpoint_every` steps and of the last, each in a file of their own.
pub struct KeepSteps<'a> {
    config: &'a TrainConfig,
    total_steps: u64,
}

impl<'a> KeepSteps<'a> {
    pub fn new(config: &'a TrainConfig) -> Self {
        Self { config, total_steps: 0 }
    }
}

impl Hook for KeepSteps<'_> {
    fn on_begin(&mut self, plan: &FitPlan, _: &mut TrainState) -> Result<()> {
        self.total_steps = plan.total_steps;
        Ok(())
    }

    fn on_steps(&mut self, metrics: &StepMetrics, state: &mut TrainState) -> Result<()> {
        if !self.config.keeps_checkpoint_at(state.progress.done, self.total_steps) {
            return Ok(());
        }
        let folder = state.dir().path.join(STEPS_FOLDER);
        create_folder(&folder)?;
        remove_unfinished(&folder)?;
        state.save_weights(&folder.join(format!("step-{:08}.safetensors", metrics.step)))
    }
}
