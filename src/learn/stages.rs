//! A run in stages: each in a numbered folder, from the model of the one before. The top of the folder
//! shows the latest model, and a stage is closed for good once the next has begun.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::arena::GAMES_FOLDER;
use super::cycle::{Heritage, Machines, Stage, run_stage};
use super::folder::{
    METRICS_FILE, OWN_GAMES, Progress, REPORT_FILE, START_FROM_ITS_MODEL, STATE_FILE,
    require_recipe,
};
use super::manifest::{Manifest, RECIPE_FILE};
use crate::model::{Checkpoint, MODEL_FILE, Model};
use crate::recipe::Recipe;
use crate::support::files::{
    Existing, Lock, list_folder, remove_unfinished, require_unused, write_atomically,
};
use crate::support::{Error, IoContext, Monitor, Result};

/// Returns how far each stage has come.
pub fn run(
    recipe: &Recipe,
    stages: &[(String, Recipe)],
    out: &Path,
    machines: Machines,
    monitor: &dyn Monitor,
) -> Result<Vec<Progress>> {
    let _lock = Lock::acquire(out, ".lock", monitor)?;
    let folders: Vec<PathBuf> =
        (1..).zip(stages).map(|(number, (name, _))| out.join(format!("{number}-{name}"))).collect();
    let current = claim(recipe, stages, &folders, out, monitor)?;
    let publish = || publish(stages, &folders, out);
    publish()?;

    let mut all: Vec<Progress> = Vec::new();
    for (index, ((name, stage), folder)) in stages.iter().zip(&folders).enumerate() {
        let title = format!("stage {} of {}: {name}", index + 1, stages.len());
        if index < current {
            monitor.note(&format!("{title}, has handed on its net and stays as it is"));
            all.push(Progress::read(folder)?.unwrap_or_default());
            continue;
        }
        monitor.note(&title);
        let heritage = match index.checked_sub(1) {
            None => Heritage { weights: stage.training.init.clone(), ..Heritage::default() },
            Some(before) if stages[before].1.model == stage.model => {
                Heritage { weights: Some(folders[before].join(MODEL_FILE)), ..Heritage::default() }
            }
            Some(before) => Heritage {
                // The whole run's `init` is for its first stage.
                weights: stage
                    .training
                    .init
                    .clone()
                    .filter(|_| stage.training.init != recipe.training.init),
                elder: Model::open(&folders[before])?.into_checkpoint(),
                games: finished_generations(&folders, &all),
            },
        };
        let stage = Stage { recipe: stage, out: folder, heritage: &heritage, on_news: &publish };
        all.push(run_stage(&stage, machines, monitor)?);
    }
    Ok(all)
}

/// The folders of the stages that have begun in `out`, of whatever recipe, each with its number.
pub fn begun(out: &Path) -> Result<Vec<(usize, PathBuf)>> {
    let stage = |folder: PathBuf| {
        let number = folder.file_name()?.to_str()?.split_once('-')?.0.parse().ok()?;
        let plays_games = Progress::read(&folder).ok()??.source == OWN_GAMES;
        // Dates and the like are no stages.
        (plays_games && (1..100).contains(&number)).then_some((number, folder))
    };
    Ok(if out.is_dir() {
        list_folder(out)?.into_iter().filter_map(stage).collect()
    } else {
        Vec::new()
    })
}

