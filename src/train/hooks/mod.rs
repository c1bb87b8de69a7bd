//! What happens around the training steps: validation, logging, saving, and whatever a user adds.

mod logging;
mod saving;
mod validate;

use std::path::Path;

pub use logging::{MetricsLogger, ProgressLogger};
pub use saving::{Checkpointer, KeepBest, KeepLast, KeepSteps};
pub use validate::Validate;

use super::{FitPlan, GenerationMetrics, StepMetrics, TrainState, ValidationMetrics};
use crate::support::{Error, Result};

/// Follows training. Implement the methods that you need; the others do nothing.
///
/// An error ends training with that error. To stop early and keep the work, return
/// [`Error::Interrupted`]: the other hooks still hear of the event, and then training ends.
#[allow(unused_variables)]
pub trait Hook {
    /// The data has been split, and the first step is about to be taken.
    fn on_begin(&mut self, plan: &FitPlan, state: &mut TrainState) -> Result<()> {
        Ok(())
    }

    /// Some steps have been taken. It is called about five times between two validations, since each
    /// call waits for the device.
    fn on_steps(&mut self, metrics: &StepMetrics, state: &mut TrainState) -> Result<()> {
        Ok(())
    }

    /// The held-out positions have been measured.
    fn on_validation(&mut self, metrics: &ValidationMetrics, state: &mut TrainState) -> Result<()> {
        Ok(())
    }

    /// Training has finished, paused or been interrupted. It is not called after any other error.
    fn on_end(&mut self, state: &mut TrainState) -> Result<()> {
        Ok(())
    }

    /// A generation of self-play has been trained, tested and saved.
    fn on_generation(&mut self, metrics: &GenerationMetrics, state: &mut TrainState) -> Result<()> {
        Ok(())
    }

    /// The run folder has new metrics or a new model; `is_last` if no more will come. Learners that
    /// take no gradient steps call only this.
    fn on_folder_change(&mut self, folder: &Path, is_last: bool) -> Result<()> {
        Ok(())
    }

    /// Whether this calls a user's hook. That may read the weights or stop training at any time, so the
    /// steps wait for it. This is no part of the public interface.
    #[doc(hidden)]
    fn has_user_code(&self) -> bool {
        false
    }
}

/// Hooks that are called in order.
#[derive(Default)]
pub struct HookList<'a> {
    hooks: Vec<&'a mut dyn Hook>,
    is_users: bool,
}

impl<'a> HookList<'a> {
    pub fn of(hooks: impl IntoIterator<Item = &'a mut dyn Hook>) -> Self {
        Self { hooks: hooks.into_iter().collect(), is_users: false }
    }

    /// The hooks that a library's caller has passed in.
    pub fn of_user(hooks: impl IntoIterator<Item = &'a mut dyn Hook>) -> Self {
        Self { is_users: true, ..Self::of(hooks) }
    }

    /// Calls each hook. If one validates, all hear of that before the next is called, so that a state
    /// is never saved between a validation and its consequences.
    fn call(
        &mut self,
        state: &mut TrainState,
        event: &dyn Fn(&mut dyn Hook, &mut TrainState) -> Result<()>,
    ) -> Result<()> {
        let mut interruption = Interruption::default();
        for index in 0..self.hooks.len() {
            interruption.defer(event(self.hooks[index], state))?;
            if let Some(metrics) = state.new_validation.take() {
                interruption.defer(self.on_validation(&metrics, state))?;
                if let Some(folder) = state.folder() {
                    interruption.defer(self.on_folder_change(folder, false))?;
                }
            }
        }
        interruption.result()
    }
}

/// Holds back one hook's wish to stop, until the others have done their work.
#[derive(Default)]
struct Interruption(bool);

impl Interruption {
    /// Passes on any error but an interruption.
    fn defer(&mut self, outcome: Result<()>) -> Result<()> {
        if matches!(outcome, Err(Error::Interrupted)) {
            self.0 = true;
            return Ok(());
        }
        outcome
    }

    fn result(self) -> Result<()> {
        if self.0 { Err(Error::Interrupted) } else { Ok(()) }
    }
}

impl Hook for HookList<'_> {
    fn has_user_code(&self) -> bool {
        self.hooks.iter().any(|hook| self.is_users || hook.has_user_code())
    }

    fn on_begin(&mut self, plan: &FitPlan, state: &mut TrainState) -> Result<()> {
        self.call(state, &|hook, state| hook.on_begin(plan, state))
    }

    fn on_steps(&mut self, metrics: &StepMetrics, state: &mut TrainState) -> Result<()> {
        self.call(state, &|hook, state| hook.on_steps(metrics, state))
    }

    fn on_validation(&mut self, metrics: &ValidationMetrics, state: &mut TrainState) -> Result<()> {
        self.call(state, &|hook, state| hook.on_validation(metrics, state))
    }

    fn on_end(&mut self, state: &mut TrainState) -> Result<()> {
        self.call(state, &|hook, state| hook.on_end(state))
    }

    fn on_generation(&mut self, metrics: &GenerationMetrics, state: &mut TrainState) -> Result<()> {
        self.call(state, &|hook, state| hook.on_generation(metrics, state))
    }

    fn on_folder_change(&mut self, folder: &Path, is_last: bool) -> Result<()> {
        let mut interruption = Interruption::default();
        for hook in &mut self.hooks {
            interruption.defer(hook.on_folder_change(folder, is_last))?;
        }
        interruption.result()
    }
}
