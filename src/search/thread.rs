//! One thread's place in the tree: the position, the line that led to it, and the node count.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arrayvec::ArrayVec;
use rsshogi::types::RepetitionState;

use super::correction::{CorrectionKeys, Corrections};
use super::history::{Contexts, History};
use super::table::TranspositionTable;
use super::{Control, Limits, Line, MAX_PLY, MovePolicy, Parameters, TreeStatistics, Worker};
use crate::eval::Evaluator;
use crate::mate::MateProber;
use crate::shogi::generation::is_tactical;
use crate::shogi::{Move, Move32, Position, PositionState, Score, key_after, setup};

const NODES_BETWEEN_CHECKS: u64 = 512;
/// The first iteration may overrun its limits up to this many nodes.
const NODES_FOR_A_FIRST_MOVE: u64 = 20_000;
/// The score for repeating a board with more in hand: above any ordinary advantage, but no proof.
const SUPERIOR: Score = Score(28_000);
/// With no larger bonus than this, a score stays below those of mates.
const MAX_BONUS: i32 = 2000;
/// Stands for the evaluation of a position in check.
pub const NO_EVALUATION: Score = Score(-Score::INFINITE.0);
/// A node looks back this many plies, so there are as many frames before the root's.
const FRAMES_BEFORE_ROOT: usize = 4;

/// Whether `score` comes from the rules, and not from an evaluation.
#[inline(always)]
pub fn is_decisive(score: Score) -> bool {
    score.0.abs() >= SUPERIOR.0
}

/// `score` with a `bonus`, unless the rules have decided it.
#[inline(always)]
pub fn with_bonus(score: Score, bonus: i32) -> Score {
    if is_decisive(score) { score } else { score + bonus }
}

#[inline(always)]
pub fn is_lost(score: Score) -> bool {
    score <= -SUPERIOR
}

/// What the threads of one search have in common.
pub struct Shared<'a> {
    pub table: &'a TranspositionTable,
    pub parameters: &'a Parameters,
    pub policy: &'a MovePolicy,
    pub limits: &'a Limits,
    pub control: &'a Control,
    pub finished: AtomicBool,
    pub helper_nodes: AtomicU64,
}

/// What is known about one ply of the current line.
#[derive(Clone, Copy)]
pub struct Frame {
    /// With its correction. In check, it is that of the same side's last turn.
    pub evaluation: Score,
    pub in_check: bool,
    pub was_pv: bool,
    pub contexts: Contexts,
    /// The move being searched from here, with its number from 1 and the plies of its reduction.
    pub played: Move32,
    pub is_quiet: bool,
    pub move_number: i32,
    pub reduction: i32,
    /// The last quiet move that was best at this ply.
    pub killer: Move32,
    /// The cut-offs at this ply since the node two plies up was entered.
    pub cutoffs: i32,
}

impl Default for Frame {
    fn default() -> Self {
        Self {
            evaluation: NO_EVALUATION,
            in_check: true,
            was_pv: false,
            contexts: Contexts::default(),
            played: Move32::MOVE_NONE,
            is_quiet: false,
            move_number: 0,
            reduction: 0,
            killer: Move32::MOVE_NONE,
            cutoffs: 0,
        }
    }
}

/// One thread's state during one search.
pub struct SearchThread<'a> {
    pub shared: &'a Shared<'a>,
    pub table: &'a TranspositionTable,
    pub parameters: Parameters,
    pub policy: &'a MovePolicy,
    pub position: Position,
    evaluator: &'a mut dyn Evaluator,
    pub history: &'a mut History,
    pub corrections: &'a mut Corrections,
    pub mate_prober: Option<&'a mut MateProber>,
    pub statistics: &'a mut TreeStatistics,
    frames: [Frame; FRAMES_BEFORE_ROOT + MAX_PLY + 2],
    /// The best line from each ply.
    pub lines: Vec<ArrayVec<Move, MAX_PLY>>,
    /// The ply at which the game is drawn by its length.
    pub last_ply: usize,
    /// The best line of this iteration so far.
    pub root_line: Option<Line>,
    pub root_hash_move: Move,
    /// First moves that are not to be searched.
    pub root_excluded: Vec<Move>,
    /// What first moves are worth beyond their search.
    pub root_bonuses: Vec<(Move32, i32)>,
    pub root_depth: i32,
    pub deepest_ply: usize,
    pub nodes: u64,
    published_nodes: u64,
    next_check: u64,
    /// The thread's number. The main one has 0.
    pub index: usize,
    pub stopped: bool,
}

