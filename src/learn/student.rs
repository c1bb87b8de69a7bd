//! A net in training, with its optimiser.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Recipe;
use super::folder::{Folder, Progress};
use crate::eval::{self, Evaluator};
use crate::model::{Arrays, Checkpoint, Model};
use crate::nn::{self, AdamW, Hardware, Limits, Net, Plan};
use crate::support::{Error, Result};

/// The names, in a state file, of the weights and of their moments.
const PREFIXES: [&str; 3] = ["weights/", "first_moment/", "second_moment/"];

/// What a student is beside its arrays.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Enrolment {
    /// Steps taken in the whole run.
    pub step: u64,
    pub score_scale: f32,
    limits: Limits,
}

pub struct Student {
    pub net: Net,
    pub optimizer: AdamW,
    pub enrolment: Enrolment,
}

impl Student {
    /// Starts from the model `start`, else from the recipe's `init`, else from nothing.
    pub fn new(
        recipe: &Recipe,
        start: Option<&Path>,
        plan: Arc<Plan>,
        score_scale: f32,
        hardware: &Hardware,
    ) -> Result<Self> {
        let weights = match start.or(recipe.training.init.as_deref()) {
            None => nn::initial_weights(&plan, recipe.training.seed),
            Some(name) => match Model::open(name)?.into_checkpoint() {
                Some(checkpoint)
                    if checkpoint.architecture == recipe.model && checkpoint.trees.is_empty() =>
                {
                    nn::weights_from(&plan, checkpoint, score_scale)
                }
                other => {
                    let found = other
                        .map_or("no trained model".into(), |checkpoint| checkpoint.description());
                    return Err(Error::file(
                        name,
                        format!(
                            "is {found}, but the recipe trains {}; make the recipe's [model] match",
                            recipe.model
                        ),
                    ));
                }
            },
        };
        let (enrolment, zeros) = (
            Enrolment { step: 0, score_scale, limits: AdamW::limits(&plan, &weights, score_scale) },
            plan.blank(),
        );
        Ok(Self::assemble(plan, [&weights, &zeros, &zeros], enrolment, hardware))
    }

    fn assemble(
        plan: Arc<Plan>,
        [weights, first, second]: [&Arrays; 3],
        enrolment: Enrolment,
        hardware: &Hardware,
    ) -> Self {
        let optimizer = AdamW::new(&plan, [first, second], &enrolment.limits, &hardware.device);
        Self { net: Net::new(plan, weights, &hardware.device), optimizer, enrolment }
    }

    /// The inverse of [`arrays`](Self::arrays). `None` if they do not fit the plan.
    pub fn restore(
        plan: Arc<Plan>,
        mut arrays: Arrays,
        enrolment: Enrolment,
        hardware: &Hardware,
    ) -> Option<Self> {
        let mut take = |prefix: &str| -> Option<Arrays> {
            let stored = |(name, blank): (String, crate::model::Array)| {
                let is_limited = !name.ends_with(".weight") || enrolment.limits.contains_key(&name);
                arrays
                    .remove(&format!("{prefix}{name}"))
                    .filter(|array| is_limited && array.shape == blank.shape)
                    .map(|array| (name, array))
            };
            plan.blank().into_iter().map(stored).collect()
        };
        let parts = [take(PREFIXES[0])?, take(PREFIXES[1])?, take(PREFIXES[2])?];
        Some(Self::assemble(plan, parts.each_ref(), enrolment, hardware))
    }

    pub fn save(&self, folder: &Folder, progress: &Progress) -> Result<()> {
        folder.save(&self.arrays()?, &self.enrolment, progress)
    }

    pub fn arrays(&self) -> Result<Arrays> {
        let [first, second] = self.optimizer.moments(&self.net.plan)?;
        let parts = PREFIXES.into_iter().zip([self.net.weights()?, first, second]);
        self.if_finite(
            parts
                .flat_map(|(prefix, arrays)| {
                    arrays.into_iter().map(move |(name, array)| (format!("{prefix}{name}"), array))
                })
                .collect(),
        )
    }

    pub fn checkpoint(&self, recipe: &Recipe) -> Result<Checkpoint> {
        let weights = self.if_finite(self.net.weights()?)?;
        Ok(nn::fold(&self.net.plan, weights, self.enrolment.score_scale, &recipe.to_toml()))
    }

    pub fn evaluator(&self, recipe: &Recipe) -> Result<Box<dyn Evaluator>> {
        playable(&self.checkpoint(recipe)?)
    }

    fn if_finite(&self, arrays: Arrays) -> Result<Arrays> {
        match arrays.iter().find(|(_, array)| !array.values.iter().all(|value| value.is_finite())) {
            Some((name, _)) => Err(self.diverged(name)),
            None => Ok(arrays),
        }
    }

    pub fn diverged(&self, what: &str) -> Error {
        Error::Failed(format!(
            "{what} is not finite at step {}; the last good checkpoint is kept. Start anew with a lower optimizer.learning_rate",
            self.enrolment.step
        ))
    }
}

pub fn playable(checkpoint: &Checkpoint) -> Result<Box<dyn Evaluator>> {
    eval::of_checkpoint(checkpoint)
        .map_err(|problem| Error::Failed(format!("the net cannot play: {problem}")))
}
