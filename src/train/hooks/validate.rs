//! The hook that measures the held-out positions.

use super::Hook;
use crate::objective::Value;
use crate::support::Result;
use crate::train::validation::ValidationSet;
use crate::train::{FitPlan, StepMetrics, TrainState};

/// Validates before the first step of a schedule, after its last, and perhaps in between.
pub struct Validate {
    targets: Value,
    is_periodic: bool,
    skips_start: bool,
    set: ValidationSet,
    total_steps: u64,
    interval: u64,
    batch: usize,
}

impl Validate {
    /// Validates at both ends of the schedule, against `targets`.
    pub fn at_ends(targets: Value) -> Self {
        Self {
            targets,
            is_periodic: false,
            skips_start: false,
            set: ValidationSet::default(),
            total_steps: 0,
            interval: 0,
            batch: 0,
        }
    }

    /// Also validates every `validate_every` steps. With `skips_start` it does not before the first.
    pub fn periodically(targets: Value, skips_start: bool) -> Self {
        Self { is_periodic: true, skips_start, ..Self::at_ends(targets) }
    }

    fn validate(&self, state: &mut TrainState) -> Result<()> {
        let metrics = self.set.measure_network(state, self.batch)?;
        if metrics.validation_loss.is_some_and(|loss| !loss.is_finite()) {
            return Err(state.diverged("the validation loss"));
        }
        state.progress.validation_loss = metrics.validation_loss;
        state.new_validation = Some(metrics);
        Ok(())
    }
}

impl Hook for Validate {
    fn on_begin(&mut self, plan: &FitPlan, state: &mut TrainState) -> Result<()> {
        self.set = ValidationSet::new(&self.targets, plan.validation_context, plan.held_out);
        self.total_steps = plan.total_steps;
        self.interval = plan.validate_every;
        self.batch = plan.positions_per_step;
        if plan.done_steps == 0 && !self.skips_start {
            self.validate(state)?;
            state.progress.starting_loss = state.progress.validation_loss;
        }
        Ok(())
    }

    fn on_steps(&mut self, _: &StepMetrics, state: &mut TrainState) -> Result<()> {
        let done = state.progress.done;
        if done == self.total_steps || (self.is_periodic && done.is_multiple_of(self.interval)) {
            self.validate(state)?;
        }
        Ok(())
    }
}
