//! Training on data that exists already.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::folder::{BASE_FOLDER, Folder, Progress};
use super::labels::Labels;
use super::rounds::Rounds;
use super::session::{Session, Terms};
use super::{regression, trees};
use crate::data::statistics::Calibration;
use crate::data::{DataIdentity, Dataset};
use crate::nn::Hardware;
use crate::recipe::{GoalKind, Recipe, ScoreScale};
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result, Silent};

#[derive(Clone, Debug, Serialize)]
pub struct Trained {
    pub device: String,
    pub steps: u64,
    /// Over all steps of the run, without validation and saving.
    pub positions_per_second: f64,
    /// Of the model file. `None` if the data is too small to hold any out.
    pub validation_loss: Option<f64>,
    pub model: PathBuf,
}

impl Trained {
    pub(super) fn of(folder: &Folder, progress: &Progress, device: &str) -> Self {
        Self {
            device: device.into(),
            steps: progress.done,
            positions_per_second: (progress.trained_positions as f64
                / progress.training_seconds.max(1e-9))
            .round(),
            validation_loss: progress.kept_loss.or(progress.validation_loss),
            model: folder.model(),
        }
    }
}

pub fn train(
    recipe: &Recipe,
    dataset: &Dataset,
    out: &Path,
    stop_after: Option<u64>,
    hardware: &Hardware,
    monitor: &dyn Monitor,
) -> Result<Trained> {
    if recipe.objective.follows_policy()
        || recipe.objective.imitates_opponent()
        || !recipe.stages.is_empty()
    {
        return Err(Error::invalid(
            "this recipe learns from games that it plays itself; use `keiko run` with it",
        ));
    }
    if let Some(boosting) = &recipe.trees {
        let base = || match &recipe.training.init {
            Some(model) => Ok(model.clone()),
            None => {
                let recipe = Recipe { trees: None, ..recipe.clone() };
                Ok(train(&recipe, dataset, &out.join(BASE_FOLDER), None, hardware, monitor)?.model)
            }
        };
        return trees::boost(
            Rounds::open(recipe, dataset, out, stop_after, monitor)?,
            boosting,
            base,
        );
    }
    let score_scale = score_scale(recipe, dataset, monitor)?;
    if recipe.objective.kind == GoalKind::Regression {
        return regression::fit(
            Rounds::open(recipe, dataset, out, stop_after, monitor)?,
            score_scale,
        );
    }
    descend(
        recipe,
        Coursework { dataset, labels: None, score_scale },
        out,
        stop_after,
        hardware,
        monitor,
    )
}

/// What gradient descent works on.
pub struct Coursework<'a> {
    pub dataset: &'a Dataset,
    /// For a mate predictor. Unless given, they are made from all of the dataset.
    pub labels: Option<Labels>,
    pub score_scale: f32,
}

pub fn descend(
    recipe: &Recipe,
    Coursework { dataset, mut labels, score_scale }: Coursework,
    out: &Path,
    stop_after: Option<u64>,
    hardware: &Hardware,
    monitor: &dyn Monitor,
) -> Result<Trained> {
    hardware.guard(|| {
        let source = DataIdentity::of(dataset)?;
        let start = recipe.training.init.as_deref();
        let mut session =
            Session::open(recipe, out, &source, start, score_scale, hardware, monitor)?;
        if session.progress.done > 0 {
            monitor.note(&format!(
                "continuing {} from step {}",
                out.display(),
                grouped(session.progress.done)
            ));
        }
        if recipe.objective.kind == GoalKind::Mate && labels.is_none() {
            labels = Some(Labels::make(recipe, dataset, out, monitor)?);
        }
        session.labels = labels.map(Arc::new);
        let terms = Terms {
            epochs: recipe.training.epochs,
            steps: recipe.training.steps,
            stop_after,
            stands_alone: true,
        };
        let outcome = session.study(dataset, &terms, monitor);
        monitor.folder_changed(out, true);
        outcome?;
        Ok(Trained::of(&session.folder, &session.progress, &hardware.name))
    })
}

/// Looks at the start of the data, and warns about its scores if need be.
fn score_scale(recipe: &Recipe, dataset: &Dataset, monitor: &dyn Monitor) -> Result<f32> {
    const POSITIONS: usize = 300_000;
    let mut calibration = Calibration::default();
    dataset.first_samples(POSITIONS, &Silent)?.iter().for_each(|sample| calibration.add(sample));
    calibration.warning().inspect(|warning| monitor.warn(warning));
    match (recipe.objective.score_scale, calibration.fitted_scale()) {
        (ScoreScale::Fixed(scale), _) => Ok(scale),
        (ScoreScale::Fit, Some(scale)) => {
            monitor.note(&format!("fitted score scale: {scale}"));
            Ok(scale)
        }
        (ScoreScale::Fit, None) => Err(Error::file(
            &dataset.sources[0].path,
            "its scores do not predict its results, so no scale fits; set objective.score_scale to a number",
        )),
    }
}
