//! Stochastic gradient boosting after Watanabe and Kaneko: each tree fits what the model so far
//! gets wrong at the leaves of quiescence searches, under a cross-entropy loss.

mod grow;

use std::path::PathBuf;
use std::sync::Arc;

use grow::{Grown, Row, grow};
use rayon::prelude::*;
use serde_json::json;

use super::folder::BASE_FOLDER;
use super::manifest::stored_recipe;
use super::rounds::Rounds;
use super::student::playable;
use super::teach::loader;
use super::train::Trained;
use super::validation::{Validation, survey};
use super::value::Value;
use crate::data::Sample;
use crate::data::loader::Loader;
use crate::eval::{Boosted, Evaluator};
use crate::features::Features;
use crate::features::planes::Planes;
use crate::model::{Architecture, Checkpoint, Model, Network, Tree};
use crate::recipe::Recipe;
use crate::recipe::{Boosting, Goal, GoalKind};
use crate::shogi::{Position, setup};
use crate::support::{Error, Monitor, Result, random};

/// The log-odds that raise an even chance by a residual of 1. No chance rises faster, so a step
/// of this size never overshoots.
const LOG_ODDS_PER_RESIDUAL: f32 = 4.0;
/// Positions are searched this many at a time, which bounds their memory.
const POSITIONS_AT_A_TIME: usize = 1 << 16;

/// `base` makes or names the model beneath the trees, and is asked only when the run is new.
pub fn boost(
    mut rounds: Rounds,
    settings: &Boosting,
    base: impl FnOnce() -> Result<PathBuf>,
) -> Result<Trained> {
    let (dataset, monitor) = (rounds.dataset, rounds.monitor);
    let is_new = !rounds.folder.model().exists();
    let path = if is_new { base()? } else { rounds.folder.model() };
    let mut model = Model::open(&path)?.into_checkpoint().unwrap_or_else(|| {
        Checkpoint::zeros(&Architecture { features: Features::Pairs, network: Network::Linear {} })
    });
    if is_new && !model.trees.is_empty() {
        return Err(Error::file(
            &path,
            "has trees already; name its base, or raise trees.count in its own run",
        ));
    }
    let base_budget = |recipe: &Recipe| (recipe.training.epochs, recipe.training.steps);
    let base_recipe = stored_recipe(&rounds.folder.path.join(BASE_FOLDER))?;
    if base_recipe.is_some_and(|base| base_budget(&base) != base_budget(rounds.recipe)) {
        monitor.warn("training.epochs and training.steps have no effect now, since trees stand on the base model; raise trees.count");
    }
    let mut kept = std::mem::take(&mut model.trees).len() as u64;
    let objective =
        Goal { kind: GoalKind::Value, quiescence: true, ..rounds.recipe.objective.clone() };
    let recipe = Recipe { objective, ..rounds.recipe.clone() };
    let value = Arc::new(Value::new(&recipe, model.score_scale));
    let (split, survey) = survey(&recipe, &*value, dataset, monitor)?;
    // Otherwise the training of the base has warned.
    if recipe.training.init.is_some() {
        recipe.warn_about_data(&survey.contents, monitor);
    }
    let validation = Validation::new(&value, survey.held_out);
    let seed = random::derive(recipe.training.seed, "trees", 0);
    let mut forester = Forester {
        // More would only repeat the data.
        sample: settings.sample.min(survey.training as usize),
        loader: loader(&recipe, &value, dataset, split, seed, rounds.progress.cursor.clone())?,
        base: playable(&model)?,
        score_scale: model.score_scale,
        value: &value,
        settings,
        monitor,
    };
    model.recipe = Recipe { model: model.architecture.clone(), ..rounds.recipe.clone() }.to_toml();
    model.trees = Tree::take_from(&mut rounds.arrays).map_err(|_| rounds.damaged_state())?;
    if rounds.progress.done == 0 && kept == 0 && rounds.progress.kept_loss.is_none() {
        rounds.commit(&model, &validation.assess_model(&model)?, true)?;
    }
    while rounds.begin(settings.count.min(kept + settings.patience))? {
        let (number, positions) = (rounds.progress.done + 1, forester.positions_per_tree());
        monitor.begin(&format!("tree {number} of {}", settings.count), "positions", 0, positions);
        let (tree, leaves) = forester.plant(&model.trees)?;
        model.trees.push(tree);
        rounds.end(positions, json!({"leaves": leaves}))?;
        let assessment = validation.assess_model(&model)?;
        let losses = assessment.validation_loss.zip(rounds.progress.kept_loss);
        let is_better = losses.is_none_or(|(loss, kept)| loss < kept);
        (rounds.arrays, rounds.progress.cursor) =
            (Tree::to_arrays(&model.trees), forester.loader.cursor().clone());
        rounds.commit(&model, &assessment, is_better)?;
        kept = if is_better { number } else { kept };
        let loss = losses.map_or(String::new(), |(loss, _)| format!("  validation {loss:.5}"));
        monitor.note(&format!("tree {number:>3}  {leaves:>5} leaves{loss}"));
    }
    if kept < rounds.progress.done {
        monitor.note(&format!(
            "the model keeps {kept} trees, since more did not lower the validation loss"
        ));
    }
    Ok(rounds.finish())
}

