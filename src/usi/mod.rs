//! The USI protocol at both ends: our engine's loop, and a client for other engines.

mod answers;
mod client;
mod command;
mod declared;
mod engine;
mod go;
mod options;
mod problem;
mod process;

pub use client::{Answer, Client, EngineConfig, EngineHandling};
pub use engine::serve;
pub use go::Go;
pub use process::kill_all_engines;
#[cfg(any(test, fuzzing))]
pub use {client::read_info, declared::DeclaredOption, options::Options};
