//! A node of the mate search: its children, and what they add up to.
//!
//! Numbers come in pairs for the side to move: what it needs to win, then what its opponent needs.

use rsshogi::board::zobrist::Zobrist;

use super::hands;
use super::table::{INFINITE, NO_ANCHOR, Standing};
use crate::shogi::{Hand, Move32, Position};

#[derive(Clone, Copy)]
pub struct Child {
    pub mv: Move32,
    pub board: u64,
    /// The attacker's.
    pub hand: Hand,
    pub standing: Standing,
    /// It does not count while the child before it is open.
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

impl Standing {
    #[inline]
    pub fn numbers(&self, attacks: bool) -> [u32; 2] {
        for_mover([self.proof, self.disproof], attacks)
    }
}

/// Turns what is said of proof and disproof into the mover's order, or back.
#[inline]
pub fn for_mover<T>([proof, disproof]: [T; 2], attacks: bool) -> [T; 2] {
    if attacks { [proof, disproof] } else { [disproof, proof] }
}

/// The open children that count, with their places and their own numbers.
#[inline]
pub fn contenders(children: &[Child], attacks: bool) -> impl Iterator<Item = (usize, [u32; 2])> {
    let mut is_blocked = false;
    children.iter().enumerate().filter_map(move |(at, child)| {
        is_blocked &= child.waits;
        let counts = !is_blocked && child.standing.is_open();
        is_blocked |= counts;
        counts.then(|| (at, child.standing.numbers(!attacks)))
    })
}

/// Whether an open child has been met above `ply`, so that its numbers may include its parent's.
#[inline]
pub fn leads_back(children: &[Child], ply: u16) -> bool {
    children.iter().any(|child| child.standing.is_open() && child.standing.plies < ply)
}

/// The child that the side to move wins by; for the attacker, the quickest.
pub fn winner(children: &[Child], attacks: bool) -> Option<&Child> {
    let winners = children.iter().filter(|child| child.standing.numbers(attacks)[0] == 0);
    winners.min_by_key(|child| (child.standing.plies, NO_ANCHOR - child.standing.anchor))
}

/// How `position`, at `ply` from the root, stands by its `children`.
#[inline]
pub fn sum_up(position: &Position, children: &[Child], ply: u16) -> Standing {
    let attacks = ply.is_multiple_of(2);
    let own_anchor = |anchor: u16| if anchor < ply { anchor } else { NO_ANCHOR };
    if let Some(&Child { mv, standing, .. }) = winner(children, attacks) {
        return match attacks {
            true => {
                Standing::proved(hands::before(position, mv, standing.hand), standing.plies + 1)
            }
            false => Standing::disproved(
                hands::least(standing.hand, hands::all(position)),
                own_anchor(standing.anchor),
            ),
        };
    }
    let (mut least, mut sum) = (INFINITE, 0_u32);
    for (_, [theirs, ours]) in contenders(children, attacks) {
        (least, sum) = (least.min(ours), sum.saturating_add(theirs));
    }
    if sum > 0 {
        let hand = position.hand(if attacks { position.turn() } else { position.turn().flip() });
        return Standing::open(for_mover([least, sum.min(INFINITE - 1)], attacks), hand, ply);
    }
    let standings = children.iter().map(|child| child.standing);
    if attacks {
        let ceilings =
            children.iter().map(|child| hands::before(position, child.mv, child.standing.hand));
        let anchor = standings.map(|standing| standing.anchor).min().unwrap_or(NO_ANCHOR);
        Standing::disproved(
            ceilings.fold(hands::disproof_ceiling(position), hands::least),
            own_anchor(anchor),
        )
    } else {
        let plies = standings.clone().map(|standing| standing.plies + 1).max().unwrap_or(0);
        Standing::proved(
            standings.map(|standing| standing.hand).fold(hands::proof_floor(position), hands::most),
            plies,
        )
    }
}