struct Forester<'a> {
    settings: &'a Boosting,
    sample: usize,
    loader: Loader<Sample>,
    value: &'a Value,
    base: Box<dyn Evaluator>,
    score_scale: f32,
    monitor: &'a dyn Monitor,
}

impl Forester<'_> {
    fn tuning_batch(&self) -> usize {
        self.sample.div_ceil(self.settings.tuning_steps.max(1))
    }

    fn positions_per_tree(&self) -> u64 {
        (self.sample + self.settings.tuning_steps * self.tuning_batch()) as u64
    }

    /// The tree to follow `trees`, and how many leaves it has.
    fn plant(&mut self, trees: &[Tree]) -> Result<(Tree, usize)> {
        let mut rows = self.residuals(trees, self.sample, Row::new)?;
        let mut grown = grow(&mut rows, self.settings.depth, self.settings.regularization);
        grown.tree.leaves.iter_mut().for_each(|leaf| *leaf *= LOG_ODDS_PER_RESIDUAL);
        self.tune(trees, &mut grown)?;
        grown.tree.leaves.iter_mut().for_each(|leaf| *leaf *= self.settings.shrinkage as f32);
        Ok((grown.tree, grown.leaves.len()))
    }

    /// Minibatch descent on fresh positions, searched again since new values move the leaves. Each
    /// leaf's rate falls with the positions that it has seen.
    fn tune(&mut self, trees: &[Tree], Grown { tree, leaves }: &mut Grown) -> Result<()> {
        let (steps, regularization) =
            (self.settings.tuning_steps, self.settings.regularization as f32);
        let mut seen = vec![regularization; leaves.len()];
        for _ in 0..steps {
            let with_new = [trees, std::slice::from_ref(tree)].concat();
            let place =
                |planes: &Planes, residual| (tree.leaf(&|input| planes.input(input)), residual);
            let mut totals = vec![(0.0, 0.0); leaves.len()];
            for (place, residual) in self.residuals(&with_new, self.tuning_batch(), place)? {
                let (count, sum) =
                    &mut totals[leaves.partition_point(|places| places.end <= place)];
                (*count, *sum) = (*count + 1.0, *sum + residual);
            }
            for ((places, seen), (count, sum)) in leaves.iter().zip(&mut seen).zip(totals) {
                *seen += count;
                let value = tree.leaves[places.start];
                let descent = LOG_ODDS_PER_RESIDUAL * sum - regularization / steps as f32 * value;
                tree.leaves[places.clone()].fill(value + descent / seen.max(1.0));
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
        let (evaluator, scale) =
            (Boosted::new(self.base.fork(), trees, self.score_scale), self.score_scale);
        let mut described = Vec::with_capacity(count);
        while count > 0 {
            self.monitor.check_interrupt()?;
            let samples = self.loader.take(count.min(POSITIONS_AT_A_TIME), self.monitor)?;
            let lessons = self.value.lessons_at_leaves(&evaluator, &samples, 1.0);
            described.par_extend(lessons.par_iter().map_init(
                Position::empty,
                |position, lesson| {
                    setup::load(position, &lesson.state);
                    describe(&Planes::of(position), lesson.target - lesson.score.win_rate(scale))
                },
            ));
            self.monitor.advance(samples.len() as u64);
            count -= samples.len();
        }
        Ok(described)
    }
}
