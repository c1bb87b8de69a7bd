//! The methods beside the main path, each from one paper: iterated regression, boosted trees, mate
//! prediction, online TD, and studies of nonlinearity, of styles and of all methods that learn from play.

mod boosting;
pub mod mate;
pub mod nonlinearity;
mod online_td;
pub mod play;
mod regression;
mod rounds;

use crate::pipeline::auto;
use crate::pipeline::offline::OfflineJob;
use crate::recipe::Method;
use crate::support::{Error, Hint, Result};
use crate::train::{Hook, TrainSummary};

/// Trains a recipe on data by whichever method it asks for, be it one of these or the main path.
pub fn train(job: &OfflineJob, hooks: &mut dyn Hook) -> Result<TrainSummary> {
    let recipe = job.recipe;
    if recipe.needs_own_games() || !recipe.stages.is_empty() {
        return Err(Error::invalid("this recipe learns from games that it plays itself")
            .hint(Hint::TrainBySelfPlay));
    }
    let recipe = &auto::for_data(recipe, job.dataset, job.out, job.monitor)?;
    let job = &OfflineJob { recipe, ..*job };
    match (&recipe.trees, recipe.objective.method()) {
        (Some(config), _) => boosting::train(job, config, hooks),
        (None, Method::Regression) => regression::train(job, hooks),
        (None, Method::OnlineTd) => online_td::train(job, hooks),
        (None, Method::MatePrediction) => mate::train(job, hooks),
        (None, Method::Gradient) => job.train(hooks),
    }
}

#[cfg(test)]
mod key_tests;
