//! The integer network. One forward pass is compiled once for each instruction set.

use std::sync::Arc;

use super::Evaluator;
use super::accumulator::{AccumulatorStack, DeltaStack};
use super::king_bucket_stack::KingBucketStack;
use super::layout::{Layout, Tiled};
use super::simd::{BLOCK, Block, InstructionSet, Kernel, Lanes};
use crate::features::output_bucket;
use crate::model::quantize::{ONE, PRODUCT_SHIFT, WEIGHT_SHIFT};
use crate::model::{Activation, Quantized};
use crate::shogi::{Move32, Position, Score};

/// A block's worth of activations.
type Units = [u8; BLOCK];

/// The integer evaluator of `net`, with the fastest accumulators that its features allow.
pub fn evaluator(net: &Quantized, instructions: InstructionSet) -> Box<dyn Evaluator> {
    match net.features.as_king_buckets() {
        Some(features) => Box::new(Nnue::new(net, KingBucketStack::new(features), instructions)),
        None => Box::new(Nnue::new(net, DeltaStack::new(net.features), instructions)),
    }
}

pub struct Nnue<A> {
    net: Arc<Layout>,
    instructions: InstructionSet,
    accumulators: A,
    /// One layer's inputs and its outputs.
    scratch: [Vec<Units>; 2],
}

impl<A: AccumulatorStack> Nnue<A> {
    pub fn new(net: &Quantized, accumulators: A, instructions: InstructionSet) -> Self {
        Self::sharing(Arc::new(Layout::of(net)), accumulators, instructions)
    }

    fn sharing(net: Arc<Layout>, accumulators: A, instructions: InstructionSet) -> Self {
        let scratch = [(); 2].map(|()| vec![[0; BLOCK]; net.widest_layer()]);
        Self { net, instructions, accumulators, scratch }
    }
}

impl<A: AccumulatorStack> Evaluator for Nnue<A> {
    fn reset(&mut self, position: &Position) {
        self.accumulators.reset(position);
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.accumulators.push(position, mv);
    }

    fn pop(&mut self) {
        self.accumulators.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let output = self.instructions.run(Forward { nnue: self, position });
        Score::evaluation(output / self.net.fv_scale)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self::sharing(Arc::clone(&self.net), self.accumulators.fresh(), self.instructions))
    }
}

struct Forward<'a, A> {
    nnue: &'a mut Nnue<A>,
    position: &'a Position,
}

impl<A: AccumulatorStack> Kernel for Forward<'_, A> {
    type Output = i32;

    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) -> i32 {
        let Nnue { net, accumulators, scratch: [inputs, outputs], .. } = self.nnue;
        let mut inputs = &mut inputs[..];
        let mut outputs = &mut outputs[..];
        let mut length = 0;
        for side in [self.position.turn(), self.position.turn().flip()] {
            let sums = accumulators.sums(net, self.position, side);
            length += activate(net.activation, sums, &mut inputs[length..]);
        }
        for layer in &net.hidden {
            hidden_layer(lanes, layer, &inputs[..length], outputs);
            (inputs, outputs, length) = (outputs, inputs, layer.biases.len());
        }
        let (weights, bias) =
            &net.outputs[output_bucket(self.position.hands_array(), net.outputs.len())];
        let mut sums = [0; BLOCK];
        for (weights, inputs) in weights.iter().zip(&*inputs) {
            for at in 0..BLOCK {
                sums[at] += i32::from(weights.0[at] * i16::from(inputs[at]));
            }
        }
        bias.wrapping_add(sums.iter().sum())
    }
}

/// `clamp` would compile to a branch.
#[inline(always)]
fn clipped<T: Ord + Default>(value: T, most: T) -> T {
    value.max(T::default()).min(most)
}

/// Applies `activation` to one accumulator, and returns how many blocks of `units` it wrote.
#[inline(always)]
fn activate(activation: Activation, sums: &[Block], units: &mut [Units]) -> usize {
    // Compilers vectorise flat loops reliably, and loops over blocks only by luck.
    let clip = |sum: i16| clipped(sum, ONE as i16);
    let sums = bytemuck::cast_slice::<_, i16>(sums);
    let units = units.as_flattened_mut();
    let (left, right) = match activation {
        Activation::Crelu => {
            for (unit, &sum) in units.iter_mut().zip(sums) {
                *unit = clip(sum) as u8;
            }
            return sums.len() / BLOCK;
        }
        Activation::Screlu => (sums, sums),
        Activation::Pairwise => sums.split_at(sums.len() / 2),
    };
    for (unit, (&left, &right)) in units.iter_mut().zip(left.iter().zip(right)) {
        *unit = ((clip(left) * clip(right) + (1 << (PRODUCT_SHIFT - 1))) >> PRODUCT_SHIFT) as u8;
    }
    left.len() / BLOCK
}

#[inline(always)]
fn hidden_layer<L: Lanes>(lanes: L, layer: &Tiled, inputs: &[Units], outputs: &mut [Units]) {
    let (fours, _) = inputs.as_flattened().as_chunks::<4>();
    for ((band, biases), outputs) in
        layer.weights.chunks(fours.len()).zip(&layer.biases).zip(outputs)
    {
        let sums = lanes.band(fours, band);
        let biases = *biases;
        let mut units = [0; BLOCK];
        for (at, unit) in units.iter_mut().enumerate() {
            let sum = sums.as_flattened()[at].wrapping_add(biases.as_flattened()[at]);
            *unit = clipped(sum >> WEIGHT_SHIFT, ONE) as u8;
        }
        *outputs = units;
    }
}
