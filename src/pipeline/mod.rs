//! What the commands do with a recipe: train on data, run the self-play cycle and its stages, compare.

mod advice;
pub mod auto;
pub mod bench;
pub mod compare;
mod cpu_time;
mod device;
pub mod folder;
mod games;
mod generation;
mod manifest;
pub mod offline;
mod policy;
pub mod rating;
mod request;
pub mod selfplay;
mod stages;
pub mod start;

pub use device::open_device;
pub use manifest::stored_recipe;
pub use request::recipe_for;
pub use stages::staged_run_around;

#[cfg(test)]
pub mod tests;
