//! A fixed piece of work whose node count identifies the search and the evaluator.

use std::time::{Duration, Instant};

use super::{Limits, Searcher, TreeStatistics};
use crate::eval::Evaluator;
use crate::shogi::Game;
use crate::support::{ProgressMonitor, Result};

/// Middle games from Keiko's own self-play, one SFEN a line.
pub const POSITIONS: &str = include_str!("bench.sfen");

/// Searches each position to `depth`; returns the nodes, the time and the shape of the trees.
pub fn run(
    evaluator: &dyn Evaluator,
    depth: u32,
    monitor: &dyn ProgressMonitor,
) -> Result<(u64, Duration, TreeStatistics)> {
    let mut searcher = Searcher::new(evaluator, 16 << 20, 1)?;
    let limits = Limits { depth: Some(depth), ..Limits::default() };
    let mut nodes = 0;
    let mut time = Duration::ZERO;
    monitor.begin("searching", "positions", 0, POSITIONS.lines().count() as u64);
    for sfen in POSITIONS.lines() {
        monitor.check_interrupt()?;
        let game = Game::from_usi(sfen).expect("the positions are legal");
        searcher.clear();
        let start = Instant::now();
        nodes += searcher.search(game.position(), &limits).nodes;
        time += start.elapsed();
        monitor.advance(1);
    }
    Ok((nodes, time, searcher.statistics()))
}
