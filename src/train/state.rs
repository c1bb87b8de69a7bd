//! A network in training, with its optimiser and its place in the run.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use burn::tensor::Gradients;
use serde::{Deserialize, Serialize};
use tracing::debug;

use super::ValidationMetrics;
use super::run_dir::{RunDir, RunProgress, SavedState};
use crate::eval::{self, Evaluator};
use crate::model::{
    Array, Arrays, Checkpoint, MODEL_FILE, Output, progress_to_arrays, quantize, rounding,
    take_progress,
};
use crate::nn::{
    self, AnyNetwork, Device, FeatureBatch, InputSpec, Network, Optimizer, ParameterMap,
    StepSettings, TensorLayout, WeightLimits, download, upload,
};
use crate::support::{Error, Result};

/// In a state file, the name of each array starts with one of these.
const WEIGHTS: &str = "weights/";
const FIRST_MOMENTS: &str = "first_moment/";
const SECOND_MOMENTS: &str = "second_moment/";
const SLOW_WEIGHTS: &str = "slow/";
const SEARCH_WEIGHTS: &str = "search/";
const PEAKS: &str = "gradient_peak/";

/// The model file of a network that is not built in; see [`nn::load_weights`].
pub const WEIGHTS_FILE: &str = "weights.safetensors";

/// What a state file holds beside its arrays and the run's progress.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrainMeta {
    /// The steps taken in the whole run.
    step: u64,
    pub score_scale: f32,
    limits: WeightLimits,
    /// Set while training rounds the weights: the `FV_SCALE` that it rounds them for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fv_scale: Option<i32>,
    /// What a run without a recipe must be continued with, by key.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, String>,
}

/// All that training has reached: the weights, the optimiser's moments and the place in the data.
/// Hooks get it, and [`Trainer::state`](super::Trainer::state) gives it afterwards.
pub struct TrainState {
    pub(crate) inputs: InputSpec,
    pub(crate) device: Device,
    pub(crate) meta: TrainMeta,
    pub(crate) progress: RunProgress,
    /// What checkpoints say of themselves: the meaning of the output, and the recipe as TOML.
    pub(crate) output: Output,
    pub(crate) recipe: String,
    /// A hook leaves new figures here, and all hooks are then told of them.
    pub(super) new_validation: Option<ValidationMetrics>,
    /// Whether the last call of `fit` was to stop before the end of its schedule.
    pub(super) is_paused: bool,
    parameters: ParameterMap,
    /// While the steps [run ahead](super::overlap) of the hooks, it is here only when the hooks need it.
    learner: Option<Learner>,
    /// Made at most once for each step, since several hooks ask for it.
    checkpoint: OnceCell<Checkpoint>,
    dir: Option<RunDir>,
    last_save: Option<LastSave>,
}

/// The part of a state that is large.
pub(super) struct Learner {
    network: Box<dyn AnyNetwork>,
    optimizer: Optimizer,
    /// The earlier weights that the objective searches under. They are saved with the state, so that a
    /// resumed run searches as an unbroken one does.
    search_weights: Option<Arc<Arrays>>,
}

/// Where some steps have brought a state.
pub(super) struct Snapshot {
    meta: TrainMeta,
    progress: RunProgress,
    learner: Option<Learner>,
}

#[derive(Clone, Copy)]
struct LastSave {
    step: u64,
    /// Whether the file says that the model is still to be written.
    owes_model: bool,
    next_due: Instant,
}

impl TrainState {
    /// A state at step 0, in no folder.
    pub(crate) fn new(network: impl Network, score_scale: f32, device: &Device) -> Result<Self> {
        let inputs = network.inputs();
        let parameters = ParameterMap::of(&network);
        let network = <dyn AnyNetwork>::boxed(network);
        let limits = match parameters.layout() {
            Some(layout) => {
                nn::weight_limits(layout, &parameters.to_arrays(network.parameters())?, score_scale)
            }
            None => WeightLimits::new(),
        };
        let zeros = || network.parameters().iter().map(|matrix| matrix.zeros_like()).collect();
        let optimizer = Optimizer::new(zeros(), zeros(), parameters.layout(), &limits);
        Ok(Self {
            learner: Some(Learner { network, optimizer, search_weights: None }),
            inputs,
            device: device.clone(),
            meta: TrainMeta {
                step: 0,
                score_scale,
                limits,
                fv_scale: None,
                settings: BTreeMap::new(),
            },
            progress: RunProgress::default(),
            output: Output::Win,
            recipe: String::new(),
            new_validation: None,
            is_paused: false,
            parameters,
            checkpoint: OnceCell::new(),
            dir: None,
            last_save: None,
        })
    }

