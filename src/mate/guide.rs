//! How a predictor's margins guide the solver. Pairs are for the proof, then the disproof.
//!
//! PDS follows Miwa's rules as he gave them. df-pn has its own, which predict far less often.

use std::sync::Arc;

use super::Predictor;
use crate::shogi::Position;
use crate::support::statistics::sigmoid;

/// Miwa's depths, in plies from the root, at which first numbers and steps have faded out.
const FIRST_NUMBERS_DEPTH: usize = 5;
const STEPS_DEPTH: usize = 7;
const MIN_CHECKS_TO_PREDICT: usize = 6;

/// A prediction, small enough to be stored with its node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Margin(i8);

impl Margin {
    const PER_UNIT: i8 = 8;

    /// The margin of a child that has none of its own. It is lower by 1, since most checks spoil a mate.
    #[inline]
    pub fn inherited(self) -> Self {
        Self(self.0.saturating_sub(Self::PER_UNIT))
    }

    fn value(self) -> f32 {
        f32::from(self.0) / f32::from(Self::PER_UNIT)
    }
}

/// A predictor, and which of its two uses are on.
#[derive(Clone)]
pub struct Guide {
    predictor: Arc<Predictor>,
    pub(super) sets_first_numbers: bool,
    sets_steps: bool,
    /// The [`factors`] of each margin.
    factors: Box<[[[u32; 2]; 2]; 256]>,
}

impl Guide {
    /// A guide for the uses that are on. `None` if neither is.
    pub fn new(
        predictor: Arc<Predictor>,
        sets_first_numbers: bool,
        sets_steps: bool,
    ) -> Option<Self> {
        (sets_first_numbers || sets_steps).then(|| Self {
            predictor,
            sets_first_numbers,
            sets_steps,
            factors: Box::new(std::array::from_fn(|bits| factors(Margin(bits as i8).value()))),
        })
    }

    /// The margin for the side to move.
    pub(super) fn predict(&self, position: &Position) -> Margin {
        Margin((self.predictor.margin(position) * f32::from(Margin::PER_UNIT)).round() as i8)
    }

    /// Whether the steps at `ply` need a prediction.
    #[inline]
    pub(super) fn has_steps_at(&self, ply: usize) -> bool {
        self.sets_steps && ply < STEPS_DEPTH
    }

    /// Whether df-pn predicts a node with so many `checks`. With few, searching costs less.
    #[inline]
    pub(super) fn has_factors_for(&self, checks: usize) -> bool {
        self.sets_first_numbers && checks >= MIN_CHECKS_TO_PREDICT
    }

    /// Whether PDS predicts a node at `ply` before it first enters it.
    #[inline]
    pub(super) fn has_first_numbers_at(&self, ply: usize) -> bool {
        self.sets_first_numbers && ply < FIRST_NUMBERS_DEPTH
    }

    /// The first numbers of PDS. The one that the prediction speaks against starts higher.
    pub(super) fn first_numbers(margin: Margin, ply: usize) -> [u32; 2] {
        let higher = 1 + (FIRST_NUMBERS_DEPTH - ply) as u32;
        if margin.0 > 0 { [1, higher] } else { [higher, 1] }
    }

    /// What df-pn multiplies its first numbers by, below a node with this `margin`.
    #[inline]
    pub(super) fn factors(&self, margin: Margin, is_check: bool) -> [u32; 2] {
        self.factors[usize::from(margin.0 as u8)][usize::from(is_check)]
    }

    /// How fast the two thresholds rise. That of the predicted result rises faster.
    #[inline]
    pub(super) fn steps(&self, margin: Margin, ply: usize) -> [u32; 2] {
        if !self.has_steps_at(ply) {
            return [1; 2];
        }
        let longer = 1 + ((STEPS_DEPTH - ply) as f32 * sigmoid(margin.value().abs())) as u32;
        if margin.0 > 0 { [longer, 1] } else { [1, longer] }
    }
}

/// What the first numbers of an evasion and of a check are multiplied by. The constants came from a
/// coordinate search for the fewest nodes, on 1,500 endgames of self-play.
fn factors(margin: f32) -> [[u32; 2]; 2] {
    let pair = |margin: f32, disproof_range: f32| {
        let probability = sigmoid(0.4 * margin);
        [32.0 * (1.0 - probability), disproof_range * probability]
            .map(|part| 2 + part.round() as u32)
    };
    [pair(margin + 3.0, 48.0), pair(margin, 32.0)]
}
