//! A network in training, with its optimiser and its place in the run.

mod saving;
mod snapshot;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use burn::tensor::Gradients;
use saving::LastSave;
pub(super) use saving::WEIGHTS_FILE;
use serde::{Deserialize, Serialize};
pub(super) use snapshot::Snapshot;

use super::ValidationMetrics;
use super::run_dir::{RunDir, RunProgress};
use crate::eval::{self, Evaluator};
use crate::model::{Arrays, Base, Checkpoint, Output, quantize, rounding};
use crate::nn::{
    self, AnyNetwork, Device, FeatureBatch, InputSpec, Network, Optimizer, ParameterMap,
    StepSettings, TensorLayout, WeightLimits,
};
use crate::support::{Error, Result};

/// What a state file holds beside its arrays and the run's progress.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrainMeta {
    /// The steps taken in the whole run.
    step: u64,
    /// How many of them an earlier, smaller network took.
    #[serde(default)]
    inherited_steps: u64,
    pub score_scale: f32,
    limits: WeightLimits,
    /// Set while training rounds the weights: the `FV_SCALE` that it rounds them for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fv_scale: Option<i32>,
    /// That of the Boltzmann policy which is being trained, if one is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    temperature: Option<f32>,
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
    /// Set if the network is a residual.
    pub(crate) base: Option<Base>,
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
struct Learner {
    network: Box<dyn AnyNetwork>,
    optimizer: Optimizer,
    /// The earlier weights that the objective searches under. They are saved with the state, so that a
    /// resumed run searches as an unbroken one does.
    search_weights: Option<Arc<Arrays>>,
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
                inherited_steps: 0,
                score_scale,
                limits,
                fv_scale: None,
                temperature: None,
                settings: BTreeMap::new(),
            },
            progress: RunProgress::default(),
            output: Output::Win,
            recipe: String::new(),
            base: None,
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

    /// The steps that this network has taken, by which its optimiser counts.
    pub(super) fn own_steps(&self) -> u64 {
        self.meta.step - self.meta.inherited_steps
    }

    /// Goes on with `network` and a new optimiser, between two schedules.
    pub(crate) fn replace_network(&mut self, network: impl Network) -> Result<()> {
        let new = Self::new(network, self.score_scale(), &self.device)?;
        self.meta = TrainMeta { step: self.step(), inherited_steps: self.step(), ..new.meta };
        self.inputs = new.inputs;
        self.parameters = new.parameters;
        self.learner = new.learner;
        self.checkpoint.take();
        Ok(())
    }

    /// The factor that turns the network's log-odds into a score.
    pub fn score_scale(&self) -> f32 {
        self.meta.score_scale
    }

    pub(crate) fn temperature(&self) -> Option<f32> {
        self.meta.temperature
    }

    /// Sets the temperature that checkpoints give to a Boltzmann policy.
    pub(crate) fn set_temperature(&mut self, temperature: f32) {
        self.meta.temperature = Some(temperature);
        self.checkpoint.take();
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
    pub(super) fn is_nnue_or_sfnn(&self) -> bool {
        self.layout().is_some_and(|layout| layout.architecture.is_nnue_or_sfnn())
    }

    /// Begins or ends the rounding of weights, in training and in checkpoints.
    pub(super) fn set_rounding(&mut self, rounds: bool) -> Result<()> {
        if rounds == self.meta.fv_scale.is_some() {
            return Ok(());
        }
        let rounded = (rounds && self.is_nnue_or_sfnn()).then(|| self.checkpoint()).transpose()?;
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
            base: self.base.clone(),
            trees: Vec::new(),
            progress: layout.inputs.progress().cloned(),
            output: self.output,
            score_scale: self.score_scale(),
            fv_scale: None,
            temperature: self.meta.temperature,
            recipe: self.recipe.clone(),
        }
    }

    /// All that is trained, before any folding.
    pub(crate) fn weights(&self) -> Result<Arrays> {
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
        self.meta.step += 1;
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
