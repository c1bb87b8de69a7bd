//! One generation of a run: play, train, test.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use indicatif::HumanCount;
use tracing::info;

use super::cpu_time::CpuMeter;
use super::games::{GameGenerator, Until};
use super::policy::{self, GenerationPolicy};
use super::rating::GenerationTest;
use super::selfplay::{SelfPlayRun, StageInit};
use super::{auto, folder};
use crate::data::{Dataset, ReadOptions};
use crate::model::Checkpoint;
use crate::nn::{self, BuiltinNetwork};
use crate::play::{Elo, PolicyFigures};
use crate::recipe::{DataFacts, GrowthPlan, Job, Recipe};
use crate::selfplay::shards;
use crate::support::{Error, Result, random};
use crate::train::data::TrainData;
use crate::train::hooks::{Checkpointer, HookList, MetricsLogger, Validate};
use crate::train::metrics::{GenerationMetrics, Metric};
use crate::train::{Hook, TrainConfig, TrainState, fit};

/// What all generations of one stage work with.
pub struct Generations<'a> {
    pub run: &'a SelfPlayRun<'a>,
    pub plan: &'a GrowthPlan,
    pub init: &'a StageInit,
    pub generator: &'a GameGenerator<'a>,
    pub test: &'a GenerationTest<'a>,
    pub meter: &'a CpuMeter,
}

