//! Training data for the mate predictors, after Miwa: each of a game's last positions is replaced
//! by a random node of a shallow search from it, and the solver says whether that has a mate.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::data::{Dataset, Record, Sample};
use crate::eval::{Evaluator, Material};
use crate::mate::{Budget, Rule, Solution, Solver};
use crate::recipe::Recipe;
use crate::search::{Limits, Searcher};
use crate::shogi::{Move, Move32, Outcome, Position, PositionState, Score, setup, state_of};
use crate::support::{Error, IoContext, Monitor, Result, parallel, random};

const LABELS_FILE: &str = "labels.jsonl";
const VERSION: u32 = 1;
const SHALLOW_DEPTH: u32 = 2;
const TABLE_BYTES: usize = 64 << 20;

/// By each game's fingerprint. A win stands for a mate, and a loss for none within the node limit.
#[derive(Clone, Default)]
pub struct Labels(pub BTreeMap<u64, Vec<Sample>>);

/// One game in the file.
#[derive(Serialize, Deserialize)]
struct Line {
    version: u32,
    /// Stands for the game and the settings together.
    key: String,
    /// Each SFEN, and whether it has a mate.
    positions: Vec<(String, bool)>,
}

impl Labels {
    /// Labels every game of `dataset`. Each is added to a file in `folder` at once, and never redone.
    pub fn make(
        recipe: &Recipe,
        dataset: &Dataset,
        folder: &Path,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let (goal, path) = (&recipe.objective, folder.join(LABELS_FILE));
        let settings = format!("{} {}", goal.nodes, goal.positions_per_game);
        let (mut file, known) = open(&path)?;
        let label = |labeller: &mut Labeller, record: Record| {
            let game = record.fingerprint();
            let seed = random::derive(recipe.training.seed, &settings, game);
            let key = format!("{seed:016x}");
            if let Some(samples) = known.get(&key) {
                return Ok((game, samples.clone(), None));
            }
            let (all, mut random) = (record.into_samples(), random::stream(seed, "nodes", 0));
            let mut samples = Vec::new();
            for root in &all[all.len().saturating_sub(goal.positions_per_game)..] {
                let node = labeller
                    .shallow_nodes(&root.state)
                    .choose(&mut random)
                    .copied()
                    .unwrap_or(root.state);
                let budget = Budget { nodes: goal.nodes, must_stop: &|| monitor.interrupted() };
                let solution = labeller.solver.solve(&setup::position_of(&node), budget);
                samples.push(sample(node, matches!(solution, Solution::Mate(_))));
            }
            monitor.check_interrupt().map(|()| (game, samples, Some(key)))
        };
        let (mut labels, mut tally) = (Self::default(), dataset.tally());
        monitor.begin("labelling mates", "bytes", 0, dataset.bytes());
        let workers = parallel::workers(u64::MAX, Labeller::new)?;
        parallel::in_order(
            workers,
            dataset.records(&mut tally, monitor),
            label,
            |(game, samples, key)| {
                if let Some(key) = key {
                    let positions = samples
                        .iter()
                        .map(|sample| (setup::to_sfen(&sample.state), is_mate(sample)))
                        .collect();
                    let line = format!("{}\n", json!(Line { version: VERSION, key, positions }));
                    file.write_all(line.as_bytes()).at("write", &path)?;
                }
                labels.0.insert(game, samples);
                Ok(ControlFlow::Continue(()))
            },
        )?;
        Ok(labels)
    }
}

pub fn is_mate(sample: &Sample) -> bool {
    sample.outcome == Some(Outcome::Win)
}

fn sample(state: PositionState, is_mate: bool) -> Sample {
    let outcome = Some(if is_mate { Outcome::Win } else { Outcome::Loss });
    Sample { state: PositionState { ply: 0, ..state }, score: None, mv: Move::MOVE_NONE, outcome }
}

/// The file, to append to, and the games in it. A line that is cut off or damaged is made again.
fn open(path: &Path) -> Result<(File, BTreeMap<String, Vec<Sample>>)> {
    let mut file = File::options().create(true).append(true).open(path).at("write", path)?;
    let (bytes, mut known) = (std::fs::read(path).at("read", path)?, BTreeMap::new());
    for line in bytes
        .split(|&byte| byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Line>(line).ok())
    {
        if line.version > VERSION {
            return Err(Error::file(path, "is from a later keiko; upgrade keiko, or delete it"));
        }
        let read = |(sfen, is_mate): &(String, bool)| {
            let state =
                setup::parse_sfen(sfen).ok().filter(|state| setup::require_kings(state).is_ok());
            state.map(|state| sample(state, *is_mate))
        };
        known.extend(
            line.positions
                .iter()
                .map(read)
                .collect::<Option<_>>()
                .map(|samples| (line.key, samples)),
        );
    }
    if bytes.last().is_some_and(|&last| last != b'\n') {
        file.write_all(b"\n").at("write", path)?;
    }
    Ok((file, known))
}

struct Labeller {
    searcher: Searcher,
    seen: Arc<Mutex<Vec<PositionState>>>,
    solver: Solver,
}

impl Labeller {
    fn new() -> Result<Self> {
        let witness = Witness { material: Material::default(), seen: Arc::default() };
        let searcher = Searcher::new(&witness, Searcher::hash_bytes_for(Some(1)), 1)?;
        Ok(Self {
            searcher,
            seen: witness.seen,
            solver: Solver::new(Rule::Dfpn, TABLE_BYTES, None),
        })
    }

    fn shallow_nodes(&mut self, root: &PositionState) -> Vec<PositionState> {
        self.searcher.clear();
        self.searcher.search(
            &setup::position_of(root),
            &Limits { depth: Some(SHALLOW_DEPTH), ..Limits::default() },
        );
        std::mem::take(&mut self.seen.lock().expect("no holder panics"))
    }
}

/// Scores by material, and notes each position that it is asked about.
struct Witness {
    material: Material,
    seen: Arc<Mutex<Vec<PositionState>>>,
}

impl Evaluator for Witness {
    fn reset(&mut self, position: &Position) {
        self.material.reset(position);
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.material.push(position, mv);
    }

    fn pop(&mut self) {
        self.material.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        self.seen.lock().expect("no holder panics").push(state_of(position));
        self.material.evaluate(position)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self { material: Material::default(), seen: Arc::clone(&self.seen) })
    }
}
