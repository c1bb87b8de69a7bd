//! The USI protocol at both ends: our engine's loop, and a client for other engines.

mod answers;
mod book;
mod client;
mod command;
mod declared;
mod engine;
mod go;
mod options;
mod output;
mod problem;
mod process;
mod process_group;
mod resources;

pub use client::{Answer, Client, EngineConfig, EngineHandling};
pub use command::EngineCommand;
pub use declared::DeclaredOption;
pub use engine::serve;
pub use go::Go;
pub use options::parse_spin;
pub use process_group::kill_all_engines;
#[cfg(any(test, fuzzing))]
pub use {book::Book, client::read_info, options::Options};
