//! A run in stages: each in a numbered folder, from the model of the one before. The top of the folder
//! shows the latest model, and a stage is closed for good once the next has begun.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tracing::info;

use super::folder::{OWN_GAMES, layout, require_recipe};
use super::games::GAMES_FOLDER;
use super::manifest::{Manifest, RECIPE_FILE};
use super::selfplay::{SelfPlayRun, StageInit};
use crate::model::{Checkpoint, MODEL_FILE, Model};
use crate::nn::Device;
use crate::recipe::{AutoKey, Recipe, Stage};
use crate::support::files::{
    Existing, list_folder, remove_unfinished, require_unused, write_atomically,
};
use crate::support::{Error, Hint, IoContext, Result};
use crate::train::Hook;
use crate::train::hooks::HookList;
use crate::train::metrics::MetricLine;
use crate::train::run_dir::{Anchor, LockedDir, METRICS_FILE, REPORT_FILE, RunProgress, has_state};

/// Runs each of `stages` that is not closed, and returns how far each has come.
pub fn run(
    whole: &SelfPlayRun,
    stages: &[Stage],
    hooks: &mut dyn Hook,
) -> Result<Vec<RunProgress>> {
    let _lock = LockedDir::acquire(whole.out)?;
    let folders: Vec<PathBuf> = (1..)
        .zip(stages)
        .map(|(number, stage)| whole.out.join(format!("{number}-{}", stage.name)))
        .collect();
    let staged = StagedFolder { out: whole.out, stages, folders: &folders };
    let current = staged.claim(whole.recipe)?;
    staged.publish()?;
    for stage in &stages[current + 1..] {
        require_room(stage, whole.device)?;
    }

    let mut by_stage = Vec::new();
    for (index, (stage, folder)) in stages.iter().zip(&folders).enumerate() {
        let title = format!("stage {} of {}: {}", index + 1, stages.len(), stage.name);
        if index < current {
            info!("{title}, has handed on its net and stays as it is");
            by_stage.push(RunProgress::read(folder)?.unwrap_or_default());
            continue;
        }
        info!("{title}");
        let init = staged.init_after(&by_stage, whole.recipe)?;
        let mut publisher = Publisher(&staged);
        let mut hooks = HookList::of([&mut *hooks as &mut dyn Hook, &mut publisher]);
        let run = SelfPlayRun { recipe: &stage.recipe, out: folder, ..*whole };
        by_stage.push(run.run_stage(&init, &mut hooks)?);
    }
    Ok(by_stage)
}

/// Refuses now a later `stage` that `device` could not hold, so that it does not stop the run by night.
fn require_room(stage: &Stage, device: &Device) -> Result<()> {
    let Stage { name, recipe, .. } = stage;
    if !recipe.model.is_nnue_or_sfnn() || recipe.auto.contains(AutoKey::Batch) {
        return Ok(());
    }
    let Err(error) = layout(recipe, device) else { return Ok(()) };
    let Some((problem, batch)) = error.smaller_batch() else { return Err(error) };
    let advice = format!("set that stage's optimizer.batch to {batch} in the recipe");
    Err(Error::Invalid(format!("stage {name}: {problem}; {advice}")).or_hint(Hint::UseCpu))
}

/// The folders of the stages that have begun in `out`, of whatever recipe, each with its number.
pub fn begun(out: &Path) -> Result<Vec<(usize, PathBuf)>> {
    if !out.is_dir() {
        return Ok(Vec::new());
    }
    let stage = |folder: PathBuf| {
        let number = folder.file_name()?.to_str()?.split_once('-')?.0.parse().ok()?;
        let plays_games = RunProgress::read(&folder).ok()??.source == OWN_GAMES;
        // Dates and the like are no stages.
        (plays_games && (1..100).contains(&number)).then_some((number, folder))
    };
    Ok(list_folder(out)?.into_iter().filter_map(stage).collect())
}

