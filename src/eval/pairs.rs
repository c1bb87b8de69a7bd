//! Piece values plus two-piece weights, in integers. A move changes only the pairs of its pieces.

use std::sync::Arc;

use super::{Evaluator, Material};
use crate::features::{Pairs, Slot, SlotChange, Slots};
use crate::model::Checkpoint;
use crate::shogi::{Color, Move32, Position, Score, state_of};

/// Rows are padded to a power of two, so that a masked index needs no bounds check.
const ROW: usize = Slot::COUNT.next_power_of_two();
/// The most integers to one unit of score.
const FINEST: f32 = 1024.0;

struct Weights {
    /// What each pair is worth to Black. A slot with itself, or with a missing piece, is worth 0.
    matrix: Vec<[i16; ROW]>,
    /// The score of one integer.
    unit: f32,
    tempo: f32,
}

#[derive(Clone, Copy)]
struct Sum {
    slots: [Slot; 40],
    total: i32,
}

pub struct PairSums {
    weights: Arc<Weights>,
    material: Material,
    changes: Vec<SlotChange>,
    /// For the start of the line and as many of `changes` as have been needed.
    sums: Vec<Sum>,
}

impl PairSums {
    pub fn new(checkpoint: &Checkpoint) -> Self {
        let (table, scale) = (checkpoint.layer("table"), checkpoint.score_scale);
        let largest = table.weight.iter().fold(0.0_f32, |most, weight| most.max(weight.abs()));
        let unit = (2.0 * largest * scale / f32::from(i16::MAX)).max(FINEST.recip());
        let mut matrix = vec![[0; ROW]; Slot::COUNT];
        // The numbering has gaps, which turn into missing pieces.
        let views =
            (0..Slot::COUNT).map(Slot::new).map(|slot| (slot, slot.seen_by(Color::WHITE, false)));
        let views: Vec<_> = views.filter(|&(_, turned)| turned != Slot::MISSING).collect();
        for (lower, &(first, first_turned)) in views.iter().enumerate() {
            for &(second, second_turned) in &views[..lower] {
                let lead = table.weight[Pairs::row(first, second)]
                    - table.weight[Pairs::row(first_turned, second_turned)];
                let value = (lead * scale / unit).round() as i16;
                (matrix[first.index()][second.index()], matrix[second.index()][first.index()]) =
                    (value, value);
            }
        }
        Self::sharing(Arc::new(Weights { matrix, unit, tempo: table.bias[0] * scale }))
    }

    fn sharing(weights: Arc<Weights>) -> Self {
        Self { weights, material: Material::default(), changes: Vec::new(), sums: Vec::new() }
    }
}

impl Weights {
    #[inline]
    fn pairs_of(&self, slot: Slot, slots: &[Slot; 40]) -> i32 {
        let row = &self.matrix[slot.index()];
        slots.iter().map(|other| i32::from(row[other.index() % ROW])).sum()
    }

    #[inline]
    fn replace(&self, sum: &mut Sum, [emptied, filled]: [Slot; 2]) {
        sum.total -= self.pairs_of(emptied, &sum.slots);
        sum.slots = sum.slots.map(|slot| if slot == emptied { filled } else { slot });
        sum.total += self.pairs_of(filled, &sum.slots);
    }
}

impl Evaluator for PairSums {
    fn reset(&mut self, position: &Position) {
        let slots = *Slots::of(&state_of(position)).all();
        let twice: i32 = slots.iter().map(|&slot| self.weights.pairs_of(slot, &slots)).sum();
        self.material.reset(position);
        self.changes.clear();
        self.sums.clear();
        self.sums.push(Sum { slots, total: twice / 2 });
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.material.push(position, mv);
        self.changes.push(SlotChange::of(position, mv));
    }

    fn pop(&mut self) {
        self.material.pop();
        self.changes.pop();
        self.sums.truncate(self.changes.len() + 1);
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let mut sum = *self.sums.last().expect("reset comes first");
        for change in &self.changes[self.sums.len() - 1..] {
            change
                .captured
                .into_iter()
                .for_each(|captured| self.weights.replace(&mut sum, captured));
            self.weights.replace(&mut sum, change.moved);
            self.sums.push(sum);
        }
        let lead = Score(sum.total).flipped_for(position.turn()).0 as f32 * self.weights.unit;
        Score::evaluation(
            self.material.evaluate(position).0.saturating_add((lead + self.weights.tempo) as i32),
        )
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self::sharing(Arc::clone(&self.weights)))
    }
}
