//! Depth-first proof-number search. The path lives on the heap, so no depth overflows the stack.
//!
//! An attacker who repeats a position has failed, but only on that path. Such a disproof carries
//! the ply of the repeated position as its anchor, and is stored under a key of the whole path
//! until it has been carried up to that ply.

mod expansion;

use super::guide::Margin;
use super::node::{Child, Summary, for_mover, result, winner};
use super::path::Path;
use super::rule::Visit;
use super::table::{NO_ANCHOR, ProofState, ProofTable};
use super::{Budget, Guide, Limit, Rule, Solution, hands};
use crate::shogi::{Hand, MAX_GAME_MOVES, Move, Move32, PieceType, Position};

const NODES_BETWEEN_CHECKS: u64 = 4096;
/// After so many plies both sides pass, which ends rsshogi's own scan for repetitions.
const PLIES_BETWEEN_PASSES: usize = 32;
/// A position needs so many plies to occur three times.
const PLIES_FOR_THREE_OCCURRENCES: u16 = 8;

/// The visit of one position of the path.
struct Frame {
    /// The attacker's hand.
    hand: Hand,
    /// Where this frame's children start. They run up to the next frame's.
    first_child: usize,
    /// The child that is being searched.
    current: usize,
    thresholds: [u32; 2],
    /// See [`Visit::highest_need`].
    highest_need: u32,
    /// The prediction for this node, if it has one.
    own_margin: Option<Margin>,
    /// The last prediction on the path.
    margin: Margin,
    nodes_before: u64,
    /// No child has been searched on this visit.
    is_fresh: bool,
    has_passed: bool,
}

pub struct Solver {
    rule: Rule,
    guide: Option<Guide>,
    table: ProofTable,
    path: Path,
    frames: Vec<Frame>,
    children: Vec<Child>,
    /// Is mixed into each board's key. A board and one hand are a position only for one attacker and one set of pieces.
    root_key: u64,
    /// Whether the game before the root is too short for a fourth occurrence to come of it.
    may_forget_game: bool,
    has_anchored_entries: bool,
    has_cut_a_path: bool,
    /// The positions whose moves the last search listed, each time that it did.
    pub nodes: u64,
}

impl Solver {
    pub fn new(rule: Rule, table_bytes: usize, guide: Option<Guide>) -> Self {
        let mut solver = Self {
            rule,
            guide,
            table: ProofTable::new(table_bytes),
            path: Path::new(),
            frames: Vec::new(),
            children: Vec::new(),
            root_key: 0,
            may_forget_game: false,
            has_anchored_entries: false,
            has_cut_a_path: false,
            nodes: 0,
        };
        solver.clear();
        solver
    }

    /// Forgets all results.
    pub fn clear(&mut self) {
        self.table.clear();
        self.has_anchored_entries = false;
        self.has_cut_a_path = false;
    }

    /// Whether results have had to give way since the last [`clear`](Self::clear).
    pub fn has_filled_table(&self) -> bool {
        self.table.has_collected
    }

    /// Whether the side to move mates by checks alone. It needs no king of its own.
    pub fn solve(&mut self, position: &Position, budget: Budget) -> Solution {
        self.clear();
        self.nodes = 0;
        if position.pieces_for(PieceType::KING, position.turn().flip()).is_empty() {
            return Solution::NoMate;
        }
        let position = &mut position.clone_for_search();
        self.start(position);
        let solution = match self.search(position, budget) {
            Err(limit) => Solution::Unknown(limit),
            Ok(state) if state.proof == 0 => {
                let nodes = self.nodes;
                let max_nodes =
                    budget.nodes.saturating_mul(2).saturating_add(MAX_GAME_MOVES as u64);
                let line = self.follow_proof(position, Budget { nodes: max_nodes, ..budget });
                self.nodes = nodes;
                line.map_or_else(Solution::Unknown, Solution::Mate)
            }
            Ok(_) if self.has_cut_a_path => Solution::Unknown(Limit::Plies),
            Ok(_) => Solution::NoMate,
        };
        self.unwind(position);
        solution
    }

    /// The first move of a mate and the most plies that it takes. It builds on earlier probes, and
    /// `position` ends as it began.
    pub fn probe(&mut self, position: &mut Position, nodes: u64) -> Option<(Move, usize)> {
        self.probe_and_read(position, nodes, |state, checks| {
            Some((winner(checks, true)?.mv.to_move(), state.plies.into()))
        })
    }

