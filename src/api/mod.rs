//! The library's two highest entry points: an engine on positions given as text, and a run of a recipe.

mod engine;
#[cfg(feature = "train")]
mod run;

pub use engine::{Analysis, Engine};
#[cfg(feature = "train")]
pub use run::Run;
