//! What `keiko train` and `keiko run` do, from code.

use std::path::{Path, PathBuf};
use std::slice;

use crate::data::Dataset;
use crate::nn::DeviceChoice;
use crate::pipeline::offline::OfflineJob;
use crate::pipeline::selfplay::{RunSummary, SelfPlayRun};
use crate::recipe::{Job, Recipe, Request, Setting};
use crate::report::Report;
use crate::support::{ProgressMonitor, Result, Silent};
use crate::train::hooks::HookList;
use crate::train::{Hook, TrainSummary};
use crate::{pipeline, research};

/// Trains a recipe in a run folder, as the commands do: it validates, keeps the model, saves, writes a
/// report, and continues a run that the folder already holds.
///
/// ```no_run
/// use keiko::Run;
/// use keiko::data::{Dataset, ReadOptions};
///
/// let dataset = Dataset::open(&["teacher.psv"], ReadOptions::default())?;
/// let trained = Run::new("kp256", "checkpoints/kp256").set("training.epochs", 2).train(&dataset)?;
/// println!("{}", trained.model.display());
///
/// Run::new("starter", "checkpoints/starter").set("selfplay.generations", 3).self_play()?;
/// # Ok::<(), keiko::Error>(())
/// ```
#[must_use]
pub struct Run<'a> {
    recipe: String,
    folder: PathBuf,
    settings: Vec<Setting>,
    device: DeviceChoice,
    monitor: &'a dyn ProgressMonitor,
    hooks: Vec<&'a mut dyn Hook>,
}

impl<'a> Run<'a> {
    /// `recipe` is a built-in name or a TOML file, and `folder` is the run folder.
    pub fn new(recipe: impl Into<String>, folder: impl AsRef<Path>) -> Self {
        Self {
            recipe: recipe.into(),
            folder: folder.as_ref().to_owned(),
            settings: Vec::new(),
            device: DeviceChoice::Auto,
            monitor: &Silent,
            hooks: Vec::new(),
        }
    }

    /// Overrides a key of the recipe, such as `optimizer.batch`. The value is read as TOML, or else as
    /// a string. An empty one restores the key's default.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        self.settings.push(Setting {
            key: key.into(),
            value: value.to_string(),
            given_as: Some(key.into()),
        });
        self
    }

    /// Trains on this device. By default that is the faster for the recipe, of a hardware GPU and the CPU.
    pub fn device(self, device: DeviceChoice) -> Self {
        Self { device, ..self }
    }

    /// Tells `monitor` of the progress, and lets it interrupt.
    pub fn monitor(self, monitor: &'a dyn ProgressMonitor) -> Self {
        Self { monitor, ..self }
    }

    /// Adds a hook to those that the run has anyway.
    pub fn hook(mut self, hook: &'a mut dyn Hook) -> Self {
        self.hooks.push(hook);
        self
    }

    /// Trains on data that exists already.
    pub fn train(self, dataset: &Dataset) -> Result<TrainSummary> {
        let recipe = &self.recipe_for(Job::Train)?;
        // The faster device depends on the batch.
        let recipe = &pipeline::auto::for_data(recipe, dataset, &self.folder, self.monitor)?;
        let device = &pipeline::open_device(self.device, slice::from_ref(recipe), self.monitor)?;
        let job = OfflineJob {
            recipe,
            dataset,
            out: &self.folder,
            stop_after: None,
            device,
            monitor: self.monitor,
        };
        with_report(self.hooks, |hooks| research::train(&job, hooks))
    }

    /// Learns by self-play: it plays games, trains on them, and plays the next with the new net.
    pub fn self_play(self) -> Result<RunSummary> {
        let recipe = &self.recipe_for(Job::Run)?;
        let device = &pipeline::open_device(self.device, slice::from_ref(recipe), self.monitor)?;
        let run =
            SelfPlayRun { recipe, out: &self.folder, device, cluster: None, monitor: self.monitor };
        with_report(self.hooks, |hooks| run.run(hooks))
    }

    fn recipe_for(&self, job: Job) -> Result<Recipe> {
        let request = Request::new(&self.recipe, self.settings.clone())?;
        pipeline::recipe_for(&request, job, Some(&self.folder))
    }
}

fn with_report<T>(
    hooks: Vec<&mut dyn Hook>,
    work: impl FnOnce(&mut dyn Hook) -> Result<T>,
) -> Result<T> {
    let mut users = HookList::of_user(hooks);
    let mut report = Report::default();
    work(&mut HookList::of([&mut users as &mut dyn Hook, &mut report]))
}
