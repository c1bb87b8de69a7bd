//! Figures to pages that work offline, to CSV, and to TensorBoard.

mod chart;
pub mod comparison;
pub mod nonlinearity;
mod page;
pub mod run;
mod tensorboard;

pub use crate::learn::REPORT_FILE;
