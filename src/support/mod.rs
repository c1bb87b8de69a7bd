//! What every layer needs and no layer owns: errors, files, text, progress, seeds and threads.

mod error;
pub mod files;
pub mod guard;
mod monitor;
pub mod parallel;
pub mod random;
pub mod text;

pub use error::{Error, IoContext, Result, suggestion};

pub use monitor::{Monitor, Silent};