impl<'a> SearchThread<'a> {
    pub fn new(
        shared: &'a Shared<'a>,
        worker: &'a mut Worker,
        position: &Position,
        index: usize,
    ) -> Self {
        worker.evaluator.reset(position);
        let mut frames = [Frame::default(); _];
        frames[FRAMES_BEFORE_ROOT - 1].played = position.last_move();
        let played = usize::from(position.game_ply()).saturating_sub(1);
        // A game that has gone on past its limit evidently has none.
        let max_game_moves = shared.limits.max_game_moves.filter(|&moves| moves > played);
        Self {
            shared,
            table: shared.table,
            parameters: *shared.parameters,
            policy: shared.policy,
            position: position.clone_for_search(),
            evaluator: worker.evaluator.as_mut(),
            history: &mut worker.history,
            corrections: &mut worker.corrections,
            mate_prober: worker.mate_prober.as_mut(),
            statistics: &mut worker.statistics,
            frames,
            lines: (0..=MAX_PLY).map(|_| ArrayVec::new()).collect(),
            last_ply: max_game_moves.map_or(usize::MAX, |moves| moves - played),
            root_line: None,
            root_hash_move: Move::MOVE_NONE,
            root_excluded: Vec::new(),
            root_bonuses: Vec::new(),
            root_depth: 0,
            deepest_ply: 0,
            nodes: 0,
            published_nodes: 0,
            next_check: 0,
            index,
            stopped: false,
        }
    }

    /// Moves to a position that has nothing to do with the last.
    pub fn start_over(&mut self, state: &PositionState) {
        setup::load(&mut self.position, state);
        self.evaluator.reset(&self.position);
        self.frames[FRAMES_BEFORE_ROOT - 1].played = Move32::MOVE_NONE;
    }

    pub fn is_main(&self) -> bool {
        self.index == 0
    }

    #[inline(always)]
    pub fn frame(&self, ply: usize) -> &Frame {
        self.earlier(ply, 0)
    }

    #[inline(always)]
    pub fn frame_mut(&mut self, ply: usize) -> &mut Frame {
        &mut self.frames[FRAMES_BEFORE_ROOT + ply]
    }

    /// The frame that is `plies` before that of `ply`.
    #[inline(always)]
    pub fn earlier(&self, ply: usize, plies: usize) -> &Frame {
        &self.frames[FRAMES_BEFORE_ROOT + ply - plies]
    }

    #[inline(always)]
    pub fn set_contexts(&mut self, ply: usize) {
        let moves = [1, 2, 4].map(|plies| self.earlier(ply, plies).played);
        self.frame_mut(ply).contexts = Contexts::of(&self.position, moves);
    }

    #[inline(always)]
    pub fn correction_keys(&self, ply: usize) -> CorrectionKeys {
        CorrectionKeys::of(&self.position, [1, 2].map(|plies| self.earlier(ply, plies).played))
    }

    #[inline]
    pub fn key(&self) -> u64 {
        self.position.key().low_u64()
    }

    #[inline]
    pub fn evaluate(&mut self) -> Score {
        self.evaluator.evaluate(&self.position)
    }

    /// Asks the evaluator for the bonuses of the first moves. Returns whether it gives any.
    pub fn find_root_bonuses(&mut self) -> bool {
        let Some(bonuses) = self.evaluator.move_bonuses(&self.position) else { return false };
        self.root_bonuses = bonuses;
        true
    }

    pub fn root_bonus(&self, mv: Move32) -> i32 {
        let entry = self.root_bonuses.iter().find(|&&(known, _)| known == mv);
        entry.map_or(0, |&(_, bonus)| bonus.clamp(-MAX_BONUS, MAX_BONUS))
    }

    pub fn evaluate_near(&mut self, bound: Score) -> Score {
        self.evaluator.evaluate_near(&self.position, bound)
    }

    #[inline]
    pub fn make(&mut self, mv: Move32, gives_check: bool, ply: usize) {
        self.table.prefetch(key_after(&self.position, mv));
        self.note_played(mv, !is_tactical(&self.position, mv), ply);
        self.evaluator.push(&self.position, mv);
        self.position.apply_move32_with_gives_check(mv, gives_check);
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

    pub fn make_null(&mut self, ply: usize) {
        self.note_played(Move32::MOVE_NULL, false, ply);
        self.position.apply_null_move().expect("not in check");
    }

    pub fn unmake_null(&mut self) {
        self.position.undo_null_move().expect("the null move was just made");
    }

    #[inline(always)]
    fn note_played(&mut self, mv: Move32, is_quiet: bool, ply: usize) {
        let frame = self.frame_mut(ply);
        frame.played = mv;
        frame.is_quiet = is_quiet;
    }

    /// Makes the line from `ply` start with `mv` and go on as the line below it.
    pub fn extend_line(&mut self, ply: usize, mv: Move32) {
        let [line, rest] = self.lines.get_disjoint_mut([ply, ply + 1]).expect("two plies");
        line.clear();
        line.push(mv.to_move());
        line.extend(rest.iter().copied());
    }

    /// The score of a node that needs no search: a repetition, or the end of the game or of the
    /// longest line.
    #[inline]
    pub fn settled_score(&mut self, ply: usize) -> Option<Score> {
        if ply >= self.last_ply {
            return Some(if self.position.is_mated() { Score::mated_in(ply) } else { Score::DRAW });
        } else if ply + 1 >= MAX_PLY {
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

    /// Whether the side to move wins at once by its king's entry, under the position's rule.
    #[inline(always)]
    pub fn can_declare(&self) -> bool {
        self.position.declaration_win_move() != Move32::MOVE_NONE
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
        if !self.is_main() {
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
