//! The `[training]`, `[policy]` and `[selfplay]` tables.

use std::path::PathBuf;

use garde::Validate;
use serde::{Deserialize, Serialize};

use crate::features::Factorization;
use crate::mate::MateSearch;
use crate::nn::Precision;
use crate::play::Rules;
use crate::search::{DEFAULT_CONTEMPT, PolicyConfig};
use crate::shogi::MAX_GAME_MOVES;
use crate::support::ranges::{MANY, within};
use crate::train::{Keep, TrainConfig};

/// The `[training]` table. [`TrainConfig`] describes the keys that it shares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
#[garde(allow_unvalidated)]
pub struct TrainingConfig {
    #[garde(custom(within(0..=i64::MAX as u64)))]
    pub seed: u64,
    /// A model to start from.
    pub init: Option<PathBuf>,
    /// A progress.bin, for an SFNN whose buckets go by progress.
    pub progress: Option<PathBuf>,
    /// The virtual features that are trained beside the real ones.
    pub factorize: Factorization,
    pub mirror: bool,
    /// Whether half of the samples have their colours swapped, for inputs in Black's view.
    pub swap_colors: bool,
    #[garde(custom(within(1e-6..=1e6)))]
    pub epochs: f64,
    #[garde(inner(custom(within(0..=MANY))))]
    pub steps: Option<u64>,
    #[garde(inner(custom(within(1..=MANY))))]
    pub validate_every: Option<u64>,
    pub keep: Keep,
    #[garde(inner(custom(within(1..=MANY))))]
    pub checkpoint_every: Option<u64>,
    #[garde(custom(within(0.0..=1.0)))]
    pub rounding_fraction: f64,
    pub precision: Precision,
}

impl Default for TrainingConfig {
    fn default() -> Self {
        let defaults = TrainConfig::default();
        Self {
            seed: defaults.seed,
            init: None,
            progress: None,
            factorize: Factorization::None,
            mirror: defaults.mirror,
            swap_colors: defaults.swap_colors,
            epochs: defaults.epochs,
            steps: defaults.steps,
            validate_every: defaults.validate_every,
            keep: defaults.keep,
            checkpoint_every: defaults.checkpoint_every,
            rounding_fraction: defaults.rounding_fraction,
            precision: defaults.precision,
        }
    }
}

/// The `[policy]` table: the Boltzmann policy, and how it cools over the generations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct PolicySchedule {
    /// The temperature of the first generation.
    #[garde(custom(within(0.1..=1e5)))]
    pub temperature: f64,
    /// Each later generation has this many times the temperature, down to the final one.
    #[garde(custom(within(0.01..=1.0)))]
    pub cooling: f64,
    #[garde(custom(within(0.1..=1e5)))]
    pub final_temperature: f64,
    /// If set, each later temperature is the one at which this fraction of the moves is not the best.
    #[garde(inner(custom(within(0.001..=0.9))))]
    pub exploration: Option<f64>,
    /// A move that is this many temperatures behind the best is never played.
    #[garde(custom(within(1.0..=PolicyConfig::MAX_WINDOW.into())))]
    pub window: f64,
    /// The full plies after each move, before captures alone are followed.
    #[garde(custom(within(0..=PolicyConfig::MAX_DEPTH)))]
    pub depth: u8,
}

impl Default for PolicySchedule {
    fn default() -> Self {
        let PolicyConfig { depth, temperature, window, .. } = PolicyConfig::default();
        Self {
            temperature: temperature.into(),
            cooling: 1.0,
            final_temperature: 1.0,
            exploration: None,
            window: window.into(),
            depth,
        }
    }
}

impl PolicySchedule {
    /// The temperature of a generation. They count from 1.
    pub fn temperature_in(&self, generation: u64) -> f32 {
        let cooled = self.temperature * self.cooling.powf((generation - 1) as f64);
        cooled.max(self.final_temperature.min(self.temperature)) as f32
    }
}

/// The `[selfplay]` table: the generations of a run, and their games.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
#[garde(allow_unvalidated)]
pub struct SelfPlayConfig {
    #[garde(custom(within(1..=MANY)))]
    pub generations: u64,
    #[garde(inner(custom(within(0.001..=1e7))))]
    pub minutes: Option<f64>,
    /// The games of the first generation.
    #[garde(custom(within(1..=1_000_000_000)))]
    pub games: u64,
    /// Each later generation has this many times the games.
    #[garde(custom(within(1.0..=10.0)))]
    pub growth: f64,
    /// The nodes for each move.
    #[garde(custom(within(1..=MANY)))]
    pub nodes: u64,
    /// How many generations, the newest included, are trained on.
    #[garde(custom(within(1..=MANY)))]
    pub window: u64,
    /// The passes over the window in each generation.
    #[garde(custom(within(1e-6..=1e6)))]
    pub epochs: f64,
    /// Each later generation has this many times the learning rate, down to the schedule's final one.
    #[garde(custom(within(0.01..=1.0)))]
    pub rate_decay: f64,
    /// Who plays the other side, if the net does not.
    pub opponent: Option<String>,
    #[garde(inner(custom(within(1..=MANY))))]
    pub opponent_nodes: Option<u64>,
    pub openings: Option<PathBuf>,
    pub random_plies: Option<u8>,
    /// The probability that a move is random.
    #[garde(custom(within(0.0..=0.9)))]
    pub random_moves: f64,
    /// How much worse than even a repetition is to the player.
    #[garde(custom(within(0..=10_000)))]
    pub contempt: u16,
    pub mate_search: MateSearch,
    #[garde(custom(within(1..=MAX_GAME_MOVES as u16)))]
    pub max_moves: u16,
    #[garde(inner(custom(within(1..=32_000))))]
    pub resign_score: Option<u32>,
    /// Whether the next games are played during training. Unset, they are with a hardware GPU.
    pub overlap: Option<bool>,
    /// Each generation's net is measured against this player.
    pub test_opponent: String,
    pub test_games: u64,
    /// A test has at least this fraction of its generation's games.
    #[garde(custom(within(0.0..=1.0)))]
    pub test_fraction: f64,
    #[garde(custom(within(1..=MANY)))]
    pub test_nodes: u64,
}

impl Default for SelfPlayConfig {
    fn default() -> Self {
        Self {
            generations: 20,
            minutes: None,
            games: 4000,
            growth: 1.15,
            nodes: 1000,
            window: 5,
            epochs: 3.0,
            rate_decay: 1.0,
            opponent: None,
            opponent_nodes: None,
            openings: None,
            random_plies: None,
            random_moves: 0.0,
            contempt: DEFAULT_CONTEMPT as u16,
            mate_search: MateSearch::default(),
            max_moves: Rules::default().max_moves as u16,
            resign_score: None,
            overlap: None,
            test_opponent: "material".into(),
            test_games: 100,
            test_fraction: 0.0,
            test_nodes: 1000,
        }
    }
}

impl SelfPlayConfig {
    /// The games of a generation. They count from 1.
    pub(super) fn games_in(&self, generation: u64) -> u64 {
        (self.games as f64 * self.growth.powf((generation - 1) as f64)).round().min(1e9) as u64
    }
}