/// If `folder` is a stage, the folder of the whole run, and those of its stages that have begun.
pub fn staged_run_around(folder: &Path) -> Result<Option<(&Path, Vec<PathBuf>)>> {
    let Some(out) = folder.parent().filter(|out| has_stages(out)) else { return Ok(None) };
    let mut stages = begun(out)?;
    stages.sort();
    let stages: Vec<PathBuf> = stages.into_iter().map(|(_, stage)| stage).collect();
    Ok(stages.iter().any(|stage| stage == folder).then_some((out, stages)))
}

/// Whether a run with stages has claimed `folder`.
fn has_stages(folder: &Path) -> bool {
    let recipe = Manifest::read(folder).ok().flatten().and_then(|run| run.recipe(folder).ok());
    recipe.is_some_and(|recipe| !recipe.stages.is_empty())
}

/// The folder of a staged run.
struct StagedFolder<'a> {
    out: &'a Path,
    stages: &'a [Stage],
    /// One for each stage.
    folders: &'a [PathBuf],
}

impl StagedFolder<'_> {
    /// What the next stage starts from, when those before it have come as far as `finished` says.
    fn init_after(&self, finished: &[RunProgress], whole: &Recipe) -> Result<StageInit> {
        let recipe = &self.stages[finished.len()].recipe;
        let init = recipe.training.init.clone();
        let Some(before) = finished.len().checked_sub(1) else {
            return Ok(StageInit { weights: init, ..StageInit::default() });
        };
        let in_generation = |stage: usize, generation| -> Result<Recipe> {
            let plan = self.stages[stage].recipe.growth_plan().map_err(Error::Invalid)?;
            Ok(plan.in_generation(self.grown(&finished[..stage]) + generation))
        };
        let last = in_generation(before, finished[before].generations)?;
        let first = in_generation(finished.len(), 1)?;
        let grown = self.grown(finished);
        let test_of =
            |recipe: &Recipe| (recipe.selfplay.test_opponent.clone(), recipe.selfplay.test_nodes);
        let anchor = finished[before].anchor.clone().filter(|_| test_of(&last) == test_of(recipe));
        let name = self.folders[before].file_name().unwrap_or_default().display();
        let anchor =
            anchor.map(|anchor| Anchor { file: format!("../{name}/{}", anchor.file), ..anchor });
        if last.model == first.model || recipe.residual.is_some() {
            return Ok(StageInit {
                weights: Some(self.folders[before].join(MODEL_FILE)),
                anchor,
                grown,
                ..StageInit::default()
            });
        }
        let mut games = Vec::new();
        for (folder, progress) in self.folders.iter().zip(finished) {
            // Old games may have been deleted for their space.
            let generations = list_folder(&folder.join(GAMES_FOLDER)).unwrap_or_default();
            games.extend(generations.into_iter().take(progress.generations as usize));
        }
        Ok(StageInit {
            // The whole run's `init` is for its first stage.
            weights: init.filter(|_| recipe.training.init != whole.training.init),
            previous_net: Model::open(&self.folders[before])?.into_checkpoint(),
            games,
            anchor,
            grown,
        })
    }

    /// How far the recipe's growth has come after the `finished` stages, if the next one continues it.
    /// That one begins with the step of the last generation, so that it can take over the net.
    fn grown(&self, finished: &[RunProgress]) -> u64 {
        if !self.stages[finished.len()].inherits_growth() {
            return 0;
        }
        let earlier = self.stages.iter().zip(finished).rev();
        let growing = earlier.take_while(|(stage, _)| stage.inherits_growth());
        growing.map(|(_, progress)| progress.generations.saturating_sub(1)).sum()
    }

    /// Checks that the folder holds nothing but a beginning of the run of `recipe`, and returns the
    /// index of the stage to go on with.
    fn claim(&self, recipe: &Recipe) -> Result<usize> {
        let out = self.out;
        if has_state(out) {
            return Err(Error::file(out, "holds a run without stages").hint(Hint::OtherFolder));
        }
        let is_ours =
            |number: usize| self.folders.get(number - 1).is_some_and(|folder| has_state(folder));
        if let Some((_, other)) = begun(out)?.iter().find(|(number, _)| !is_ours(*number)) {
            let name = other.file_name().unwrap_or_default().display();
            let problem = format!("holds a run of a different recipe, with the stage {name}");
            return Err(Error::file(out, problem).hint(Hint::OtherFolder));
        }
        let current = self.folders.iter().rposition(|folder| has_state(folder));
        for (index, (folder, stage)) in self.folders.iter().zip(self.stages).enumerate() {
            // A closed stage needs no state any more.
            let has_stray_model = Some(index) > current && folder.join(MODEL_FILE).exists();
            if has_state(folder) || has_stray_model {
                require_recipe(folder, &stage.recipe)?;
            }
        }
        let manifest = Manifest::read(out)?;
        // Format version 1 wrote a model and a report here, but neither a recipe nor metrics.
        match (&manifest, current) {
            (None, None) => require_unused(out, &[METRICS_FILE, REPORT_FILE])?,
            (None, Some(_)) if !out.join(RECIPE_FILE).exists() => {
                require_unused(out, &[METRICS_FILE])?
            }
            _ => {}
        }
        self.make_way_for_model(current.map_or(0, |index| index + 1))?;
        remove_unfinished(out)?;
        Manifest::write(out, manifest, recipe)?;
        Ok(current.unwrap_or(0))
    }

    /// The model at the top may be replaced if it is a copy from one of the `begun` stages. One that
    /// such a stage trained and no longer has is kept beside it. Any other is somebody else's, or the
    /// only copy of a later stage's.
    fn make_way_for_model(&self, begun: usize) -> Result<()> {
        let path = self.out.join(MODEL_FILE);
        if !path.exists() {
            return Ok(());
        }
        let bytes = fs::read(&path).at("read", &path)?;
        let has_copy = |folder: &PathBuf| {
            fs::read(folder.join(MODEL_FILE)).is_ok_and(|theirs| theirs == bytes)
        };
        if self.folders[..begun].iter().rev().any(has_copy) {
            return Ok(());
        }
        let is_of_a_stage = |recipe: Recipe| {
            self.stages[..begun].iter().any(|stage| stage.recipe.difference(&recipe).is_none())
        };
        if Checkpoint::from_bytes(&bytes)
            .and_then(|model| Recipe::parse(&model.recipe))
            .is_ok_and(is_of_a_stage)
        {
            return Existing::BackUp.make_way(&path);
        }
        let problem = "holds a model that none of the stages there has trained";
        Err(Error::file(self.out, problem).hint(Hint::OtherFolderFromItsModel))
    }

    /// Copies the latest model to the top, and joins the stages' metrics there.
    fn publish(&self) -> Result<()> {
        let mut models = self.folders.iter().map(|folder| folder.join(MODEL_FILE));
        if let Some(latest) = models.rfind(|path| path.exists()) {
            self.update(MODEL_FILE, &fs::read(&latest).at("read", &latest)?)?;
        }
        let mut metrics = String::new();
        for (stage, folder) in self.stages.iter().zip(self.folders) {
            for mut line in MetricLine::read_all(folder).unwrap_or_default() {
                line.stage = Some(stage.name.clone());
                metrics += &format!("{}\n", json!(line));
            }
        }
        self.update(METRICS_FILE, metrics.as_bytes())
    }

    fn update(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.out.join(name);
        if fs::read(&path).is_ok_and(|old| old == bytes) {
            Ok(())
        } else {
            write_atomically(&path, bytes)
        }
    }
}

/// Keeps the top of a staged folder up to date.
struct Publisher<'a>(&'a StagedFolder<'a>);

impl Hook for Publisher<'_> {
    fn on_folder_change(&mut self, _stage: &Path, _is_last: bool) -> Result<()> {
        self.0.publish()
    }
}
