//! Alpha-beta over any [`Evaluator`]. With one thread and no clock it is deterministic.

pub mod bench;
mod boltzmann;
mod clock;
mod correction;
mod history;
mod leaves;
mod limits;
mod mates;
mod move_values;
mod moves;
mod node;
mod parameters;
mod picker;
pub mod policy;
mod pruning;
mod quiescence;
mod ranking;
mod rewards;
mod root;
mod statistics;
mod table;
mod thread;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use boltzmann::{BoltzmannSearch, LeafCache};
pub use clock::Clock;
use correction::Corrections;
use history::History;
pub use leaves::{Branch, value_of};
pub use limits::{Control, Limits};
pub use move_values::{Backup, MoveValues, PolicyConfig, softmax};
pub use parameters::Parameters;
pub use picker::is_searched;
pub use policy::MovePolicy;
pub use root::{Line, SearchInfo};
pub use statistics::TreeStatistics;
use table::TranspositionTable;
use thread::{SearchThread, Shared};

use crate::eval::Evaluator;
use crate::mate::{MateProber, MateSearch, Predictor};
use crate::shogi::{Action, Move32, Position, Score};
use crate::support::parallel::STACK_BYTES;
use crate::support::{Error, Result};

/// The node count of [`bench::run`] with the material evaluator at depth 6. Any change to the
/// search changes it, so folders record it as the search's version.
pub const SIGNATURE: u64 = 36_686;
pub const MAX_THREADS: usize = 512;
pub const MAX_HASH_MEGABYTES: usize = 1 << 20;
/// The longest line that the search follows.
pub const MAX_PLY: usize = 128;
/// Makes a player go on in an even position, where it might as well repeat.
pub const DEFAULT_CONTEMPT: i32 = 2;

/// What a search found.
#[derive(Clone, Debug, PartialEq)]
pub struct SearchResult {
    pub action: Action,
    pub line: Line,
    pub nodes: u64,
}

/// What one thread keeps from one search to the next. Its counters change at every node, so it has cache
/// lines of its own.
#[repr(align(128))]
struct Worker {
    evaluator: Box<dyn Evaluator>,
    history: History,
    corrections: Corrections,
    mate_prober: Option<MateProber>,
    statistics: TreeStatistics,
}

/// A hash table and the state of each thread, kept from one search to the next.
pub struct Searcher {
    pub parameters: Parameters,
    pub policy: Arc<MovePolicy>,
    table: TranspositionTable,
    workers: Vec<Worker>,
}

impl Searcher {
    pub fn new(evaluator: &dyn Evaluator, hash_bytes: usize, threads: usize) -> Result<Self> {
        let table = TranspositionTable::new(hash_bytes).ok_or_else(|| {
            Error::Failed(format!(
                "cannot allocate a hash table of {} MB; ask for less",
                hash_bytes >> 20
            ))
        })?;
        let worker = |_| Worker {
            evaluator: evaluator.fork(),
            history: History::new(),
            corrections: Corrections::new(),
            mate_prober: None,
            statistics: TreeStatistics::default(),
        };
        Ok(Self {
            parameters: Parameters::default(),
            policy: MovePolicy::built_in(),
            table,
            workers: (0..threads.max(1)).map(worker).collect(),
        })
    }

    /// From now on, looks for long mates on the way. It is off at first.
    pub fn set_mate_search(&mut self, scaling: MateSearch, predictor: &Arc<Predictor>) {
        for worker in &mut self.workers {
            // An engine sets this before each move, and its proofs must last from one to the next.
            let kept = worker.mate_prober.take().filter(|prober| prober.is_for(scaling, predictor));
            worker.mate_prober = kept.or_else(|| MateProber::new(scaling, predictor));
        }
    }

    /// The size of a hash table that stays in the cache if searches are as short as `nodes`.
    pub fn hash_bytes_for(nodes: Option<u64>) -> usize {
        nodes
            .map_or(usize::MAX, |nodes| (nodes as usize).saturating_mul(128))
            .clamp(64 << 10, 32 << 20)
    }

    /// Forgets everything, so that what follows does not depend on what came before.
    pub fn clear(&mut self) {
        self.table.clear();
        for worker in &mut self.workers {
            worker.history.clear();
            worker.corrections.clear();
            if let Some(mate_prober) = &mut worker.mate_prober {
                mate_prober.clear();
            }
        }
    }

