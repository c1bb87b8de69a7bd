//! Writes a state to its run folder, and restores it from there.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;

use super::{Learner, TrainMeta, TrainState};
use crate::model::{Array, Arrays, MODEL_FILE, progress_to_arrays, take_progress};
use crate::nn::{self, Optimizer, download, upload};
use crate::support::Result;
use crate::train::run_dir::{RunDir, RunProgress, SavedState};

/// In a state file, the name of each array starts with one of these.
const WEIGHTS: &str = "weights/";
const FIRST_MOMENTS: &str = "first_moment/";
const SECOND_MOMENTS: &str = "second_moment/";
const SLOW_WEIGHTS: &str = "slow/";
const SEARCH_WEIGHTS: &str = "search/";
const PEAKS: &str = "gradient_peak/";

/// The model file of a network that is not built in; see [`nn::load_weights`].
pub const WEIGHTS_FILE: &str = "weights.safetensors";

#[derive(Clone, Copy)]
pub(super) struct LastSave {
    step: u64,
    /// Whether the file says that the model is still to be written.
    owes_model: bool,
    next_due: Instant,
}

impl TrainState {
    /// Makes `dir` this state's folder, and goes back to where its run was `saved`.
    pub(crate) fn attach(
        &mut self,
        dir: RunDir,
        progress: RunProgress,
        saved: Option<SavedState<TrainMeta>>,
    ) -> Result<()> {
        if let Some(saved) = saved {
            self.restore(saved).ok_or_else(|| dir.mismatch())?;
            self.last_save =
                Some(LastSave { step: self.step(), owes_model: false, next_due: Instant::now() });
        }
        self.dir = Some(dir);
        self.progress = progress;
        if std::mem::take(&mut self.progress.owes_model) {
            self.save_model()?;
            self.save()?;
        }
        Ok(())
    }

    /// Unlocks the folder.
    pub(in crate::train) fn detach(&mut self) {
        self.dir = None;
        self.last_save = None;
    }

    /// `None` if what was saved does not fit the network.
    fn restore(&mut self, SavedState { mut arrays, meta }: SavedState<TrainMeta>) -> Option<()> {
        if take_progress(&mut arrays).ok()?.as_ref() != self.inputs.progress() {
            return None;
        }
        let weights = self.parameters.take(&mut arrays, WEIGHTS)?;
        let first_moments = self.parameters.take(&mut arrays, FIRST_MOMENTS)?;
        let second_moments = self.parameters.take(&mut arrays, SECOND_MOMENTS)?;
        let has_slow_weights = arrays.keys().any(|name| name.starts_with(SLOW_WEIGHTS));
        let slow_weights = if has_slow_weights {
            Some(self.parameters.take(&mut arrays, SLOW_WEIGHTS)?)
        } else {
            None
        };
        if !meta.limits.keys().eq(self.meta.limits.keys()) {
            return None;
        }
        self.meta = meta;
        let peak_of = |index| arrays.remove(&format!("{PEAKS}{index}"));
        let peaks: Vec<_> = (0..self.network().parameters().len()).map(peak_of).collect();
        if peaks.iter().flatten().any(|peak| peak.shape != [1]) {
            return None;
        }
        let search_weights = match self.layout() {
            _ if arrays.is_empty() => None,
            Some(layout) => {
                let unprefixed = |(name, array): (String, _)| {
                    Some((name.strip_prefix(SEARCH_WEIGHTS)?.into(), array))
                };
                let checkpoint =
                    self.checkpoint_of(layout, arrays.into_iter().filter_map(unprefixed).collect());
                checkpoint.check().ok()?;
                Some(checkpoint.arrays)
            }
            None => Some(self.parameters.take(&mut arrays, SEARCH_WEIGHTS)?),
        };
        let device = &self.device.inner;
        self.checkpoint.take();
        let mut optimizer = Optimizer::new(
            self.parameters.matrices(&first_moments, device),
            self.parameters.matrices(&second_moments, device),
            self.parameters.layout(),
            &self.meta.limits,
        );
        if let Some(slow_weights) = slow_weights {
            optimizer.set_slow_weights(self.parameters.weight_matrices(&slow_weights, device));
        }
        optimizer.set_peaks(peaks.into_iter().map(|peak| Some(upload(peak?.values, [1], device))));
        let matrices = self.parameters.weight_matrices(&weights, device);
        let learner = self.learner_mut();
        learner.network.set_parameters(matrices);
        learner.optimizer = optimizer;
        learner.search_weights = search_weights.map(Arc::new);
        Some(())
    }

