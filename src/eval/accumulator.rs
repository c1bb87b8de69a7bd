//! Each side's sum of table rows along a line of play, brought up to date only when it is needed.

use bytemuck::Zeroable;

use super::layout::Layout;
use super::simd::Block;
use crate::features::{FeatureSet, Frame, Slot, SlotChange, Slots};
use crate::shogi::{Color, MoveDelta, PieceType, Position, state_of};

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
    pub fn push(&mut self, features: &FeatureSet, delta: &MoveDelta) {
        let mut frames = self.steps.last().expect("reset comes first").frames;
        if let MoveDelta::Board { color, to, moved_piece_after, .. } = *delta
            && moved_piece_after.piece_type() == PieceType::KING
        {
            frames[color.to_index()] = features.frame(color, to);
        }
        self.steps.push(Step { change: SlotChange::of(delta), frames, summed: [false; 2] });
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
        let same_frame =
            self.steps.iter().enumerate().rev().take_while(|(_, step)| step.frames[us] == frame);
        match same_frame.filter(|(_, step)| step.summed[us]).map(|(index, _)| index).next() {
            Some(known) => {
                for index in known + 1..=last {
                    let (earlier, later) = self.sums.split_at_mut(place(index));
                    let before = &earlier[place(index - 1)..][..net.blocks];
                    update(
                        net,
                        side,
                        frame,
                        &self.steps[index].change,
                        before,
                        &mut later[..net.blocks],
                    );
                    self.steps[index].summed[us] = true;
                }
            }
            None => {
                rebuild(net, position, side, &mut self.sums[place(last)..][..net.blocks]);
                self.steps[last].summed[us] = true;
            }
        }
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

#[inline(always)]
fn update(
    net: &Layout,
    side: Color,
    frame: Frame,
    change: &SlotChange,
    before: &[Block],
    after: &mut [Block],
) {
    let row = |slots: &[Slot], index: usize| {
        Some(net.row(net.features.row(side, frame, *slots.get(index)?)?))
    };
    let swap = |index: usize| row(&change.emptied, index).zip(row(&change.filled, index));
    match (swap(0), swap(1)) {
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
