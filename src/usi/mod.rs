//! The USI protocol at both ends: our engine's loop, and a client for other engines.

mod answers;
mod client;
mod engine;
mod go;
mod options;
mod process;

pub use client::{Answer, Client};
pub use engine::serve;
pub use go::Go;
pub use process::kill_all_engines;
