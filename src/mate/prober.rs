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
/// A probe does not watch the clock, so it must be over in a few milliseconds.
const MAX_NODES: u64 = 4000;

/// How a mate search's budget follows the predictor's margin x. As in Miwa's work, likely mates get
/// what the others save, so that each spends about as much as `fixed`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum MateSearch {
    /// No mate search.
    // No other has won at equal time; see docs/mate.md.
    #[default]
    Off,
    /// The whole budget, without a prediction.
    Fixed,
    /// The budget times 1 + 0.1x.
    Linear,
    /// The budget times 4σ(x).
    Sigmoid,
    /// Four times the budget if x is above 0, else none.
    Step,
}

impl MateSearch {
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

    pub fn is_for(&self, scaling: MateSearch, predictor: &Arc<Predictor>) -> bool {
        self.scaling == scaling && Arc::ptr_eq(&self.predictor, predictor)
    }

    /// Forgets what earlier searches found.
    pub fn clear(&mut self) {
        self.solver.clear();
    }

    /// Looks for a mate with a multiple of `budget`. Returns the nodes used, and any mate's first
    /// move and plies.
    pub fn look(&mut self, position: &mut Position, budget: u64) -> (u64, Option<(Move, usize)>) {
        let nodes = self.scaled(position, budget);
        // A mate in three takes at least this many.
        if nodes < 3 {
            return (0, None);
        }
        let mate = self.solver.probe(position, nodes);
        (self.solver.nodes, mate)
    }

    /// Like [`look`](Self::look), with the mate's line. A mate that has been proved before is found
    /// whatever the predictor says.
    pub fn look_for_line(
        &mut self,
        position: &mut Position,
        budget: u64,
    ) -> (u64, Option<(Vec<Move>, usize)>) {
        let nodes = self.scaled(position, budget).max(1);
        let mate = self.solver.probe_line(position, nodes);
        (self.solver.nodes, mate)
    }

    fn scaled(&self, position: &Position, budget: u64) -> u64 {
        let factor = match self.scaling {
            MateSearch::Off | MateSearch::Fixed => 1.0,
            MateSearch::Linear => (1.0 + 0.1 * self.predictor.margin(position)).clamp(0.0, 2.0),
            MateSearch::Sigmoid => 4.0 * sigmoid(self.predictor.margin(position)),
            MateSearch::Step => 4.0 * f32::from(self.predictor.margin(position) > 0.0),
        };
        ((factor * budget as f32) as u64).min(MAX_NODES)
    }
}
