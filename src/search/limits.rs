//! When a search stops.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::clock::Budget;
use crate::shogi::Move;

/// Limits that are known when a search starts. Depth 1 is finished whatever they say, unless it
/// explodes.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub nodes: Option<u64>,
    pub depth: Option<u32>,
    /// How many lines to find beside the best.
    pub extra_lines: usize,
    /// How much worse than an even position a repetition is for the side that searches.
    pub contempt: i32,
    /// If not empty, the only first moves to try.
    pub moves: Vec<Move>,
    /// The game is drawn once it has this many moves, unless the last one mates.
    pub max_game_moves: Option<usize>,
}

impl Limits {
    pub fn nodes(nodes: u64) -> Self {
        Self { nodes: Some(nodes), ..Self::default() }
    }
}

/// Steers one search from outside, while it runs.
pub struct Control {
    started: Instant,
    stopped: AtomicBool,
    clock: OnceLock<(Instant, Budget)>,
}

impl Control {
    pub fn new() -> Self {
        Self { started: Instant::now(), stopped: AtomicBool::new(false), clock: OnceLock::new() }
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// Whether [`stop`](Self::stop) has been called.
    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    /// Spends `budget` from now on. Only the first call counts.
    pub fn start_clock(&self, budget: Budget) {
        self.clock.get_or_init(|| (Instant::now(), budget));
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn must_stop(&self) -> bool {
        self.is_stopped()
            || self.clock.get().is_some_and(|(start, budget)| start.elapsed() >= budget.max)
    }

    /// Whether to go deeper, in a position that deserves `time_factor` times the usual time.
    pub(super) fn allows_iteration(&self, time_factor: f64) -> bool {
        self.clock.get().is_none_or(|(start, budget)| {
            start.elapsed() < budget.free + budget.optimum.mul_f64(time_factor)
        })
    }

    pub(super) fn is_timed(&self) -> bool {
        self.clock.get().is_some()
    }
}
