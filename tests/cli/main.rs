//! The two programs, run as users run them.
//!
//! A test is for Unix alone only if it needs signals, or a shell script in the part of another program.

#[cfg(all(unix, feature = "train"))]
mod cluster;
#[cfg(all(unix, feature = "train"))]
mod cluster_faults;
mod common;
mod converting;
mod cshogi;
mod engine;
mod exporting;
mod flags;
#[cfg(feature = "train")]
mod folders;
#[cfg(feature = "train")]
mod growth;
#[cfg(feature = "train")]
mod learning;
mod matches;
mod mates;
#[cfg(feature = "train")]
mod methods;
mod nnbin_oracle;
#[cfg(unix)]
mod other_engines;
mod real_data;
#[cfg(feature = "train")]
mod recipes;
mod records;
#[cfg(feature = "train")]
mod release_v1;
#[cfg(feature = "train")]
mod reports;
#[cfg(feature = "train")]
mod resuming;
#[cfg(feature = "train")]
mod settings;
mod sfnn;
#[cfg(unix)]
mod signals;
#[cfg(feature = "train")]
mod training;
mod tuning;
mod verbosity;
#[cfg(windows)]
mod windows;
