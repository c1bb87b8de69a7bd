//! Self-play described as plain data, so that another process can carry it out.

use std::path::PathBuf;

use crate::play::Rules;

/// Games to be played into a folder. Every path is absolute, since a worker may start anywhere.
#[derive(Clone, Debug, PartialEq)]
pub struct SelfPlayJob {
    /// The player's name, as [`PlayerSpec::open`](crate::play::PlayerSpec::open) takes it.
    pub player: String,
    pub player_options: Vec<(String, String)>,
    /// The opponent's name. Without one, the player takes both sides.
    pub opponent: Option<String>,
    /// The player's nodes for each move.
    pub nodes: u64,
    /// The opponent's nodes for each move, if they differ from the player's.
    pub opponent_nodes: Option<u64>,
    pub seed: u64,
    pub openings: Option<PathBuf>,
    pub random_plies: Option<u8>,
    pub rules: Rules,
    pub games: u64,
    pub folder: PathBuf,
}
