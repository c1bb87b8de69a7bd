//! Alpha-beta over any [`Evaluator`]. With one thread and no clock it is deterministic.

pub mod bench;
mod clock;
mod history;
mod limits;
mod mates;
mod move_values;
mod node;
mod picker;
mod quiescence;
mod root;
mod table;
mod thread;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use clock::Clock;
use history::History;
pub use limits::{Control, Limits};
pub use move_values::{Backup, Branch, MoveValues, PolicyConfig, softmax};
pub use root::{Line, SearchInfo};
use table::TranspositionTable;
use thread::{SearchThread, Shared};

use crate::eval::Evaluator;
use crate::mate::{MateProber, MateSearch, Predictor};
use crate::shogi::{Action, Move32, Position, Score};
use crate::support::{Error, Result};

/// The node count of [`bench::run`] with the material evaluator at depth 6. Any change to the
/// search changes it, so folders record it as the search's version.
pub const SIGNATURE: u64 = 123_726;
/// The longest line that the search follows.
pub const MAX_PLY: usize = 128;
/// Makes a player go on in an even position, where it might as well repeat.
pub const DEFAULT_CONTEMPT: i32 = 2;
/// The stack of a search thread: enough for [`MAX_PLY`] levels of move lists.
pub const STACK_BYTES: usize = 8 << 20;

/// What a search found.
#[derive(Clone, Debug, PartialEq)]
pub struct SearchResult {
    pub action: Action,
    pub line: Line,
    pub nodes: u64,
}

/// What one thread keeps from one search to the next.
struct Worker {
    evaluator: Box<dyn Evaluator>,
    history: History,
    mate_prober: Option<MateProber>,
}

/// A hash table and the state of each thread, kept from one search to the next.
pub struct Searcher {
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
        let worker =
            |_| Worker { evaluator: evaluator.fork(), history: History::new(), mate_prober: None };
        Ok(Self { table, workers: (0..threads.max(1)).map(worker).collect() })
    }

    /// From now on, looks for long mates on the way. It is off at first.
    pub fn set_mate_search(&mut self, scaling: MateSearch, predictor: &Arc<Predictor>) {
        for worker in &mut self.workers {
            worker.mate_prober = MateProber::new(scaling, predictor);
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
        }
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
        let mut settled = |action, score| {
            let line = Line { score, depth: 1, ..Line::default() };
            report(&SearchInfo {
                rank: 0,
                line: &line,
                deepest_ply: 0,
                nodes: 0,
                table_permille: &|| 0,
            });
            SearchResult { action, line, nodes: 0 }
        };
        if position.declaration_win_move() == Move32::MOVE_WIN {
            return settled(Action::Declare, Score::mate_in(1));
        }
        if position.is_mated() {
            return settled(Action::Resign, Score::mated_in(0));
        }
        self.table.age();
        let shared = Shared::new(&self.table, limits, control);
        let (main, helpers) = self.workers.split_first_mut().expect("there is always one");
        let (line, nodes) = std::thread::scope(|scope| {
            for helper in helpers {
                let mut thread = Box::new(SearchThread::new(&shared, helper, position, false));
                // If the system refuses a thread, the search goes on with fewer.
                let _ = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(
                    scope,
                    move || {
                        thread.iterative_deepening(&mut |_| {});
                        thread.publish_nodes();
                    },
                );
            }
            let mut thread = SearchThread::new(&shared, main, position, true);
            let line = thread.iterative_deepening(report);
            shared.finished.store(true, Ordering::Relaxed);
            (line, thread.nodes)
        });
        let nodes = nodes + shared.helper_nodes.load(Ordering::Relaxed);
        SearchResult { action: Action::Move(line.moves[0]), line, nodes }
    }
}

#[cfg(test)]
mod tests;
