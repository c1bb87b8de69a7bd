//! Depth-first proof-number search. The line lives on the heap, so no depth overflows the stack.
//!
//! An attacker who repeats a position has failed, but only on that line. Such a disproof carries the
//! ply of the repeated position as its anchor, and is stored under a key of the whole line until it
//! has been carried up to that ply.

use std::fmt;

use super::node::{Child, board_after, contenders, for_mover, leads_back, sum_up, winner};
use super::rule::Visit;
use super::table::{NO_ANCHOR, Standing, Table};
use super::{Guide, Rule, effort, hands, moves};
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
            Self::Mate(line) => write!(out, "mate")
                .and_then(|()| line.iter().try_for_each(|mv| write!(out, " {mv}"))),
            Self::NoMate => write!(out, "nomate"),
            Self::Unknown => write!(out, "unknown"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Budget<'a> {
    pub nodes: u64,
    /// Asked now and then.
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
    /// Stands for the line that led here.
    line: u64,
    /// Its children are those from here on, up to the next frame's.
    first_child: usize,
    /// The child that is being searched.
    current: usize,
    thresholds: [u32; 2],
    /// What the predictor says of the attacker's chances here, or on its last turn.
    margin: f32,
    nodes_before: u64,
    /// No child has been searched on this visit.
    is_fresh: bool,
}

