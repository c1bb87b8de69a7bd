//! Opens the run folder of a recipe. Nothing is changed in a folder that holds other work.

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::manifest::{Manifest, stored_recipe};
use super::start::{Start, open_base};
use super::{games, stages};
use crate::data::DataIdentity;
use crate::model::{Base, Checkpoint, DEFAULT_SCORE_SCALE, MODEL_FILE, Output, progress_in};
use crate::nn::{BuiltinNetwork, Device, TensorLayout};
use crate::recipe::{Method, Recipe};
use crate::support::files::require_unused;
use crate::support::{Error, Hint, Result};
use crate::train::TrainState;
use crate::train::run_dir::{
    LockedDir, METRICS_FILE, REPORT_FILE, RunDir, RunProgress, STATE_FILE, STEPS_FOLDER,
    SavedState, has_state,
};

/// Where a run of trees trains the model beneath them.
pub const BASE_FOLDER: &str = "base";
/// A run's own copy of the model beneath its residual.
pub const BASE_FILE: &str = "base.safetensors";
/// What a self-play run stores as the data that it learns from.
pub const OWN_GAMES: &str = "its own games";

/// Whether `folder` holds a run on `data`.
pub fn learns_from(folder: &Path, data: &DataIdentity) -> bool {
    let runs = [folder, &folder.join(BASE_FOLDER)];
    let progress = runs.into_iter().find_map(|run| RunProgress::read(run).ok()?);
    progress.is_some_and(|progress| progress.learns_from(data))
}

/// Fails unless the run in `folder` began with `recipe`, whatever its budgets were.
pub fn require_recipe(folder: &Path, recipe: &Recipe) -> Result<()> {
    let Some(old) = stored_recipe(folder)? else {
        return Err(Error::file(folder, "holds a model but no run to continue")
            .hint(Hint::OtherFolderFromItsModel));
    };
    if let Some((key, was, is)) = old.difference(recipe) {
        let problem =
            format!("holds a run of a different recipe: {key} is {was} there and {is} here");
        return Err(Error::file(folder, problem).hint(Hint::OtherFolder));
    }
    if !has_state(folder) {
        let problem = format!("has lost its {STATE_FILE}");
        return Err(Error::file(folder, problem).hint(Hint::OtherFolderFromItsModel));
    }
    Ok(())
}

/// Goes back to the last save of the run of `recipe` in `path`, or begins one there. `M` is the
/// learner's own metadata.
pub fn open<M: Serialize + DeserializeOwned>(
    path: &Path,
    recipe: &Recipe,
    source: &DataIdentity,
) -> Result<(RunDir, RunProgress, Option<SavedState<M>>)> {
    let dir = LockedDir::acquire(path)?;
    let manifest = Manifest::read(path)?;
    let plays_games = source.text == OWN_GAMES;
    require_ours(path, recipe, manifest.is_some(), plays_games)?;
    let (mut progress, saved) = dir.read_state::<M>(source)?;
    if saved.is_some() {
        let versions =
            manifest.as_ref().map(|manifest| manifest.versions.clone()).unwrap_or_default();
        let uses_search = plays_games || recipe.searches_in_training();
        versions.warn_of_changes(path, plays_games && recipe.plays_builtin(), uses_search);
    }
    let dir = dir.resume(&progress)?;
    Manifest::write(path, manifest, recipe)?;
    if let Some(saved) = saved.as_ref().filter(|_| progress.source != source.text) {
        // Format version 1 knew data by its size alone, which is trusted this once.
        progress.source = source.text.clone();
        dir.save(&saved.arrays, &saved.meta, &progress)?;
    }
    Ok((dir, progress, saved))
}

/// Fails if a run of `recipe` would overwrite anything in `path` that it did not write.
fn require_ours(path: &Path, recipe: &Recipe, has_manifest: bool, plays_games: bool) -> Result<()> {
    if !has_state(path) && !stages::begun(path)?.is_empty() {
        let problem = "holds a run of a different recipe, which has stages";
        return Err(Error::file(path, problem).hint(Hint::OtherFolder));
    }
    if has_state(path) || path.join(MODEL_FILE).exists() {
        require_recipe(path, recipe)?;
        let keeps_steps = |recipe: &Recipe| recipe.training.checkpoint_every.is_some();
        if !plays_games
            && keeps_steps(recipe)
            && !stored_recipe(path)?.as_ref().is_some_and(keeps_steps)
        {
            require_unused(path, &[STEPS_FOLDER])?;
        }
        return Ok(());
    }
    if !has_manifest {
        require_unused(path, &[METRICS_FILE, REPORT_FILE])?;
    }
    if recipe.residual.is_some()
        && stored_recipe(path)?.is_none_or(|old| !has_manifest || old.residual.is_none())
    {
        require_unused(path, &[BASE_FILE])?;
    }
    if plays_games {
        require_unused(path, &games::FIRST_WRITTEN)?;
    } else if recipe.training.checkpoint_every.is_some() {
        require_unused(path, &[STEPS_FOLDER])?;
    }
    Ok(())
}

/// The layout of the recipe's network, if `device` can hold a step of it.
pub fn layout(recipe: &Recipe, device: &Device) -> Result<TensorLayout> {
    let layout = TensorLayout::new(&recipe.model, recipe.training.factorize, device);
    let config = recipe.train_config(DEFAULT_SCORE_SCALE);
    layout.check_step(config.step_shape(recipe.positions_per_step()), device)?;
    Ok(layout)
}

/// The training state of the run of `recipe` in `path`: as it was last saved, or else new. `current`
/// is the recipe as far as it has grown, with every key chosen.
pub fn open_state(
    path: &Path,
    recipe: &Recipe,
    current: &Recipe,
    source: &DataIdentity,
    start: Start,
    device: &Device,
) -> Result<TrainState> {
    let layout = layout(current, device).map_err(|error| match error.smaller_batch() {
        Some((problem, _)) if has_state(path) => {
            let problem = format!("{problem}; a run keeps its batch, so free some memory");
            Error::Invalid(problem).or_hint(Hint::UseCpu)
        }
        _ => error,
    })?;
    let (dir, progress, saved) = open(path, recipe, source)?;
    let network = match &saved {
        Some(saved) => {
            let table = progress_in(&saved.arrays).map_err(|_| dir.mismatch())?;
            let layout = Arc::new(layout.with_progress(table.as_ref()));
            BuiltinNetwork::from_arrays(Arc::clone(&layout), &layout.zeros(), device)
        }
        None => start.network(current, layout, device)?,
    };
    let mut state = TrainState::new(network, start.score_scale, device)?;
    state.recipe = recipe.to_toml();
    if recipe.objective.method() == Method::MatePrediction {
        state.output = Output::Mate;
    }
    if let Some(fade) = recipe.residual {
        let file = path.join(BASE_FILE);
        if saved.is_none() {
            open_base(start.model)?.save(&file)?;
        }
        state.base = Some(Base { model: Checkpoint::open(file)?.into(), fade });
    }
    if current.objective.needs().policy {
        state.set_temperature(current.policy_in(1).temperature);
    }
    state.attach(dir, progress, saved)?;
    Ok(state)
}
