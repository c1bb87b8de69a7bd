//! The main job: play a generation of games, train on the recent ones, test, and go round again.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;
use tracing::{info, warn};

use super::cpu_time::CpuMeter;
use super::folder::{self, BASE_FILE, OWN_GAMES};
use super::games::GameGenerator;
use super::generation::Generations;
use super::rating::GenerationTest;
use super::stages;
use super::start::{self, Start};
use crate::data::DataIdentity;
use crate::model::{Checkpoint, MODEL_FILE};
use crate::nn::Device;
use crate::recipe::{DataFacts, GrowthPlan, Recipe, ScoreScale};
use crate::selfplay::cluster::Cluster;
use crate::support::{Error, Hint, ProgressMonitor, Result};
use crate::train::run_dir::{Anchor, RunProgress, has_state};
use crate::train::{Hook, TrainState};

/// Of the time that is left, self-play may use this fraction; the rest is for training and testing.
const PLAYING_FRACTION: f64 = 0.6;
/// No generation starts with less than this fraction of the last one's time left.
const MIN_TIME_LEFT: f64 = 0.5;

/// Where a self-play run has come.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RunSummary {
    /// The device, as a [`DeviceChoice`](crate::nn::DeviceChoice) names it.
    pub device: String,
    /// The finished generations, of all stages.
    pub generations: u64,
    /// The positions that those generations played.
    pub positions: u64,
    /// The validation loss after the last generation.
    pub validation_loss: Option<f64>,
    /// The model file.
    pub model: PathBuf,
}

/// One call to run a recipe, or one stage of it.
#[derive(Clone, Copy)]
pub struct SelfPlayRun<'a> {
    pub recipe: &'a Recipe,
    /// The run folder.
    pub out: &'a Path,
    pub device: &'a Device,
    /// If set, it plays the games in place of this process.
    pub cluster: Option<&'a Cluster>,
    pub monitor: &'a dyn ProgressMonitor,
}

/// What a run starts from, or a stage takes over from the one before.
#[derive(Default)]
pub(super) struct StageInit {
    /// A model to go on from.
    pub weights: Option<PathBuf>,
    /// A net of another shape, which plays until the new one has learned from its games.
    pub previous_net: Option<Checkpoint>,
    /// The folders of the generations that were played before the new shape came, oldest first.
    pub games: Vec<PathBuf>,
    /// The net that the tests go on playing.
    pub anchor: Option<Anchor>,
    /// The generations of the recipe's growth that earlier stages have been through.
    pub grown: u64,
}

