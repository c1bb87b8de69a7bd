//! Games and positions, read from the file formats of computer shogi.
//!
//! A [`Dataset`] stands for files in any [`Format`], plain or compressed. Reading it gives
//! [`Record`]s, and a record gives either [`Sample`]s to train on or whole [`GameRecord`]s.
//!
//! ```no_run
//! use keiko::data::{Dataset, Filter, ReadOptions};
//!
//! let dataset = Dataset::open(&["teacher.psv.zst", "games/*.csa"], ReadOptions::default())?;
//! let mut filter = Filter::default();
//! filter.min_ply = 16;
//! for record in dataset.read() {
//!     for sample in record?.into_samples() {
//!         if filter.keeps(&sample) {
//!             println!("score {:?}, outcome {:?}", sample.score, sample.outcome);
//!         }
//!     }
//! }
//! # Ok::<(), keiko::Error>(())
//! ```

mod calibration;
mod compression;
mod contents;
pub(crate) mod convert;
mod dataset;
pub(crate) mod feature_uses;
mod filter;
pub(crate) mod formats;
pub(crate) mod fv_scale;
mod identity;
mod join;
pub(crate) mod loader;
mod meter;
pub(crate) mod move_policy;
mod output;
mod paths;
pub(crate) mod progress;
mod record;
pub(crate) mod sample;
mod skips;
mod source;
pub(crate) mod statistics;
#[cfg(test)]
pub(crate) mod testing;
mod unit;

pub use dataset::{Dataset, ReadOptions};
pub use filter::Filter;
pub use formats::Format;
pub use record::{GameRecord, Ply, Record, Sample};

pub(crate) use contents::Contents;
pub(crate) use identity::DataIdentity;
pub(crate) use output::Output;
pub(crate) use skips::{DEFAULT_MAX_SKIPPED, SKIPPED_TARGET, SkipCounter};
pub(crate) use unit::ScoreUnit;
