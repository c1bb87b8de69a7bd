//! Keiko trains shogi evaluation functions, on any GPU or on the CPU, and plays with them.
//!
//! The `keiko` command does the usual jobs. The library does them from code, and lets you replace
//! their parts:
//!
//! | To | Start at | Example |
//! |---|---|---|
//! | Score and search positions | [`Engine`] | |
//! | Evaluate a net inside another engine | [`eval`] | `embed_engine` |
//! | Read games and teacher positions | [`data`] | |
//! | Play matches | [`play`] | `custom_features` |
//! | Define the inputs of a net | [`features`] | `custom_features`, `feature_set` |
#![cfg_attr(
    feature = "train",
    doc = "| Define a Burn network | [`nn`] | `custom_network` |
| Write a loss function | [`objective`], [`add_objective`] | `custom_objective` |
| Train a network, with hooks | [`train`] | `custom_network` |
| Train a recipe as the commands do | [`Run`] | `custom_objective` |"
)]
//!
//! ```
//! let mut engine = keiko::Engine::open("material")?;
//! let position = "startpos moves 7g7f 3c3d 5i6h 2b8h+";
//! assert!(engine.evaluate(position)? < keiko::Score(-1000));
//! assert_eq!(engine.search(position, 10_000)?.best_move, "7i8h");
//! # Ok::<(), keiko::Error>(())
//! ```
//!
//! The library prints nothing. Its messages are [`tracing`] events, and long work reports to a
//! [`ProgressMonitor`]. Training needs the cargo feature `train`, which is on by default; without it
//! there is no Burn to compile.

#![warn(missing_docs)]
// Some of the lower layers serve only the trainer.
#![cfg_attr(not(feature = "train"), allow(dead_code, unused_imports))]

// Each layer imports only from those before it. tests/layers.rs reads the order from here.
mod support;

pub mod shogi;

pub mod features;

pub mod model;

pub mod eval;

mod mate;

mod search;

mod usi;

pub mod data;

pub mod play;

mod selfplay;

#[cfg(feature = "train")]
pub mod nn;

#[cfg(feature = "train")]
pub mod objective;

#[cfg(feature = "train")]
pub mod train;

#[cfg(feature = "train")]
mod recipe;

#[cfg(feature = "train")]
mod pipeline;

#[cfg(feature = "train")]
mod research;

mod report;

mod api;

pub mod bench;

pub mod cli;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;

/// The programs in the manual must compile.
#[cfg(all(doctest, feature = "train"))]
#[doc = include_str!("../docs/extending.md")]
struct Manual;

#[cfg(feature = "train")]
pub use api::Run;
pub use api::{Analysis, Engine};
#[cfg(feature = "train")]
pub use burn;
pub use features::add_feature_set;
#[cfg(feature = "train")]
pub use pipeline::selfplay::RunSummary;
#[cfg(feature = "train")]
pub use recipe::add_objective;
#[cfg(feature = "train")]
pub use report::Report;
pub use rsshogi;
pub use shogi::Score;
pub use support::{Error, Hint, ProgressMonitor, Result, Silent};
pub use usi::serve as serve_usi;

/// Another name for [`features::KingBucket`].
pub use features::KingBucket as Frame;