    pub fn statistics(&self) -> TreeStatistics {
        self.workers[0].statistics
    }

    pub fn search(&mut self, position: &Position, limits: &Limits) -> SearchResult {
        self.search_under(position, limits, &Control::new(), &mut |_| {})
    }

    /// Searches until a limit or `control` says stop, and reports each line that it finishes.
    pub fn search_under(
        &mut self,
        position: &Position,
        limits: &Limits,
        control: &Control,
        report: &mut dyn FnMut(&SearchInfo),
    ) -> SearchResult {
        let (result, is_reported) = match settled(position) {
            Some(result) => (result, false),
            None => self.run_threads(position, limits, control, report),
        };
        if !is_reported {
            report(&SearchInfo {
                rank: 0,
                line: &result.line,
                deepest_ply: result.line.moves.len(),
                nodes: result.nodes,
                table_permille: &|| self.table.fullness(),
            });
        }
        result
    }

    /// Also says whether the line is the main thread's, which has reported it.
    fn run_threads(
        &mut self,
        position: &Position,
        limits: &Limits,
        control: &Control,
        report: &mut dyn FnMut(&SearchInfo),
    ) -> (SearchResult, bool) {
        self.table.age();
        let (shared, workers) = self.split(limits, control);
        let (main, helpers) = workers.split_first_mut().expect("there is always one");
        let (mut lines, nodes) = std::thread::scope(|scope| {
            let start = |(index, helper)| {
                let shared = &shared;
                let search = move || {
                    let mut thread = SearchThread::new(shared, helper, position, index);
                    let line = thread.iterative_deepening(&mut |_| {});
                    thread.publish_nodes();
                    line
                };
                // If the system refuses a thread, the search goes on with fewer.
                std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, search).ok()
            };
            let helpers: Vec<_> = (1..).zip(helpers).filter_map(start).collect();
            let mut thread = SearchThread::new(&shared, main, position, 0);
            let mut lines = vec![thread.iterative_deepening(report)];
            shared.finished.store(true, Ordering::Relaxed);
            for helper in helpers {
                lines.push(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            (lines, thread.nodes)
        });
        // The caller of several lines, or of a depth, expects the result to be what was reported.
        if limits.extra_lines > 0 || limits.depth.is_some() {
            lines.truncate(1);
        }
        let line = root::elected(&lines).clone();
        let is_reported = line == lines[0];
        let nodes = nodes + shared.helper_nodes.load(Ordering::Relaxed);
        (SearchResult { action: Action::Move(line.moves[0]), line, nodes }, is_reported)
    }

    /// Lets `work` use the main thread at `position`, with nothing to stop it.
    fn without_limits<T>(
        &mut self,
        position: &Position,
        work: impl FnOnce(&mut SearchThread) -> T,
    ) -> T {
        let limits = Limits::default();
        let control = Control::new();
        let (shared, workers) = self.split(&limits, &control);
        work(&mut SearchThread::new(&shared, &mut workers[0], position, 0))
    }

    fn split<'a>(
        &'a mut self,
        limits: &'a Limits,
        control: &'a Control,
    ) -> (Shared<'a>, &'a mut [Worker]) {
        let shared = Shared {
            table: &self.table,
            parameters: &self.parameters,
            policy: &self.policy,
            limits,
            control,
            finished: false.into(),
            helper_nodes: 0.into(),
        };
        (shared, &mut self.workers)
    }
}

/// The result in a position that is won or lost without a search.
fn settled(position: &Position) -> Option<SearchResult> {
    let (action, score, moves) = match position.declaration_win_move() {
        Move32::MOVE_WIN => (Action::Declare, Score::mate_in(1), Vec::new()),
        Move32::MOVE_NONE if position.is_mated() => {
            (Action::Resign, Score::mated_in(0), Vec::new())
        }
        Move32::MOVE_NONE => return None,
        // Under the try rule, the king wins by a move.
        mv => (Action::Move(mv.to_move()), Score::mate_in(1), vec![mv.to_move()]),
    };
    Some(SearchResult {
        action,
        line: Line { score, moves, depth: 1, ..Line::default() },
        nodes: 0,
    })
}

#[cfg(test)]
mod tests;
