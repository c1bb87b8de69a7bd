//! What a new run begins with: its first weights, and the progress table of an SFNN.

use std::path::Path;
use std::sync::Arc;

use indicatif::HumanCount;
use tracing::{info, warn};

use crate::data::{Dataset, progress};
use crate::features::ProgressTable;
use crate::model::nnbin::progress_file;
use crate::model::{Checkpoint, DEFAULT_MODEL, FIRST_BUILT_IN_MODEL, Model, NnbinOptions, Output};
use crate::nn::{self, BuiltinNetwork, Device, TensorLayout};
use crate::recipe::Recipe;
use crate::support::{Error, ProgressMonitor, Result};

/// Where the weights of a new run come from, and what their scores mean.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    /// A model to go on from. Without one, the weights are random.
    pub model: Option<&'a Path>,
    pub score_scale: f32,
    /// The data that the run trains on, if that exists already.
    pub dataset: Option<&'a Dataset>,
    pub monitor: &'a dyn ProgressMonitor,
}

impl Start<'_> {
    /// The network with which a run of `recipe` begins.
    pub fn network(
        &self,
        recipe: &Recipe,
        layout: TensorLayout,
        device: &Device,
    ) -> Result<BuiltinNetwork> {
        if let Some(model) = self.model {
            warn_of_residual(model);
        }
        let model = self.model.filter(|_| recipe.residual.is_none());
        let first = model.map(|model| open_matching(model, recipe)).transpose()?;
        let layout = layout.with_progress(self.progress_table(recipe, first.as_ref())?.as_ref());
        let weights = match first {
            Some(checkpoint) => nn::weights_from(&layout, checkpoint, self.score_scale)
                .expect("its architecture is the recipe's"),
            None => nn::initial_weights(&layout, recipe.training.seed),
        };
        Ok(BuiltinNetwork::from_arrays(Arc::new(layout), &weights, device))
    }

    /// `None` if the net needs no table, or can only have the built-in one.
    fn progress_table(
        &self,
        recipe: &Recipe,
        first: Option<&Checkpoint>,
    ) -> Result<Option<ProgressTable>> {
        if !recipe.model.uses_progress() {
            return Ok(None);
        }
        if let Some(path) = &recipe.training.progress {
            return progress_file::read(path).map(Some);
        }
        if let Some(first) = first {
            return Ok(first.progress.clone());
        }
        let Some(dataset) = self.dataset else { return Ok(None) };
        let fit = progress::fit(dataset, recipe.training.seed, self.monitor)?;
        info!("fitted the progress table to {} games", HumanCount(fit.games as u64));
        Ok(Some(fit.table))
    }
}

/// The model beneath a new residual: `model`, or else the built-in net.
pub fn open_base(model: Option<&Path>) -> Result<Checkpoint> {
    let path = model.unwrap_or(DEFAULT_MODEL.as_ref());
    let base = Checkpoint::open(path)?;
    if base.output == Output::Mate {
        return Err(Error::file(path, "is a mate predictor; name an evaluation"));
    }
    Ok(base.without_residual())
}

/// Warns if `model` has a residual, which no run goes on training.
fn warn_of_residual(model: &Path) {
    if Checkpoint::open(model).is_ok_and(|checkpoint| checkpoint.base.is_some()) {
        warn!(
            "{} has a residual, which is left out; the run starts from its base",
            model.display()
        );
    }
}

/// Opens `model`, if `recipe` can go on training it.
pub fn open_matching(model: &Path, recipe: &Recipe) -> Result<Checkpoint> {
    let buckets = recipe.model.as_sfnn().map(|shape| shape.buckets);
    let options = NnbinOptions { buckets, ..NnbinOptions::default() };
    let found =
        match Model::open_with(model, options)?.into_checkpoint().map(Checkpoint::without_residual)
        {
            Some(checkpoint) if checkpoint.is_plain(&recipe.model) => return Ok(checkpoint),
            Some(checkpoint) => checkpoint.description(),
            None => "no trained model".into(),
        };
    if model == DEFAULT_MODEL
        && let Ok(first) = open_matching(FIRST_BUILT_IN_MODEL.as_ref(), recipe)
    {
        warn!(
            "`{DEFAULT_MODEL}` is now {found}; starting from `{FIRST_BUILT_IN_MODEL}`, which has the recipe's shape"
        );
        return Ok(first);
    }
    let problem = format!(
        "is {found}, but the recipe trains {}; make the recipe's [model] match",
        recipe.model
    );
    Err(Error::file(model, problem))
}
