//! What a dense feature set is: a few numbers for each position, scaled to about ±1.

use arrayvec::ArrayVec;

use super::PieceCounts;
use crate::shogi::{Color, PositionState};

pub type DenseValues = ArrayVec<f32, 129>;

#[derive(Debug)]
pub struct DenseSet {
    pub name: &'static str,
    pub inputs: usize,
    /// Whether the inputs, and so a model's output, are in the mover's view and not in Black's.
    pub is_for_mover: bool,
    pub values: fn(&PositionState) -> DenseValues,
    /// The same values, for a set that needs no squares. A search then need not recount the board.
    pub of_counts: Option<fn(&PieceCounts) -> DenseValues>,
    pub describe: fn() -> Vec<Input>,
}

impl DenseSet {
    /// Turns a model's output into the mover's view.
    pub fn sign(&self, mover: Color) -> f32 {
        if self.is_for_mover || mover == Color::BLACK { 1.0 } else { -1.0 }
    }
}

/// What one input counts.
pub struct Input {
    pub name: String,
    pub role: Role,
    /// The input's value for a count of 1.
    pub unit: f32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Pieces,
    /// Black's pieces in hand, or its lead in them.
    Held,
    Ply,
    Camp,
    King,
}

impl PartialEq for DenseSet {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}
