//! Writes results as pages that work offline, as CSV, and as TensorBoard events.

mod chart;
#[cfg(feature = "train")]
pub mod comparison;
#[cfg(feature = "train")]
mod hook;
#[cfg(feature = "train")]
pub mod nonlinearity;
mod page;
#[cfg(feature = "train")]
pub mod run;
#[cfg(feature = "train")]
mod tensorboard;
pub mod tuning;

#[cfg(feature = "train")]
pub use hook::Report;

#[cfg(feature = "train")]
pub use crate::train::run_dir::REPORT_FILE;
