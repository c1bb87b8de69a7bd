//! Fixed pieces of work that measure the speed of the search, self-play, the mate solver and training.

#[cfg(feature = "train")]
mod train;

use std::time::{Duration, Instant};

#[cfg(feature = "train")]
pub use train::{load, null_device, train, write_sample};

#[cfg(feature = "train")]
pub use crate::pipeline::bench::{Operations, TrainSpeed};

use crate::eval::Evaluator;
use crate::mate::{Budget, Rule, Solver};
use crate::play::{Openings, PlayerSpec, Rules};
use crate::search;
use crate::selfplay::SelfPlay;
use crate::shogi::Game;
use crate::support::{Error, IoContext, ProgressMonitor, Result};

const MATE_TABLE_BYTES: usize = 256 << 20;

/// The size and the duration of a piece of work.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Measurement {
    /// How many nodes were searched.
    pub nodes: u64,
    /// The time that passed, by the wall clock.
    pub time: Duration,
}

impl Measurement {
    /// The speed of the work.
    pub fn nodes_per_second(&self) -> f64 {
        self.nodes as f64 / self.time.as_secs_f64()
    }
}

/// The SFENs of the built-in positions, which are middle games from Keiko's self-play.
pub fn positions() -> impl Iterator<Item = &'static str> {
    search::bench::POSITIONS.lines()
}

/// Searches each of the built-in [`positions`] to `depth`, on one thread. The node count is the
/// same on every CPU.
pub fn search(
    evaluator: &dyn Evaluator,
    depth: u32,
    monitor: &dyn ProgressMonitor,
) -> Result<Measurement> {
    let (nodes, time, _) = search::bench::run(evaluator, depth, monitor)?;
    Ok(Measurement { nodes, time })
}

/// Lets `player` play `games` games against itself on `threads` threads, into a temporary folder.
pub fn self_play(
    player: &PlayerSpec,
    games: u64,
    threads: usize,
    monitor: &dyn ProgressMonitor,
) -> Result<Measurement> {
    let folder = tempfile::tempdir().at("create a folder in", &std::env::temp_dir())?;
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build()
        .map_err(|cause| Error::Failed(format!("cannot start threads: {cause}")))?;
    let selfplay = SelfPlay {
        players: std::slice::from_ref(player),
        openings: &Openings::random(0),
        rules: Rules::default(),
        seed: 0,
    };
    let start = Instant::now();
    let stats = pool.install(|| selfplay.generate_missing(folder.path(), 0..games, monitor))?;
    Ok(Measurement { nodes: stats.nodes, time: start.elapsed() })
}

/// Solves mate `problems`, given as SFENs, with at most `max_nodes` for each. The time includes
/// setting up each position and finding the line of each mate.
pub fn mate(
    problems: &[&str],
    max_nodes: u64,
    monitor: &dyn ProgressMonitor,
) -> Result<Measurement> {
    let mut solver = Solver::new(Rule::default(), MATE_TABLE_BYTES, None);
    let mut nodes = 0;
    monitor.begin("solving", "problems", 0, problems.len() as u64);
    let start = Instant::now();
    for problem in problems {
        monitor.check_interrupt()?;
        let game = Game::from_usi(problem).map_err(Error::Invalid)?;
        solver.solve(game.position(), Budget::nodes(max_nodes));
        nodes += solver.nodes;
        monitor.advance(1);
    }
    Ok(Measurement { nodes, time: start.elapsed() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::play::Limit;
    use crate::support::Silent;

    #[test]
    fn self_play_is_the_same_work_on_any_number_of_threads() {
        let player = PlayerSpec::open("material", &[], Limit::Nodes(100)).unwrap();
        let nodes = |threads| self_play(&player, 4, threads, &Silent).unwrap().nodes;
        assert!(nodes(1) > 0);
        assert_eq!(nodes(1), nodes(2));
    }

    #[test]
    fn mate_problems_need_no_attacking_king_but_must_be_positions() {
        assert!(mate(&["4k4/9/4P4/9/9/9/9/9/9 b G 1"], 100, &Silent).unwrap().nodes > 0);
        assert!(mate(&["nonsense"], 100, &Silent).is_err());
    }
}
