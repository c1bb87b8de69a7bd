//! Standard piece values: the yardstick that needs no training.

use super::Evaluator;
use crate::shogi::exchange::{capture_value, piece_value};
use crate::shogi::{Color, HandPiece, MoveDelta, Position, Score, setup, state_of};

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
        let state = state_of(position);
        let placed = setup::pieces(&state)
            .map(|(_, piece)| (piece.color(), piece_value(piece.piece_type())));
        let held = Color::iter().flat_map(|owner| {
            let count = move |kind| position.hand(owner).count(kind) as i32;
            HandPiece::iter()
                .map(move |kind| (owner, count(kind) * piece_value(kind.to_piece_type())))
        });
        self.leads.clear();
        self.leads.push(Score(
            placed.chain(held).map(|(owner, value)| Score(value).flipped_for(owner).0).sum(),
        ));
    }

    fn push(&mut self, delta: &MoveDelta) {
        let mut lead = self.lead();
        if let MoveDelta::Board { color, moved_piece_before, moved_piece_after, captured, .. } =
            *delta
        {
            let promotion = piece_value(moved_piece_after.piece_type())
                - piece_value(moved_piece_before.piece_type());
            let capture = captured.map_or(0, |captured| capture_value(captured.piece.piece_type()));
            lead = lead + Score(promotion + capture).flipped_for(color).0;
        }
        self.leads.push(lead);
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