impl SelfPlayRun<'_> {
    /// Runs the recipe, or each of its stages.
    pub fn run(&self, hooks: &mut dyn Hook) -> Result<RunSummary> {
        let stages = self.recipe.stages().map_err(Error::Invalid)?;
        let parts = self.recipe.parts_in(&stages);
        let recipes = || parts.iter().chain([self.recipe]);
        if recipes().any(Recipe::needs_data) {
            return Err(Error::invalid("this recipe learns from games that exist already")
                .hint(Hint::TrainOnData));
        }
        if self.cluster.is_some() && recipes().any(Recipe::needs_own_games) {
            let problem = "policy gradients and imitation play their games in the trainer";
            return Err(Error::invalid(problem).hint(Hint::PlayLocally));
        }
        let by_stage = if stages.is_empty() {
            let init =
                StageInit { weights: self.recipe.training.init.clone(), ..StageInit::default() };
            vec![self.run_stage(&init, hooks)?]
        } else {
            stages::run(self, &stages, hooks)?
        };
        Ok(RunSummary {
            device: self.device.name.clone(),
            generations: by_stage.iter().map(|progress| progress.generations).sum(),
            positions: by_stage.iter().map(|progress| progress.played_positions).sum(),
            validation_loss: by_stage.last().and_then(|progress| progress.validation_loss),
            model: self.out.join(MODEL_FILE),
        })
    }

    /// Runs a recipe without stages until its budget is spent.
    pub(super) fn run_stage(&self, init: &StageInit, hooks: &mut dyn Hook) -> Result<RunProgress> {
        let plan = &self.recipe.growth_plan().map_err(Error::Invalid)?.after(init.grown);
        let generator = GameGenerator::new(self, plan)?;
        let base = || self.base(init);
        let test = GenerationTest::new(self.recipe, base, &generator.openings, self.monitor)?;
        let outcome = self.device.guard(|| {
            let mut state = self.open(plan, init)?;
            let meter = &CpuMeter::start(self.out);
            let generations =
                Generations { run: self, plan, init, generator: &generator, test: &test, meter };
            self.spend_budget(&generations, &mut state, hooks)?;
            self.warn_of_warm_start(plan, state.progress.generations);
            hooks.on_folder_change(self.out, true)?;
            Ok(state.progress)
        });
        if let Some(cluster) = self.cluster {
            cluster.cancel_leftovers();
        }
        outcome
    }

    /// Warns if a run of so many `generations` has not come to its own objective.
    fn warn_of_warm_start(&self, plan: &GrowthPlan, generations: u64) {
        let kind = self.recipe.objective.kind();
        let first = plan.steps.iter().find(|step| step.recipe.objective.kind() == kind);
        if let Some(first) =
            first.map(|step| step.generation).filter(|&first| first > generations.max(1))
        {
            warn!(
                "the run has ended in its warm start; {kind} begins in generation {first}, so give it more minutes or generations"
            );
        }
    }

    /// The model beneath the run's residual.
    fn base(&self, init: &StageInit) -> Result<Checkpoint> {
        if has_state(self.out) {
            return Checkpoint::open(self.out.join(BASE_FILE));
        }
        start::open_base(init.weights.as_deref())
    }

    fn open(&self, plan: &GrowthPlan, init: &StageInit) -> Result<TrainState> {
        // Opening the state says what is wrong with it, if anything is.
        let progress = RunProgress::read(self.out).ok().flatten().unwrap_or_default();
        let current = plan.in_generation(progress.trained_generation());
        let facts = DataFacts::of_self_play(current.selfplay.games);
        let current = current.fitted_to(facts).map_err(Error::Invalid)?;
        let ScoreScale::Fixed(score_scale) = current.objective.score_scale else {
            return Err(Error::invalid(
                "objective.score_scale = \"fit\" needs data, and a run makes its own; set a number",
            ));
        };
        let model = init.weights.as_deref();
        let start = Start { model, score_scale, dataset: None, monitor: self.monitor };
        let source = DataIdentity::named(OWN_GAMES);
        let mut state =
            folder::open_state(self.out, self.recipe, &current, &source, start, self.device)?;
        if state.dir().has_state() {
            info!(
                "continuing {} after generation {}",
                self.out.display(),
                state.progress.generations
            );
        } else {
            state.progress.anchor.clone_from(&init.anchor);
        }
        state.save()?;
        Ok(state)
    }

    fn spend_budget(
        &self,
        generations: &Generations,
        state: &mut TrainState,
        hooks: &mut dyn Hook,
    ) -> Result<()> {
        let budget = &self.recipe.selfplay;
        while state.progress.generations < budget.generations {
            let seconds_left =
                budget.minutes.map(|minutes| 60.0 * minutes - state.progress.seconds);
            let is_out_of_time = seconds_left
                .is_some_and(|left| left <= MIN_TIME_LEFT * state.progress.last_seconds);
            if is_out_of_time && state.model_path().exists() {
                break;
            }
            let start = Instant::now();
            let playing_time =
                seconds_left.map(|left| Duration::from_secs_f64(PLAYING_FRACTION * left.max(0.0)));
            let deadline = playing_time.map(|time| start + time);
            let outcome =
                generations.meter.saving_during(|| generations.run_next(state, deadline, hooks));
            let notified = hooks.on_folder_change(self.out, outcome.is_err());
            outcome.and(notified)?;
        }
        Ok(())
    }
}
