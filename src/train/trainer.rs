//! The training loop as a library's caller sees it.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;

use super::data::TrainData;
use super::hooks::{
    Checkpointer, HookList, KeepBest, KeepLast, KeepSteps, MetricsLogger, ProgressLogger, Validate,
};
use super::run_dir::{LockedDir, METRICS_FILE, REPORT_FILE, RunProgress, STEPS_FOLDER};
use super::state::{TrainMeta, WEIGHTS_FILE};
use super::{AnyObjective, Hook, TrainConfig, TrainState, fit};
use crate::data::{DataIdentity, Dataset};
use crate::model::MODEL_FILE;
use crate::nn::{Device, Network};
use crate::objective::Objective;
use crate::support::files::require_unused;
use crate::support::{Error, Hint, ProgressMonitor, Result, ranges};

/// Trains one network. The same network, settings and data always give the same weights
/// on the same device, whatever the number of threads.
pub struct Trainer<N> {
    state: TrainState,
    config: TrainConfig,
    network: PhantomData<N>,
}

/// Where training in a run folder has come.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrainSummary {
    /// The device, as a [`DeviceChoice`](crate::nn::DeviceChoice) names it.
    pub device: String,
    /// The finished steps of the schedule.
    pub steps: u64,
    /// How many of them this call took.
    #[serde(skip)]
    pub new_steps: u64,
    /// The speed over all steps of the run, with the validations and saves between them.
    pub positions_per_second: f64,
    /// The validation loss of the model file. `None` if nothing was held out.
    pub validation_loss: Option<f64>,
    /// The step of the schedule that the model file is from, if validation chose it.
    pub model_step: Option<u64>,
    /// The model file.
    pub model: PathBuf,
}

impl TrainSummary {
    /// `done_before` is the number of steps that were finished when the call began.
    pub(crate) fn of(
        progress: &RunProgress,
        done_before: u64,
        device: &str,
        model: PathBuf,
    ) -> Self {
        Self {
            device: device.into(),
            steps: progress.done,
            new_steps: progress.done - done_before,
            positions_per_second: progress.positions_per_second(),
            validation_loss: progress.kept_loss.or(progress.validation_loss),
            model_step: progress.kept_step,
            model,
        }
    }
}

impl<N: Network> Trainer<N> {
    /// Takes a `network` that was made on `device`. It fails if a setting is out of range.
    pub fn new(network: N, config: TrainConfig, device: &Device) -> Result<Self> {
        ranges::check(&config).map_err(Error::Invalid)?;
        let state =
            device.guard(|| TrainState::new(network.train(), config.score_scale, device))?;
        Ok(Self { state, config, network: PhantomData })
    }

    /// Trains toward `objective` on `dataset`, in memory, and validates as the settings say.
    ///
    /// After an interruption or a pause, another call with the same data goes on with the schedule.
    /// After a finished schedule, it begins a new one from the weights that were reached.
    pub fn fit(
        &mut self,
        objective: impl Objective,
        dataset: &Dataset,
        hooks: &mut [&mut dyn Hook],
        monitor: &dyn ProgressMonitor,
    ) -> Result<()> {
        let objective = self.checked(objective)?;
        let mut logger = ProgressLogger::default();
        let mut validate =
            self.config.validation.clone().map(|targets| Validate::periodically(targets, false));
        let mut users = borrow_all(hooks);
        let mut all: Vec<&mut dyn Hook> = vec![&mut logger, &mut users];
        all.extend(validate.as_mut().map(|hook| hook as &mut dyn Hook));

        let Self { state, config, .. } = self;
        let data = TrainData::of(dataset);
        let device = state.device.clone();
        device.guard(|| fit(state, config, &*objective, &data, &mut HookList::of(all), monitor))?;
        if !state.is_paused {
            state.finish_generation();
        }
        Ok(())
    }

    /// Like [`fit`](Self::fit), with a run folder that gets the metrics, the model and the state.
    ///
    /// If the folder holds a run of the same network, settings and data, training goes on from its
    /// last save, whatever this trainer's weights were. A folder that holds other work is refused. Code
    /// cannot be stored, so a change to the objective or to your own `forward` goes unnoticed.
    ///
    /// A built-in network's model is `model.safetensors`. Any other network's is
    /// `weights.safetensors`, which [`load_weights`](crate::nn::load_weights) reads.
    pub fn fit_in(
        &mut self,
        folder: impl AsRef<Path>,
        objective: impl Objective,
        dataset: &Dataset,
        hooks: &mut [&mut dyn Hook],
        monitor: &dyn ProgressMonitor,
    ) -> Result<TrainSummary> {
        let objective = self.checked(objective)?;
        let Self { state, config, .. } = self;
        let data = TrainData::of(dataset);
        let summary = state.device.clone().guard(|| {
            open_folder(state, config, folder.as_ref(), dataset)?;
            fit_offline(state, config, &*objective, &data, &mut borrow_all(hooks), monitor)
        });
        state.detach();
        if summary.is_ok() && !state.is_paused {
            state.finish_generation();
        }
        summary
    }

    /// The weights and the progress that training has reached.
    pub fn state(&self) -> &TrainState {
        &self.state
    }

    /// The network with its latest weights. Drop any clone of it before training goes on, since each
    /// step changes the weights in place.
    pub fn network(&self) -> &N {
        self.state.network().downcast().expect("the trainer was made from one")
    }

