//! One thread's place in the tree: the position, the line that led to it, and the node count.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arrayvec::ArrayVec;
use rsshogi::types::RepetitionState;

use super::history::History;
use super::table::TranspositionTable;
use super::{Control, Limits, Line, MAX_PLY, Worker};
use crate::eval::Evaluator;
use crate::mate::MateProber;
use crate::shogi::{Move, Move32, Position, PositionState, Score, setup};

const NODES_BETWEEN_CHECKS: u64 = 512;
/// The first iteration may overrun its limits up to this many nodes.
const NODES_FOR_A_FIRST_MOVE: u64 = 20_000;
/// The score for repeating a board with more in hand: above any ordinary advantage, but no proof.
const SUPERIOR: Score = Score(28_000);
/// Stands for the evaluation of a position in check.
pub const NO_EVALUATION: Score = Score(-Score::INFINITE.0);

/// What the threads of one search have in common.
pub struct Shared<'a> {
    pub table: &'a TranspositionTable,
    pub limits: &'a Limits,
    pub control: &'a Control,
    pub finished: AtomicBool,
    pub helper_nodes: AtomicU64,
}

impl<'a> Shared<'a> {
    pub fn new(table: &'a TranspositionTable, limits: &'a Limits, control: &'a Control) -> Self {
        Self {
            table,
            limits,
            control,
            finished: AtomicBool::new(false),
            helper_nodes: AtomicU64::new(0),
        }
    }
}

/// What is known about one ply of the current line.
#[derive(Clone, Copy)]
pub struct Frame {
    pub evaluation: Score,
    /// The move being searched from here.
    pub played: Move32,
    /// The last quiet move that caused a cut-off at this ply.
    pub killer: Move32,
}

/// One thread's state during one search.
pub struct SearchThread<'a> {
    pub shared: &'a Shared<'a>,
    pub table: &'a TranspositionTable,
    pub position: Position,
    evaluator: &'a mut dyn Evaluator,
    pub history: &'a mut History,
    pub mate_prober: Option<&'a mut MateProber>,
    pub frames: [Frame; MAX_PLY + 2],
    /// The best line from each ply.
    pub lines: Vec<ArrayVec<Move, MAX_PLY>>,
    /// The best line of this iteration so far.
    pub root_line: Option<Line>,
    pub root_hash_move: Move,
    /// First moves that are not to be searched.
    pub root_excluded: Vec<Move>,
    pub root_depth: i32,
    pub deepest_ply: usize,
    pub nodes: u64,
    published_nodes: u64,
    next_check: u64,
    pub is_main: bool,
    pub stopped: bool,
}

impl<'a> SearchThread<'a> {
    pub fn new(
        shared: &'a Shared<'a>,
        worker: &'a mut Worker,
        position: &Position,
        is_main: bool,
    ) -> Self {
        worker.evaluator.reset(position);
        let frame = Frame {
            evaluation: NO_EVALUATION,
            played: Move32::MOVE_NONE,
            killer: Move32::MOVE_NONE,
        };
        Self {
            shared,
            table: shared.table,
            position: position.clone_for_search(),
            evaluator: worker.evaluator.as_mut(),
            history: &mut worker.history,
            mate_prober: worker.mate_prober.as_mut(),
            frames: [frame; MAX_PLY + 2],
            lines: (0..=MAX_PLY).map(|_| ArrayVec::new()).collect(),
            root_line: None,
            root_hash_move: Move::MOVE_NONE,
            root_excluded: Vec::new(),
            root_depth: 0,
            deepest_ply: 0,
            nodes: 0,
            published_nodes: 0,
            next_check: 0,
            is_main,
            stopped: false,
        }
    }

    /// Moves to a position that has nothing to do with the last.
    pub fn start_over(&mut self, state: &PositionState) {
        setup::load(&mut self.position, state);
        self.evaluator.reset(&self.position);
        self.frames[0].played = Move32::MOVE_NONE;
    }

    #[inline]
    pub fn key(&self) -> u64 {
        self.position.key().low_u64()
    }

    #[inline]
    pub fn evaluate(&mut self) -> Score {
        self.evaluator.evaluate(&self.position)
    }

    pub fn evaluate_near(&mut self, bound: Score) -> Score {
        self.evaluator.evaluate_near(&self.position, bound)
    }

    #[inline]
    pub fn make(&mut self, mv: Move32, gives_check: bool, ply: usize) {
        self.evaluator.push(&self.position, mv);
        self.position.apply_move32_with_gives_check(mv, gives_check);
        self.table.prefetch(self.key());
        self.frames[ply].played = mv;
        self.nodes += 1;
        if self.nodes >= self.next_check {
            self.check_limits();
        }
    }

    #[inline]
    pub fn unmake(&mut self, mv: Move32) {
        self.position.undo_move32(mv).expect("the move was just made");
        self.evaluator.pop();
    }

    /// Makes the line from `ply` start with `mv` and go on as the line below it.
    pub fn extend_line(&mut self, ply: usize, mv: Move32) {
        let [line, rest] = self.lines.get_disjoint_mut([ply, ply + 1]).expect("two plies");
        line.clear();
        line.push(mv.to_move());
        line.extend(rest.iter().copied());
    }

    /// The score of a node that needs no search: a repetition, or the end of the longest line.
    #[inline]
    pub fn settled_score(&mut self, ply: usize) -> Option<Score> {
        if ply + 1 >= MAX_PLY {
            return Some(if self.position.is_in_check() { Score::DRAW } else { self.evaluate() });
        }
        let distance = self.position.repetition_distance();
        if distance == 0 {
            return None;
        }
        match self.position.repetition_type() {
            RepetitionState::Draw if ply.is_multiple_of(2) => {
                Some(Score::DRAW - self.shared.limits.contempt)
            }
            RepetitionState::Draw => Some(Score::DRAW + self.shared.limits.contempt),
            RepetitionState::Win => Some(Score::MAX_EVALUATION),
            RepetitionState::Lose => Some(-Score::MAX_EVALUATION),
            // A hand that was better before the root is no longer a choice.
            RepetitionState::Superior if distance <= ply as i32 => Some(SUPERIOR),
            RepetitionState::Inferior if distance <= ply as i32 => Some(-SUPERIOR),
            _ => None,
        }
    }

    /// The nodes of all threads. Only the main thread may ask.
    pub fn total_nodes(&self) -> u64 {
        self.nodes + self.shared.helper_nodes.load(Relaxed)
    }

    pub fn publish_nodes(&mut self) {
        self.shared.helper_nodes.fetch_add(self.nodes - self.published_nodes, Relaxed);
        self.published_nodes = self.nodes;
    }

    #[cold]
    pub fn check_limits(&mut self) {
        self.next_check = self.nodes + NODES_BETWEEN_CHECKS;
        if !self.is_main {
            self.publish_nodes();
            self.stopped = self.shared.finished.load(Relaxed);
        } else if self.root_depth > 1 || self.nodes >= NODES_FOR_A_FIRST_MOVE {
            let left =
                self.shared.limits.nodes.unwrap_or(u64::MAX).saturating_sub(self.total_nodes());
            self.next_check = self.nodes + left.min(NODES_BETWEEN_CHECKS);
            self.stopped = left == 0 || self.shared.control.must_stop();
        }
    }
}
