//! A net in training, with its optimiser.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::folder::{Folder, Progress};
use crate::eval::{self, Evaluator};
use crate::model::{Arrays, Checkpoint, Model};
use crate::nn::{self, AdamW, Hardware, Limits, Net, Plan};
use crate::recipe::Recipe;
use crate::support::{Error, Result};

/// The names, in a state file, of the weights and of their moments.
const PREFIXES: [&str; 3] = ["weights/", "first_moment/", "second_moment/"];

const SEARCH_PREFIX: &str = "search/";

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
    /// The earlier weights that the objective searches under. They are saved with the state, so that
    /// a resumed run searches as an unbroken one does.
    pub search_weights: Option<Checkpoint>,
}

impl Student {
    /// Starts from the model `start`, or else from nothing.
    pub fn new(
        recipe: &Recipe,
        start: Option<&Path>,
        plan: Arc<Plan>,
        score_scale: f32,
        hardware: &Hardware,
    ) -> Result<Self> {
        let weights = match start {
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
        Self {
            net: Net::new(plan, weights, &hardware.device),
            optimizer,
            enrolment,
            search_weights: None,
        }
    }

    /// The inverse of [`arrays`](Self::arrays). `None` if they do not fit the plan.
    pub fn restore(
        recipe: &Recipe,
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
        let searching = arrays.into_iter().filter_map(|(name, array)| {
            Some((name.strip_prefix(SEARCH_PREFIX)?.to_owned(), array))
        });
        let searching: Arrays = searching.collect();
        let search_weights = (!searching.is_empty()).then(|| Checkpoint {
            arrays: searching,
            score_scale: enrolment.score_scale,
            recipe: recipe.to_toml(),
            ..Checkpoint::zeros(&plan.architecture)
        });
        search_weights.iter().try_for_each(Checkpoint::check).ok()?;
        Some(Self { search_weights, ..Self::assemble(plan, parts.each_ref(), enrolment, hardware) })
    }

    pub fn save(&self, folder: &Folder, progress: &Progress) -> Result<()> {
        folder.save(&self.arrays()?, &self.enrolment, progress)
    }

    pub fn arrays(&self) -> Result<Arrays> {
        let [first, second] = self.optimizer.moments(&self.net.plan)?;
        let parts = PREFIXES.into_iter().zip([self.net.weights()?, first, second]);
        self.if_finite(
            parts
                .chain(
                    self.search_weights
                        .iter()
                        .map(|weights| (SEARCH_PREFIX, weights.arrays.clone())),
                )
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

    /// The evaluator that the objective searches with. Its weights are the latest if `is_due`.
    pub fn search_evaluator(
        &mut self,
        recipe: &Recipe,
        is_due: bool,
    ) -> Result<Box<dyn Evaluator>> {
        let weights = match self.search_weights.take().filter(|_| !is_due) {
            Some(weights) => weights,
            None => self.checkpoint(recipe)?,
        };
        playable(self.search_weights.insert(weights))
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
