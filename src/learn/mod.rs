//! Objectives, the one training loop, the self-play cycle, and the learners that take no gradient steps.

mod arena;
pub mod bench;
pub mod cycle;
mod episodes;
mod folder;
pub mod labels;
mod manifest;
mod objective;
mod regression;
mod rounds;
mod session;
mod stages;
mod student;
mod teach;
pub mod train;
mod trees;
mod validation;
mod value;

pub use folder::{METRICS_FILE, REPORT_FILE, learns_from};
pub use manifest::{as_begun, stored_recipe};

#[cfg(test)]
mod key_tests;

#[cfg(test)]
pub mod tests;
