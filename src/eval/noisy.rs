//! Watanabe and Kaneko's source of games: material, plus Gaussian noise that the position fixes.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::{Evaluator, Material};
use crate::shogi::{Move32, Position, Score};
use crate::support::random::Random;

pub struct Noisy {
    material: Material,
    deviation: f32,
}

impl Noisy {
    /// One pawn.
    pub const DEFAULT_DEVIATION: f32 = 90.0;

    pub fn new(deviation: f32) -> Self {
        Self { material: Material::default(), deviation }
    }
}

impl Evaluator for Noisy {
    fn reset(&mut self, position: &Position) {
        self.material.reset(position);
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.material.push(position, mv);
    }

    fn pop(&mut self) {
        self.material.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let noise: f32 = Random::seed_from_u64(position.key().low_u64()).sample(StandardNormal);
        Score::evaluation(self.material.evaluate(position).0 + (self.deviation * noise) as i32)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self::new(self.deviation))
    }
}
