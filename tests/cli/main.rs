//! The two programs, run as users run them.

#![cfg(unix)]

#[cfg(feature = "train")]
mod cluster;
mod common;
mod engine;
mod matches;
mod mates;
#[cfg(feature = "train")]
mod methods;
mod real_data;
#[cfg(feature = "train")]
mod reports;
#[cfg(feature = "train")]
mod survival;
#[cfg(feature = "train")]
mod training;
