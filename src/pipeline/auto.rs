//! Gives a recipe's automatic keys their values: those that its run has already, or new ones that
//! fit the data.

use std::path::Path;

use indicatif::HumanCount;
use tracing::info;

use super::manifest::with_stored_choices;
use crate::data::Dataset;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::recipe::{AutoKey, DataFacts, Job, Recipe};
use crate::support::{Error, ProgressMonitor, Result};
use crate::train::DataConfig;
use crate::train::data::{TrainData, count_items};

/// `recipe` with every key chosen, to train on `dataset` in the run folder `out`.
pub fn for_data(
    recipe: &Recipe,
    dataset: &Dataset,
    out: &Path,
    monitor: &dyn ProgressMonitor,
) -> Result<Recipe> {
    let recipe = with_stored_choices(recipe, out)?;
    if recipe.auto.is_empty() {
        return Ok(recipe);
    }
    let facts = survey(&recipe, dataset, monitor)?;
    let fitted = recipe.fitted_to(facts).map_err(Error::Invalid)?;
    announce(&recipe, &fitted, facts, Job::Train);
    Ok(fitted)
}

/// Says what `fitted` has chosen for the automatic keys of `recipe`.
pub fn announce(recipe: &Recipe, fitted: &Recipe, facts: DataFacts, job: Job) {
    let used =
        recipe.auto.iter().map(AutoKey::dotted).filter(|key| fitted.why_unused(key, job).is_none());
    let lines: String = used.map(|key| format!("\n  {key} = {}", fitted.chosen[&key])).collect();
    if !lines.is_empty() {
        info!(
            "chosen for {} and {} parameters:{lines}",
            describe(facts, job),
            HumanCount(recipe.model.parameters())
        );
    }
}

fn describe(facts: DataFacts, job: Job) -> String {
    let positions = HumanCount(facts.positions);
    match (job, facts.has_scores, facts.has_order) {
        (Job::Run, ..) => format!("about {positions} positions in the window"),
        (_, true, true) => format!("{positions} scored positions in the order of their games,"),
        (_, true, false) => format!("{positions} scored, shuffled positions"),
        (_, false, _) => format!("{positions} positions without scores"),
    }
}

fn survey(recipe: &Recipe, dataset: &Dataset, monitor: &dyn ProgressMonitor) -> Result<DataFacts> {
    let value = recipe.objective.value_targets();
    let context = recipe.train_config(DEFAULT_SCORE_SCALE).objective_context(DEFAULT_SCORE_SCALE);
    let config = DataConfig { validation_positions: 1, ..recipe.data.clone() };
    let count = |record| count_items(&value, &context, record);
    let found = TrainData::of(dataset).split(&config, &count, monitor)?.found;
    let contents = found.contents;
    let repeats = dataset.repeats();
    Ok(DataFacts {
        positions: (found.training as f64 / repeats) as u64,
        repeats,
        has_scores: contents.without_score < contents.positions,
        has_order: 2 * contents.alone < contents.positions,
        fitted_scale: dataset.calibration()?.fitted_scale(),
    })
}
