//! The optimiser's settings, and the learning rate of each step.

use std::f64::consts::PI;

use garde::Validate;
use serde::{Deserialize, Serialize};

use crate::nn::{Lookahead, StepSettings};
use crate::support::ranges::{MANY, within};

const MAX_DECAY: f64 = 100.0;
const MAX_BATCH: usize = 1 << 18;
/// Where an exponential schedule ends if it is asked to end on 0, which it would reach in one step.
pub const MIN_EXPONENTIAL_FRACTION: f64 = 1e-3;

/// How the learning rate falls from its full value to its final one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Schedule {
    /// Along half a cosine.
    Cosine,
    /// In a straight line.
    Linear,
    /// By the same factor in each step.
    Exponential,
    /// Not at all.
    Constant,
}

/// The rule by which gradients change the weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum OptimizerKind {
    /// Adam with decoupled weight decay.
    AdamW,
    /// RAdam with decoupled weight decay, inside Lookahead.
    Ranger,
}

/// The settings of the optimiser: a recipe's `[optimizer]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
#[garde(allow_unvalidated)]
#[non_exhaustive]
pub struct OptimizerConfig {
    /// The rule for a step.
    pub kind: OptimizerKind,
    /// The rate after warm-up, before it falls.
    #[garde(custom(within(1e-12..=1.0)))]
    pub learning_rate: f64,
    /// How the rate falls.
    pub schedule: Schedule,
    /// The fraction of the rate that the schedule ends on.
    #[serde(alias = "final_rate_share")]
    #[garde(custom(within(0.0..=1.0)))]
    pub final_rate_fraction: f64,
    /// The rate rises in a straight line over this many steps, at the start of a run.
    pub warmup_steps: u64,
    /// The items in each step: positions, or games for an objective that takes whole games.
    #[garde(custom(within(1..=MAX_BATCH)))]
    pub batch: usize,
    /// Each step shrinks the weights that it touches by this times the rate.
    #[garde(custom(within(0.0..=MAX_DECAY)), custom(leaves_weights(self.learning_rate)))]
    pub weight_decay: f64,
    /// If set, it takes the place of `weight_decay` outside the feature transformer.
    #[garde(inner(custom(within(0.0..=MAX_DECAY)), custom(leaves_weights(self.learning_rate))))]
    pub dense_decay: Option<f64>,
    /// The fraction of the rate for the weights of real features. Virtual features get all of it.
    #[garde(custom(within(0.0..=1.0)))]
    pub feature_rate: f64,
    /// The fraction of the rate for the first hidden layer of a built-in network.
    #[garde(custom(within(0.0..=1.0)))]
    pub hidden_rate: f64,
    /// The decay of Adam's first moment.
    #[garde(custom(within(0.0..=0.9999)))]
    pub beta1: f64,
    /// The decay of Adam's second moment.
    #[garde(custom(within(0.0..=0.999_999)))]
    pub beta2: f64,
    /// Ranger moves its slow weights after every this many steps.
    #[garde(custom(within(1..=MANY)))]
    pub lookahead_steps: u64,
    /// The fraction of the way to the weights that Ranger's slow weights move.
    #[garde(custom(within(0.01..=1.0)))]
    pub lookahead_alpha: f64,
}

/// Refuses a decay that would take more than the whole weight in one step.
fn leaves_weights(learning_rate: f64) -> impl Fn(&f64, &()) -> garde::Result {
    move |decay, ()| {
        if decay * learning_rate <= 1.0 || learning_rate > 1.0 {
            return Ok(());
        }
        Err(garde::Error::new(format!(
            "is {decay}; at this rate, use at most {}",
            1.0 / learning_rate
        )))
    }
}

impl Default for OptimizerConfig {
    fn default() -> Self {
        Self {
            kind: OptimizerKind::AdamW,
            learning_rate: 1e-3,
            schedule: Schedule::Cosine,
            final_rate_fraction: 0.02,
            warmup_steps: 16,
            batch: 16_384,
            weight_decay: 0.01,
            dense_decay: None,
            feature_rate: 1.0,
            hidden_rate: 1.0,
            beta1: 0.9,
            beta2: 0.999,
            lookahead_steps: 6,
            lookahead_alpha: 0.5,
        }
    }
}

impl OptimizerConfig {
    /// The learning rate. Warm-up counts `step`, from 1 and over the whole run. Decay follows
    /// `progress`, from 0 to 1.
    pub(crate) fn rate_at(&self, step: u64, progress: f64) -> f64 {
        let last = self.final_rate_fraction;
        let down_to_last = |height: f64| last + (1.0 - last) * height;
        let decay = match self.schedule {
            Schedule::Cosine => down_to_last((1.0 + (PI * progress).cos()) / 2.0),
            Schedule::Linear => down_to_last(1.0 - progress),
            Schedule::Exponential if last == 0.0 => MIN_EXPONENTIAL_FRACTION.powf(progress),
            Schedule::Exponential => last.powf(progress),
            Schedule::Constant => 1.0,
        };
        let warmup = (step as f64 / self.warmup_steps.max(1) as f64).min(1.0);
        self.learning_rate * decay * warmup
    }

    /// The hyperparameters of the step number `step`, at `learning_rate`.
    pub(crate) fn step_settings(&self, step: u64, learning_rate: f64) -> StepSettings {
        let lookahead =
            Lookahead { steps: self.lookahead_steps, alpha: self.lookahead_alpha as f32 };
        StepSettings {
            learning_rate: learning_rate as f32,
            beta1: self.beta1 as f32,
            beta2: self.beta2 as f32,
            weight_decay: self.weight_decay as f32,
            dense_decay: self.dense_decay.unwrap_or(self.weight_decay) as f32,
            feature_rate: self.feature_rate as f32,
            hidden_rate: self.hidden_rate as f32,
            lookahead: (self.kind == OptimizerKind::Ranger).then_some(lookahead),
            step,
        }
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
            let optimizer = OptimizerConfig {
                learning_rate: 1.0,
                final_rate_fraction: 0.01,
                warmup_steps: 4,
                schedule,
                ..OptimizerConfig::default()
            };
            for (step, progress, expected) in
                [(1, 0.0, 0.25), (4, 0.0, 1.0), (50, 0.5, middle), (100, 1.0, end)]
            {
                let rate = optimizer.rate_at(step, progress);
                assert!((rate - expected).abs() < 1e-9, "{schedule:?} {step}");
            }
        }
    }
}
