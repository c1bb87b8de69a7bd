//! Half precision for the two things that a step reads forty times over: the rows of the feature
//! transformer, and the gradient of its accumulators. Weights, moments and all sums stay in `f32`.
//!
//! Gradients are far smaller than `f16` can hold, so they are scaled by a power of two that follows the
//! largest one of the step before, as in delayed scaling (Micikevicius et al., 2022). A gradient that
//! overflows all the same is clipped, and the next step has a scale that fits.

use serde::{Deserialize, Serialize};

/// The floats that a feature transformer's rows and their gradient are read as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Precision {
    /// 32 bits.
    #[default]
    Full,
    /// 16 bits, which halves a GPU's memory traffic. A CPU only imitates the rounding.
    Half,
}

pub const LARGEST_HALF: f32 = 65_504.0;
pub const MANTISSA_BITS: u32 = 23;
/// The biased exponents of a peak and of its scale add up to this. That brings the peak to between
/// 2¹⁰ and 2¹¹, so a gradient can grow 32-fold in one step before it overflows.
pub const EXPONENT_SUM: u32 = 2 * 127 + 10;
/// A peak counts as having a biased exponent of at least this, which keeps its scale finite.
pub const MIN_EXPONENT: u32 = 32;

/// The scale for a step after one whose largest gradient was `peak`.
pub fn loss_scale(peak: f32) -> f32 {
    let exponent = (peak.to_bits() >> MANTISSA_BITS).max(MIN_EXPONENT);
    f32::from_bits((EXPONENT_SUM - exponent) << MANTISSA_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_peak_gets_a_usable_scale() {
        for peak in [1e-20, 3e-7, 1.0, 5e30] {
            assert!((1024.0..2048.0).contains(&(peak * loss_scale(peak))));
        }
        for peak in [0.0, f32::INFINITY, f32::NAN] {
            assert!(loss_scale(peak).is_normal());
        }
    }
}
