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
use crate::objective::mate::MatePrediction;
use crate::recipe::Recipe;
use crate::search::{Limits, Searcher};
use crate::shogi::{Move, Move32, Outcome, Position, PositionState, Score, setup, state_of};
use crate::support::{Error, IoContext, ProgressMonitor, Result, parallel, random};

const LABELS_FILE: &str = "labels.jsonl";
const VERSION: u32 = 1;
const SHALLOW_DEPTH: u32 = 2;
const HASH_BYTES: usize = 64 << 20;

/// The labelled positions of each game, by its fingerprint. A win stands for a mate, and a loss for
/// none within the node limit.
#[derive(Clone, Default)]
pub struct Labels(pub BTreeMap<u64, Vec<Sample>>);

/// One game in the file.
#[derive(Serialize, Deserialize)]
struct Line {
    version: u32,
    /// A hash of the game and the settings together.
    key: String,
    /// Each SFEN, and whether it has a mate.
    positions: Vec<(String, bool)>,
}

impl Line {
    fn new(key: String, samples: &[Sample]) -> Self {
        let positions =
            samples.iter().map(|sample| (setup::to_sfen(&sample.state), is_mate(sample)));
        Self { version: VERSION, key, positions: positions.collect() }
    }

    /// The labelled positions, or `None` if one of them is damaged.
    fn samples(&self) -> Option<Vec<Sample>> {
        let read = |(sfen, is_mate): &(String, bool)| {
            let state = setup::parse_sfen(sfen).ok()?;
            setup::require_kings(&state).ok()?;
            Some(sample(state, *is_mate))
        };
        self.positions.iter().map(read).collect()
    }
}

struct LabelledGame {
    fingerprint: u64,
    samples: Vec<Sample>,
    /// The key to store the samples under, unless the file has them already.
    new_key: Option<String>,
}

impl Labels {
    /// Labels every game of `dataset`. Each is added to a file in `folder` at once, and never redone.
    pub fn make(
        recipe: &Recipe,
        dataset: &Dataset,
        folder: &Path,
        monitor: &dyn ProgressMonitor,
    ) -> Result<Self> {
        let config: MatePrediction = recipe.objective.settings();
        let path = folder.join(LABELS_FILE);
        let settings = format!("{} {}", config.nodes, config.positions_per_game);
        let (mut file, known) = open(&path)?;
        let label = |labeller: &mut Labeller, record: Record| {
            let fingerprint = record.fingerprint();
            let seed = random::derive(recipe.training.seed, &settings, fingerprint);
            let key = format!("{seed:016x}");
            if let Some(samples) = known.get(&key) {
                return Ok(LabelledGame { fingerprint, samples: samples.clone(), new_key: None });
            }
            let samples = labeller.label(record, &config, seed, monitor)?;
            Ok(LabelledGame { fingerprint, samples, new_key: Some(key) })
        };
        let mut labels = Self::default();
        let mut skips = dataset.skip_counter();
        monitor.begin("labelling mates", "bytes", 0, dataset.bytes());
        let workers = parallel::workers(u64::MAX, Labeller::new)?;
        parallel::in_order(workers, dataset.records(&mut skips, monitor), label, |game| {
            if let Some(key) = game.new_key {
                let line = format!("{}\n", json!(Line::new(key, &game.samples)));
                file.write_all(line.as_bytes()).at("write", &path)?;
            }
            labels.0.insert(game.fingerprint, game.samples);
            Ok(ControlFlow::Continue(()))
        })?;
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
    let bytes = std::fs::read(path).at("read", path)?;
    let mut known = BTreeMap::new();
    for text in bytes.split(|&byte| byte == b'\n') {
        let Ok(line) = serde_json::from_slice::<Line>(text) else { continue };
        if line.version > VERSION {
            return Err(Error::file(path, "is from a later keiko; upgrade keiko, or delete it"));
        }
        if let Some(samples) = line.samples() {
            known.insert(line.key, samples);
        }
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
        let recorder = RecordingEvaluator { material: Material::default(), seen: Arc::default() };
        let searcher = Searcher::for_quiescence(&recorder)?;
        Ok(Self {
            searcher,
            seen: recorder.seen,
            solver: Solver::new(Rule::Dfpn, HASH_BYTES, None),
        })
    }

    /// Labels one random node below each of the last positions of `record`.
    fn label(
        &mut self,
        record: Record,
        config: &MatePrediction,
        seed: u64,
        monitor: &dyn ProgressMonitor,
    ) -> Result<Vec<Sample>> {
        let all = record.into_samples();
        let roots = &all[all.len().saturating_sub(config.positions_per_game)..];
        let mut random = random::stream(seed, "nodes", 0);
        let mut samples = Vec::new();
        for root in roots {
            let nodes = self.shallow_nodes(&root.state);
            let node = nodes.choose(&mut random).copied().unwrap_or(root.state);
            let budget = Budget { nodes: config.nodes, must_stop: &|_| monitor.interrupted() };
            let solution = self.solver.solve(&setup::position_of(&node), budget);
            samples.push(sample(node, matches!(solution, Solution::Mate(_))));
        }
        // An interrupted solver misses mates, so its labels must not be stored.
        monitor.check_interrupt()?;
        Ok(samples)
    }

    /// The positions that a shallow search from `root` evaluates.
    fn shallow_nodes(&mut self, root: &PositionState) -> Vec<PositionState> {
        let limits = Limits { depth: Some(SHALLOW_DEPTH), ..Limits::default() };
        self.searcher.clear();
        self.searcher.search(&setup::position_of(root), &limits);
        std::mem::take(&mut self.seen.lock().expect("no holder panics"))
    }
}

/// Scores by material, and notes each position that it is asked about.
struct RecordingEvaluator {
    material: Material,
    seen: Arc<Mutex<Vec<PositionState>>>,
}

impl Evaluator for RecordingEvaluator {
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
