//! Recipes, objectives, the one training loop, and the self-play cycle.

mod arena;
pub mod bench;
pub mod cycle;
mod episodes;
mod folder;
mod objective;
mod recipe;
mod session;
mod student;
mod teach;
pub mod train;
mod value;

pub use folder::{METRICS_FILE, RECIPE_FILE, REPORT_FILE};
pub use recipe::{DEFAULT_RECIPE, Recipe};

#[cfg(test)]
pub mod tests;
