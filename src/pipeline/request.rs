//! What a request for a recipe comes to, given its first net and its run folder.

use std::path::Path;

use tracing::{info, warn};

use super::manifest::{Manifest, has_state_or_base, stored_recipe};
use super::stages;
use crate::model::{Architecture, Model};
use crate::recipe::{BuiltIn, Job, Recipe, Request};
use crate::support::Result;

/// The recipe that `request` stands for in the run folder `out`, after a warning for each thing in it
/// that has no effect in `job`.
pub fn recipe_for(request: &Request, job: Job, out: Option<&Path>) -> Result<Recipe> {
    let current = request.suited_to_model(shape_of);
    let current_text =
        current.as_ref().ok().map(|current| current.recipe().map(|recipe| recipe.to_toml()));
    let effective = match out {
        Some(out) if has_begun(out)? => as_begun(request, out)?,
        _ => current?,
    };
    let recipe = effective.recipe()?;
    // Without its first net, there is no telling what the request would mean today.
    let is_current =
        current_text.is_none_or(|text| text.is_ok_and(|text| text == recipe.to_toml()));
    let effective = shaped_by_first_net(effective, out)?;
    let recipe = effective.recipe()?;
    if let Some(name) = request.builtin_name().filter(|_| !is_current) {
        info!(
            "the built-in recipe {name} has changed since this run began; it keeps its own settings"
        );
    }
    if job == Job::Run && effective.has_growth() && recipe.growth.is_empty() {
        info!("growth is off: {} keeps its shape and its settings", recipe.model);
    }
    let manifest = out.map(Manifest::read).transpose()?.flatten();
    let chosen = manifest.map(|manifest| manifest.chosen).unwrap_or_default();
    for warning in effective.warnings(&Recipe { chosen, ..recipe.clone() }, job) {
        warn!("{warning}");
    }
    Ok(recipe)
}

/// If `request` is for a growing recipe that starts from a net, the same in that net's shape.
pub fn shaped_by_first_net(request: Request, out: Option<&Path>) -> Result<Request> {
    let Some(net) = request.shaping_net() else { return Ok(request) };
    // A run that has begun may no longer have its first net.
    let stored = match out {
        Some(out) if has_begun(out)? => stored_recipe(out)?,
        _ => None,
    };
    let shape = match stored.filter(|stored| stored.training.init.as_ref() == Some(&net)) {
        Some(stored) => Some(stored.model),
        None => shape_of(&net)?,
    };
    Ok(match shape {
        Some(shape) => request.with_shape(shape),
        None => request,
    })
}

fn shape_of(net: &Path) -> Result<Option<Architecture>> {
    Ok(Model::open(net)?
        .into_checkpoint()
        .map(|checkpoint| checkpoint.without_residual().architecture))
}

fn has_begun(folder: &Path) -> Result<bool> {
    Ok(has_state_or_base(folder) || !stages::begun(folder)?.is_empty())
}

/// What `request` means for `folder`: a built-in name stands for the recipe that it stood for when
/// the run there began.
pub fn as_begun(request: &Request, folder: &Path) -> Result<Request> {
    let Some(name) = request.builtin_name() else { return Ok(request.clone()) };
    if !has_begun(folder)? {
        return Ok(request.clone());
    }
    let begun_with = match Manifest::read(folder)? {
        Some(manifest) => manifest.builtin.filter(|builtin| builtin.name == name),
        None => BuiltIn::of_version_1(name),
    };
    Ok(begun_with.map_or_else(|| request.clone(), |builtin| request.with_builtin(builtin)))
}
