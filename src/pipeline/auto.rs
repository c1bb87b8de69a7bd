//! Gives a recipe's automatic keys their values: those that its run has already, or new ones that
//! fit the data.

use std::path::Path;

use indicatif::HumanCount;
use tracing::info;

use super::manifest::with_stored_choices;
use super::offline::OfflineJob;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::recipe::{AutoKey, DataFacts, Job, Recipe};
use crate::support::{Error, Result};
use crate::train::DataConfig;
use crate::train::data::{TrainData, count_items};

/// The recipe of `job`, with every key chosen.
pub fn for_data(job: &OfflineJob) -> Result<Recipe> {
    choose(job.recipe, job.out, Job::Train, || survey(job))
}

/// `recipe` with every key chosen for the games that it will play in `folder`.
pub fn for_self_play(recipe: &Recipe, folder: &Path) -> Result<Recipe> {
    choose(recipe, folder, Job::Run, || Ok(recipe.expected_games()))
}

fn choose(
    recipe: &Recipe,
    folder: &Path,
    job: Job,
    facts: impl FnOnce() -> Result<DataFacts>,
) -> Result<Recipe> {
    let recipe = with_stored_choices(recipe, folder)?;
    if recipe.auto.is_empty() {
        return Ok(recipe);
    }
    let facts = facts()?;
    let fitted = recipe.fitted_to(facts).map_err(Error::Invalid)?;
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
    Ok(fitted)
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

fn survey(job: &OfflineJob) -> Result<DataFacts> {
    let recipe = job.recipe;
    let value = recipe.objective.value_targets();
    let context = job.config(DEFAULT_SCORE_SCALE).objective_context(DEFAULT_SCORE_SCALE);
    let config = DataConfig { validation_positions: 1, ..recipe.data.clone() };
    let count = |record| count_items(&value, &context, record);
    let found = TrainData::of(job.dataset).split(&config, &count, job.monitor)?.found;
    let contents = found.contents;
    let repeats = job.dataset.repeats();
    Ok(DataFacts {
        positions: (found.training as f64 / repeats) as u64,
        repeats,
        has_scores: contents.without_score < contents.positions,
        has_order: 2 * contents.alone < contents.positions,
        fitted_scale: job.dataset.calibration()?.fitted_scale(),
    })
}
