//! The same positions solved with each use of the predictor on and off.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use super::Case;
use crate::mate::{Budget, Guide, MateSearch, Rule, Scout, Solution, Solver};
use crate::shogi::{Position, setup};
use crate::support::{Monitor, Result, parallel};

const TABLE_BYTES: usize = 64 << 20;
/// The budget that is scaled: what the game search gives a node of middling depth.
const SCALED_NODES: u64 = 300;
const POSITIONS_PER_JOB: usize = 16;
const USES: [(&str, bool, bool); 4] = [
    ("plain", false, false),
    ("first numbers", true, false),
    ("steps", false, true),
    ("both", true, true),
];
const SCALINGS: [MateSearch; 4] =
    [MateSearch::Fixed, MateSearch::Linear, MateSearch::Sigmoid, MateSearch::Step];

#[derive(Clone, Default, Serialize)]
pub struct Trial {
    /// `pds`, `dfpn` or `budget`. The first trial of each is its baseline.
    pub search: &'static str,
    pub guidance: &'static str,
    pub nodes: u64,
    /// On the positions that every trial of this search solves.
    pub nodes_where_all_solve: u64,
    pub seconds: f64,
    /// Proved or disproved; under a budget, proved.
    pub solved: u64,
    pub mates: u64,
}

/// All trials take each position in turn, so that a busy machine slows them alike.
pub fn run(cases: &[&Case], nodes: u64, monitor: &dyn Monitor) -> Result<Vec<Trial>> {
    let mut totals = Vec::new();
    let work = |(): &mut (), cases: &[&Case]| {
        let trials = cases
            .iter()
            .map(|case| monitor.check_interrupt().map(|()| try_all(case, nodes, monitor)));
        trials.collect::<Result<Vec<_>>>()
    };
    monitor.begin("solving", "positions", 0, cases.len() as u64);
    let workers = parallel::workers(cases.len() as u64, || Ok(()))?;
    parallel::in_order(workers, cases.chunks(POSITIONS_PER_JOB).map(Ok), work, |results| {
        monitor.advance(results.len() as u64);
        for trials in results {
            totals.resize(trials.len(), Trial::default());
            totals.iter_mut().zip(trials).for_each(|(total, one)| total.absorb(&one));
        }
        Ok(ControlFlow::Continue(()))
    })?;
    monitor.check_interrupt().map(|()| totals)
}

impl Trial {
    fn absorb(&mut self, one: &Self) {
        (self.search, self.guidance) = (one.search, one.guidance);
        self.nodes += one.nodes;
        self.nodes_where_all_solve += one.nodes_where_all_solve;
        self.seconds += one.seconds;
        self.solved += one.solved;
        self.mates += one.mates;
    }

    /// `search` gives its nodes, whether it solved the position, and whether by a mate.
    fn timed(names: [&'static str; 2], search: impl FnOnce() -> (u64, bool, bool)) -> Self {
        let (start, [search_name, guidance]) = (Instant::now(), names);
        let (nodes, is_solved, is_mate) = search();
        let seconds = start.elapsed().as_secs_f64();
        Self {
            search: search_name,
            guidance,
            nodes,
            nodes_where_all_solve: nodes,
            seconds,
            solved: is_solved.into(),
            mates: is_mate.into(),
        }
    }
}

fn try_all(case: &Case, nodes: u64, monitor: &dyn Monitor) -> Vec<Trial> {
    let (mut position, predictor) = (setup::position_of(&case.state), &case.predictors[1]);
    let [pds, dfpn] = [("pds", Rule::Pds), ("dfpn", Rule::Dfpn)].map(|(search, rule)| {
        USES.map(|(guidance, first_numbers, steps)| {
            let mut solver = Solver::new(
                rule,
                TABLE_BYTES,
                Guide::new(Arc::clone(predictor), first_numbers, steps),
            );
            Trial::timed([search, guidance], || {
                let solution =
                    solver.solve(&position, Budget { nodes, must_stop: &|| monitor.interrupted() });
                (solver.nodes, solution != Solution::Unknown, matches!(solution, Solution::Mate(_)))
            })
        })
    });
    let scaled = SCALINGS.map(|scaling| {
        let mut scout = Scout::new(scaling, predictor).expect("it is not off");
        Trial::timed(["budget", scaling.name()], || {
            let (nodes, mate) = scout.look(&mut position, SCALED_NODES);
            (nodes, mate.is_some(), mate.is_some())
        })
    });
    let mut groups = [pds, dfpn, scaled];
    for group in groups.iter_mut().filter(|group| group.iter().any(|trial| trial.solved == 0)) {
        group.iter_mut().for_each(|trial| trial.nodes_where_all_solve = 0);
    }
    groups.concat()
}

/// In nanoseconds each. A search has its position at hand, so setting that up is not counted.
pub fn time_predictions(cases: &[&Case]) -> f64 {
    let time = |cases: &[&Case]| {
        let positions: Vec<Position> =
            cases.iter().map(|case| setup::position_of(&case.state)).collect();
        let start = Instant::now();
        cases
            .iter()
            .zip(&positions)
            .for_each(|(case, position)| _ = black_box(case.predictors[1].margin(position)));
        start.elapsed().as_secs_f64()
    };
    (1e9 * cases.chunks(POSITIONS_PER_JOB).map(time).sum::<f64>() / cases.len() as f64).round()
}
