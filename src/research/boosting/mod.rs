//! Stochastic gradient boosting after Watanabe and Kaneko: each tree fits what the model so far
//! gets wrong at the leaves of quiescence searches, under a cross-entropy loss.

mod additive;
mod grow;
mod row;

use std::sync::Arc;

use grow::{GrownTree, grow};
use rayon::prelude::*;
use row::Row;
use tracing::{info, warn};

use super::rounds::Rounds;
use crate::data::Sample;
use crate::data::loader::Loader;
use crate::eval::{self, Boosted, Evaluator};
use crate::features::planes::{INPUTS, PAPER_INPUTS, Planes};
use crate::features::{Features, Pairs};
use crate::model::{Architecture, Checkpoint, Model, NetworkKind, Tree};
use crate::objective::Value;
use crate::pipeline::folder::BASE_FOLDER;
use crate::pipeline::offline::OfflineJob;
use crate::pipeline::stored_recipe;
use crate::recipe::{BoostingConfig, Recipe};
use crate::shogi::{Position, setup};
use crate::support::{Error, ProgressMonitor, Result, random};
use crate::train::data::{StreamOrder, TrainData};
use crate::train::metrics::RoundMetrics;
use crate::train::validation::ValidationSet;
use crate::train::{Hook, TrainSummary};

/// The sigmoid's slope is at most 1/4, so a step of this many log-odds for each unit of residual
/// never overshoots.
const LOG_ODDS_PER_RESIDUAL: f32 = 4.0;
/// Positions are searched this many at a time, which bounds their memory.
const SEARCH_BATCH: usize = 1 << 16;

/// Grows trees on the recipe's `training.init`, or on a base model that it trains first.
pub fn train(
    job: &OfflineJob,
    config: &BoostingConfig,
    hooks: &mut dyn Hook,
) -> Result<TrainSummary> {
    let OfflineJob { recipe, dataset, monitor, .. } = *job;
    let mut rounds = Rounds::open(job, hooks)?;
    let mut model = latest_model(job, &mut rounds)?;
    let mut kept = std::mem::take(&mut model.trees).len() as u64;

    let value = Arc::new(Value { quiescence: true, ..recipe.objective.value_targets() });
    let context = job.config(model.score_scale).objective_context(model.score_scale);
    let split = rounds.split(&value, &context)?;
    // Otherwise the training of the base has warned.
    if recipe.training.init.is_some() {
        recipe.warn_about_data(&split.found.contents);
    }
    let validation =
        ValidationSet::new(&value, &split.validation_context(&context), &split.found.held_out);
    let order = StreamOrder {
        memory_mb: recipe.data.memory_mb,
        seed: random::derive(recipe.training.seed, "trees", 0),
        cursor: rounds.progress.cursor.clone(),
    };
    let mut booster = Booster {
        // More would only repeat the data.
        sample: config.sample.min(split.found.training as usize),
        loader: TrainData::of(dataset).stream(split.rule, &value, &context, order)?,
        base: eval::from_checkpoint(&model)?,
        score_scale: model.score_scale,
        value: &value,
        config,
        monitor,
    };

    model.recipe = Recipe { model: model.architecture.clone(), ..recipe.clone() }.to_toml();
    model.trees = Tree::take_from(&mut rounds.arrays).map_err(|_| rounds.dir.mismatch())?;
    if rounds.progress.done == 0 && kept == 0 && rounds.progress.kept_loss.is_none() {
        rounds.commit(&model, validation.measure_checkpoint(&model, &rounds.progress)?, true)?;
    }
    while rounds.begin(config.count.min(kept + config.patience))? {
        let number = rounds.progress.done + 1;
        let positions = booster.positions_per_tree();
        monitor.begin(&format!("tree {number} of {}", config.count), "positions", 0, positions);
        let (tree, leaves) = booster.fit_tree(&model.trees)?;
        model.trees.push(tree);
        rounds.end(positions, RoundMetrics { leaves: Some(leaves), ..RoundMetrics::default() })?;

        let metrics = validation.measure_checkpoint(&model, &rounds.progress)?;
        let losses = metrics.validation_loss.zip(rounds.progress.kept_loss);
        // A tree costs time in play, so it must lower the loss and not only match it.
        let is_better = losses.is_none_or(|(loss, kept)| loss < kept);
        if is_better {
            kept = number;
        }
        rounds.arrays = Tree::to_arrays(&model.trees);
        rounds.progress.cursor = booster.loader.cursor().clone();
        rounds.commit(&model, metrics, is_better)?;
        let loss = losses.map_or(String::new(), |(loss, _)| format!("  validation {loss:.5}"));
        info!("tree {number:>3}  {leaves:>5} leaves{loss}");
    }
    if kept < rounds.progress.done {
        info!("the model keeps {kept} trees, since more did not lower the validation loss");
    }
    rounds.finish()
}

