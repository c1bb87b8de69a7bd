//! Depth-first proof-number search. The line lives on the heap, so no depth overflows the stack.
//!
//! An attacker who repeats a position has failed, but only on that line. Such a disproof carries
//! the ply of the repeated position as its anchor, and is stored under a key of the whole line
//! until it has been carried up to that ply.

use std::fmt;

use super::node::{
    Child, active_children, aggregate, board_after, for_mover, may_form_cycle, winner,
};
use super::rule::Visit;
use super::table::{NO_ANCHOR, ProofState, ProofTable};
use super::{Guide, Rule, hands, heuristic, moves};
use crate::shogi::mate::quick_mate;
use crate::shogi::{Hand, MAX_GAME_MOVES, Move, Move32, PieceType, Position};

const NODES_BETWEEN_CHECKS: u64 = 4096;
const FILTER_SIZE: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Solution {
    /// A line against the longest defence found. A shorter mate may exist.
    Mate(Vec<Move>),
    NoMate,
    /// A limit came first.
    Unknown,
}

impl fmt::Display for Solution {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mate(line) => {
                write!(out, "mate")?;
                for mv in line {
                    write!(out, " {mv}")?;
                }
                Ok(())
            }
            Self::NoMate => write!(out, "nomate"),
            Self::Unknown => write!(out, "unknown"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Budget<'a> {
    pub nodes: u64,
    /// Is asked now and then whether to give up.
    pub must_stop: &'a dyn Fn() -> bool,
}

impl Budget<'_> {
    pub fn nodes(nodes: u64) -> Self {
        Self { nodes, must_stop: &|| false }
    }
}

/// One position of the current line.
struct Frame {
    board: u64,
    hand: Hand,
    /// A key of the whole line that led here.
    line: u64,
    /// Where this frame's children start. They run up to the next frame's.
    first_child: usize,
    /// The child that is being searched.
    current: usize,
    thresholds: [u32; 2],
    /// The predictor's margin for the attacker here, or on its last turn.
    margin: f32,
    nodes_before: u64,
    /// No child has been searched on this visit.
    is_fresh: bool,
}

pub struct Solver {
    rule: Rule,
    guide: Option<Guide>,
    table: ProofTable,
    frames: Vec<Frame>,
    children: Vec<Child>,
    /// How many boards of the line have each remainder, which spares most searches of the line.
    filter: Box<[u16; FILTER_SIZE]>,
    has_anchored_entries: bool,
    /// The positions whose moves the last search listed, each time that it did.
    pub nodes: u64,
}

impl Solver {
    pub fn new(rule: Rule, table_bytes: usize, guide: Option<Guide>) -> Self {
        Self {
            rule,
            guide,
            table: ProofTable::new(table_bytes),
            frames: Vec::new(),
            children: Vec::new(),
            filter: Box::new([0; FILTER_SIZE]),
            has_anchored_entries: false,
            nodes: 0,
        }
    }

    /// Whether the side to move mates by checks alone. It needs no king of its own.
    pub fn solve(&mut self, position: &Position, budget: Budget) -> Solution {
        if position.pieces_for(PieceType::KING, position.turn().flip()).is_empty() {
            return Solution::NoMate;
        }
        let position = &mut position.clone_for_search();
        self.start(position);
        let solution = match self.search(position, budget) {
            None => Solution::Unknown,
            Some(state) if state.disproof == 0 => Solution::NoMate,
            Some(_) => {
                let nodes = self.nodes;
                let max_nodes =
                    budget.nodes.saturating_mul(2).saturating_add(MAX_GAME_MOVES as u64);
                let line = self.follow_proof(position, Budget { nodes: max_nodes, ..budget });
                self.nodes = nodes;
                line.map_or(Solution::Unknown, Solution::Mate)
            }
        };
        self.unwind(position);
        solution
    }

    /// The first move of a mate and the most plies that it takes. `position` ends as it began.
    pub fn probe(&mut self, position: &mut Position, nodes: u64) -> Option<(Move, usize)> {
        self.start(position);
        let state = self.search(position, Budget::nodes(nodes)).filter(|state| state.proof == 0);
        let mate = state.and_then(|state| {
            Some((winner(&self.children, true)?.mv.to_move(), state.plies.into()))
        });
        self.unwind(position);
        mate
    }

    fn start(&mut self, position: &mut Position) {
        self.table.clear();
        self.nodes = 0;
        self.has_anchored_entries = false;
        self.enter(position, [0; 2]);
    }

