//! Standard piece values: the yardstick that needs no training.

use super::Evaluator;
use crate::shogi::exchange::{gain, material};
use crate::shogi::{Move32, Position, Score, state_of};

#[derive(Default)]
pub struct Material {
    /// Black's lead in each position of the line.
    leads: Vec<Score>,
}

impl Material {
    fn lead(&self) -> Score {
        self.leads.last().copied().unwrap_or_default()
    }
}

impl Evaluator for Material {
    fn reset(&mut self, position: &Position) {
        self.leads.clear();
        self.leads.push(material(&state_of(position)).flipped_for(position.turn()));
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.leads.push(self.lead() + Score(gain(position, mv)).flipped_for(position.turn()).0);
    }

    fn pop(&mut self) {
        self.leads.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        Score::evaluation(self.lead().flipped_for(position.turn()).0)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self::default())
    }
}
