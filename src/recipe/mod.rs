//! Everything that decides a run, from TOML. Every key has a default; docs/recipes.md describes them all.

mod auto;
mod builtin;
mod check;
mod conflicts;
mod data_warnings;
mod extends;
mod growth;
mod kinds;
mod load;
mod objective;
mod queries;
mod renamed;
mod request;
mod research;
mod rules;
mod stages;
mod tables;
mod teaching;
mod usage;
mod warm_start;

pub use auto::{AUTO, AutoKey};
#[cfg(test)]
pub use builtin::BUILT_IN;
pub use builtin::{BuiltIn, DEFAULT_RECIPE};
use enumset::EnumSet;
use garde::Validate;
pub use growth::GrowthPlan;
pub use kinds::{Method, add_objective};
pub use objective::{ObjectiveConfig, ScoreScale};
pub use request::{Request, Setting};
pub use research::{BoostingConfig, RegressionConfig};
pub use rules::DataFacts;
use serde::{Deserialize, Serialize};
pub use stages::Stage;
pub use tables::{PolicySchedule, SelfPlayConfig, TrainingConfig};
pub use usage::Job;

use crate::features::VirtualFeatures;
use crate::model::{Architecture, Fade};
use crate::objective::Players;
use crate::objective::rewards::Rewards;
use crate::play::Rules;
use crate::search::{Backup, PolicyConfig};
use crate::train::{DataConfig, OptimizerConfig, TrainConfig};

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
#[garde(allow_unvalidated)]
pub struct Recipe {
    pub version: u32,
    /// The recipe that this one's keys are laid over. A [`Request`] follows it, so it is never stored.
    #[serde(skip_serializing)]
    pub extends: Option<String>,
    pub model: Architecture,
    pub objective: ObjectiveConfig,
    #[garde(dive)]
    pub policy: PolicySchedule,
    #[garde(dive)]
    pub rewards: Rewards,
    #[garde(dive)]
    pub optimizer: OptimizerConfig,
    #[garde(dive)]
    pub training: TrainingConfig,
    #[garde(dive)]
    pub data: DataConfig,
    #[garde(dive)]
    pub selfplay: SelfPlayConfig,
    /// If this table is left out, the objective `regression` uses its defaults.
    #[garde(dive)]
    pub regression: Option<RegressionConfig>,
    /// Trees are grown on top of the model that the other tables describe, or of `training.init`.
    #[garde(dive)]
    pub trees: Option<BoostingConfig>,
    /// If set, the model is a residual on top of `training.init`, which stays as it is.
    #[garde(dive)]
    pub residual: Option<Fade>,
    /// A number of generations, and the keys that hold in them. They come first, if there is no first net.
    pub warm_start: Option<toml::Table>,
    /// Each step is a generation, and the keys that hold from it on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub growth: Vec<toml::Table>,
    /// Each stage is a name, and keys that override those of the other tables.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stages: Vec<toml::Table>,
    /// The built-in recipe that this one was made from, by its name or through `extends`.
    #[serde(skip)]
    pub builtin: Option<BuiltIn>,
    /// The keys that are still to be chosen from the data. Until then, their fields hold the defaults.
    #[serde(skip)]
    pub auto: EnumSet<AutoKey>,
    /// The values that have been chosen, by their dotted keys.
    #[serde(skip)]
    pub chosen: toml::Table,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            version: VERSION,
            extends: None,
            model: Default::default(),
            objective: Default::default(),
            policy: Default::default(),
            rewards: Default::default(),
            optimizer: Default::default(),
            training: Default::default(),
            data: Default::default(),
            selfplay: Default::default(),
            regression: None,
            trees: None,
            residual: None,
            warm_start: None,
            growth: Vec::new(),
            stages: Vec::new(),
            builtin: None,
            auto: EnumSet::new(),
            chosen: toml::Table::new(),
        }
    }
}

impl Recipe {
    /// The settings of the training loop, for data that exists already.
    pub fn train_config(&self, score_scale: f32) -> TrainConfig {
        let TrainingConfig { seed, mirror, epochs, steps, validate_every, keep, .. } =
            self.training;
        TrainConfig {
            optimizer: self.optimizer.clone(),
            data: self.data.clone(),
            seed,
            // A symmetry that the features do not see would still use up random numbers.
            mirror: mirror && self.model.features.sparse().is_some(),
            score_scale,
            epochs,
            steps,
            rounding_fraction: self.training.rounding_fraction,
            precision: self.training.precision,
            stop_after: None,
            validation: Some(self.objective.value_targets()),
            validate_every,
            keep,
            checkpoint_every: self.training.checkpoint_every,
            refreshes_search_weights: true,
            swap_colors: self.training.swap_colors && self.tells_colors_apart(),
            policy: self.policy_in(1),
            leaves: None,
            rewards: self.rewards.clone(),
        }
    }

    /// The virtual features that training adds to the model's, if any.
    pub fn virtual_features(&self) -> Option<VirtualFeatures> {
        let shared = VirtualFeatures::of(self.model.features.sparse()?, self.training.factorize);
        shared.filter(|shared| shared.count() > 0)
    }

    /// The Boltzmann policy of a generation. They count from 1.
    pub fn policy_in(&self, generation: u64) -> PolicyConfig {
        let backup = match self.objective.needs().players {
            Players::Policy(backup) => backup,
            Players::Anyone | Players::Opponent => Backup::Minimax,
        };
        PolicyConfig {
            depth: self.policy.depth,
            temperature: self.policy.temperature_in(generation),
            window: self.policy.window as f32,
            backup,
        }
    }

    /// The optimiser of a generation. They count from 1.
    pub fn optimizer_in(&self, generation: u64) -> OptimizerConfig {
        let mut optimizer = self.optimizer.clone();
        let decayed = self.selfplay.rate_decay.powf((generation - 1) as f64);
        optimizer.learning_rate *= decayed.max(optimizer.final_rate_fraction);
        optimizer
    }

    /// About the most positions that one step scores.
    pub fn positions_per_step(&self) -> usize {
        self.optimizer.batch * self.objective.needs().positions_per_item
    }

    /// The rules of the games that a run trains on.
    pub fn rules(&self) -> Rules {
        let SelfPlayConfig { max_moves, resign_score, random_moves, .. } = self.selfplay;
        let sampled_player = match self.objective.needs().players {
            Players::Anyone => None,
            Players::Policy(_) => Some(0),
            Players::Opponent => Some(1),
        };
        Rules {
            max_moves: max_moves.into(),
            resign_score,
            random_moves,
            sampled_player,
            ..Rules::default()
        }
    }
}

#[cfg(test)]
mod auto_tests;
#[cfg(test)]
mod doc_tests;
#[cfg(test)]
mod tests;