    fn unwind(&mut self, position: &mut Position) {
        while !self.frames.is_empty() {
            self.leave(position);
        }
    }

    /// Searches until the end of the line is proved or disproved.
    fn search(&mut self, position: &mut Position, budget: Budget) -> Option<ProofState> {
        let root = self.frames.len() - 1;
        loop {
            let ply = self.frames.len() - 1;
            let frame = &mut self.frames[ply];
            let is_or_node = ply.is_multiple_of(2);
            let children = &self.children[frame.first_child..];
            let state = if ply > 0 && position.repetition_times() >= 3 {
                // With the game before the root this is the fourth occurrence, which ends it.
                ProofState::disproved(frame.hand, 0)
            } else {
                aggregate(position, children, ply as u16)
            };
            let numbers = state.numbers(is_or_node);
            if std::mem::take(&mut frame.is_fresh) && may_form_cycle(children, ply as u16) {
                frame.thresholds = self.rule.thresholds_on_a_cycle(numbers, frame.thresholds);
            }
            let is_done = !state.is_open() || self.rule.is_reached(numbers, frame.thresholds);
            if is_done && ply > root {
                self.store(state);
                self.leave(position);
                self.children[self.frames[ply - 1].current].state = state;
                self.wake_next(self.frames[ply - 1].current);
                continue;
            } else if !state.is_open() {
                return Some(state);
            }
            let steps = for_mover(
                self.guide.as_ref().map_or([1.0; 2], |guide| guide.steps(frame.margin, ply)),
                is_or_node,
            );
            if is_done {
                frame.thresholds = self.rule.root_thresholds(numbers, steps);
            }
            let visit = Visit { numbers, thresholds: frame.thresholds, steps };
            let (child, thresholds) =
                self.rule.choose(&visit, active_children(children, is_or_node));
            let is_spent = self.nodes >= budget.nodes || ply == MAX_GAME_MOVES;
            if is_spent || (self.nodes.is_multiple_of(NODES_BETWEEN_CHECKS) && (budget.must_stop)())
            {
                return None;
            }
            self.descend(position, child, thresholds);
        }
    }

    /// Plays the proof out. What the table has lost of it is found again.
    fn follow_proof(&mut self, position: &mut Position, budget: Budget) -> Option<Vec<Move>> {
        let mut line = Vec::new();
        loop {
            let state = self.search(position, budget)?;
            if state.proof != 0 || line.len() > MAX_GAME_MOVES {
                return None;
            }
            let children = self.children[self.frames[line.len()].first_child..].iter().enumerate();
            let proved = children.filter(|(_, child)| child.state.proof == 0);
            let sign = if line.len().is_multiple_of(2) { 1 } else { -1 };
            let Some((at, child)) =
                proved.min_by_key(|(_, child)| sign * i32::from(child.state.plies))
            else {
                return Some(line);
            };
            line.push(child.mv.to_move());
            self.descend(position, at, [0; 2]);
        }
    }

    fn descend(&mut self, position: &mut Position, child: usize, thresholds: [u32; 2]) {
        let frame = self.frames.last_mut().expect("there is a root");
        frame.current = frame.first_child + child;
        let mv = self.children[frame.current].mv;
        let gives_check = self.frames.len() % 2 == 1 || position.gives_check_move32(mv);
        position.apply_move32_with_gives_check(mv, gives_check);
        self.enter(position, thresholds);
    }

    fn leave(&mut self, position: &mut Position) {
        let frame = self.frames.pop().expect("there is a frame");
        self.filter[frame.board as usize % FILTER_SIZE] -= 1;
        self.children.truncate(frame.first_child);
        if let Some(parent) = self.frames.last() {
            position.undo_move32(self.children[parent.current].mv).expect("the move was made");
        }
    }

