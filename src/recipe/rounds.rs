//! The `[regression]` and `[trees]` tables, for the learners that take no gradient steps.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nudging {
    pub iterations: u64,
    /// The share of the way to its goal that a value is moved, in the first iteration.
    pub nudge: f64,
    /// Each later iteration nudges this many times as far.
    pub decay: f64,
    /// By how much a better position should be ahead, where a won game is 1.
    pub margin: f64,
}

impl Default for Nudging {
    fn default() -> Self {
        Self { iterations: 60, nudge: 1.0, decay: 0.93, margin: 0.2 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Boosting {
    /// The most trees to grow.
    pub count: u64,
    pub depth: u32,
    /// Positions to grow each tree on, and as many again to tune its leaves.
    pub sample: usize,
    pub tuning_steps: usize,
    /// The share of each tuned tree that is added to the model.
    pub shrinkage: f64,
    /// Each leaf is treated as if this many more positions said that it should be 0.
    pub regularization: f64,
    /// Stops after this many trees in a row that leave the held-out loss above its lowest.
    pub patience: u64,
}

impl Default for Boosting {
    fn default() -> Self {
        Self {
            count: 10,
            depth: 10,
            sample: 500_000,
            tuning_steps: 8,
            shrinkage: 0.5,
            regularization: 200.0,
            patience: 3,
        }
    }
}
