//! Keiko trains shogi evaluation functions by self-play, on any GPU, and plays with them.
//!
//! Most work is done through the `keiko` command. The library loads what that makes:
//!
//! ```
//! let mut engine = keiko::Engine::open("material")?;
//! let position = "startpos moves 7g7f 3c3d 5i6h 2b8h+";
//! assert!(engine.evaluate(position)? < keiko::Score(-1000));
//! assert_eq!(engine.search(position, 10_000)?.best_move, "7i8h");
//! # Ok::<(), keiko::Error>(())
//! ```

#![warn(missing_docs)]
// Some of the lower layers serve only the trainer.
#![cfg_attr(not(feature = "train"), allow(dead_code, unused_imports))]

// Each layer imports only from those before it.
mod support;

mod shogi;

mod features;

mod model;

mod eval;

mod mate;

mod search;

mod usi;

mod data;

mod play;

#[cfg(any(feature = "train", fuzzing))]
mod recipe;

#[cfg(feature = "train")]
mod nn;

#[cfg(feature = "train")]
mod learn;

#[cfg(feature = "train")]
mod study;

#[cfg(feature = "train")]
mod report;

mod api;
pub mod cli;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;

pub use api::{Analysis, Engine};
pub use features::{Frame, add_feature_set};
pub use shogi::Score;
pub use support::{Error, Result};
pub use usi::serve as serve_usi;
