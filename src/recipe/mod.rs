//! Everything that decides a run. Every key has a default; docs/recipes.md describes them all.

mod builtin;
mod check;
mod goal;
mod load;
mod request;
mod rewards;
mod rounds;
mod stages;
mod usage;

use std::path::PathBuf;

use crate::data::Filter;
use crate::mate::MateSearch;
use crate::model::Architecture;
use crate::play::Rules;
use crate::search::{DEFAULT_CONTEMPT, Horizon};
#[cfg(test)]
pub use builtin::BUILT_IN;
pub use builtin::{BuiltIn, DEFAULT_RECIPE};
pub use goal::{ErrorTerm, Goal, GoalKind, Loss, Policy, ScoreScale, Teacher};
pub use request::{Request, Setting};
use rewards::Rewards;
pub use rounds::{Boosting, Nudging};
use serde::{Deserialize, Serialize};
pub use usage::Job;

const VERSION: u32 = 1;
pub const MAX_BATCH: usize = 1 << 18;
/// Where an exponential schedule ends if it is asked to end on 0, which it would reach in one step.
const MIN_EXPONENTIAL_SHARE: f64 = 1e-3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Recipe {
    pub version: u32,
    pub model: Architecture,
    pub objective: Goal,
    pub policy: Policy,
    pub rewards: Rewards,
    pub optimizer: Optimizer,
    pub training: Training,
    pub data: Data,
    pub selfplay: Cycle,
    /// Its defaults apply where the objective is `regression` and this is left out.
    pub regression: Option<Nudging>,
    /// Grown on top of the model that the other tables describe, or of `training.init`.
    pub trees: Option<Boosting>,
    /// Each is a name and keys that override those above.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stages: Vec<toml::Table>,
    /// What it was made from, if it was asked for by name.
    #[serde(skip)]
    pub builtin: Option<BuiltIn>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            version: VERSION,
            model: Default::default(),
            objective: Default::default(),
            optimizer: Default::default(),
            training: Default::default(),
            data: Default::default(),
            selfplay: Default::default(),
            policy: Default::default(),
            rewards: Default::default(),
            regression: None,
            trees: None,
            stages: Vec::new(),
            builtin: None,
        }
    }
}

impl Recipe {
    /// Generations count from 1.
    pub fn horizon_in(&self, generation: u64) -> Horizon {
        let Policy { temperature, cooling, final_temperature, depth } = self.policy;
        let cooled = (temperature * cooling.powf((generation - 1) as f64))
            .max(final_temperature.min(temperature));
        Horizon {
            depth,
            temperature: cooled as f32,
            expects: self.objective.kind == GoalKind::PgExpectation,
        }
    }

    /// Whether only `keiko train` can follow it.
    pub fn needs_data(&self) -> bool {
        self.trees.is_some() || matches!(self.objective.kind, GoalKind::Regression | GoalKind::Mate)
    }

    /// Whether half of the samples are mirrored. A policy gradient must see its moves as they were drawn.
    pub fn mirrors(&self) -> bool {
        self.training.mirror && !self.objective.follows_policy()
    }

    /// About the most positions that one step scores.
    pub fn positions_per_step(&self) -> usize {
        const PLIES: usize = 200;
        const LEAVES: usize = 150;
        let per_item = match self.objective.kind {
            kind if !kind.takes_whole_games() => 1,
            GoalKind::Td | GoalKind::Tdleaf | GoalKind::Rootstrap => PLIES,
            _ => PLIES + LEAVES * self.objective.positions_per_game,
        };
        self.optimizer.batch * per_item
    }

