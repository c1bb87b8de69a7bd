//! A node of the mate search: its children, and what they add up to.
//!
//! At an OR node the attacker is to move, and at an AND node the defender.
//! Numbers come in pairs for the side to move: what it needs to win, then what its opponent needs.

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

/// What one pass over an open node's children finds.
pub struct Summary {
    pub numbers: [u32; 2],
    /// The child that is nearest to a win for the side to move, and its own numbers.
    pub best: (usize, [u32; 2]),
    /// What the next best child needs for that win.
    pub second: u32,
    /// The least ply that an open child has been met at.
    pub least_ply: u16,
}

impl Summary {
    /// `None` if the `children` settle the node.
    #[inline(always)]
    pub fn of(children: &[Child], is_or_node: bool) -> Option<Self> {
        let mut best = (0, [INFINITE; 2]);
        let mut second = INFINITE;
        let mut sum = 0_u64;
        let mut least_ply = u16::MAX;
        let mut is_blocked = false;
        for (at, child) in children.iter().enumerate() {
            is_blocked &= child.waits;
            let [theirs, ours] = child.state.numbers(!is_or_node);
            if ours == 0 {
                return None;
            } else if theirs == 0 || is_blocked {
                continue;
            }
            is_blocked = true;
            sum += u64::from(theirs);
            least_ply = least_ply.min(child.state.plies);
            second = second.min(ours.max(best.1[1]));
            best = if ours < best.1[1] { (at, [theirs, ours]) } else { best };
        }
        let numbers = [best.1[1], sum.min(u64::from(INFINITE - 1)) as u32];
        (sum > 0).then_some(Self { numbers, best, second, least_ply })
    }
}

/// The child that the side to move wins by; for the attacker, the quickest.
pub fn winner(children: &[Child], is_or_node: bool) -> Option<&Child> {
    let winners = children.iter().filter(|child| child.state.numbers(is_or_node)[0] == 0);
    winners.min_by_key(|child| (child.state.plies, NO_ANCHOR - child.state.anchor))
}

/// The proof or disproof of `position`, at `ply` from the root, whose `children` settle it.
#[inline]
pub fn result(position: &Position, children: &[Child], ply: u16) -> ProofState {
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
