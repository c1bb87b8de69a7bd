//! SFNN in integers, to the bit as YaneuraOu computes it.

use super::accumulator::AccumulatorStack;
use super::nnue::IntegerNetwork;
use super::simd::{BLOCK, Lanes, OCTET, Units};
use super::tiled::{HiddenLayer, OutputUnit, SparseLayer, clipped, padded_places};
use super::transformer::Transformer;
use crate::features::{BucketRule, PieceChange, ProgressTable};
use crate::model::quantize::{ONE, PRODUCT_SHIFT, WEIGHT_SHIFT, stack_layers};
use crate::model::{Quantized, SfnnShape};
use crate::shogi::{Color, Move32, Position, state_of};

pub struct Sfnn {
    /// Doubled, which lets one instruction multiply and shift.
    transformer: Transformer,
    stacks: Vec<Stack>,
    buckets: BucketRule,
    progress: Option<ProgressTable>,
    progress_thresholds: Vec<i32>,
    /// Which of the first layer's sums is the shortcut.
    shortcut: Option<usize>,
}

struct Stack {
    first: SparseLayer,
    /// Its inputs are the squares of all sums of the first layer, then their CReLUs.
    second: HiddenLayer,
    output: OutputUnit,
}

impl Stack {
    fn of(net: &Quantized, shape: &SfnnShape, index: usize) -> Self {
        let [units, second_units] = shape.hidden;
        let [first, second, output] = stack_layers(&net.dense, index, shape.buckets.stacks());
        let first = SparseLayer::of(&first, &padded_places(2, shape.width / 2));
        let sums = first.outputs();
        let place = |at: usize| (at % sums < units).then_some(at / sums * units + at % sums);
        let places: Vec<_> = (0..2 * sums).map(place).collect();
        Self {
            first,
            second: HiddenLayer::of(&second, &places),
            output: OutputUnit::of(&output, 0, &padded_places(1, second_units)),
        }
    }
}

pub struct State {
    /// For each position of the line, the sum of the progress table if it is known.
    progress_sums: Vec<Option<i32>>,
    products: Vec<Units>,
    nonzero: Vec<u16>,
    sums: Vec<i32>,
    activations: Vec<u8>,
    hidden: Vec<Units>,
}

impl Sfnn {
    #[inline(always)]
    fn stack(&self, state: &mut State, position: &Position) -> &Stack {
        let progress_bucket = self.progress.as_ref().map_or(0, |table| {
            let sum = state.progress_sums.last_mut().expect("reset comes first");
            let sum = *sum.get_or_insert_with(|| table.sum(&state_of(position)));
            self.progress_thresholds.partition_point(|&threshold| threshold <= sum)
        });
        let kings = [Color::BLACK, Color::WHITE].map(|side| position.king_square(side));
        &self.stacks
            [self.buckets.stack(position.turn(), kings, position.hands_array(), progress_bucket)]
    }
}

impl IntegerNetwork for Sfnn {
    type State = State;

    fn of(net: &Quantized) -> Self {
        let shape = net.architecture.as_sfnn().expect("the net is an SFNN");
        Self {
            transformer: Transformer::of(net, shape.width / 2, 2),
            stacks: (0..shape.buckets.stacks()).map(|index| Stack::of(net, shape, index)).collect(),
            buckets: shape.buckets,
            progress: net.progress.clone(),
            progress_thresholds: ProgressTable::thresholds(shape.buckets.progress_buckets())
                .collect(),
            shortcut: shape.shortcut.then_some(shape.hidden[0]),
        }
    }

    fn new_state(&self) -> State {
        let Stack { first, second, .. } = &self.stacks[0];
        State {
            progress_sums: Vec::new(),
            products: vec![[0; BLOCK]; self.transformer.blocks],
            nonzero: vec![0; self.transformer.blocks * BLOCK / 4],
            sums: vec![0; first.outputs()],
            activations: vec![0; 2 * first.outputs()],
            hidden: vec![[0; BLOCK]; second.blocks()],
        }
    }

    fn reset(&self, state: &mut State) {
        state.progress_sums.clear();
        state.progress_sums.push(None);
    }

    #[inline]
    fn push(&self, state: &mut State, position: &Position, mv: Move32) {
        let Some(table) = &self.progress else { return };
        let before = *state.progress_sums.last().expect("reset comes first");
        let after = |sum| Some(sum + table.difference(position, PieceChange::of(position, mv))?);
        state.progress_sums.push(before.and_then(after));
    }

    #[inline]
    fn pop(&self, state: &mut State) {
        if self.progress.is_some() {
            state.progress_sums.pop();
        }
    }

    #[inline(always)]
    fn forward(
        &self,
        lanes: impl Lanes,
        accumulators: &mut impl AccumulatorStack,
        state: &mut State,
        position: &Position,
    ) -> i32 {
        let stack = self.stack(state, position);
        let State { products, nonzero, sums, activations, hidden, .. } = state;
        let half = self.transformer.blocks / 2;
        let sides = [position.turn(), position.turn().flip()];
        for (side, products) in sides.into_iter().zip(products.chunks_mut(half)) {
            let (left, right) = accumulators.sums(&self.transformer, position, side).split_at(half);
            lanes.multiply_doubled(left, right, products);
        }
        stack.first.forward(lanes, products, nonzero, sums);
        square_and_clip(sums, activations);
        stack.second.forward(lanes, activations, hidden);
        let shortcut = self.shortcut.map_or(0, |index| sums[index]);
        stack.output.forward(hidden).wrapping_add(shortcut)
    }
}

/// Writes the square of each sum, and after them its CReLU.
#[inline(always)]
fn square_and_clip(sums: &[i32], activations: &mut [u8]) {
    /// Any larger sum has a square beyond the range, and its own would overflow.
    const MAX_SUM: u32 = 1 << 13;
    let (squares, clips) = activations.as_chunks_mut::<OCTET>().0.split_at_mut(sums.len() / OCTET);
    for ((sums, squares), clips) in sums.as_chunks::<OCTET>().0.iter().zip(squares).zip(clips) {
        for at in 0..OCTET {
            let square = sums[at].unsigned_abs().min(MAX_SUM).pow(2);
            squares[at] = (square >> (2 * WEIGHT_SHIFT + PRODUCT_SHIFT)).min(ONE as u32) as u8;
            clips[at] = clipped(sums[at] >> WEIGHT_SHIFT, ONE) as u8;
        }
    }
}
