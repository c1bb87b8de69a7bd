//! Players, the one game loop, self-play, matches and their statistics.

pub mod cluster;
pub mod contest;
mod elo;
mod entrant;
mod openings;
mod player;
mod referee;
pub mod rescore;
pub mod selfplay;
pub mod shards;
mod slurm;
mod versions;

pub use elo::{Elo, Scoreboard, Sprt, SprtVerdict};
pub use entrant::{Entrant, Limit, Manner};
pub use openings::Openings;
pub use referee::{Effort, Rules};
pub use versions::Versions;