    /// The steps taken in the whole run.
    pub fn step(&self) -> u64 {
        self.meta.step
    }

    /// The factor that turns the network's log-odds into a score.
    pub fn score_scale(&self) -> f32 {
        self.meta.score_scale
    }

    /// The run folder, if training has one.
    pub fn folder(&self) -> Option<&Path> {
        self.dir.as_ref().map(|dir| dir.path.as_path())
    }

    /// The current weights as a checkpoint. Only a [`BuiltinNetwork`](nn::BuiltinNetwork) has one.
    pub fn checkpoint(&self) -> Result<&Checkpoint> {
        if let Some(checkpoint) = self.checkpoint.get() {
            return Ok(checkpoint);
        }
        let layout = self.layout().ok_or_else(|| {
            Error::invalid(
                "only a built-in network makes a checkpoint; use `save_weights` for this one",
            )
        })?;
        let mut checkpoint = self.checkpoint_of(layout, nn::fold(layout, self.weights()?));
        if let Some(fv_scale) = self.meta.fv_scale {
            rounding::round_weights(&mut checkpoint, fv_scale);
        }
        Ok(self.checkpoint.get_or_init(|| checkpoint))
    }

    /// An evaluator with the current weights: in integers for a built-in NNUE, and otherwise in floats.
    pub fn evaluator(&self) -> Result<Box<dyn Evaluator>> {
        match self.layout() {
            Some(_) => eval::from_checkpoint(self.checkpoint()?),
            None => self.evaluator_of(self.weights()?),
        }
    }

    fn learner(&self) -> &Learner {
        self.learner.as_ref().expect("hooks get the weights at every step at which they read them")
    }

    fn learner_mut(&mut self) -> &mut Learner {
        self.learner.as_mut().expect("the state that takes the steps has the weights")
    }

    pub(crate) fn network(&self) -> &dyn AnyNetwork {
        &*self.learner().network
    }

    pub(crate) fn layout(&self) -> Option<&TensorLayout> {
        self.parameters.layout()
    }

    /// Whether the network is a built-in NNUE. Only those have an integer form.
    pub(super) fn plays_in_integers(&self) -> bool {
        self.layout().is_some_and(|layout| layout.architecture.plays_in_integers())
    }

    /// Begins or ends the rounding of weights, in training and in checkpoints.
    pub(super) fn set_rounding(&mut self, rounds: bool) -> Result<()> {
        if rounds == self.meta.fv_scale.is_some() {
            return Ok(());
        }
        let rounded =
            (rounds && self.plays_in_integers()).then(|| self.checkpoint()).transpose()?;
        self.meta.fv_scale = rounded.map(quantize::choose_fv_scale);
        self.checkpoint.take();
        Ok(())
    }

    /// While rounding is on, makes the network score `batch` with the weights of its checkpoint.
    pub(super) fn round_weights_for(&self, batch: &mut FeatureBatch) {
        if let Some(fv_scale) = self.meta.fv_scale {
            batch.round_weights(fv_scale);
        }
    }

    fn checkpoint_of(&self, layout: &TensorLayout, arrays: Arrays) -> Checkpoint {
        Checkpoint {
            architecture: layout.architecture.clone(),
            arrays,
            trees: Vec::new(),
            progress: layout.inputs.progress().cloned(),
            output: self.output,
            score_scale: self.score_scale(),
            fv_scale: None,
            recipe: self.recipe.clone(),
        }
    }

    fn weights(&self) -> Result<Arrays> {
        let weights = self.parameters.to_arrays(self.network().parameters())?;
        self.require_finite(&weights)?;
        Ok(weights)
    }

    /// The weights that an evaluator is made from: a checkpoint's, if the network has one.
    fn playing_weights(&self) -> Result<Arrays> {
        match self.layout() {
            Some(_) => Ok(self.checkpoint()?.arrays.clone()),
            None => self.weights(),
        }
    }

    fn evaluator_of(&self, weights: Arrays) -> Result<Box<dyn Evaluator>> {
        if let Some(layout) = self.layout() {
            return eval::from_checkpoint(&self.checkpoint_of(layout, weights));
        }
        let matrices = self.parameters.weight_matrices(&weights, &self.device.inner);
        Ok(self.network().evaluator(matrices, self.score_scale()))
    }

    /// The evaluator that the objective searches with. Its weights are those of the first call since
    /// [`forget_search_weights`](Self::forget_search_weights).
    pub(crate) fn search_evaluator(&mut self) -> Result<Box<dyn Evaluator>> {
        let weights = match &self.learner().search_weights {
            Some(weights) => Arc::clone(weights),
            None => Arc::new(self.playing_weights()?),
        };
        self.learner_mut().search_weights = Some(Arc::clone(&weights));
        self.evaluator_of(Arrays::clone(&weights))
    }

