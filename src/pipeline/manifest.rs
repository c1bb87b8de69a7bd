//! The file that makes a folder a run's own, and says what the run began with.
//!
//! Without it, and without the state of an older release, no file in the folder is taken for Keiko's.

use std::path::Path;

use serde::{Deserialize, Serialize};
use tracing::info;

use super::folder::BASE_FOLDER;
use crate::play::Versions;
use crate::recipe::{BuiltIn, Recipe};
use crate::support::files::write_atomically;
use crate::support::{Error, Result, text};
use crate::train::run_dir::has_state;

const MANIFEST_FILE: &str = "keiko-run.toml";
pub const RECIPE_FILE: &str = "recipe.toml";
const VERSION: u32 = 1;

/// The content of a run folder's `keiko-run.toml`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Manifest {
    version: u32,
    /// Whether recipe.toml is a copy of `recipe`, and not the user's own file.
    wrote_recipe_file: bool,
    /// The run's recipe as TOML, with its defaults spelled out.
    recipe: String,
    pub builtin: Option<BuiltIn>,
    /// The values that were chosen for automatic keys.
    #[serde(default, skip_serializing_if = "toml::Table::is_empty")]
    pub chosen: toml::Table,
    pub versions: Versions,
}

impl Manifest {
    /// The manifest in `folder`, if it has one.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(MANIFEST_FILE);
        if !path.exists() {
            return Ok(None);
        }
        match toml::from_str::<Self>(&text::read_file(&path)?) {
            Ok(manifest) if manifest.version <= VERSION => Ok(Some(manifest)),
            _ => {
                let problem = format!(
                    "is damaged or from a later keiko; upgrade keiko, or delete it to go on from {RECIPE_FILE}"
                );
                Err(Error::file(&path, problem))
            }
        }
    }

    /// The recipe in this manifest of `folder`.
    pub fn recipe(&self, folder: &Path) -> Result<Recipe> {
        Recipe::parse(&self.recipe)
            .map_err(|problem| Error::file(&folder.join(MANIFEST_FILE), problem))
    }

    /// Records that `folder` belongs to a run of `recipe`, after the caller has checked that it may.
    pub fn write(folder: &Path, old: Option<Self>, recipe: &Recipe) -> Result<()> {
        let text = recipe.to_toml();
        let recipe_file = folder.join(RECIPE_FILE);
        let on_disk = text::read_file(&recipe_file).ok();
        let is_ours = match (&old, &on_disk) {
            (_, None) => !recipe_file.exists(),
            (Some(old), Some(on_disk)) => {
                old.wrote_recipe_file && [&old.recipe, &text].contains(&on_disk)
            }
            // Format version 1 wrote it, and wrote no comments.
            (None, Some(on_disk)) => has_state_or_base(folder) && !on_disk.contains('#'),
        };
        if is_ours && on_disk.as_ref() != Some(&text) {
            write_atomically(&recipe_file, &text)?;
        } else if !is_ours && old.as_ref().is_none_or(|old| old.wrote_recipe_file) {
            info!(
                "{} is left as it is; the run's settings are in {MANIFEST_FILE}",
                recipe_file.display()
            );
        }
        // A run that is continued through its recipe.toml can still be continued by its name.
        let (old_builtin, mut chosen) =
            old.map(|old| (old.builtin, old.chosen)).unwrap_or_default();
        let builtin = recipe.builtin.clone().or(old_builtin);
        if !has_state_or_base(folder) {
            chosen.clear();
        }
        chosen.extend(recipe.chosen.clone());
        let manifest = Self {
            version: VERSION,
            wrote_recipe_file: is_ours,
            recipe: text,
            builtin,
            chosen,
            versions: Versions::current(),
        };
        write_atomically(
            &folder.join(MANIFEST_FILE),
            toml::to_string(&manifest).expect("it is plain"),
        )
    }
}

/// Whether `folder` holds a saved state. Boosting has only its base's until that is trained.
pub fn has_state_or_base(folder: &Path) -> bool {
    has_state(folder) || has_state(&folder.join(BASE_FOLDER))
}

/// The recipe of the run in `folder`, if it has one.
pub fn stored_recipe(folder: &Path) -> Result<Option<Recipe>> {
    if let Some(manifest) = Manifest::read(folder)? {
        return manifest.recipe(folder).map(Some);
    }
    let path = folder.join(RECIPE_FILE);
    if !path.exists() {
        return Ok(None);
    }
    Recipe::parse(&text::read_file(&path)?).map(Some).map_err(|problem| Error::file(&path, problem))
}

/// `recipe` with the values that the run in `folder` chose for its automatic keys, if it has begun.
pub fn with_stored_choices(recipe: &Recipe, folder: &Path) -> Result<Recipe> {
    let Some(manifest) = Manifest::read(folder)?.filter(|_| has_state_or_base(folder)) else {
        return Ok(recipe.clone());
    };
    let path = folder.join(MANIFEST_FILE);
    recipe.with_choices(&manifest.chosen).map_err(|problem| Error::file(&path, problem))
}
