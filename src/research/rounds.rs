//! The run folder of a learner that works in rounds on the CPU. Each round is logged as one step,
//! and saved.

use std::time::Instant;

use tracing::info;

use crate::data::loader::ValidationSplit;
use crate::data::{DataIdentity, Filter};
use crate::model::{Arrays, Checkpoint};
use crate::objective::{ObjectiveContext, Value};
use crate::pipeline::folder;
use crate::pipeline::offline::OfflineJob;
use crate::support::Result;
use crate::train::data::{SplitData, TrainData, count_items};
use crate::train::metrics::{Metric, RoundMetrics, TrainMetrics};
use crate::train::run_dir::{RunDir, RunProgress};
use crate::train::validation::ValidationSet;
use crate::train::{Hook, TrainSummary, ValidationMetrics};

/// The open run of a learner that works in rounds. A round is `begin`, `end`, then `commit`.
pub struct Rounds<'a> {
    pub dir: RunDir,
    pub progress: RunProgress,
    /// The learner's state after the last round.
    pub arrays: Arrays,
    pub hooks: &'a mut dyn Hook,
    job: OfflineJob<'a>,
    done_before: u64,
    round_start: Instant,
}

impl<'a> Rounds<'a> {
    /// Opens the job's run folder, and resumes the run in it if there is one.
    pub fn open(job: &OfflineJob<'a>, hooks: &'a mut dyn Hook) -> Result<Self> {
        let data = DataIdentity::of(job.dataset)?;
        let (dir, progress, saved) = folder::open::<()>(job.out, job.recipe, &data)?;
        if progress.done > 0 {
            info!("continuing {} from step {}", job.out.display(), progress.done);
        }
        Ok(Self {
            dir,
            done_before: progress.done,
            progress,
            arrays: saved.map(|saved| saved.arrays).unwrap_or_default(),
            hooks,
            job: *job,
            round_start: Instant::now(),
        })
    }

    /// Holds out games of the job's data, as training toward `value` would.
    pub fn split(&self, value: &Value, context: &ObjectiveContext) -> Result<SplitData> {
        let OfflineJob { recipe, dataset, monitor, .. } = self.job;
        TrainData::of(dataset).split(
            &recipe.data,
            &|record| count_items(value, context, record),
            monitor,
        )
    }

    /// The rule that holds out games, and their positions, for a learner that reads whole games itself.
    pub fn hold_out(&self, score_scale: f32) -> Result<(ValidationSplit, ValidationSet)> {
        let recipe = self.job.recipe;
        let value = recipe.objective.value_targets();
        let context = self.job.config(score_scale).objective_context(score_scale);
        // The filter is for validation alone, and must not make the data look empty.
        let split =
            self.split(&value, &ObjectiveContext { filter: Filter::default(), ..context.clone() })?;
        recipe.warn_about_data(&split.found.contents);
        let validation =
            ValidationSet::new(&value, &split.validation_context(&context), &split.found.held_out);
        Ok((split.rule, validation))
    }

    /// Starts another round and returns true, if fewer than `max_rounds` are done.
    pub fn begin(&mut self, max_rounds: u64) -> Result<bool> {
        self.job.monitor.check_interrupt()?;
        self.round_start = Instant::now();
        Ok(self.progress.done < max_rounds.min(self.job.stop_after.unwrap_or(u64::MAX)))
    }

    /// Counts a round over `positions`, and logs it with the learner's own `figures`.
    pub fn end(&mut self, positions: u64, figures: RoundMetrics) -> Result<()> {
        self.progress.done += 1;
        let positions_per_second =
            self.progress.add_training(positions, self.round_start.elapsed());
        let metrics = RoundMetrics {
            step: self.progress.done,
            positions: self.progress.trained_positions,
            positions_per_second,
            ..figures
        };
        self.dir.log(Metric::Train(TrainMetrics::Round(metrics)))
    }

    /// Saves the learner's state, and makes `model` the run's model if it `is_kept`.
    pub fn commit(
        &mut self,
        model: &Checkpoint,
        metrics: ValidationMetrics,
        is_kept: bool,
    ) -> Result<()> {
        if !self.dir.has_state() {
            // A model never lies in a folder without a state.
            self.dir.save(&Arrays::new(), &(), &self.progress)?;
        }
        self.progress.validation_loss = metrics.validation_loss;
        self.dir.log(Metric::Validation(metrics))?;
        if is_kept {
            self.progress.kept_loss = self.progress.validation_loss;
            model.save(self.dir.model_path())?;
        }
        self.dir.save(&self.arrays, &(), &self.progress)?;
        self.hooks.on_folder_change(&self.dir.path, false)
    }

    pub fn finish(self) -> Result<TrainSummary> {
        self.hooks.on_folder_change(&self.dir.path, true)?;
        Ok(TrainSummary::of(&self.progress, self.done_before, "cpu", self.dir.model_path()))
    }
}
