//! Writes results as pages that work offline, as CSV, and as TensorBoard events.

mod chart;
pub mod comparison;
mod hook;
pub mod nonlinearity;
mod page;
pub mod run;
mod tensorboard;

pub use hook::Report;

pub use crate::train::run_dir::REPORT_FILE;
