//! Alpha-beta over any [`Evaluator`]. With one thread and no clock it is deterministic.

pub mod bench;
mod clock;
mod history;
mod limits;
mod mates;
mod node;
mod outlook;
mod picker;
mod quiescence;
mod root;
mod table;
mod walk;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use clock::Clock;
use history::History;
pub use limits::{Control, Limits};
pub use outlook::{Branch, Horizon, Outlook, softmax};
pub use root::{Line, Progress};
use table::Table;
use walk::{Shared, Walk};

use crate::eval::Evaluator;
use crate::mate::{MateSearch, Predictor, Scout};
use crate::shogi::{Action, Move32, Position, Score};
use crate::support::{Error, Result};

/// The nodes of `keiko bench search material --depth 6`. Any change to the search changes them, so
/// folders record this as the search's version.
pub const SIGNATURE: u64 = 123_726;
/// The longest line that the search follows.
pub const MAX_PLY: usize = 128;
/// Makes a player go on in an even position, where it might as well repeat.
pub const DEFAULT_CONTEMPT: i32 = 2;
/// Enough for [`MAX_PLY`] levels of move lists.
pub const STACK_BYTES: usize = 8 << 20;

/// What a search found.
#[derive(Clone, Debug, PartialEq)]
pub struct Verdict {
    pub action: Action,
    pub line: Line,
    pub nodes: u64,
}

/// What one thread keeps from one search to the next.
struct Worker {
    evaluator: Box<dyn Evaluator>,
    history: History,
    scout: Option<Scout>,
}

pub struct Searcher {
    table: Table,
    workers: Vec<Worker>,
}

impl Searcher {
    pub fn new(evaluator: &dyn Evaluator, hash_bytes: usize, threads: usize) -> Result<Self> {
        let table = Table::new(hash_bytes).ok_or_else(|| {
            Error::Failed(format!(
                "cannot allocate a hash table of {} MB; ask for less",
                hash_bytes >> 20
            ))
        })?;
        let worker =
            |_| Worker { evaluator: evaluator.fork(), history: History::new(), scout: None };
        Ok(Self { table, workers: (0..threads.max(1)).map(worker).collect() })
    }

    /// From now on, looks for long mates on the way. It is off at first.
    pub fn set_mate_search(&mut self, scaling: MateSearch, predictor: &Arc<Predictor>) {
        self.workers.iter_mut().for_each(|worker| worker.scout = Scout::new(scaling, predictor));
    }

    /// A hash table that stays in the cache if searches are as short as `nodes`.
    pub fn hash_bytes_for(nodes: Option<u64>) -> usize {
        nodes
            .map_or(usize::MAX, |nodes| (nodes as usize).saturating_mul(128))
            .clamp(64 << 10, 32 << 20)
    }

    /// Forgets everything, so that what follows does not depend on what came before.
    pub fn clear(&mut self) {
        self.table.clear();
        self.workers.iter_mut().for_each(|worker| worker.history.clear());
    }

    pub fn search(&mut self, position: &Position, limits: &Limits) -> Verdict {
        self.search_under(position, limits, &Control::new(), &mut |_| {})
    }

    /// Searches until a limit or `control` says stop, and reports each line that it finishes.
    pub fn search_under(
        &mut self,
        position: &Position,
        limits: &Limits,
        control: &Control,
        report: &mut dyn FnMut(&Progress),
    ) -> Verdict {
        let mut settled = |action, score| {
            let line = Line { score, depth: 1, ..Line::default() };
            report(&Progress {
                rank: 0,
                line: &line,
                deepest_ply: 0,
                nodes: 0,
                table_permille: &|| 0,
            });
            Verdict { action, line, nodes: 0 }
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
                let mut walk = Box::new(Walk::new(&shared, helper, position, false));
                // If the system refuses a thread, the search goes on with fewer.
                let _ = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(
                    scope,
                    move || {
                        walk.deepen(&mut |_| {});
                        walk.publish_nodes();
                    },
                );
            }
            let mut walk = Walk::new(&shared, main, position, true);
            let line = walk.deepen(report);
            shared.finished.store(true, Ordering::Relaxed);
            (line, walk.nodes)
        });
        let nodes = nodes + shared.helper_nodes.load(Ordering::Relaxed);
        Verdict { action: Action::Move(line.moves[0]), line, nodes }
    }
}

#[cfg(test)]
mod tests;
