//! The activations that a dense layer applies to its inputs, and their gradients.

use super::vectorized;
use crate::eval::simd::prefetch;
use crate::nn::kernels::{Dense, GROUP, InputActivation, LEVEL_MARGIN};
use crate::support::statistics::sigmoid;

/// Writes what `layer` makes of its `raw` inputs.
pub fn activate(layer: Dense, raw: &[f32], activations: &mut [f32]) {
    const STRETCH: usize = 16 * GROUP;
    /// The inputs come from memory, and a CPU's own prefetching stops at the end of each page.
    const VALUES_AHEAD: usize = 1024;
    let raw_per_value = if layer.activation == InputActivation::Pairwise { 2 } else { 1 };
    for (raw, values) in raw.chunks(raw_per_value * STRETCH).zip(activations.chunks_mut(STRETCH)) {
        for line in raw.chunks(GROUP) {
            prefetch(line.as_ptr().wrapping_add(VALUES_AHEAD));
        }
        activation(layer.activation, raw, values);
        if layer.levels != 0.0 {
            round_down(values, layer.levels);
        }
    }
}

vectorized! {
    fn round_down(values: &mut [f32], levels: f32) {
        for value in values {
            *value = (*value * levels + LEVEL_MARGIN).floor() * levels.recip();
        }
    }
}

#[inline(always)]
fn clip(x: f32) -> f32 {
    x.clamp(0.0, 1.0)
}

/// `gradient` where clipping changes nothing, and 0 elsewhere.
#[inline(always)]
fn clip_gradient(x: f32, gradient: f32) -> f32 {
    if clip(x) == x { gradient } else { 0.0 }
}

vectorized! {
    fn activation(kind: InputActivation, raw: &[f32], out: &mut [f32]) {
        match kind {
            InputActivation::None => out.copy_from_slice(raw),
            InputActivation::Crelu => out.iter_mut().zip(raw).for_each(|(out, &x)| *out = clip(x)),
            InputActivation::Screlu => out.iter_mut().zip(raw).for_each(|(out, &x)| *out = clip(x) * clip(x)),
            InputActivation::Sigmoid => out.iter_mut().zip(raw).for_each(|(out, &x)| *out = sigmoid(x)),
            InputActivation::Pairwise => {
                for (out, pair) in out.as_chunks_mut::<GROUP>().0.iter_mut().zip(raw.as_chunks::<{ 2 * GROUP }>().0) {
                    for at in 0..GROUP {
                        out[at] = clip(pair[at]) * clip(pair[GROUP + at]);
                    }
                }
            }
        }
    }
}

// Replaces the `raw` inputs by their gradient, given that of their activations.
vectorized! {
    pub fn unsquash(kind: InputActivation, raw: &mut [f32], gradient: &[f32]) {
        let each = raw.iter_mut().zip(gradient);
        match kind {
            InputActivation::None => raw.copy_from_slice(gradient),
            InputActivation::Crelu => each.for_each(|(x, &gradient)| *x = clip_gradient(*x, gradient)),
            InputActivation::Screlu => each.for_each(|(x, &gradient)| *x = clip_gradient(*x, 2.0 * *x * gradient)),
            InputActivation::Sigmoid => each.for_each(|(x, &gradient)| *x = gradient * sigmoid(*x) * (1.0 - sigmoid(*x))),
            InputActivation::Pairwise => {
                let pairs = raw.as_chunks_mut::<{ 2 * GROUP }>().0;
                for (pair, gradient) in pairs.iter_mut().zip(gradient.as_chunks::<GROUP>().0) {
                    for at in 0..GROUP {
                        let [left, right] = [pair[at], pair[GROUP + at]];
                        pair[at] = clip_gradient(left, gradient[at] * clip(right));
                        pair[GROUP + at] = clip_gradient(right, gradient[at] * clip(left));
                    }
                }
            }
        }
    }
}
