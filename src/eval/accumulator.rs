//! Each side's sum of table rows along a line of play, brought up to date only when it is needed.

use bytemuck::Zeroable;

use super::layout::Layout;
use super::simd::Block;
use crate::features::{FeatureSet, Frame, Slot, SlotChange, Slots};
use crate::shogi::{Color, Move32, PieceType, Position, state_of};

#[derive(Clone, Default)]
struct Step {
    change: SlotChange,
    frames: [Frame; 2],
    summed: [bool; 2],
}

#[derive(Default)]
pub struct Accumulators {
    steps: Vec<Step>,
    /// By step, then by colour.
    sums: Vec<Block>,
}

impl Accumulators {
    pub fn reset(&mut self, features: &FeatureSet, position: &Position) {
        let frames = [Color::BLACK, Color::WHITE]
            .map(|side| features.frame(side, position.king_square(side)));
        self.steps.clear();
        self.steps.push(Step { frames, ..Step::default() });
    }

    #[inline]
    pub fn push(&mut self, features: &FeatureSet, position: &Position, mv: Move32) {
        let mut frames = self.steps.last().expect("reset comes first").frames;
        if mv.piece_after_move().piece_type() == PieceType::KING {
            frames[position.turn().to_index()] = features.frame(position.turn(), mv.to_sq());
        }
        self.steps.push(Step { change: SlotChange::of(position, mv), frames, summed: [false; 2] });
    }

    #[inline]
    pub fn pop(&mut self) {
        self.steps.pop();
    }

    /// The sums of `side` at the end of the line, which is `position`.
    #[inline(always)]
    pub fn sums(&mut self, net: &Layout, position: &Position, side: Color) -> &[Block] {
        let (us, last) = (side.to_index(), self.steps.len() - 1);
        let place = |step: usize| (2 * step + us) * net.blocks;
        if self.sums.len() < place(last + 1) {
            self.sums.resize(place(2 * last + 2), Block::zeroed());
        }
        let frame = self.steps[last].frames[us];
        let mut first = last;
        while !self.steps[first].summed[us]
            && first > 0
            && self.steps[first - 1].frames[us] == frame
        {
            first -= 1;
        }
        let is_known = self.steps[first].summed[us];
        if !is_known {
            rebuild(net, position, side, &mut self.sums[place(last)..][..net.blocks]);
        }
        // After a rebuild the sums are carried back up the line, which saves one for each sibling.
        for distance in 0..last - first {
            let index = if is_known { first + distance + 1 } else { last - distance };
            let (earlier, later) = self.sums.split_at_mut(place(index));
            let (before, after) =
                (&mut earlier[place(index - 1)..][..net.blocks], &mut later[..net.blocks]);
            let change = self.steps[index].change;
            let (change, source, target) =
                if is_known { (change, before, after) } else { (change.undone(), after, before) };
            update(net, side, frame, change, source, target);
        }
        self.steps[first..].iter_mut().for_each(|step| step.summed[us] = true);
        &self.sums[place(last)..][..net.blocks]
    }
}

#[inline(always)]
fn rebuild(net: &Layout, position: &Position, side: Color, sums: &mut [Block]) {
    sums.copy_from_slice(&net.table_bias);
    for row in net.features.active_rows(side, &Slots::of(&state_of(position))) {
        for (sum, &weights) in sums.iter_mut().zip(net.row(row)) {
            *sum = *sum + weights;
        }
    }
}

/// The rows that a piece leaves and enters, unless the feature set ignores it.
#[inline(always)]
fn rows(
    net: &Layout,
    side: Color,
    frame: Frame,
    slots: Option<[Slot; 2]>,
) -> Option<(&[Block], &[Block])> {
    let [emptied, filled] = slots?;
    Some((
        net.row(net.features.row(side, frame, emptied)?),
        net.row(net.features.row(side, frame, filled)?),
    ))
}

#[inline(always)]
fn update(
    net: &Layout,
    side: Color,
    frame: Frame,
    change: SlotChange,
    before: &[Block],
    after: &mut [Block],
) {
    match (rows(net, side, frame, Some(change.moved)), rows(net, side, frame, change.captured)) {
        (Some((out, into)), Some((captured, held))) => {
            for at in 0..net.blocks {
                after[at] = before[at] - out[at] + into[at] - captured[at] + held[at];
            }
        }
        (Some((out, into)), None) | (None, Some((out, into))) => {
            for at in 0..net.blocks {
                after[at] = before[at] - out[at] + into[at];
            }
        }
        (None, None) => after.copy_from_slice(before),
    }
}