    pub fn rules(&self) -> Rules {
        let Cycle { max_moves, resign_score, random_moves, .. } = self.selfplay;
        let sampled_entrant = if self.objective.imitates_opponent() {
            Some(1)
        } else {
            self.objective.follows_policy().then_some(0)
        };
        Rules {
            max_moves: max_moves.into(),
            resign_score,
            random_moves,
            sampled_entrant,
            ..Rules::default()
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Schedule {
    Cosine,
    Linear,
    Exponential,
    Constant,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Optimizer {
    pub learning_rate: f64,
    pub schedule: Schedule,
    /// The share of the rate that the schedule ends on.
    pub final_rate_share: f64,
    pub warmup_steps: u64,
    pub batch: usize,
    pub weight_decay: f64,
    /// The share of the rate for each feature's own row. Shared rows learn at the full rate.
    pub feature_rate: f64,
    pub beta1: f64,
    pub beta2: f64,
}

impl Default for Optimizer {
    fn default() -> Self {
        Self {
            learning_rate: 1e-3,
            schedule: Schedule::Cosine,
            final_rate_share: 0.02,
            warmup_steps: 16,
            batch: 16_384,
            weight_decay: 0.01,
            feature_rate: 1.0,
            beta1: 0.9,
            beta2: 0.999,
        }
    }
}

impl Optimizer {
    /// Warm-up counts `step`, from 1 and over the whole run. Decay follows `progress`, from 0 to 1.
    pub fn rate_at(&self, step: u64, progress: f64) -> f64 {
        let down_to_final =
            |height: f64| self.final_rate_share + (1.0 - self.final_rate_share) * height;
        let share = match self.schedule {
            Schedule::Cosine => {
                down_to_final((1.0 + (std::f64::consts::PI * progress).cos()) / 2.0)
            }
            Schedule::Linear => down_to_final(1.0 - progress),
            Schedule::Exponential if self.final_rate_share == 0.0 => {
                MIN_EXPONENTIAL_SHARE.powf(progress)
            }
            Schedule::Exponential => self.final_rate_share.powf(progress),
            Schedule::Constant => 1.0,
        };
        self.learning_rate * share * (step as f64 / self.warmup_steps.max(1) as f64).min(1.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    /// By validation loss.
    Best,
    Last,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Training {
    pub seed: u64,
    /// A MODEL to start from.
    pub init: Option<PathBuf>,
    pub factorize: bool,
    pub mirror: bool,
    pub epochs: f64,
    /// Overrides `epochs`.
    pub steps: Option<u64>,
    pub validate_every: Option<u64>,
    pub keep: Keep,
}

impl Default for Training {
    fn default() -> Self {
        Self {
            seed: 0,
            init: None,
            factorize: false,
            mirror: true,
            epochs: 10.0,
            steps: None,
            validate_every: None,
            keep: Keep::Best,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Data {
    pub validation_share: f64,
    pub validation_positions: u64,
    pub memory_mb: u64,
    /// Keeps only this many positions of each game, drawn by the game's content.
    pub positions_per_game: Option<usize>,
    pub filter: Filter,
}

impl Default for Data {
    fn default() -> Self {
        Self {
            validation_share: 0.05,
            validation_positions: 50_000,
            memory_mb: 512,
            positions_per_game: None,
            filter: Filter::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cycle {
    pub generations: u64,
    pub minutes: Option<f64>,
    /// In the first generation. Each later one has `growth` times as many.
    pub games: u64,
    pub growth: f64,
    pub nodes: u64,
    /// How many generations, the newest included, are trained on.
    pub window: u64,
    /// Passes over the window in each generation.
    pub epochs: f64,
    pub opponent: Option<String>,
    pub opponent_nodes: Option<u64>,
    pub openings: Option<PathBuf>,
    pub random_plies: Option<u8>,
    pub random_moves: f64,
    /// How much worse than even a repetition is to the player.
    pub contempt: u16,
    pub mate_search: MateSearch,
    pub max_moves: u16,
    pub resign_score: Option<u32>,
    /// Plays the next games during training. Unset, it does so with a hardware GPU.
    pub overlap: Option<bool>,
    pub test_opponent: String,
    pub test_games: u64,
    pub test_nodes: u64,
}

impl Default for Cycle {
    fn default() -> Self {
        Self {
            generations: 20,
            minutes: None,
            games: 4000,
            growth: 1.15,
            nodes: 1000,
            window: 5,
            epochs: 3.0,
            opponent: None,
            opponent_nodes: None,
            openings: None,
            random_plies: None,
            random_moves: 0.0,
            contempt: DEFAULT_CONTEMPT as u16,
            mate_search: MateSearch::IN_SELF_PLAY,
            max_moves: Rules::default().max_moves as u16,
            resign_score: None,
            overlap: None,
            test_opponent: "material".into(),
            test_games: 100,
            test_nodes: 1000,
        }
    }
}

impl Cycle {
    /// Generations count from 1.
    pub fn games_in(&self, generation: u64) -> u64 {
        (self.games as f64 * self.growth.powf((generation - 1) as f64)).round().min(1e9) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_schedule_warms_up_and_ends_where_it_says() {
        for (schedule, middle, end) in [
            (Schedule::Cosine, 0.505, 0.01),
            (Schedule::Linear, 0.505, 0.01),
            (Schedule::Exponential, 0.1, 0.01),
            (Schedule::Constant, 1.0, 1.0),
        ] {
            let optimizer = Optimizer {
                learning_rate: 1.0,
                final_rate_share: 0.01,
                warmup_steps: 4,
                schedule,
                ..Optimizer::default()
            };
            for (step, progress, expected) in
                [(1, 0.0, 0.25), (4, 0.0, 1.0), (50, 0.5, middle), (100, 1.0, end)]
            {
                assert!(
                    (optimizer.rate_at(step, progress) - expected).abs() < 1e-9,
                    "{schedule:?} {step}"
                );
            }
        }
        assert_eq!(
            Goal { result_weight: 0.25, final_result_weight: Some(0.75), ..Goal::default() }
                .result_weight_at(0.5),
            0.5
        );
    }
}
