//! Small mate searches inside the game search, with more nodes where a mate is likely.

use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::{Predictor, Rule, Solver};
use crate::shogi::{Move, Position};
use crate::support::statistics::sigmoid;
use crate::support::suggestion;
use crate::support::text::excerpt;

const TABLE_BYTES: usize = 1 << 20;

/// How a mate search's budget follows the predictor's margin x.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum MateSearch {
    /// No mate search.
    Off,
    /// The whole budget, without a prediction.
    Fixed,
    /// The fraction 0.05x + 0.5 of the budget.
    Linear,
    /// The fraction σ(x) of the budget.
    Sigmoid,
    /// The whole budget if x is above 0, else none.
    Step,
}

impl MateSearch {
    /// The engine's default, chosen by matches at equal time; see docs/mate.md.
    pub const IN_THE_ENGINE: Self = Self::Off;
    pub const IN_SELF_PLAY: Self = Self::Off;
    pub const NAMES: [&str; 5] = ["off", "fixed", "linear", "sigmoid", "step"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    pub fn named(name: &str) -> Result<Self, String> {
        Self::from_str(name, true).map_err(|_| {
            format!("MateSearch cannot be `{}`; {}", excerpt(name), suggestion(name, Self::NAMES))
        })
    }
}

/// A small solver for use inside the game search, whose budget follows a predictor.
pub struct MateProber {
    scaling: MateSearch,
    predictor: Arc<Predictor>,
    solver: Solver,
}

impl MateProber {
    /// A solver whose budget follows `scaling`. `None` if that is off.
    pub fn new(scaling: MateSearch, predictor: &Arc<Predictor>) -> Option<Self> {
        (scaling != MateSearch::Off).then(|| Self {
            scaling,
            predictor: Arc::clone(predictor),
            solver: Solver::new(Rule::Dfpn, TABLE_BYTES, None),
        })
    }

    /// Looks for a mate with a fraction of `budget`. Returns the nodes used, and any mate's first
    /// move and plies.
    pub fn look(&mut self, position: &mut Position, budget: u64) -> (u64, Option<(Move, usize)>) {
        let fraction = match self.scaling {
            MateSearch::Off | MateSearch::Fixed => 1.0,
            MateSearch::Linear => (0.05 * self.predictor.margin(position) + 0.5).clamp(0.0, 1.0),
            MateSearch::Sigmoid => sigmoid(self.predictor.margin(position)),
            MateSearch::Step => f32::from(self.predictor.margin(position) > 0.0),
        };
        let nodes = (fraction * budget as f32) as u64;
        // A mate in three takes at least this many.
        if nodes < 3 {
            return (0, None);
        }
        let mate = self.solver.probe(position, nodes);
        (self.solver.nodes, mate)
    }
}
