//! The run folder of a learner that works in rounds on the CPU. Each round is logged as one step,
//! and saved.

use std::path::Path;
use std::time::Instant;

use serde_json::{Value, json};

use super::folder::{Folder, Progress};
use super::train::Trained;
use super::validation::Assessment;
use crate::data::{DataIdentity, Dataset};
use crate::model::{Arrays, Checkpoint};
use crate::recipe::Recipe;
use crate::support::{Error, Monitor, Result};

pub struct Rounds<'a> {
    pub recipe: &'a Recipe,
    pub dataset: &'a Dataset,
    pub monitor: &'a dyn Monitor,
    pub folder: Folder,
    pub progress: Progress,
    /// What the last round left.
    pub arrays: Arrays,

    stop_after: u64,
    start: Instant,
}

impl<'a> Rounds<'a> {
    pub fn open(
        recipe: &'a Recipe,
        dataset: &'a Dataset,
        out: &Path,
        stop_after: Option<u64>,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        let (folder, progress, saved) =
            Folder::open::<()>(out, recipe, &DataIdentity::of(dataset)?, monitor)?;
        if progress.done > 0 {
            monitor.note(&format!("continuing {} from step {}", out.display(), progress.done));
        }

        Ok(Self {
            recipe,
            dataset,
            monitor,
            folder,
            progress,
            arrays: saved.map(|saved| saved.arrays).unwrap_or_default(),
            stop_after: stop_after.unwrap_or(u64::MAX),
            start: Instant::now(),
        })
    }

    /// Starts another round, if fewer than `most` are done.
    pub fn begin(&mut self, most: u64) -> Result<bool> {
        self.monitor.check_interrupt()?;
        self.start = Instant::now();
        Ok(self.progress.done < most.min(self.stop_after))
    }

    /// Counts a round over `positions`, and logs the learner's own `fields` about it.
    pub fn end(&mut self, positions: u64, mut fields: Value) -> Result<()> {
        let (progress, seconds) = (&mut self.progress, self.start.elapsed().as_secs_f64());
        progress.done += 1;
        progress.trained_positions += positions;
        progress.training_seconds += seconds;
        (fields["step"], fields["positions"]) =
            (json!(progress.done), json!(progress.trained_positions));
        fields["positions_per_second"] = json!((positions as f64 / seconds).round());
        self.folder.log("train", fields)
    }

    /// Saves `arrays`, and makes `model` the run's model if it `is_kept`.
    pub fn commit(
        &mut self,
        model: &Checkpoint,
        assessment: &Assessment,
        is_kept: bool,
    ) -> Result<()> {
        if !self.folder.state().exists() {
            // A model never lies in a folder without a state.
            self.folder.save(&Arrays::new(), &(), &self.progress)?;
        }
        let progress = &mut self.progress;
        self.folder.log(
            "validation",
            assessment.fields(model, progress.done, progress.trained_positions),
        )?;
        progress.validation_loss = assessment.validation_loss;
        if is_kept {
            progress.kept_loss = assessment.validation_loss;
            model.save(&self.folder.model())?;
        }
        self.folder.save(&self.arrays, &(), progress)?;
        self.monitor.folder_changed(&self.folder.path, false);
        Ok(())
    }

    pub fn damaged_state(&self) -> Error {
        Error::file(&self.folder.state(), "does not fit the recipe beside it; choose another --out")
    }

    pub fn finish(self) -> Trained {
        self.monitor.folder_changed(&self.folder.path, true);
        Trained::of(&self.folder, &self.progress, "cpu")
    }
}
