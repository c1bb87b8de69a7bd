//! Lists a node's children, and gives them their first numbers.

use super::{Frame, Solver};
use crate::mate::heuristic::{self, Target};
use crate::mate::node::Child;
use crate::mate::table::ProofState;
use crate::mate::{Guide, Rule, hands, moves};
use crate::shogi::board_key_after;
use crate::shogi::mate::{KingAttack, quick_mate_by};
use crate::shogi::{Hand, MAX_GAME_MOVES, Move32, Position};

impl Solver {
    /// Makes `position`, of which `known` is known, the end of the path.
    #[inline(always)]
    pub(super) fn enter(
        &mut self,
        position: &mut Position,
        known: ProofState,
        thresholds: [u32; 2],
    ) {
        let ply = self.frames.len();
        let first_child = self.children.len();
        let is_or_node = ply.is_multiple_of(2);
        let hand = position.hand(if is_or_node { position.turn() } else { position.turn().flip() });
        let inherited =
            self.frames.last().map(|parent| parent.margin).unwrap_or_default().inherited();
        self.path.push(position.board_key().low_u64() ^ self.root_key, hand);
        self.frames.push(Frame {
            hand,
            first_child,
            current: first_child,
            thresholds,
            highest_need: known.numbers(is_or_node)[0],
            own_margin: known.margin,
            margin: known.margin.unwrap_or(inherited),
            nodes_before: self.nodes,
            is_fresh: true,
            has_passed: false,
        });
        self.nodes += 1;

        let root_key = self.root_key;
        let child = |mv: Move32, waits| {
            let hand = if is_or_node { hands::after(position, mv) } else { hand };
            let state = ProofState::open([1, 1], hand, ply as u16 + 1);
            Child { mv, board: board_key_after(position, mv) ^ root_key, hand, state, waits }
        };
        let attack = if is_or_node { Some(KingAttack::of(position)) } else { None };
        if let Some(attack) = &attack
            && !(known.is_expanded || position.is_in_check())
            && let Some(mv) = quick_mate_by(position, attack)
        {
            let state = ProofState::proved(Hand::ZERO, 0);
            self.children.push(Child { state, ..child(mv, false) });
            return;
        }
        let add = |mv, waits: bool| {
            let child = child(mv, waits);
            if !waits {
                self.table.prefetch(child.board);
            }
            self.children.push(child);
        };
        if is_or_node {
            moves::checks(position, add);
            self.predict(position, known);
        } else {
            moves::evasions(position, add);
        }
        let mut target = match attack {
            Some(attack) if self.children.len() > first_child => Some(Target::of(position, attack)),
            _ => None,
        };
        let mut is_blocked = false;
        for at in first_child..self.children.len() {
            is_blocked &= self.children[at].waits;
            if !is_blocked {
                self.rate(position, at, &mut target);
                is_blocked = self.children[at].state.is_open();
            }
        }
    }

    /// Gives the last node a margin of its own, if the guide wants one and it has none.
    #[inline]
    fn predict(&mut self, position: &Position, known: ProofState) {
        let Some(guide) = self.guide.as_ref().filter(|_| known.margin.is_none()) else { return };
        let ply = self.frames.len() - 1;
        let frame = &mut self.frames[ply];
        let checks = self.children.len() - frame.first_child;
        let has_factors = self.rule == Rule::Dfpn && guide.has_factors_for(checks);
        if has_factors || (checks > 0 && guide.has_steps_at(ply)) {
            frame.margin = guide.predict(position);
            frame.own_margin = Some(frame.margin);
        }
    }

    /// Rates the children that have waited for the one `at`, if that is settled now.
    #[inline]
    pub(super) fn wake_after(&mut self, position: &mut Position, mut at: usize) {
        while !self.children[at].state.is_open()
            && self.children.get(at + 1).is_some_and(|next| next.waits)
        {
            at += 1;
            self.rate(position, at, &mut None);
        }
    }

    /// Gives a child of the last node what is known of it, or else its first numbers.
    #[inline(always)]
    fn rate(&mut self, position: &mut Position, at: usize, target: &mut Option<Target>) {
        let Child { mv, board, hand, .. } = self.children[at];
        if let Some(known) = self.look_up(board, hand) {
            self.children[at].state = known;
            return;
        }
        let is_check = self.frames.len() % 2 == 1;
        let [proof, disproof] = match self.rule {
            Rule::Pds if is_check => return,
            Rule::Pds => return self.predict_child(position, at),
            Rule::Dfpn if is_check => target
                .get_or_insert_with(|| Target::of(position, KingAttack::of(position)))
                .check(position, mv),
            Rule::Dfpn => heuristic::evasion(position, mv),
        };
        let factors = match (&self.guide, self.frames.last()) {
            (Some(guide), Some(parent)) if guide.sets_first_numbers => {
                guide.factors(parent.margin, is_check)
            }
            _ => [1, 1],
        };
        let state = &mut self.children[at].state;
        state.proof = proof * factors[0];
        state.disproof = disproof * factors[1];
    }

    /// Gives an evasion Miwa's first numbers, if the guide wants them, and stores them for later visits.
    fn predict_child(&mut self, position: &mut Position, at: usize) {
        let ply = self.frames.len();
        let Some(guide) = self.guide.as_ref().filter(|guide| guide.has_first_numbers_at(ply))
        else {
            return;
        };
        let Child { mv, board, hand, state, .. } = &mut self.children[at];
        position.apply_move32(*mv);
        let margin = guide.predict(position);
        position.undo_move32(*mv).expect("the move was just made");
        *state = ProofState::open(Guide::first_numbers(margin, ply), *hand, ply as u16);
        state.margin = Some(margin);
        self.table.store(*board, *state, 1);
    }

    /// What the table and the path know of a child of the last node, if anything.
    #[inline(always)]
    fn look_up(&mut self, board: u64, hand: Hand) -> Option<ProofState> {
        let found = self.table.find(board, hand);
        if found.is_some_and(|found| !found.is_open()) {
            return found;
        } else if let Some(ply) = self.path.repeated_ply(board, hand) {
            return Some(ProofState::disproved(hand, ply));
        } else if self.frames.len() > MAX_GAME_MOVES {
            self.has_cut_a_path = true;
            return Some(ProofState::disproved(hand, 0));
        } else if !self.has_anchored_entries {
            return found;
        }
        self.table.find(self.path.key_with(board, hand), hand).or(found)
    }
}
