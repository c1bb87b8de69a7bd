//! The least hand with which a proof holds, and the greatest with which a disproof does. A result
//! stored under these also settles the same board with other hands. All hands are the attacker's.

use std::sync::LazyLock;

use crate::shogi::{Color, Hand, HandPiece, Move32, Piece, PieceType, Position, squares};

/// Where each kind's count lies in a hand's bits.
const FIELDS: [u32; HandPiece::COUNT] = {
    let mut fields = [0; HandPiece::COUNT];
    let mut at = 0;
    while at < fields.len() {
        let kind = HandPiece::new(at as i8);
        fields[at] = Hand::ZERO.checked_add(kind, Hand::count_mask(kind)).expect("it fits").bits();
        at += 1;
    }
    fields
};

/// For each piece, the bits of a hand that holds only it.
static ONE_IN_HAND: LazyLock<[u32; Piece::COUNT]> = LazyLock::new(|| {
    let mut bits = [0; Piece::COUNT];
    for kind in PieceType::iter() {
        let Some(held) = HandPiece::from_piece_type(kind.demote()) else { continue };
        for side in Color::iter() {
            bits[Piece::from_parts(side, kind).to_index()] =
                Hand::ZERO.checked_add(held, 1).expect("it fits").bits();
        }
    }
    bits
});

#[inline]
fn by_kind(first: Hand, second: Hand, choose: impl Fn(u32, u32) -> u32) -> Hand {
    let counts = FIELDS.map(|field| choose(first.bits() & field, second.bits() & field));
    Hand::from_bits(counts.into_iter().sum())
}

/// Whether `first` has at least as many of every kind. A kind that it lacks borrows from a gap.
#[inline]
pub fn covers(first: Hand, second: Hand) -> bool {
    !Hand::from_bits(first.bits().wrapping_sub(second.bits())).has_overflow()
}

pub fn max(first: Hand, second: Hand) -> Hand {
    by_kind(first, second, u32::max)
}

pub fn min(first: Hand, second: Hand) -> Hand {
    by_kind(first, second, u32::min)
}

/// The piece that `mv` drops and the one that it captures.
#[inline]
fn exchange(position: &Position, mv: Move32) -> (Option<HandPiece>, Option<HandPiece>) {
    if mv.is_drop() {
        return (HandPiece::from_piece_type(mv.piece_after_move().piece_type()), None);
    }
    (None, HandPiece::from_piece_type(position.piece_on(mv.to_sq()).piece_type().demote()))
}

/// The mover's hand after `mv`.
#[inline(always)]
pub fn after(position: &Position, mv: Move32) -> Hand {
    let one = |piece: Piece| ONE_IN_HAND[piece.to_index() % Piece::COUNT];
    let dropped = if mv.is_drop() { one(mv.piece_after_move()) } else { 0 };
    let captured = one(position.piece_on(mv.to_sq()));
    Hand::from_bits(position.hand(position.turn()).bits() + captured - dropped)
}

/// What the mover holds before `mv` in order to hold `hand` after it.
pub fn before(position: &Position, mv: Move32, mut hand: Hand) -> Hand {
    let (dropped, captured) = exchange(position, mv);
    if let Some(kind) = dropped {
        hand.add(kind, 1);
    }
    captured.and_then(|kind| hand.checked_sub(kind, 1)).unwrap_or(hand)
}

/// Both players' pieces in hand.
pub fn all(position: &Position) -> Hand {
    let [black, white] = position.hands_array();
    Hand::from_bits(black.bits() + white.bits())
}

/// Every piece but the kings, as if all were in hand.
pub fn with_board(position: &Position) -> Hand {
    let board =
        squares(position.pieces()).map(|square| ONE_IN_HAND[position.piece_on(square).to_index()]);
    Hand::from_bits(all(position).bits() + board.sum::<u32>())
}

/// The greatest hand for a disproof with the attacker to move. A kind that it does not hold might
/// give a new check, so that count must stay 0.
pub fn disproof_ceiling(position: &Position) -> Hand {
    by_kind(
        position.hand(position.turn()),
        all(position),
        |own, all| if own == 0 { 0 } else { all },
    )
}

/// The least hand for a proof with the defender to move. A kind that the defender does not hold
/// might block a distant check, so the attacker must keep all of that kind.
pub fn proof_floor(position: &Position) -> Hand {
    let king = position.king_square(position.turn());
    let checkers = position.checkers();
    if checkers.more_than_one() || checkers.iter().all(|checker| checker.distance(king) == 1) {
        return Hand::ZERO;
    }
    by_kind(
        position.hand(position.turn()),
        all(position),
        |own, all| if own == 0 { all } else { 0 },
    )
}