/// Checks that `out` holds nothing but a beginning of this run, and returns the index of the stage to go on with.
fn claim(
    recipe: &Recipe,
    stages: &[(String, Recipe)],
    folders: &[PathBuf],
    out: &Path,
    monitor: &dyn Monitor,
) -> Result<usize> {
    if out.join(STATE_FILE).exists() {
        return Err(Error::file(out, "holds a run without stages; choose another --out"));
    }
    let begun = begun(out)?;
    let is_covered =
        |number: usize| folders.get(number - 1).is_some_and(|ours| ours.join(STATE_FILE).exists());
    if let Some((_, stranger)) = begun.iter().find(|(number, _)| !is_covered(*number)) {
        let name = stranger.file_name().unwrap_or_default().display();
        return Err(Error::file(
            out,
            format!(
                "holds a run of a different recipe, with the stage {name}; choose another --out"
            ),
        ));
    }
    let current = folders.iter().rposition(|folder| folder.join(STATE_FILE).exists());
    for (index, (folder, (_, stage))) in folders.iter().zip(stages).enumerate() {
        // A closed stage needs no state any more.
        let has_stray_model = Some(index) > current && folder.join(MODEL_FILE).exists();
        if folder.join(STATE_FILE).exists() || has_stray_model {
            require_recipe(folder, stage)?;
        }
    }
    let manifest = Manifest::read(out)?;
    // Format version 1 wrote a model and a report here, but neither a recipe nor metrics.
    match (&manifest, current) {
        (None, None) => require_unused(out, &[METRICS_FILE, REPORT_FILE])?,
        (None, Some(_)) if !out.join(RECIPE_FILE).exists() => require_unused(out, &[METRICS_FILE])?,
        _ => {}
    }
    let begun = current.map_or(0, |index| index + 1);
    make_way_for_model(&stages[..begun], &folders[..begun], out, monitor)?;
    remove_unfinished(out)?;
    Manifest::write(out, manifest, recipe, monitor)?;
    Ok(current.unwrap_or(0))
}

/// The model at the top may be replaced if it is a copy of a stage's. One that a stage trained and no
/// longer has is kept beside it. Any other is a stranger's, or the only copy of a later stage's.
fn make_way_for_model(
    stages: &[(String, Recipe)],
    folders: &[PathBuf],
    out: &Path,
    monitor: &dyn Monitor,
) -> Result<()> {
    let path = out.join(MODEL_FILE);
    if !path.exists() {
        return Ok(());
    }
    let bytes = fs::read(&path).at("read", &path)?;
    if folders
        .iter()
        .rev()
        .any(|folder| fs::read(folder.join(MODEL_FILE)).is_ok_and(|theirs| theirs == bytes))
    {
        return Ok(());
    }
    let recipe = Checkpoint::from_bytes(&bytes).and_then(|model| Recipe::parse(&model.recipe));
    if recipe
        .is_ok_and(|recipe| stages.iter().any(|(_, stage)| stage.difference(&recipe).is_none()))
    {
        return Existing::BackUp.make_way(&path, monitor);
    }
    Err(Error::file(
        out,
        format!("holds a model that none of the stages there has trained; {START_FROM_ITS_MODEL}"),
    ))
}

/// The folders of games, oldest first, of the stages that have come as far as `progress` says.
fn finished_generations(folders: &[PathBuf], progress: &[Progress]) -> Vec<PathBuf> {
    let of_stage = |(folder, progress): (&PathBuf, &Progress)| {
        // Old games may have been deleted for their space.
        list_folder(&folder.join(GAMES_FOLDER))
            .unwrap_or_default()
            .into_iter()
            .take(progress.generations as usize)
    };
    folders.iter().zip(progress).flat_map(of_stage).collect()
}

/// Copies the latest model and report to the top, and joins the stages' metrics there.
fn publish(stages: &[(String, Recipe)], folders: &[PathBuf], out: &Path) -> Result<()> {
    let update = |name: &str, bytes: Vec<u8>| match fs::read(out.join(name)) {
        Ok(old) if old == bytes => Ok(()),
        _ => write_atomically(&out.join(name), bytes),
    };
    for name in [MODEL_FILE, REPORT_FILE] {
        if let Some(latest) =
            folders.iter().rev().map(|folder| folder.join(name)).find(|path| path.exists())
        {
            update(name, fs::read(&latest).at("read", &latest)?)?;
        }
    }
    let mut metrics = String::new();
    for ((name, _), folder) in stages.iter().zip(folders) {
        let text = fs::read_to_string(folder.join(METRICS_FILE)).unwrap_or_default();
        for mut line in
            text.lines().filter_map(|line| serde_json::from_str(line).ok()).filter(Value::is_object)
        {
            line["stage"] = name.as_str().into();
            metrics += &format!("{line}\n");
        }
    }
    update(METRICS_FILE, metrics.into())
}