    pub(super) fn forget_search_weights(&mut self) {
        self.learner_mut().search_weights = None;
    }

    /// Takes the optimiser's step.
    pub(super) fn apply(
        &mut self,
        gradients: Gradients,
        batch: &FeatureBatch,
        settings: StepSettings,
    ) {
        self.checkpoint.take();
        let Learner { network, optimizer, .. } = self.learner_mut();
        network.step(optimizer, gradients, batch, settings);
        self.meta.step = settings.step;
    }

    /// Ends the current schedule, so that the next call of `fit` begins a new one.
    pub(crate) fn finish_generation(&mut self) {
        self.forget_search_weights();
        self.progress.generations += 1;
        self.progress.done = 0;
        self.progress.cursor = Default::default();
    }

    fn require_finite(&self, arrays: &Arrays) -> Result<()> {
        match arrays.iter().find(|(_, array)| !array.values.iter().all(|value| value.is_finite())) {
            Some((name, _)) => Err(self.diverged(name)),
            None => Ok(()),
        }
    }

    /// The error for `what` having become infinite or NaN.
    pub(super) fn diverged(&self, what: &str) -> Error {
        Error::Failed(format!(
            "{what} is not finite at step {}; the last good checkpoint is kept. Start anew with a lower optimizer.learning_rate",
            self.step()
        ))
    }
}

/// The state in its run folder.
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
    pub(super) fn detach(&mut self) {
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
    pub(crate) fn model_path(&self) -> std::path::PathBuf {
        self.dir().path.join(if self.layout().is_some() { MODEL_FILE } else { WEIGHTS_FILE })
    }

    /// Makes the current weights the folder's model.
    pub(crate) fn save_model(&self) -> Result<()> {
        self.save_weights(&self.model_path())
    }

    /// Writes the current weights to `path`, in the form of the folder's model.
    pub(super) fn save_weights(&self, path: &Path) -> Result<()> {
        match self.layout() {
            Some(_) => self.checkpoint()?.save(path),
            None => nn::write_weights(&self.weights()?, path),
        }
    }

    /// Writes the state and then the model. Were the state older than the model, a resumed run would
    /// write earlier models again.
    pub(super) fn save_with_model(&mut self) -> Result<()> {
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
    pub(super) fn next_save(&self) -> Instant {
        self.last_save.map_or_else(Instant::now, |last| last.next_due)
    }

    /// Whether enough time has passed since the last save, and the weights are at hand.
    pub(super) fn is_save_due(&self) -> bool {
        self.learner.is_some() && self.next_save() <= Instant::now()
    }

    /// Whether the state file is up to date.
    pub(super) fn is_saved(&self) -> bool {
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

/// Two states of one run, of which one takes the steps and the other follows for the hooks.
impl TrainState {
    /// A state in no folder, which takes this one's weights away to train them.
    pub(super) fn lend(&mut self) -> Self {
        Self {
            inputs: self.inputs,
            device: self.device.clone(),
            meta: self.meta.clone(),
            progress: self.progress.clone(),
            output: self.output,
            recipe: self.recipe.clone(),
            new_validation: None,
            is_paused: self.is_paused,
            parameters: self.parameters.clone(),
            learner: self.learner.take(),
            checkpoint: std::mem::take(&mut self.checkpoint),
            dir: None,
            last_save: None,
        }
    }

    /// Where this state stands, with a copy of its weights and its optimiser if `has_weights`.
    pub(super) fn snapshot(&self, has_weights: bool) -> Snapshot {
        let Learner { network, optimizer, search_weights } = self.learner();
        let learner = has_weights.then(|| Learner {
            network: network.copy(),
            optimizer: optimizer.copy(),
            search_weights: search_weights.clone(),
        });
        Snapshot { meta: self.meta.clone(), progress: self.progress.clone(), learner }
    }

    pub(super) fn into_snapshot(self) -> Snapshot {
        Snapshot { meta: self.meta, progress: self.progress, learner: self.learner }
    }

    /// Moves on to the step of `snapshot`. What hooks have recorded stays.
    pub(super) fn follow(&mut self, snapshot: Snapshot) {
        if snapshot.meta.step != self.meta.step {
            self.checkpoint.take();
        }
        self.meta = snapshot.meta;
        self.progress.follow(snapshot.progress);
        self.learner = snapshot.learner;
    }

    /// Frees the copy of the weights that a snapshot has brought. Returns whether there was one.
    pub(super) fn drop_weights(&mut self) -> bool {
        self.learner.take().is_some()
    }
}