    /// Makes `position` the end of the line, and lists its children.
    fn enter(&mut self, position: &mut Position, thresholds: [u32; 2]) {
        let ply = self.frames.len();
        let first_child = self.children.len();
        let is_or_node = ply.is_multiple_of(2);
        let board = position.board_key().low_u64();
        let hand = position.hand(if is_or_node { position.turn() } else { position.turn().flip() });
        let (above, margin) =
            self.frames.last().map_or((0, 0.0), |frame| (frame.line, frame.margin));
        let line = extend_line_key(above, board, hand);
        self.frames.push(Frame {
            board,
            hand,
            line,
            first_child,
            current: first_child,
            thresholds,
            margin,
            nodes_before: self.nodes,
            is_fresh: true,
        });
        self.filter[board as usize % FILTER_SIZE] += 1;
        self.nodes += 1;

        let child = |mv: Move32, waits| {
            let hand = if is_or_node { hands::after(position, mv) } else { hand };
            let state = ProofState::open([1, 1], hand, ply as u16 + 1);
            Child { mv, board: board_after(position, mv), hand, state, waits }
        };
        if is_or_node && let Some(mv) = quick_mate(position) {
            let state = ProofState::proved(Hand::ZERO, 0);
            self.children.push(Child { state, ..child(mv, false) });
            return;
        }
        let add = |mv, waits| {
            let child = child(mv, waits);
            self.table.prefetch(child.board);
            self.children.push(child);
        };
        if is_or_node {
            moves::checks(position, add)
        } else {
            moves::evasions(position, add)
        }
        self.rate_children(position, first_child);
        if is_or_node
            && self.children.len() > first_child
            && let Some(guide) = &mut self.guide
        {
            self.frames[ply].margin = guide.margin_for_steps(position, ply);
        }
    }

    /// Gives the children from `first` on their first numbers.
    #[inline]
    fn rate_children(&mut self, position: &mut Position, first: usize) {
        let are_checks = !self.frames.len().is_multiple_of(2);
        let mut target = None;
        for at in first..self.children.len() {
            if self.look_up(at) {
                continue;
            }
            let Child { mv, state, .. } = &mut self.children[at];
            let [proof, disproof] = match self.rule {
                Rule::Pds => [1, 1],
                Rule::Dfpn if are_checks => target
                    .get_or_insert_with(|| heuristic::Target::of(position))
                    .check(position, *mv),
                Rule::Dfpn => heuristic::evasion(position, *mv),
            };
            let guide = self.guide.as_mut().filter(|_| !are_checks);
            let factors = guide.map_or([1, 1], |guide| guide.first_numbers(position, *mv));
            state.proof = proof * factors[0];
            state.disproof = disproof * factors[1];
        }
    }

    /// Gives a child of the last frame what the table and the line know of it, if anything.
    #[inline]
    fn look_up(&mut self, at: usize) -> bool {
        let Child { board, hand, .. } = self.children[at];
        let found = self.table.find(board, hand);
        let failure = || self.repetition(board, hand).or_else(|| self.anchored(board, hand));
        let known = found.filter(|found| !found.is_open()).or_else(failure).or(found);
        if let Some(state) = known {
            self.children[at].state = state;
        }
        known.is_some()
    }

    /// The disproof for a board that comes back with no more in hand, which gains the attacker
    /// nothing.
    #[inline]
    fn repetition(&self, board: u64, hand: Hand) -> Option<ProofState> {
        if self.filter[board as usize % FILTER_SIZE] == 0 {
            return None;
        }
        let is_repeated = |frame: &Frame| frame.board == board && hands::covers(frame.hand, hand);
        Some(ProofState::disproved(hand, self.frames.iter().rposition(is_repeated)? as u16))
    }

    #[inline]
    fn anchored(&self, board: u64, hand: Hand) -> Option<ProofState> {
        let above = self.frames.last().filter(|_| self.has_anchored_entries)?.line;
        self.table.find(extend_line_key(above, board, hand), hand)
    }

    /// Looks up the child that waited for the one `at`, whose search may have settled it.
    fn wake_next(&mut self, at: usize) {
        let is_waiting =
            self.children.get(at + 1).is_some_and(|next| next.waits && next.state.is_open());
        if is_waiting && !self.children[at].state.is_open() {
            self.look_up(at + 1);
        }
    }

    fn store(&mut self, state: ProofState) {
        let frame = self.frames.last().expect("there is a frame");
        let is_anchored = state.anchor != NO_ANCHOR;
        self.has_anchored_entries |= is_anchored;
        let work = (self.nodes - frame.nodes_before).try_into().unwrap_or(u32::MAX);
        self.table.store(if is_anchored { frame.line } else { frame.board }, state, work);
    }
}

fn extend_line_key(line: u64, board: u64, hand: Hand) -> u64 {
    const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
    (line.rotate_left(29) ^ u64::from(hand.bits())).wrapping_mul(ODD) ^ board
}
