//! The training loop: a [`Trainer`] fits a network to an objective, and calls [`Hook`]s on the way.
//!
//! ```no_run
//! use keiko::data::{Dataset, ReadOptions};
//! use keiko::model::Architecture;
//! use keiko::nn::{BuiltinNetwork, Device, DeviceChoice};
//! use keiko::objective::Value;
//! use keiko::train::{TrainConfig, Trainer};
//!
//! let device = Device::open(DeviceChoice::Auto)?;
//! let dataset = Dataset::open(&["teacher.psv"], ReadOptions::default())?;
//! let architecture = Architecture::nnue(keiko::features::named("halfkp")?, 256, &[32, 32])?;
//! let network = BuiltinNetwork::factorized(&architecture, 0, &device)?;
//!
//! let mut config = TrainConfig::default();
//! config.epochs = 2.0;
//! let mut trainer = Trainer::new(network, config, &device)?;
//! trainer.fit(Value::default(), &dataset, &mut [], &keiko::Silent)?;
//! trainer.state().checkpoint()?.save("model.safetensors")?;
//! # Ok::<(), keiko::Error>(())
//! ```

mod config;
pub(crate) mod data;
mod fit;
pub(crate) mod hooks;
pub(crate) mod metrics;
mod objective;
mod overlap;
pub(crate) mod run_dir;
mod schedule;
mod state;
pub(crate) mod steps;
mod trainer;
pub(crate) mod validation;

pub use config::{DataConfig, Keep, TrainConfig};
pub use fit::FitPlan;
pub(crate) use fit::fit;
pub use hooks::Hook;
pub use metrics::{GenerationMetrics, StepMetrics, ValidationMetrics};
pub(crate) use objective::{AnyObjective, ItemStream, Prepare};
pub(crate) use schedule::MIN_EXPONENTIAL_FRACTION;
pub use schedule::{OptimizerConfig, OptimizerKind, Schedule};
pub use state::TrainState;
pub(crate) use trainer::fit_offline;
pub use trainer::{TrainSummary, Trainer};

#[cfg(test)]
pub(crate) mod tests;