    /// The settings. All but the score scale may be changed between two calls of [`fit`](Self::fit).
    pub fn config_mut(&mut self) -> &mut TrainConfig {
        &mut self.config
    }

    /// Refuses settings that are out of range, or that the device cannot hold.
    fn checked(&self, objective: impl Objective) -> Result<std::sync::Arc<dyn AnyObjective>> {
        ranges::check(&self.config).map_err(Error::Invalid)?;
        if self.config.score_scale != self.state.score_scale() {
            return Err(Error::invalid(
                "a trainer's score_scale cannot change; make a new trainer",
            ));
        }
        objective
            .check()
            .map_err(|problem| Error::invalid(format!("the objective's {problem}")))?;
        if let Some(layout) = self.state.layout() {
            let positions = self.config.optimizer.batch * objective.needs().positions_per_item;
            layout.check_step(self.config.step_shape(positions), &self.state.device)?;
        }
        Ok(<dyn AnyObjective>::shared(objective))
    }
}

fn borrow_all<'a>(hooks: &'a mut [&mut dyn Hook]) -> HookList<'a> {
    HookList::of_user(hooks.iter_mut().map(|hook| &mut **hook as &mut dyn Hook))
}

/// Trains in the folder that `state` is attached to, with all the hooks of offline training and `extra`.
pub fn fit_offline(
    state: &mut TrainState,
    config: &TrainConfig,
    objective: &dyn AnyObjective,
    data: &TrainData,
    extra: &mut dyn Hook,
    monitor: &dyn ProgressMonitor,
) -> Result<TrainSummary> {
    let done_before = state.progress.done;
    let has_model = state.model_path().exists();
    let mut logger = ProgressLogger::default();
    let mut validate =
        config.validation.clone().map(|targets| Validate::periodically(targets, has_model));
    let mut keep_best = KeepBest(config);
    let keep_steps = &mut KeepSteps::new(config);
    let metrics = &mut MetricsLogger;
    let keep_last = &mut KeepLast;
    let checkpointer = &mut Checkpointer;
    let mut hooks = match &mut validate {
        Some(validate) => HookList::of([
            metrics as &mut dyn Hook,
            &mut logger,
            extra,
            keep_steps,
            validate,
            &mut keep_best,
            checkpointer,
        ]),
        None => {
            HookList::of([metrics as &mut dyn Hook, extra, keep_steps, keep_last, checkpointer])
        }
    };
    let outcome = fit(state, config, objective, data, &mut hooks, monitor);
    let notified = hooks.on_folder_change(&state.dir().path, true);
    outcome.and(notified)?;
    Ok(TrainSummary::of(&state.progress, done_before, &state.device.name, state.model_path()))
}

/// Attaches `state` to the run in `path`, or begins one there.
fn open_folder(
    state: &mut TrainState,
    config: &TrainConfig,
    path: &Path,
    dataset: &Dataset,
) -> Result<()> {
    let dir = LockedDir::acquire(path)?;
    let settings = settings_to_keep(config, state);
    let (progress, saved) = dir.read_state::<TrainMeta>(&DataIdentity::of(dataset)?)?;
    match &saved {
        None => require_unused(path, &[MODEL_FILE, WEIGHTS_FILE, METRICS_FILE, REPORT_FILE])?,
        Some(saved) => require_settings(&saved.meta.settings, &settings)
            .map_err(|problem| Error::file(path, problem).hint(Hint::OtherFolder))?,
    }
    let is_new = saved.is_none();
    if is_new && config.checkpoint_every.is_some() {
        require_unused(path, &[STEPS_FOLDER])?;
    }
    state.attach(dir.resume(&progress)?, progress, saved)?;
    state.meta.settings = settings;
    // Only its state makes the folder this run's own.
    if is_new { state.save() } else { Ok(()) }
}

/// The settings that must not change within a run, by key. Its length may.
fn settings_to_keep(config: &TrainConfig, state: &TrainState) -> BTreeMap<String, String> {
    let features = state.inputs.features;
    let rest = json!({
        "features": features.name(),
        "features_hash": features.fingerprint(),
        "architecture": state.layout().map(|layout| layout.architecture.to_json()),
        "seed": config.seed,
        "mirror": config.mirror,
        "score_scale": config.score_scale,
        "rounding_fraction": config.rounding_fraction,
        "precision": config.precision,
        "keep": config.keep,
        "validates": config.validation.is_some(),
    });
    let tables = [
        ("optimizer.", json!(config.optimizer)),
        ("data.", json!(config.data)),
        ("validation.", json!(config.validation)),
        ("", rest),
    ];
    let mut settings = BTreeMap::new();
    for (prefix, table) in tables {
        for (key, value) in table.as_object().into_iter().flatten() {
            settings.insert(format!("{prefix}{key}"), value.to_string());
        }
    }
    settings
}

fn require_settings(
    stored: &BTreeMap<String, String>,
    wanted: &BTreeMap<String, String>,
) -> Result<(), String> {
    if stored.is_empty() {
        return Err("holds the run of a recipe".into());
    }
    match stored.iter().find(|&(key, value)| wanted.get(key) != Some(value)) {
        Some((key, value)) => {
            Err(format!("holds a run with other settings: {key} is {value} there"))
        }
        None => Ok(()),
    }
}