impl Generations<'_> {
    /// Finishes the generation that `state` is in. Its self-play ends early at `deadline`.
    pub fn run_next(
        &self,
        state: &mut TrainState,
        deadline: Option<Instant>,
        hooks: &mut dyn Hook,
    ) -> Result<()> {
        let monitor = self.run.monitor;
        let number = state.progress.generations + 1;
        let start = Instant::now();
        let player = match self.previous_net(number) {
            Some(net) => net.clone(),
            None => state.checkpoint()?.clone(),
        };
        let planned = self.plan.in_generation(number);
        self.announce_objective(number, &planned);
        let policy = GenerationPolicy::of(&planned, number, state);
        // Once training has begun, its data must stay as it is.
        if state.progress.done == 0 {
            let is_late = || deadline.is_some_and(|deadline| Instant::now() > deadline);
            let until = Until { monitor, stop: &is_late, is_ahead: false };
            let playing_policy = planned.objective.needs().on_policy().then_some(&policy);
            self.generator.play(number, &player, playing_policy, &until)?;
            monitor.check_interrupt()?;
        }
        let train = || self.train(number, policy, state, hooks);
        let recipe = self.while_playing_ahead(number + 1, &player, train)?;
        let policy = self.calibrate_policy(number, state)?;
        state.save_model()?;
        hooks.on_folder_change(self.run.out, false)?;

        let (games, positions) = self.generator.count(number)?;
        let test = self.test.rate(state, &recipe, games)?;
        state.finish_generation();
        state.progress.played_positions += positions;
        state.progress.last_seconds = start.elapsed().as_secs_f64();
        state.progress.seconds += state.progress.last_seconds;
        let metrics = GenerationMetrics {
            generation: number,
            step: state.step(),
            games,
            positions,
            starting_loss: state.progress.starting_loss,
            validation_loss: state.progress.validation_loss,
            elo: test.elo.map(|elo| elo.elo),
            elo_error: test.elo.map(|elo| elo.elo_error),
            anchor: test.anchor,
            styles: test.styles,
            seconds: state.progress.seconds,
            cpu_seconds: Some(self.meter.seconds()),
            model: recipe.model.to_string(),
            nodes: recipe.selfplay.nodes,
            policy,
            chosen: recipe.chosen,
        };
        state.dir().log(Metric::Generation(metrics.clone()))?;
        state.save()?;
        info!("{}", self.describe(&metrics, test.elo));
        hooks.on_generation(&metrics, state)
    }

    fn announce_objective(&self, generation: u64, recipe: &Recipe) {
        let kind = recipe.objective.kind();
        if self.plan.in_generation(generation - 1).objective.kind() != kind {
            info!("from here on, the objective is {kind}");
        } else if let [_, next, ..] = &self.plan.steps[..]
            && generation == 1
            && next.recipe.objective.kind() != kind
        {
            info!("the first {} generations have the objective {kind}", next.generation - 1);
        }
    }

    /// Gives `state` its policy's temperature, if this generation or the next has a policy.
    fn calibrate_policy(
        &self,
        generation: u64,
        state: &mut TrainState,
    ) -> Result<Option<PolicyFigures>> {
        let recipes = [generation, generation + 1].map(|number| self.plan.in_generation(number));
        let recipe = recipes.iter().find(|recipe| recipe.objective.needs().policy);
        recipe
            .map(|recipe| policy::calibrate(recipe, generation, self.generator, state))
            .transpose()
    }

    /// The net of another shape that plays the first generation of a stage, if there is one.
    fn previous_net(&self, generation: u64) -> Option<&Checkpoint> {
        self.init.previous_net.as_ref().filter(|_| generation == 1)
    }

    /// Does `work`. With overlap, `player` meanwhile begins the games of the generation `next`.
    fn while_playing_ahead<T>(
        &self,
        next: u64,
        player: &Checkpoint,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let SelfPlayRun { recipe, device, monitor, .. } = *self.run;
        let has_hardware_gpu = device.gpu.as_ref().is_some_and(|gpu| gpu.adapter.is_hardware);
        let overlaps = recipe.selfplay.overlap.unwrap_or(has_hardware_gpu)
            && !self.plan.in_generation(next).objective.needs().on_policy();
        if !overlaps || next > recipe.selfplay.generations {
            return work();
        }
        let is_done = AtomicBool::new(false);
        let until = Until { monitor, stop: &|| is_done.load(Ordering::Relaxed), is_ahead: true };
        let generator = self.generator;
        std::thread::scope(|scope| {
            // Its error is dropped: the next generation plays the missing games, and meets it again.
            scope.spawn(|| generator.play(next, player, None, &until));
            // The scope waits for that thread, so it must be told to stop even after a panic.
            scopeguard::defer!(is_done.store(true, Ordering::Relaxed));
            work()
        })
    }

    /// Trains on the window of games that ends with `generation`. Returns the recipe that it has used.
    fn train(
        &self,
        generation: u64,
        policy: GenerationPolicy,
        state: &mut TrainState,
        extra: &mut dyn Hook,
    ) -> Result<Recipe> {
        let mut planned = self.plan.in_generation(generation);
        if self.init.weights.is_none() {
            // A later stage inherits the key, but a new shape starts from nothing and is no fine-tuning.
            planned.training.init = None;
        }
        let folders = self.window(generation, planned.selfplay.window);
        let mut games = 0;
        for folder in &folders {
            games += shards::count(&shards::stored(folder)?);
        }
        let facts = DataFacts::of_self_play(games);
        let recipe = planned.fitted_to(facts).map_err(Error::Invalid)?;
        if generation == 1 {
            auto::announce(&planned, &recipe, facts, Job::Run);
        }
        // A net that starts from nothing gets as many passes as it would offline.
        let starts_anew =
            self.grow(generation, &recipe, state)? || self.previous_net(generation).is_some();
        let config = TrainConfig {
            epochs: if starts_anew { recipe.training.epochs } else { recipe.selfplay.epochs },
            steps: None,
            checkpoint_every: None,
            optimizer: recipe.optimizer_in(generation),
            policy: policy.config,
            leaves: policy.leaves,
            // Searches keep the weights that played the generation's games.
            refreshes_search_weights: false,
            ..recipe.train_config(state.score_scale())
        };
        let window = Dataset::open(&folders, ReadOptions::default())?;
        let objective = recipe.objective.objective().expect("a run takes gradient steps");
        let mut validate = Validate::at_ends(recipe.objective.value_targets());
        let hooks: [&mut dyn Hook; _] =
            [&mut MetricsLogger, extra, &mut validate, &mut Checkpointer];
        let data = TrainData::of(&window);
        fit(state, &config, objective, &data, &mut HookList::of(hooks), self.run.monitor)?;
        Ok(recipe)
    }

    /// The folders of the last `length` generations up to `generation`, as far as they still exist.
    fn window(&self, generation: u64, length: u64) -> Vec<PathBuf> {
        let mut folders = self.init.games.clone();
        folders.extend((1..=generation).map(|number| self.generator.folder(number)));
        folders.drain(..folders.len().saturating_sub(length as usize));
        folders.retain(|folder| folder.exists());
        folders
    }

    /// Gives `state` the network of `recipe`, if that is new in `generation` and it does not have it
    /// yet. Returns whether that network starts from nothing.
    fn grow(&self, generation: u64, recipe: &Recipe, state: &mut TrainState) -> Result<bool> {
        let before = self.plan.in_generation(generation - 1);
        if recipe.has_same_network(&before) {
            return Ok(false);
        }
        let widens = nn::is_wider(&recipe.model, &before.model)
            && recipe.virtual_features() == before.virtual_features();
        if state.progress.done == 0 {
            let layout = folder::layout(recipe, self.run.device)?;
            let layout = layout.with_progress(state.inputs.progress().filter(|_| widens));
            let seed = random::derive(recipe.training.seed, "growth", generation);
            let weights = if widens {
                info!("the net widens to {}", recipe.model);
                nn::widened(&layout, &state.weights()?, seed)
            } else {
                info!("a new net learns from the recent games: {}", recipe.model);
                nn::initial_weights(&layout, seed)
            };
            let network = BuiltinNetwork::from_arrays(Arc::new(layout), &weights, self.run.device);
            state.replace_network(network)?;
        }
        Ok(!widens)
    }

    fn describe(&self, metrics: &GenerationMetrics, elo: Option<Elo>) -> String {
        let mut line = format!(
            "generation {:>2}  {:>7} games  {:>11} positions",
            metrics.generation,
            HumanCount(metrics.games).to_string(),
            HumanCount(metrics.positions).to_string(),
        );
        // A residual changes no score, and so no loss.
        let losses = metrics.starting_loss.zip(metrics.validation_loss);
        if let Some((before, after)) = losses.filter(|_| self.run.recipe.residual.is_none()) {
            line += &format!("  loss {before:.4} → {after:.4}");
        }
        if let Some(elo) = elo {
            line += &format!("  Elo {elo} against {}", self.run.recipe.selfplay.test_opponent);
            if metrics.anchor.is_some() {
                line += ", chained";
            }
        }
        if let Some(policy) = metrics.policy {
            line += &format!("  temperature {:.0}", policy.temperature);
        }
        for (style, fraction) in &metrics.styles {
            line += &format!("  {style} {:.0}%", 100.0 * fraction);
        }
        line
    }
}
