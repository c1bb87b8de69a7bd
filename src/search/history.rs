//! What has worked elsewhere in the tree, kept to order and reduce moves.

use crate::shogi::{Color, Move32, Position};

/// No entry's size exceeds this.
const LIMIT: i32 = 8192;
/// The number of move codes without the promotion bit.
const FROM_TO_CODES: usize = 1 << 15;
const PIECE_SQUARES: usize = 32 * 81;

#[inline]
fn piece_square(mv: Move32) -> usize {
    mv.piece_after_move().to_index() * 81 + mv.to_sq().to_index()
}

/// Moves an entry toward the limit, the more slowly the nearer it is.
#[inline]
fn update_with_gravity(entry: &mut i16, bonus: i32) {
    *entry += (bonus - i32::from(*entry) * bonus.abs() / LIMIT) as i16;
}

pub struct History {
    /// The scores of quiet moves, by colour, origin and destination.
    quiet: Vec<i16>,
    /// The scores of captures, by piece, destination and victim.
    capture: Vec<i16>,
}

impl History {
    pub fn new() -> Self {
        Self { quiet: vec![0; 2 * FROM_TO_CODES], capture: vec![0; PIECE_SQUARES * 16] }
    }

    pub fn clear(&mut self) {
        self.quiet.fill(0);
        self.capture.fill(0);
    }

    /// The reward for a move that caused a cut-off at `depth`.
    pub fn bonus(depth: i32) -> i32 {
        (150 * depth - 60).min(1500)
    }

    #[inline]
    fn quiet_index(side: Color, mv: Move32) -> usize {
        side.to_index() * FROM_TO_CODES + usize::from(mv.to_move().raw()) % FROM_TO_CODES
    }

    #[inline]
    fn capture_index(position: &Position, mv: Move32) -> usize {
        piece_square(mv) * 16 + position.piece_on(mv.to_sq()).piece_type().to_index()
    }

    #[inline]
    pub fn quiet(&self, side: Color, mv: Move32) -> i32 {
        self.quiet[Self::quiet_index(side, mv)].into()
    }

    #[inline]
    pub fn capture(&self, position: &Position, mv: Move32) -> i32 {
        self.capture[Self::capture_index(position, mv)].into()
    }

    pub fn reward_quiet(&mut self, side: Color, mv: Move32, bonus: i32) {
        update_with_gravity(&mut self.quiet[Self::quiet_index(side, mv)], bonus);
    }

    pub fn reward_capture(&mut self, position: &Position, mv: Move32, bonus: i32) {
        update_with_gravity(&mut self.capture[Self::capture_index(position, mv)], bonus);
    }
}
