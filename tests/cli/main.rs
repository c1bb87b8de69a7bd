//! The two programs, run as users run them.

#![cfg(unix)]

mod common;
mod engine;
mod matches;
mod real_data;
#[cfg(feature = "train")]
mod reports;
#[cfg(feature = "train")]
mod survival;
#[cfg(feature = "train")]
mod training;