/// The run's model with the trees that it has kept; or, in a new run, the model beneath them.
fn latest_model(job: &OfflineJob, rounds: &mut Rounds) -> Result<Checkpoint> {
    let base_folder = job.out.join(BASE_FOLDER);
    let is_new = !rounds.dir.model_path().exists();
    let path = match &job.recipe.training.init {
        _ if !is_new => rounds.dir.model_path(),
        Some(model) => model.clone(),
        None => {
            let recipe = Recipe { trees: None, ..job.recipe.clone() };
            let base = OfflineJob { recipe: &recipe, out: &base_folder, stop_after: None, ..*job };
            super::train(&base, rounds.hooks)?.model
        }
    };
    // Pairs without weights are the standard piece values.
    let material =
        Architecture { features: Features::Sparse(&Pairs), network: NetworkKind::Linear {} };
    let model =
        Model::open(&path)?.into_checkpoint().unwrap_or_else(|| Checkpoint::zeros(&material));
    if model.base.is_some() {
        return Err(Error::file(&path, "has a residual; grow the trees on its base"));
    }
    if is_new && !model.trees.is_empty() {
        return Err(Error::file(
            &path,
            "has trees already; name its base, or raise trees.count in its own run",
        ));
    }
    let budget = |recipe: &Recipe| (recipe.training.epochs, recipe.training.steps);
    if stored_recipe(&base_folder)?.is_some_and(|base| budget(&base) != budget(job.recipe)) {
        warn!(
            "training.epochs and training.steps have no effect now, since trees stand on the base model; raise trees.count"
        );
    }
    Ok(model)
}

/// Fits one tree after another, each to fresh positions.
struct Booster<'a> {
    config: &'a BoostingConfig,
    /// How many positions decide a tree's splits.
    sample: usize,
    loader: Loader<Sample>,
    value: &'a Value,
    base: Box<dyn Evaluator>,
    score_scale: f32,
    monitor: &'a dyn ProgressMonitor,
}

impl Booster<'_> {
    fn tuning_steps(&self) -> usize {
        self.config
            .tuning_batch
            .map_or(self.config.tuning_steps, |batch| self.sample.div_ceil(batch))
    }

    fn tuning_batch(&self) -> usize {
        self.sample.div_ceil(self.tuning_steps().max(1))
    }

    fn positions_per_tree(&self) -> u64 {
        (self.sample + self.tuning_steps() * self.tuning_batch()) as u64
    }

    /// The tree to follow `trees`, and how many leaves it has.
    fn fit_tree(&mut self, trees: &[Tree]) -> Result<(Tree, usize)> {
        let BoostingConfig { depth, regularization, .. } = *self.config;
        let mut rows = self.residuals(trees, self.sample, Row::new)?;
        let additive = self.config.additive.then(|| additive::fit(&mut rows, regularization));
        let inputs = if self.config.near_kings { INPUTS } else { PAPER_INPUTS };
        let mut grown = grow(&mut rows, inputs, depth, regularization);
        grown.tree.additive = additive.unwrap_or_default();
        grown.tree.scale(LOG_ODDS_PER_RESIDUAL);
        self.tune(trees, &mut grown)?;
        grown.tree.scale(self.config.shrinkage as f32);
        Ok((grown.tree, grown.leaves.len()))
    }

    /// Tunes a tree's leaf values by minibatch descent on fresh positions, searched again since new
    /// values move the ends of the searches. Each leaf's rate falls with the positions it has seen.
    fn tune(&mut self, trees: &[Tree], GrownTree { tree, leaves }: &mut GrownTree) -> Result<()> {
        let steps = self.tuning_steps();
        let regularization = self.config.regularization as f32;
        let mut seen = vec![regularization; leaves.len()];
        for _ in 0..steps {
            let with_new = [trees, std::slice::from_ref(tree)].concat();
            let place =
                |planes: &Planes, residual| (tree.leaf(&|input| planes.input(input)), residual);
            let mut sums = vec![0.0; leaves.len()];
            let mut counts = vec![0.0; leaves.len()];
            for (place, residual) in self.residuals(&with_new, self.tuning_batch(), place)? {
                let leaf = leaves.partition_point(|places| places.end <= place);
                sums[leaf] += residual;
                counts[leaf] += 1.0;
            }
            for (leaf, places) in leaves.iter().enumerate() {
                seen[leaf] += counts[leaf];
                let value = tree.leaves[places.start];
                let descent =
                    LOG_ODDS_PER_RESIDUAL * sums[leaf] - regularization / steps as f32 * value;
                tree.leaves[places.clone()].fill(value + descent / seen[leaf].max(1.0));
            }
        }
        Ok(())
    }

    /// Searches the next `count` positions under `trees`, and describes each leaf.
    fn residuals<T: Send>(
        &mut self,
        trees: &[Tree],
        mut count: usize,
        describe: impl Fn(&Planes, f32) -> T + Sync,
    ) -> Result<Vec<T>> {
        let evaluator = Boosted::new(self.base.fork(), trees, self.score_scale);
        let scale = self.score_scale;
        let mut described = Vec::with_capacity(count);
        while count > 0 {
            self.monitor.check_interrupt()?;
            let samples = self.loader.take(count.min(SEARCH_BATCH))?;
            let leaves = self.value.leaf_samples(&evaluator, &samples, scale, 1.0);
            described.par_extend(leaves.par_iter().map_init(Position::empty, |position, leaf| {
                setup::load(position, &leaf.state);
                describe(&Planes::of(position), leaf.target - leaf.score.win_rate(scale))
            }));
            self.monitor.advance(samples.len() as u64);
            count -= samples.len();
        }
        Ok(described)
    }
}
