//! A node of the mate search: its children, and what they add up to.
//!
//! At an OR node the attacker is to move, and at an AND node the defender.
//! Numbers come in pairs for the side to move: what it needs to win, then what its opponent needs.

use rsshogi::board::zobrist::Zobrist;

use super::hands;
use super::table::{INFINITE, NO_ANCHOR, ProofState};
use crate::shogi::{Hand, Move32, Position};

#[derive(Clone, Copy)]
pub struct Child {
    pub mv: Move32,
    pub board: u64,
    /// The attacker's hand.
    pub hand: Hand,
    pub state: ProofState,
    /// Whether this child is left out while the one before it is open.
    pub waits: bool,
}

/// The key of the board after `mv`.
#[inline]
pub fn board_after(position: &Position, mv: Move32) -> u64 {
    let mut key =
        position.board_key() ^ Zobrist::side() ^ Zobrist::psq(mv.to_sq(), mv.piece_after_move());
    if !mv.is_drop() {
        key ^= Zobrist::psq(mv.from_sq(), position.piece_on(mv.from_sq()));
        if !position.is_square_empty(mv.to_sq()) {
            key ^= Zobrist::psq(mv.to_sq(), position.piece_on(mv.to_sq()));
        }
    }
    key.low_u64()
}

impl ProofState {
    #[inline]
    pub fn numbers(&self, is_or_node: bool) -> [u32; 2] {
        for_mover([self.proof, self.disproof], is_or_node)
    }
}

/// Turns what is said of proof and disproof into the mover's order, or back.
#[inline]
pub fn for_mover<T>([proof, disproof]: [T; 2], is_or_node: bool) -> [T; 2] {
    if is_or_node { [proof, disproof] } else { [disproof, proof] }
}

/// The open children that count, with their places and their own numbers.
#[inline]
pub fn active_children(
    children: &[Child],
    is_or_node: bool,
) -> impl Iterator<Item = (usize, [u32; 2])> {
    let mut is_blocked = false;
    children.iter().enumerate().filter_map(move |(at, child)| {
        is_blocked &= child.waits;
        let counts = !is_blocked && child.state.is_open();
        is_blocked |= counts;
        counts.then(|| (at, child.state.numbers(!is_or_node)))
    })
}

/// Whether an open child has been met above `ply`, so that its numbers may include its parent's.
#[inline]
pub fn may_form_cycle(children: &[Child], ply: u16) -> bool {
    children.iter().any(|child| child.state.is_open() && child.state.plies < ply)
}

/// The child that the side to move wins by; for the attacker, the quickest.
pub fn winner(children: &[Child], is_or_node: bool) -> Option<&Child> {
    let winners = children.iter().filter(|child| child.state.numbers(is_or_node)[0] == 0);
    winners.min_by_key(|child| (child.state.plies, NO_ANCHOR - child.state.anchor))
}

/// The state of `position`, at `ply` from the root, that follows from its `children`.
#[inline]
pub fn aggregate(position: &Position, children: &[Child], ply: u16) -> ProofState {
    let is_or_node = ply.is_multiple_of(2);
    let own_anchor = |anchor: u16| if anchor < ply { anchor } else { NO_ANCHOR };
    if let Some(&Child { mv, state, .. }) = winner(children, is_or_node) {
        return if is_or_node {
            ProofState::proved(hands::before(position, mv, state.hand), state.plies + 1)
        } else {
            let hand = hands::min(state.hand, hands::all(position));
            ProofState::disproved(hand, own_anchor(state.anchor))
        };
    }
    let mut min = INFINITE;
    let mut sum = 0_u32;
    for (_, [theirs, ours]) in active_children(children, is_or_node) {
        min = min.min(ours);
        sum = sum.saturating_add(theirs);
    }
    if sum > 0 {
        let hand = position.hand(if is_or_node { position.turn() } else { position.turn().flip() });
        return ProofState::open(for_mover([min, sum.min(INFINITE - 1)], is_or_node), hand, ply);
    }
    let states = children.iter().map(|child| child.state);
    if is_or_node {
        let ceilings =
            children.iter().map(|child| hands::before(position, child.mv, child.state.hand));
        let anchor = states.map(|state| state.anchor).min().unwrap_or(NO_ANCHOR);
        let hand = ceilings.fold(hands::disproof_ceiling(position), hands::min);
        ProofState::disproved(hand, own_anchor(anchor))
    } else {
        let plies = states.clone().map(|state| state.plies + 1).max().unwrap_or(0);
        let hand = states.map(|state| state.hand).fold(hands::proof_floor(position), hands::max);
        ProofState::proved(hand, plies)
    }
}
