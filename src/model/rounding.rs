//! Floats that lie on the engine's integers, for training with the rounding in the loop.

use super::quantize::{ONE, weight_scale};
use super::{Checkpoint, LayerShape, TABLE_BIAS, TABLE_WEIGHT};

/// The floats that the integers of one layer can stand for.
#[derive(Clone, Copy, Debug)]
pub struct Rounding {
    /// The integer for a weight of 1.
    pub scale: f32,
    /// The largest integer.
    pub max: f32,
}

impl Rounding {
    pub const TRANSFORMER: Self = Self { scale: ONE as f32, max: i16::MAX as f32 };

    pub fn dense(layer: &LayerShape, score_scale: f32, fv_scale: i32) -> Self {
        Self { scale: weight_scale(layer, score_scale, fv_scale), max: i8::MAX.into() }
    }

    /// The range of a hidden layer's integers, with steps too fine to matter. An output layer has no
    /// range until its `FV_SCALE` is chosen.
    pub fn clipping(layer: &LayerShape) -> Option<Self> {
        const STEPS: f32 = 65_536.0;
        let Self { scale, max } = Self::dense(layer, 1.0, 1);
        (!layer.is_output()).then_some(Self { scale: scale * STEPS, max: max * STEPS })
    }

    #[inline(always)]
    pub fn apply(self, weight: f32) -> f32 {
        (weight * self.scale).round_ties_even().clamp(-self.max, self.max) / self.scale
    }

    pub fn apply_to_all(self, weights: &mut [f32]) {
        for weight in weights {
            *weight = self.apply(*weight);
        }
    }
}

/// Gives an NNUE the weights that its integers under `fv_scale` stand for. The biases of its dense
/// layers stay, since their steps are far finer.
pub fn round_weights(checkpoint: &mut Checkpoint, fv_scale: i32) {
    let mut round = |name: &str, rounding: Rounding| {
        let array = checkpoint.arrays.get_mut(name).expect("the architecture lists it");
        rounding.apply_to_all(&mut array.values);
    };
    round(TABLE_WEIGHT, Rounding::TRANSFORMER);
    round(TABLE_BIAS, Rounding::TRANSFORMER);
    for layer in checkpoint.architecture.dense_layers() {
        let rounding = Rounding::dense(&layer, checkpoint.score_scale, fv_scale);
        round(&format!("{}.weight", layer.name), rounding);
    }
    checkpoint.fv_scale = Some(fv_scale);
}
