//! The squares that a piece attacks, and how often a side attacks each square.

use rsshogi::board::{GOLD_ATTACKS, KING_ATTACKS, KNIGHT_ATTACKS, PAWN_ATTACKS, SILVER_ATTACKS};

use super::sliders::{bishop_attacks, lance_attacks, rook_attacks, squares_ahead};
use super::{Bitboard, Color, PieceType, Position, Square, squares};

/// The squares that `owner`'s piece of `kind` attacks from `from`. A line ends on the first square
/// that is `occupied`, which counts as attacked.
#[inline(always)]
pub fn attacks(kind: PieceType, owner: Color, from: Square, occupied: Bitboard) -> Bitboard {
    match kind {
        PieceType::PAWN => PAWN_ATTACKS[from][owner.to_index()],
        PieceType::LANCE => lance_attacks(from, owner, occupied),
        PieceType::KNIGHT => KNIGHT_ATTACKS[from][owner.to_index()],
        PieceType::SILVER => SILVER_ATTACKS[from][owner.to_index()],
        PieceType::BISHOP => bishop_attacks(from, occupied),
        PieceType::ROOK => rook_attacks(from, occupied),
        PieceType::HORSE => bishop_attacks(from, occupied) | KING_ATTACKS[from],
        PieceType::DRAGON => rook_attacks(from, occupied) | KING_ATTACKS[from],
        PieceType::KING => KING_ATTACKS[from],
        _ => GOLD_ATTACKS[from][owner.to_index()],
    }
}

/// The squares that `owner`'s `pawns` attack.
#[inline(always)]
pub fn pushed(pawns: Bitboard, owner: Color) -> Bitboard {
    let push = |part: u64| if owner == Color::BLACK { part >> 1 } else { part << 1 };
    Bitboard::from_parts(pawns.parts().map(push))
}

/// The pieces of `side` that attack `square`. Only `occupied` attacks or blocks a line.
#[inline(always)]
pub fn attackers(position: &Position, side: Color, square: Square, occupied: Bitboard) -> Bitboard {
    let other = side.flip();
    let steps = |kind, pieces| attacks(kind, other, square, occupied) & pieces;
    let of_kind = |kind| position.pieces_by_type(kind);
    let lances = of_kind(PieceType::LANCE) & squares_ahead(square, other);
    let all = steps(PieceType::PAWN, of_kind(PieceType::PAWN))
        | steps(PieceType::KNIGHT, of_kind(PieceType::KNIGHT))
        | steps(PieceType::SILVER, of_kind(PieceType::SILVER))
        | steps(PieceType::GOLD, position.golds())
        | steps(PieceType::KING, position.horse_dragon_king())
        | (bishop_attacks(square, occupied) & position.bishop_horse())
        | (rook_attacks(square, occupied) & (position.rook_dragon() | lances));
    all & position.pieces_by_color(side) & occupied
}

/// How many of one side's pieces attack each square. Each bitboard holds one binary digit of all
/// 81 counts, so they are added and compared at once.
#[derive(Clone, Copy)]
pub struct Coverage([Bitboard; 4]);

impl Coverage {
    pub const NONE: Self = Self([Bitboard::EMPTY; 4]);

    /// Counts the attacks of all pieces of `side` but its king. Only `occupied` blocks a line.
    #[inline(always)]
    pub fn of_pieces(position: &Position, side: Color, occupied: Bitboard) -> Self {
        use PieceType as P;
        let ours = position.pieces_by_color(side);
        let mut coverage = Self::NONE;
        coverage.0[0] = pushed(position.pieces_for(P::PAWN, side), side);
        coverage.add_all(P::GOLD, side, position.golds() & ours, occupied);
        coverage.add_all(P::LANCE, side, position.pieces_for(P::LANCE, side), occupied);
        coverage.add_all(P::KNIGHT, side, position.pieces_for(P::KNIGHT, side), occupied);
        coverage.add_all(P::SILVER, side, position.pieces_for(P::SILVER, side), occupied);
        for from in squares((position.bishop_horse() | position.rook_dragon()) & ours) {
            coverage.add(attacks(position.piece_on(from).piece_type(), side, from, occupied));
        }
        coverage
    }

    /// Like [`of_pieces`](Self::of_pieces), with the king. In a mate problem, the attacker may have none.
    #[inline(always)]
    pub fn with_king(position: &Position, side: Color, occupied: Bitboard) -> Self {
        let mut coverage = Self::of_pieces(position, side, occupied);
        if let Some(king) = position.pieces_for(PieceType::KING, side).lsb() {
            coverage.add(attacks(PieceType::KING, side, king, occupied));
        }
        coverage
    }

    #[inline(always)]
    fn add_all(&mut self, kind: PieceType, side: Color, pieces: Bitboard, occupied: Bitboard) {
        for from in squares(pieces) {
            self.add(attacks(kind, side, from, occupied));
        }
    }

    /// Counts one more attack on each of `squares`.
    #[inline(always)]
    pub fn add(&mut self, mut squares: Bitboard) {
        for digit in &mut self.0 {
            let carry = *digit & squares;
            *digit ^= squares;
            squares = carry;
        }
    }

    /// Counts one attack less on each of `squares`.
    #[inline(always)]
    pub fn remove(&mut self, mut squares: Bitboard) {
        for digit in &mut self.0 {
            *digit ^= squares;
            squares &= *digit;
        }
    }

    /// The squares that are attacked at all.
    #[inline(always)]
    pub fn any(&self) -> Bitboard {
        self.0[0] | self.0[1] | self.0[2] | self.0[3]
    }

    /// The squares that are attacked more than once.
    #[inline(always)]
    pub fn several(&self) -> Bitboard {
        self.0[1] | self.0[2] | self.0[3]
    }

    /// The sum of the counts on `squares`.
    #[inline(always)]
    pub fn on(&self, squares: Bitboard) -> u32 {
        let digit = |place: usize| (self.0[place] & squares).count() << place;
        digit(0) + digit(1) + digit(2) + digit(3)
    }

    /// The squares with a higher count here than in `other`.
    #[inline(always)]
    pub fn exceeds(&self, other: &Self) -> Bitboard {
        let mut higher = Bitboard::EMPTY;
        for (&ours, theirs) in self.0.iter().zip(other.0) {
            higher ^= (ours ^ theirs) & (ours ^ higher);
        }
        higher
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::setup;
    use crate::shogi::testing::random_states;

    #[test]
    fn the_attackers_are_rsshogis() {
        for position in random_states(1000).iter().map(setup::position_of) {
            let occupied = position.pieces();
            for square in (0..Square::COUNT).map(Square::from_index) {
                for side in Color::iter() {
                    let expected = position.attackers_to_color(side, square, occupied);
                    assert_eq!(attackers(&position, side, square, occupied), expected);
                }
            }
        }
    }
}
