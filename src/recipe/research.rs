//! The `[regression]` and `[trees]` tables, for the learners that take no gradient steps.

use garde::Validate;
use serde::{Deserialize, Serialize};

use crate::model::Tree;
use crate::support::ranges::{MANY, within};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct RegressionConfig {
    #[garde(custom(within(0..=MANY)))]
    pub iterations: u64,
    /// The fraction of the way to its goal that a value is moved, in the first iteration.
    #[garde(custom(within(1e-3..=1.0)))]
    pub nudge: f64,
    /// Each later iteration nudges this many times as far.
    #[garde(custom(within(0.01..=1.0)))]
    pub decay: f64,
    /// By how much a better position should be ahead, where a won game is 1.
    #[garde(custom(within(0.0..=1.0)))]
    pub margin: f64,
    /// Whether positions are compared at the leaves of their quiescence searches.
    #[garde(skip)]
    pub quiescence: bool,
}

impl Default for RegressionConfig {
    fn default() -> Self {
        Self { iterations: 60, nudge: 1.0, decay: 0.93, margin: 0.2, quiescence: false }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct BoostingConfig {
    /// The most trees to grow.
    #[garde(custom(within(1..=10_000)))]
    pub count: u64,
    #[garde(custom(within(1..=Tree::MAX_DEPTH)))]
    pub depth: u32,
    /// Whether a tree may ask about the squares around each king, beside the paper's inputs.
    #[garde(skip)]
    pub near_kings: bool,
    /// Whether each tree comes with a weight for each input that tells of attacks.
    #[garde(skip)]
    pub additive: bool,
    /// The positions to grow each tree on. As many again tune its leaves.
    #[garde(custom(within(1..=100_000_000)))]
    pub sample: usize,
    #[garde(custom(within(0..=10_000)))]
    pub tuning_steps: usize,
    /// If set, tuning takes as many steps as give each this many positions.
    #[garde(inner(custom(within(1..=100_000_000))))]
    pub tuning_batch: Option<usize>,
    /// The fraction of each tuned tree that is added to the model.
    #[garde(custom(within(1e-3..=1.0)))]
    pub shrinkage: f64,
    /// Each leaf is treated as if this many more positions said that it should be 0.
    #[garde(custom(within(0.0..=1e9)))]
    pub regularization: f64,
    /// Boosting stops after this many trees in a row that leave the held-out loss above its lowest.
    #[garde(custom(within(1..=MANY)))]
    pub patience: u64,
}

impl Default for BoostingConfig {
    fn default() -> Self {
        Self {
            count: 10,
            depth: 10,
            near_kings: false,
            additive: false,
            sample: 500_000,
            tuning_steps: 8,
            tuning_batch: None,
            shrinkage: 0.5,
            regularization: 200.0,
            patience: 3,
        }
    }
}
