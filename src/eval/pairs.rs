//! Piece values plus two-piece weights, in integers. A move changes only the pairs of its pieces.

use std::sync::Arc;

use super::{Evaluator, Material};
use crate::features::{Pairs, PieceChange, PieceList, PieceSquare};
use crate::model::Checkpoint;
use crate::shogi::{Color, Move32, Position, Score, state_of};

/// Rows are padded to a power of two, so that a masked index needs no bounds check.
const ROW: usize = PieceSquare::COUNT.next_power_of_two();
/// The maximum number of integer steps in one unit of score.
const MAX_SCALE: f32 = 1024.0;

struct Weights {
    /// What each pair is worth to Black. A piece with itself, or with a missing piece, is worth 0.
    matrix: Vec<[i16; ROW]>,
    /// The score of one integer.
    unit: f32,
    tempo: f32,
}

#[derive(Clone, Copy)]
struct Sum {
    pieces: [PieceSquare; 40],
    total: i32,
}

/// The incremental evaluator of a linear model over pairs of pieces.
pub struct PairSums {
    weights: Arc<Weights>,
    material: Material,
    changes: Vec<PieceChange>,
    /// The sums at the start of the line, and after as many of `changes` as have been needed.
    sums: Vec<Sum>,
}

impl PairSums {
    pub fn new(checkpoint: &Checkpoint) -> Self {
        let transformer = checkpoint.layer("table");
        let scale = checkpoint.score_scale;
        let largest = transformer.weight.iter().fold(0.0_f32, |max, weight| max.max(weight.abs()));
        let unit = (2.0 * largest * scale / f32::from(i16::MAX)).max(MAX_SCALE.recip());
        let mut matrix = vec![[0; ROW]; PieceSquare::COUNT];
        // The numbering has gaps, which turn into missing pieces.
        let views = (0..PieceSquare::COUNT)
            .map(PieceSquare::new)
            .map(|piece| (piece, piece.orient(Color::WHITE, false)));
        let views: Vec<_> = views.filter(|&(_, turned)| turned != PieceSquare::MISSING).collect();
        for (lower, &(first, first_turned)) in views.iter().enumerate() {
            for &(second, second_turned) in &views[..lower] {
                let lead = transformer.weight[Pairs::index(first, second)]
                    - transformer.weight[Pairs::index(first_turned, second_turned)];
                let value = (lead * scale / unit).round() as i16;
                matrix[first.index()][second.index()] = value;
                matrix[second.index()][first.index()] = value;
            }
        }
        Self::sharing(Arc::new(Weights { matrix, unit, tempo: transformer.bias[0] * scale }))
    }

    fn sharing(weights: Arc<Weights>) -> Self {
        Self { weights, material: Material::default(), changes: Vec::new(), sums: Vec::new() }
    }
}

impl Weights {
    #[inline]
    fn pairs_of(&self, piece: PieceSquare, pieces: &[PieceSquare; 40]) -> i32 {
        let row = &self.matrix[piece.index()];
        pieces.iter().map(|other| i32::from(row[other.index() % ROW])).sum()
    }

    #[inline]
    fn replace(&self, sum: &mut Sum, [emptied, filled]: [PieceSquare; 2]) {
        sum.total -= self.pairs_of(emptied, &sum.pieces);
        sum.pieces = sum.pieces.map(|piece| if piece == emptied { filled } else { piece });
        sum.total += self.pairs_of(filled, &sum.pieces);
    }
}

impl Evaluator for PairSums {
    fn reset(&mut self, position: &Position) {
        let pieces = *PieceList::of(&state_of(position)).all();
        let twice: i32 = pieces.iter().map(|&piece| self.weights.pairs_of(piece, &pieces)).sum();
        self.material.reset(position);
        self.changes.clear();
        self.sums.clear();
        self.sums.push(Sum { pieces, total: twice / 2 });
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.material.push(position, mv);
        self.changes.push(PieceChange::of(position, mv));
    }

    fn pop(&mut self) {
        self.material.pop();
        self.changes.pop();
        self.sums.truncate(self.changes.len() + 1);
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let mut sum = *self.sums.last().expect("reset comes first");
        for change in &self.changes[self.sums.len() - 1..] {
            if let Some(captured) = change.captured {
                self.weights.replace(&mut sum, captured);
            }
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
