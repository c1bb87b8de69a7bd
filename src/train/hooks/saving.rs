//! The hooks that write a run folder's state and model.

use super::Hook;
use crate::support::Result;
use crate::train::{Keep, StepMetrics, TrainState, ValidationMetrics};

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
pub struct KeepBest(pub Keep);

impl Hook for KeepBest {
    fn on_validation(&mut self, metrics: &ValidationMetrics, state: &mut TrainState) -> Result<()> {
        let loss = metrics.validation_loss;
        let is_worse = loss.zip(state.progress.kept_loss).is_some_and(|(loss, kept)| loss > kept);
        if is_worse && self.0 == Keep::Best {
            return Ok(());
        }
        // The start does not compete: a net from `init` has often seen the held-out games.
        state.progress.kept_loss = loss.filter(|_| metrics.step > 0);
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