    /// Like [`probe`](Self::probe), with a whole line in place of the first move.
    pub fn probe_line(
        &mut self,
        position: &mut Position,
        nodes: u64,
    ) -> Option<(Vec<Move>, usize)> {
        let (_, plies) = self.probe(position, nodes)?;
        let budget = Budget::nodes(self.nodes + nodes + plies as u64);
        self.start(position);
        let line = self.follow_proof(position, budget).ok();
        self.unwind(position);
        line.map(|line| (line, plies))
    }

    /// If there is a mate, the checks that have not been refuted: the proved ones first and the quickest
    /// of those, and then the likeliest.
    pub(super) fn promising_checks(&mut self, position: &mut Position, nodes: u64) -> Vec<Move32> {
        let checks = self.probe_and_read(position, nodes, |_, checks| Some(checks.to_vec()));
        let mut checks = checks.unwrap_or_default();
        checks.retain(|check| check.state.disproof != 0);
        checks.sort_by_key(|check| (check.state.proof, check.state.plies));
        checks.iter().map(|check| check.mv).collect()
    }

    /// Calls `read` with the root's proof and its children, if there is a mate.
    fn probe_and_read<T>(
        &mut self,
        position: &mut Position,
        nodes: u64,
        read: impl FnOnce(ProofState, &[Child]) -> Option<T>,
    ) -> Option<T> {
        self.nodes = 0;
        self.start(position);
        let state = self.search(position, Budget::nodes(nodes)).ok();
        let found = state.filter(|state| state.proof == 0);
        let found = found.and_then(|state| read(state, &self.children));
        self.unwind(position);
        found
    }

    fn start(&mut self, position: &mut Position) {
        const ODD: u64 = 0xD1B5_4A32_D192_ED03;
        let setting =
            2 * u64::from(hands::with_board(position).bits()) + position.turn().to_index() as u64;
        self.root_key = setting.wrapping_mul(ODD);
        self.may_forget_game = position.plies_from_null() < PLIES_FOR_THREE_OCCURRENCES;
        let state = ProofState::open([1, 1], position.hand(position.turn()), 0);
        self.enter(position, state, [0; 2]);
    }

    /// Leaves every node, and stores the numbers of those that are open for the next probe.
    fn unwind(&mut self, position: &mut Position) {
        while let Some(frame) = self.frames.last() {
            let is_or_node = self.frames.len() % 2 == 1;
            let summary = Summary::of(&self.children[frame.first_child..], is_or_node);
            self.leave(position, self.state(position, summary.as_ref()));
        }
    }

    /// The state of the last node. Without a `summary`, its children settle it.
    #[inline]
    fn state(&self, position: &Position, summary: Option<&Summary>) -> ProofState {
        let ply = self.frames.len() - 1;
        let frame = &self.frames[ply];
        if ply > 0 && position.repetition_times() >= 3 {
            // With the game before the root this is the fourth occurrence, which ends it.
            return ProofState::disproved(frame.hand, 0);
        }
        let Some(summary) = summary else {
            return result(position, &self.children[frame.first_child..], ply as u16);
        };
        let numbers = for_mover(summary.numbers, ply.is_multiple_of(2));
        let open = ProofState::open(numbers, frame.hand, ply as u16);
        ProofState { is_expanded: true, margin: frame.own_margin, ..open }
    }

    /// Searches until the end of the path is proved or disproved.
    fn search(&mut self, position: &mut Position, budget: Budget) -> Result<ProofState, Limit> {
        #[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
        fn search(
            solver: &mut Solver,
            position: &mut Position,
            budget: Budget,
        ) -> Result<ProofState, Limit> {
            solver.search_inline(position, budget)
        }
        search(self, position, budget)
    }

