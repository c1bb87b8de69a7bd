//! Solves held-out positions with each use of the predictor on and off.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use super::study::Case;
use crate::mate::{Budget, Guide, MateProber, MateSearch, Rule, Solution, Solver};
use crate::shogi::{Position, setup};
use crate::support::{ProgressMonitor, Result, parallel};

const HASH_BYTES: usize = 64 << 20;
/// The budget that is scaled: what the game search gives a node of middling depth.
const SCALED_NODES: u64 = 300;
const POSITIONS_PER_JOB: usize = 16;
const GUIDANCES: [Guidance; 4] = [
    Guidance { name: "plain", first_numbers: false, steps: false },
    Guidance { name: "first numbers", first_numbers: true, steps: false },
    Guidance { name: "steps", first_numbers: false, steps: true },
    Guidance { name: "both", first_numbers: true, steps: true },
];
const SCALINGS: [MateSearch; 4] =
    [MateSearch::Fixed, MateSearch::Linear, MateSearch::Sigmoid, MateSearch::Step];

/// What a solver uses the predictor for; see [`Guide`].
struct Guidance {
    name: &'static str,
    first_numbers: bool,
    steps: bool,
}

/// What one search of one position found.
struct Attempt {
    nodes: u64,
    is_solved: bool,
    is_mate: bool,
}

/// The totals of one kind of search, under one kind of guidance.
#[derive(Clone, Default, Serialize)]
pub struct Trial {
    /// `pds`, `dfpn` or `budget`. The first trial of each is its baseline.
    pub search: &'static str,
    pub guidance: &'static str,
    pub nodes: u64,
    /// The nodes spent on the positions that every trial of this search solves.
    pub nodes_where_all_solve: u64,
    pub seconds: f64,
    /// How many positions were proved or disproved; under a budget, proved.
    pub solved: u64,
    pub mates: u64,
}

/// Runs every trial on `cases`. They take each position in turn, so that a busy machine slows them
/// alike.
pub fn run(cases: &[&Case], nodes: u64, monitor: &dyn ProgressMonitor) -> Result<Vec<Trial>> {
    let mut totals = Vec::new();
    let work = |(): &mut (), cases: &[&Case]| {
        let mut trials = Vec::new();
        for case in cases {
            monitor.check_interrupt()?;
            trials.push(try_all(case, nodes, monitor));
        }
        Ok(trials)
    };
    monitor.begin("solving", "positions", 0, cases.len() as u64);
    let workers = parallel::workers(cases.len() as u64, || Ok(()))?;
    parallel::in_order(workers, cases.chunks(POSITIONS_PER_JOB).map(Ok), work, |results| {
        monitor.advance(results.len() as u64);
        for trials in results {
            totals.resize(trials.len(), Trial::default());
            for (total, one) in totals.iter_mut().zip(trials) {
                total.absorb(&one);
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    monitor.check_interrupt()?;
    Ok(totals)
}

impl Trial {
    fn absorb(&mut self, one: &Self) {
        self.search = one.search;
        self.guidance = one.guidance;
        self.nodes += one.nodes;
        self.nodes_where_all_solve += one.nodes_where_all_solve;
        self.seconds += one.seconds;
        self.solved += one.solved;
        self.mates += one.mates;
    }

    /// The trial of one position, with the time that `attempt` takes.
    fn timed(
        search: &'static str,
        guidance: &'static str,
        attempt: impl FnOnce() -> Attempt,
    ) -> Self {
        let start = Instant::now();
        let Attempt { nodes, is_solved, is_mate } = attempt();
        let seconds = start.elapsed().as_secs_f64();
        Self {
            search,
            guidance,
            nodes,
            nodes_where_all_solve: nodes,
            seconds,
            solved: is_solved.into(),
            mates: is_mate.into(),
        }
    }
}

fn try_all(case: &Case, nodes: u64, monitor: &dyn ProgressMonitor) -> Vec<Trial> {
    let mut position = setup::position_of(&case.state);
    let predictor = &case.net;
    let [pds, dfpn] = [("pds", Rule::Pds), ("dfpn", Rule::Dfpn)].map(|(search, rule)| {
        GUIDANCES.map(|guidance| {
            let guide = Guide::new(Arc::clone(predictor), guidance.first_numbers, guidance.steps);
            let mut solver = Solver::new(rule, HASH_BYTES, guide);
            Trial::timed(search, guidance.name, || {
                let budget = Budget { nodes, must_stop: &|_| monitor.interrupted() };
                let solution = solver.solve(&position, budget);
                Attempt {
                    nodes: solver.nodes,
                    is_solved: !matches!(solution, Solution::Unknown(_)),
                    is_mate: matches!(solution, Solution::Mate(_)),
                }
            })
        })
    });
    let scaled = SCALINGS.map(|scaling| {
        let mut mate_prober = MateProber::new(scaling, predictor).expect("it is not off");
        Trial::timed("budget", scaling.name(), || {
            let (nodes, mate) = mate_prober.look(&mut position, SCALED_NODES);
            Attempt { nodes, is_solved: mate.is_some(), is_mate: mate.is_some() }
        })
    });
    let mut groups = [pds, dfpn, scaled];
    for group in groups.iter_mut().filter(|group| group.iter().any(|trial| trial.solved == 0)) {
        for trial in group.iter_mut() {
            trial.nodes_where_all_solve = 0;
        }
    }
    groups.concat()
}

/// The nanoseconds of one prediction. A search has its position at hand, so setting that up is not
/// counted.
pub fn time_predictions(cases: &[&Case]) -> f64 {
    let time = |cases: &[&Case]| {
        let positions: Vec<Position> =
            cases.iter().map(|case| setup::position_of(&case.state)).collect();
        let start = Instant::now();
        for (case, position) in cases.iter().zip(&positions) {
            black_box(case.net.margin(position));
        }
        start.elapsed().as_secs_f64()
    };
    (1e9 * cases.chunks(POSITIONS_PER_JOB).map(time).sum::<f64>() / cases.len() as f64).round()
}
