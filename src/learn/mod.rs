//! Recipes, objectives, the one training loop, the self-play cycle, and the learners that take no
//! gradient steps.

mod arena;
pub mod bench;
pub mod cycle;
mod episodes;
mod folder;
pub mod labels;
mod objective;
mod recipe;
mod regression;
mod rounds;
mod session;
mod student;
mod teach;
pub mod train;
mod trees;
mod validation;
mod value;

pub use folder::{METRICS_FILE, RECIPE_FILE, REPORT_FILE};
pub use recipe::{DEFAULT_RECIPE, Recipe};

#[cfg(test)]
pub mod tests;