    #[inline(always)]
    fn search_inline(
        &mut self,
        position: &mut Position,
        budget: Budget,
    ) -> Result<ProofState, Limit> {
        let root = self.frames.len() - 1;
        let has_factors = self.guide.as_ref().is_some_and(|guide| guide.sets_first_numbers);
        let extra_shift = if has_factors { 1 } else { 2 };
        loop {
            let ply = self.frames.len() - 1;
            let is_or_node = ply.is_multiple_of(2);
            let frame = &mut self.frames[ply];
            let children = &self.children[frame.first_child..];
            let summary = Summary::of(children, is_or_node);
            let Some(summary) = summary.filter(|_| ply == 0 || position.repetition_times() < 3)
            else {
                let state = self.state(position, None);
                if ply == root {
                    return Ok(state);
                }
                self.leave(position, state);
                continue;
            };
            // A child that has been met above this ply may have this node's numbers among its own.
            if std::mem::take(&mut frame.is_fresh) && usize::from(summary.least_ply) < ply {
                frame.thresholds =
                    self.rule.thresholds_on_a_cycle(summary.numbers, frame.thresholds);
            }
            let steps = |margin, ply: usize| {
                let steps = self.guide.as_ref().map_or([1; 2], |guide| guide.steps(margin, ply));
                for_mover(steps, ply.is_multiple_of(2))
            };
            if self.rule.is_reached(summary.numbers, frame.thresholds) {
                if ply > root {
                    self.leave(position, self.state(position, Some(&summary)));
                    continue;
                }
                frame.thresholds =
                    self.rule.root_thresholds(summary.numbers, steps(frame.margin, ply));
                frame.highest_need = 0;
            }
            if self.nodes >= budget.nodes {
                return Err(Limit::Nodes);
            } else if self.nodes.is_multiple_of(NODES_BETWEEN_CHECKS)
                && (budget.must_stop)(self.nodes)
            {
                return Err(Limit::Stopped);
            }
            frame.highest_need = frame.highest_need.max(summary.numbers[0]);
            let Frame { thresholds, highest_need, .. } = *frame;
            let visit = Visit {
                children,
                is_or_node,
                summary: &summary,
                thresholds,
                highest_need,
                extra_shift,
            };
            let child = self.rule.choose(&visit);
            let state = children[child].state;
            let steps = steps(state.margin.unwrap_or(frame.margin), ply + 1);
            let thresholds = self.rule.child_thresholds(&visit, state.numbers(!is_or_node), steps);
            self.descend(position, child, thresholds);
        }
    }

    /// Plays the proof out. What the table has lost of it is found again.
    fn follow_proof(
        &mut self,
        position: &mut Position,
        budget: Budget,
    ) -> Result<Vec<Move>, Limit> {
        let mut line = Vec::new();
        loop {
            // A proof that was found on another path may repeat a position on this one.
            if self.search(position, budget)?.proof != 0 || line.len() > MAX_GAME_MOVES {
                return Err(Limit::Plies);
            }
            let children = self.children[self.frames[line.len()].first_child..].iter().enumerate();
            let proved = children.filter(|(_, child)| child.state.proof == 0);
            let sign = if line.len().is_multiple_of(2) { 1 } else { -1 };
            let Some((at, child)) =
                proved.min_by_key(|(_, child)| sign * i32::from(child.state.plies))
            else {
                return Ok(line);
            };
            line.push(child.mv.to_move());
            self.descend(position, at, [0; 2]);
        }
    }

    #[inline(always)]
    fn descend(&mut self, position: &mut Position, child: usize, thresholds: [u32; 2]) {
        let frame = self.frames.last_mut().expect("there is a root");
        frame.current = frame.first_child + child;
        let Child { mv, state, .. } = self.children[frame.current];
        let gives_check = self.frames.len() % 2 == 1 || position.gives_check_move32(mv);
        position.apply_move32_with_gives_check(mv, gives_check);
        let passes = self.frames.len().is_multiple_of(PLIES_BETWEEN_PASSES)
            && self.may_forget_game
            && !gives_check;
        if passes {
            position.apply_null_move().expect("the attacker is not in check");
            position.apply_null_move().expect("the defender has just answered a check");
        }
        self.enter(position, state, thresholds);
        self.frames.last_mut().expect("it has been entered").has_passed = passes;
    }

    /// Stores the last node's `state`, and hands it to its parent.
    #[inline]
    fn leave(&mut self, position: &mut Position, state: ProofState) {
        let frame = self.frames.pop().expect("there is a frame");
        let (board, path) = self.path.pop();
        let is_anchored = state.anchor != NO_ANCHOR;
        self.has_anchored_entries |= is_anchored;
        let work = (self.nodes - frame.nodes_before).try_into().unwrap_or(u32::MAX);
        self.table.store(if is_anchored { path } else { board }, state, work);
        self.children.truncate(frame.first_child);
        let Some(&Frame { current, .. }) = self.frames.last() else { return };
        if frame.has_passed {
            position.undo_null_move().expect("the defender has passed");
            position.undo_null_move().expect("the attacker has passed");
        }
        position.undo_move32(self.children[current].mv).expect("the move was made");
        self.children[current].state = state;
        self.wake_after(position, current);
    }
}
