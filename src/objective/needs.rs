//! What an objective asks of its data and of the trainer.

use crate::search::Backup;

/// What an [`Objective`](super::Objective) needs. Start from the default and set fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Needs {
    /// Its items are whole games, so a batch is counted in games.
    pub whole_games: bool,
    /// About the most positions that it pushes for one item. A GPU's memory is checked against this.
    pub positions_per_item: usize,
    /// It searches, and so needs [`Batch::evaluator`](super::Batch::evaluator).
    pub search: bool,
    /// It learns from how games end, which fragments of games do not show.
    pub(crate) game_endings: bool,
    /// It chooses its positions without the data's filter.
    pub(crate) ignores_filter: bool,
    /// It compares moves under the Boltzmann policy.
    pub(crate) policy: bool,
    /// It learns from the rewards along the way.
    pub(crate) step_rewards: bool,
    /// It imitates the opponent in a run's own games.
    pub(crate) opponent: bool,
    pub(crate) players: Players,
}

/// Whose moves an objective can learn from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Players {
    /// Any data will do.
    Anyone,
    /// The Boltzmann policy's, under the current weights.
    Policy(Backup),
    /// Those of the opponent in a run's own games.
    Opponent,
}

impl Default for Needs {
    fn default() -> Self {
        Self {
            whole_games: false,
            positions_per_item: 1,
            search: false,
            game_endings: false,
            ignores_filter: false,
            policy: false,
            step_rewards: false,
            opponent: false,
            players: Players::Anyone,
        }
    }
}

impl Needs {
    /// Whether the games must have been played by the policy that is being trained.
    pub(crate) fn on_policy(&self) -> bool {
        matches!(self.players, Players::Policy(_))
    }
}
