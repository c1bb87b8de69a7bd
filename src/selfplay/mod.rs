//! Generates games to train on: in shards on disk, here or on a Slurm cluster.

pub mod cluster;
mod generate;
mod job;
mod manifest;
pub mod shards;
mod slurm;

pub use generate::{SelfPlay, SelfPlayStats};
pub use job::SelfPlayJob;