pub struct Solver {
    rule: Rule,
    guide: Option<Guide>,
    table: Table,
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
            table: Table::new(table_bytes),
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
        let solution = match self.settle(position, budget) {
            None => Solution::Unknown,
            Some(standing) if standing.disproof == 0 => Solution::NoMate,
            Some(_) => {
                let (nodes, budget) = (
                    self.nodes,
                    Budget {
                        nodes: budget.nodes.saturating_mul(2).saturating_add(MAX_GAME_MOVES as u64),
                        ..budget
                    },
                );
                let line = self.follow_proof(position, budget);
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
        let standing =
            self.settle(position, Budget::nodes(nodes)).filter(|standing| standing.proof == 0);
        let mate = standing.and_then(|standing| {
            Some((winner(&self.children, true)?.mv.to_move(), standing.plies.into()))
        });
        self.unwind(position);
        mate
    }

    fn start(&mut self, position: &mut Position) {
        self.table.clear();
        (self.nodes, self.has_anchored_entries) = (0, false);
        self.enter(position, [0; 2]);
    }

    fn unwind(&mut self, position: &mut Position) {
        while !self.frames.is_empty() {
            self.leave(position);
        }
    }

    /// Searches until the end of the line is proved or disproved.
    fn settle(&mut self, position: &mut Position, budget: Budget) -> Option<Standing> {
        let root = self.frames.len() - 1;
        loop {
            let ply = self.frames.len() - 1;
            let (frame, attacks) = (&mut self.frames[ply], ply.is_multiple_of(2));
            let children = &self.children[frame.first_child..];
            let standing = match ply > 0 && position.repetition_times() >= 3 {
                // With the game before the root this is the fourth occurrence, which ends it.
                true => Standing::disproved(frame.hand, 0),
                false => sum_up(position, children, ply as u16),
            };
            let numbers = standing.numbers(attacks);
            if std::mem::take(&mut frame.is_fresh) && leads_back(children, ply as u16) {
                frame.thresholds = self.rule.thresholds_on_a_cycle(numbers, frame.thresholds);
            }
            let is_done = !standing.is_open() || self.rule.is_reached(numbers, frame.thresholds);
            if is_done && ply > root {
                self.remember(standing);
                self.leave(position);
                self.children[self.frames[ply - 1].current].standing = standing;
                self.wake_next(self.frames[ply - 1].current);
                continue;
            } else if !standing.is_open() {
                return Some(standing);
            }
            let steps = for_mover(
                self.guide.as_ref().map_or([1.0; 2], |guide| guide.steps(frame.margin, ply)),
                attacks,
            );
            if is_done {
                frame.thresholds = self.rule.root_thresholds(numbers, steps);
            }
            let visit = Visit { numbers, thresholds: frame.thresholds, steps };
            let (child, thresholds) = self.rule.choose(&visit, contenders(children, attacks));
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
            self.settle(position, budget)
                .filter(|standing| standing.proof == 0 && line.len() <= MAX_GAME_MOVES)?;
            let children = self.children[self.frames[line.len()].first_child..].iter().enumerate();
            let proved = children.filter(|(_, child)| child.standing.proof == 0);
            let sign = if line.len().is_multiple_of(2) { 1 } else { -1 };
            let Some((at, child)) =
                proved.min_by_key(|(_, child)| sign * i32::from(child.standing.plies))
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
        let (ply, first_child) = (self.frames.len(), self.children.len());
        let (attacks, board) = (ply.is_multiple_of(2), position.board_key().low_u64());
        let hand = position.hand(if attacks { position.turn() } else { position.turn().flip() });
        let (above, margin) =
            self.frames.last().map_or((0, 0.0), |frame| (frame.line, frame.margin));
        let line = extended(above, board, hand);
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
            let hand = if attacks { hands::after(position, mv) } else { hand };
            let standing = Standing::open([1, 1], hand, ply as u16 + 1);
            Child { mv, board: board_after(position, mv), hand, standing, waits }
        };
        if attacks && let Some(mv) = quick_mate(position) {
            return self
                .children
                .push(Child { standing: Standing::proved(Hand::ZERO, 0), ..child(mv, false) });
        }
        let add = |mv, waits| {
            let child = child(mv, waits);
            self.table.prefetch(child.board);
            self.children.push(child);
        };
        if attacks {
            moves::checks(position, add)
        } else {
            moves::evasions(position, add)
        }
        self.rate_children(position, first_child);
        if attacks
            && self.children.len() > first_child
            && let Some(guide) = &mut self.guide
        {
            self.frames[ply].margin = guide.margin_for_steps(position, ply);
        }
    }

    /// Gives the children from `first` on their first numbers.
    #[inline]
    fn rate_children(&mut self, position: &mut Position, first: usize) {
        let (are_checks, mut target) = (!self.frames.len().is_multiple_of(2), None);
        for at in first..self.children.len() {
            if self.recall(at) {
                continue;
            }
            let Child { mv, standing, .. } = &mut self.children[at];
            let [proof, disproof] = match self.rule {
                Rule::Pds => [1, 1],
                Rule::Dfpn if are_checks => {
                    target.get_or_insert_with(|| effort::Target::of(position)).check(position, *mv)
                }
                Rule::Dfpn => effort::evasion(position, *mv),
            };
            let guide = self.guide.as_mut().filter(|_| !are_checks);
            let factors = guide.map_or([1, 1], |guide| guide.first_numbers(position, *mv));
            (standing.proof, standing.disproof) = (proof * factors[0], disproof * factors[1]);
        }
    }

    /// Gives a child of the last frame what the table and the line know of it, if anything.
    #[inline]
    fn recall(&mut self, at: usize) -> bool {
        let Child { board, hand, .. } = self.children[at];
        let found = self.table.find(board, hand);
        let failure = || self.repetition(board, hand).or_else(|| self.anchored(board, hand));
        let known = found.filter(|found| !found.is_open()).or_else(failure).or(found);
        known.inspect(|&known| self.children[at].standing = known).is_some()
    }

    /// Coming back to a board with no more in hand is of no use to the attacker.
    #[inline]
    fn repetition(&self, board: u64, hand: Hand) -> Option<Standing> {
        if self.filter[board as usize % FILTER_SIZE] == 0 {
            return None;
        }
        let is_repeated = |frame: &Frame| frame.board == board && hands::covers(frame.hand, hand);
        Some(Standing::disproved(hand, self.frames.iter().rposition(is_repeated)? as u16))
    }

    #[inline]
    fn anchored(&self, board: u64, hand: Hand) -> Option<Standing> {
        let above = self.frames.last().filter(|_| self.has_anchored_entries)?.line;
        self.table.find(extended(above, board, hand), hand)
    }

    /// The search of a child may have settled the one that waited for it.
    fn wake_next(&mut self, at: usize) {
        let is_waiting =
            self.children.get(at + 1).is_some_and(|next| next.waits && next.standing.is_open());
        if is_waiting && !self.children[at].standing.is_open() {
            self.recall(at + 1);
        }
    }

    fn remember(&mut self, standing: Standing) {
        let frame = self.frames.last().expect("there is a frame");
        let is_anchored = standing.anchor != NO_ANCHOR;
        self.has_anchored_entries |= is_anchored;
        let work = (self.nodes - frame.nodes_before).try_into().unwrap_or(u32::MAX);
        self.table.store(if is_anchored { frame.line } else { frame.board }, standing, work);
    }
}

fn extended(line: u64, board: u64, hand: Hand) -> u64 {
    const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
    (line.rotate_left(29) ^ u64::from(hand.bits())).wrapping_mul(ODD) ^ board
}
