//! Both sides' attacks on each square, kept up to date from one position to the next.

use super::bit_planes::{differing_squares, vectors_of};
use super::{Bitboard, BoardArray, Coverage, PieceType, Position, Square, attacks, squares};

/// The attacks of all pieces, kings included, in the position that it was last given.
///
/// The positions that a search evaluates in a row differ in a few squares, whichever moves and
/// take-backs lie between them.
pub struct AttackCounts {
    board: BoardArray,
    occupied: Bitboard,
    /// What the piece on each occupied square attacks.
    of_piece: [Bitboard; Square::COUNT],
    by_color: [Coverage; 2],
}

impl Default for AttackCounts {
    fn default() -> Self {
        Self {
            board: BoardArray::empty(),
            occupied: Bitboard::EMPTY,
            of_piece: [Bitboard::EMPTY; _],
            by_color: [Coverage::NONE; 2],
        }
    }
}

impl AttackCounts {
    /// Black's and White's attacks in `position`.
    #[inline(always)]
    pub fn update(&mut self, position: &Position) -> &[Coverage; 2] {
        let board = position.board_array();
        let occupied = position.pieces();
        let changed = differing_squares(&vectors_of(&self.board), &vectors_of(&board));
        let stale = Bitboard::from_packed_bits(changed) | self.affected_sliders(position);
        for from in squares(stale & self.occupied) {
            let owner = self.board.get(from).color();
            self.by_color[owner.to_index()].remove(self.of_piece[from.to_index()]);
        }
        for from in squares(stale & occupied) {
            let piece = board.get(from);
            let attacked = attacks(piece.piece_type(), piece.color(), from, occupied);
            self.of_piece[from.to_index()] = attacked;
            self.by_color[piece.color().to_index()].add(attacked);
        }
        self.board = board;
        self.occupied = occupied;
        &self.by_color
    }

    /// The sliders that attacked a square which has since been filled or emptied.
    #[inline(always)]
    fn affected_sliders(&self, position: &Position) -> Bitboard {
        let toggled = self.occupied ^ position.pieces();
        let lances = position.pieces_by_type(PieceType::LANCE);
        let mut affected = 0;
        for from in squares(lances | position.bishop_horse() | position.rook_dragon()) {
            let is_affected = !(self.of_piece[from.to_index()] & toggled).is_empty();
            affected |= u128::from(is_affected) << from.to_index();
        }
        Bitboard::from_packed_bits(affected)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_states;
    use crate::shogi::{Color, setup};

    #[test]
    fn the_counts_are_right_after_a_step_or_a_jump_in_either_direction() {
        let states = random_states(1500);
        let mut counts = AttackCounts::default();
        let line = states.iter().chain(states.iter().rev().step_by(2));
        for position in line.chain(states.iter().step_by(37)).map(setup::position_of) {
            let coverage = counts.update(&position);
            for side in Color::iter() {
                for square in (0..Square::COUNT).map(Square::from_index) {
                    assert_eq!(
                        coverage[side.to_index()].on(Bitboard::from_square(square)),
                        position.attackers_to_color_current(side, square).count()
                    );
                }
            }
        }
    }
}
