//! The integer network. One forward pass is compiled once for each instruction set.

use std::sync::Arc;

use super::Evaluator;
use super::accumulator::Accumulators;
use super::layout::{Layout, Tiled};
use super::simd::{BLOCK, Block, InstructionSet, Kernel, Lanes};
use crate::features::output_bucket;
use crate::model::quantize::{ONE, PRODUCT_SHIFT, WEIGHT_SHIFT};
use crate::model::{Activation, Quantized};
use crate::shogi::{Move32, Position, Score};

/// A block's worth of activations.
type Units = [u8; BLOCK];

pub struct Nnue {
    net: Arc<Layout>,
    instructions: InstructionSet,
    accumulators: Accumulators,
    /// One layer's inputs and its outputs.
    scratch: [Vec<Units>; 2],
}

impl Nnue {
    pub fn new(net: &Quantized, instructions: InstructionSet) -> Self {
        Self::sharing(Arc::new(Layout::of(net)), instructions)
    }

    fn sharing(net: Arc<Layout>, instructions: InstructionSet) -> Self {
        let scratch = [(); 2].map(|()| vec![[0; BLOCK]; net.widest_layer()]);
        Self { net, instructions, accumulators: Accumulators::default(), scratch }
    }
}

impl Evaluator for Nnue {
    fn reset(&mut self, position: &Position) {
        self.accumulators.reset(self.net.features, position);
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.accumulators.push(self.net.features, position, mv);
    }

    fn pop(&mut self) {
        self.accumulators.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let output = self.instructions.run(Forward { nnue: self, position });
        Score::evaluation(output / self.net.fv_scale)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self::sharing(Arc::clone(&self.net), self.instructions))
    }
}

struct Forward<'a> {
    nnue: &'a mut Nnue,
    position: &'a Position,
}

impl Kernel for Forward<'_> {
    type Output = i32;

    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) -> i32 {
        let Nnue { net, accumulators, scratch: [inputs, outputs], .. } = self.nnue;
        let (mut inputs, mut outputs) = (&mut inputs[..], &mut outputs[..]);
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
        let mut sum = *bias;
        for (&weight, &input) in
            bytemuck::cast_slice::<_, i16>(weights).iter().zip(inputs.as_flattened())
        {
            sum = sum.wrapping_add(i32::from(weight) * i32::from(input));
        }
        sum
    }
}

/// Returns how many blocks it wrote.
#[inline(always)]
fn activate(activation: Activation, sums: &[Block], units: &mut [Units]) -> usize {
    let clip = |sum: i16| sum.clamp(0, ONE as i16);
    let (left, right) = match activation {
        Activation::Clipped => {
            for (units, sums) in units.iter_mut().zip(sums) {
                for (unit, &sum) in units.iter_mut().zip(&sums.0) {
                    *unit = clip(sum) as u8;
                }
            }
            return sums.len();
        }
        Activation::Squared => (sums, sums),
        Activation::Pairwise => sums.split_at(sums.len() / 2),
    };
    for (units, (left, right)) in units.iter_mut().zip(left.iter().zip(right)) {
        for (unit, (&left, &right)) in units.iter_mut().zip(left.0.iter().zip(&right.0)) {
            *unit =
                ((clip(left) * clip(right) + (1 << (PRODUCT_SHIFT - 1))) >> PRODUCT_SHIFT) as u8;
        }
    }
    left.len()
}

#[inline(always)]
fn hidden_layer<L: Lanes>(lanes: L, layer: &Tiled, inputs: &[Units], outputs: &mut [Units]) {
    let (fours, _) = inputs.as_flattened().as_chunks::<4>();
    for ((band, biases), outputs) in
        layer.weights.chunks(fours.len()).zip(&layer.biases).zip(outputs)
    {
        let sums = lanes.band(fours, band);
        for ((output, &sum), &bias) in
            outputs.iter_mut().zip(sums.as_flattened()).zip(biases.as_flattened())
        {
            *output = (sum.wrapping_add(bias) >> WEIGHT_SHIFT).clamp(0, ONE) as u8;
        }
    }
}