    /// The run folder, for the hooks and pipelines that exist only with one.
    pub(crate) fn dir(&self) -> &RunDir {
        self.dir.as_ref().expect("the state is attached to a folder")
    }

    /// Where [`save_model`](Self::save_model) writes.
    pub(crate) fn model_path(&self) -> PathBuf {
        self.dir().path.join(if self.layout().is_some() { MODEL_FILE } else { WEIGHTS_FILE })
    }

    /// Makes the current weights the folder's model.
    pub(crate) fn save_model(&self) -> Result<()> {
        self.save_weights(&self.model_path())
    }

    /// Writes the current weights to `path`, in the form of the folder's model.
    pub(in crate::train) fn save_weights(&self, path: &Path) -> Result<()> {
        match self.layout() {
            Some(_) => self.checkpoint()?.save(path),
            None => nn::write_weights(&self.weights()?, path),
        }
    }

    /// Writes the state and then the model. Were the state older than the model, a resumed run would
    /// write earlier models again.
    pub(in crate::train) fn save_with_model(&mut self) -> Result<()> {
        self.progress.owes_model = true;
        self.save()?;
        self.save_model()?;
        self.progress.owes_model = false;
        Ok(())
    }

    /// Writes the state file, from which the run goes on exactly as it would have.
    pub(crate) fn save(&mut self) -> Result<()> {
        /// Saving may take one part in this many of the time.
        const TIME_RATIO: u32 = 20;
        const MAX_INTERVAL: Duration = Duration::from_secs(600);
        let start = Instant::now();
        let Learner { optimizer, search_weights, .. } = self.learner();
        let (first_moments, second_moments) = optimizer.moments();
        let slow_weights = optimizer.slow_weights().map(|slow| self.parameters.to_arrays(slow));
        let groups = [
            (WEIGHTS, self.parameters.to_arrays(self.network().parameters())?),
            (FIRST_MOMENTS, self.parameters.to_arrays(first_moments)?),
            (SECOND_MOMENTS, self.parameters.to_arrays(second_moments)?),
            (SLOW_WEIGHTS, slow_weights.transpose()?.unwrap_or_default()),
            (SEARCH_WEIGHTS, search_weights.as_deref().cloned().unwrap_or_default()),
            (PEAKS, peak_arrays(optimizer)?),
        ];
        let mut arrays = progress_to_arrays(self.inputs.progress());
        for (prefix, group) in groups {
            arrays
                .extend(group.into_iter().map(|(name, array)| (format!("{prefix}{name}"), array)));
        }
        self.require_finite(&arrays)?;
        self.dir().save(&arrays, &self.meta, &self.progress)?;
        debug!("saved the state at step {} in {:.2?}", self.step(), start.elapsed());
        self.last_save = Some(LastSave {
            step: self.step(),
            owes_model: self.progress.owes_model,
            next_due: Instant::now() + (TIME_RATIO * start.elapsed()).min(MAX_INTERVAL),
        });
        Ok(())
    }

    /// When another save would still leave nearly all of the time to training.
    pub(in crate::train) fn next_save(&self) -> Instant {
        self.last_save.map_or_else(Instant::now, |last| last.next_due)
    }

    /// Whether enough time has passed since the last save, and the weights are at hand.
    pub(in crate::train) fn is_save_due(&self) -> bool {
        self.learner.is_some() && self.next_save() <= Instant::now()
    }

    /// Whether the state file is up to date.
    pub(in crate::train) fn is_saved(&self) -> bool {
        self.last_save.is_some_and(|last| last.step == self.step() && !last.owes_model)
    }
}

/// The peaks of half precision, each named by the number of its parameter.
fn peak_arrays(optimizer: &Optimizer) -> Result<Arrays> {
    let peaks = optimizer.peaks().enumerate().filter_map(|(index, peak)| Some((index, peak?)));
    let array = |(index, peak): (usize, _)| {
        Ok((index.to_string(), Array { shape: vec![1], values: download(peak)? }))
    };
    peaks.map(array).collect()
}
