//! What every layer needs and no layer owns: errors, files, text, progress, seeds and threads.

mod busy;
mod error;
pub mod files;
pub mod guard;
mod hint;
mod monitor;
pub mod parallel;
pub mod random;
pub mod ranges;
pub mod shell;
pub mod statistics;
pub mod text;
pub mod wildcards;

pub use error::{Error, IoContext, Result, suggestion};
pub use hint::Hint;
pub use monitor::{ProgressMonitor, Silent};
