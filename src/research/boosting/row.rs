//! A position as boosting learns from it.

use std::ops::Range;

use crate::features::planes::{INPUTS, Planes};

/// One position's inputs as a bit set, and the model's residual there.
#[derive(Clone, Copy)]
pub struct Row {
    inputs: [u64; INPUTS.div_ceil(64)],
    pub residual: i32,
}

impl Row {
    /// The integer that stands for a residual of 1.
    pub const ONE: f64 = (1 << 20) as f64;

    pub fn new(planes: &Planes, residual: f32) -> Self {
        let mut inputs = [0; _];
        for (word, bits) in inputs.iter_mut().zip(planes.orientation.bits().chunks(64)) {
            *word = bits.iter().rev().fold(0, |word, &bit| 2 * word + planes.bit(bit) as u64);
        }
        Self { inputs, residual: (f64::from(residual) * Self::ONE) as i32 }
    }

    pub fn has(&self, input: usize) -> bool {
        self.inputs[input / 64] >> (input % 64) & 1 == 1
    }

    /// Calls `visit` with each of the inputs in `range` that is set.
    #[inline(always)]
    pub fn for_each_input(&self, range: Range<usize>, mut visit: impl FnMut(usize)) {
        for first in (range.start / 64 * 64..range.end).step_by(64) {
            let from_start = u64::MAX << range.start.saturating_sub(first);
            let before_end = u64::MAX >> (first + 64).saturating_sub(range.end);
            let mut word = self.inputs[first / 64] & from_start & before_end;
            while word != 0 {
                visit(first + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }
}
