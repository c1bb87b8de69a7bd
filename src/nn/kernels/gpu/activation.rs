//! The activations that a dense layer applies as it reads its inputs, and their gradients.

use cubecl::prelude::*;

use super::Quad;
use crate::nn::kernels::{Dense, GROUP, InputActivation, LANES, LEVEL_MARGIN};

const GROUP_QUADS: usize = GROUP / LANES;

/// How a layer reads its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inputs {
    /// How many there are after the activation, in fours.
    pub quads: usize,
    pub activation: InputActivation,
    /// [`Dense::levels`], which is a whole number.
    levels: u32,
}

impl Inputs {
    /// For weights of this `height`.
    pub fn of(layer: Dense, height: usize) -> Self {
        Self {
            quads: height / LANES - 1,
            activation: layer.activation,
            levels: layer.levels as u32,
        }
    }
}

/// Four inputs of `row`, after the activation and any rounding.
#[cube]
pub fn activated(raw: &[Quad], row: usize, quad: usize, #[comptime] inputs: Inputs) -> Quad {
    let mut values = squashed(raw, row * inputs.quads + quad, inputs.activation);
    if comptime!(inputs.levels != 0) {
        let levels = Quad::new(comptime!(inputs.levels as f32));
        values = (values * levels + Quad::new(LEVEL_MARGIN)).floor() / levels;
    }
    values
}

#[cube]
fn clip(x: Quad) -> Quad {
    x.max(Quad::new(0.0f32)).min(Quad::new(1.0f32))
}

/// `gradient` where clipping changes nothing, and 0 elsewhere.
#[cube]
fn clip_gradient(x: Quad, gradient: Quad) -> Quad {
    select_many(clip(x).equal(&x), gradient, Quad::new(0.0f32))
}

#[cube]
fn sigmoid(x: Quad) -> Quad {
    Quad::new(1.0f32) / (Quad::new(1.0f32) + (-x.max(Quad::new(-80.0f32))).exp())
}

/// Where the first factor of a pairwise product lies. The second is a group further on.
#[cube]
fn first_factor(at: usize) -> usize {
    at + at / GROUP_QUADS * GROUP_QUADS
}

#[cube]
fn squashed(raw: &[Quad], at: usize, #[comptime] activation: InputActivation) -> Quad {
    match activation {
        InputActivation::None => raw[at],
        InputActivation::Crelu => clip(raw[at]),
        InputActivation::Screlu => clip(raw[at]) * clip(raw[at]),
        InputActivation::Pairwise => {
            clip(raw[first_factor(at)]) * clip(raw[first_factor(at) + GROUP_QUADS])
        }
        InputActivation::Sigmoid => sigmoid(raw[at]),
    }
}

/// Writes the gradient for the `raw` inputs behind the activated quad `at`.
#[cube]
pub fn unsquash(
    raw: &[Quad],
    out: &mut [Quad],
    at: usize,
    gradient: Quad,
    #[comptime] activation: InputActivation,
) {
    match activation {
        InputActivation::None => {
            out[at] = gradient;
        }
        InputActivation::Crelu => {
            out[at] = clip_gradient(raw[at], gradient);
        }
        InputActivation::Screlu => {
            out[at] = clip_gradient(raw[at], (raw[at] + raw[at]) * gradient);
        }
        InputActivation::Pairwise => {
            let left = first_factor(at);
            let right = left + GROUP_QUADS;
            out[left] = clip_gradient(raw[left], gradient * clip(raw[right]));
            out[right] = clip_gradient(raw[right], gradient * clip(raw[left]));
        }
        InputActivation::Sigmoid => {
            let value = sigmoid(raw[at]);
            out[at] = gradient * value * (Quad::new(1.0f32) - value);
        }
    }
}
