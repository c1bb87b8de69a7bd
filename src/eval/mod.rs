//! CPU inference behind one trait.

mod accumulator;
mod boosted;
mod float;
mod layout;
mod material;
mod nnue;
mod noisy;
mod pairs;
mod pieces;
pub mod simd;

pub use boosted::Boosted;
pub use float::Float;
pub use material::Material;
use nnue::Nnue;
pub use noisy::Noisy;
use pairs::PairSums;
pub use pieces::{piece_values, square_values};
use simd::InstructionSet;

use crate::features::Features;
use crate::model::{Checkpoint, Model, Quantized};
use crate::shogi::{Move32, Position, Score};

/// Scores the positions along a line of play. Both kings must be on the board.
pub trait Evaluator: Send + Sync {
    /// Starts a new line at `position`.
    fn reset(&mut self, _position: &Position) {}

    /// Follows a move that is about to be made in `position`. Null moves are not announced.
    fn push(&mut self, _position: &Position, _mv: Move32) {}

    /// Takes back the last [`push`](Self::push).
    fn pop(&mut self) {}

    /// Scores `position`, which is the end of the current line.
    fn evaluate(&mut self, position: &Position) -> Score;

    /// Like [`evaluate`](Self::evaluate), but a score that is far from `bound` may be rough.
    fn evaluate_near(&mut self, position: &Position, _bound: Score) -> Score {
        self.evaluate(position)
    }

    /// An evaluator for another thread. The weights are shared.
    fn fork(&self) -> Box<dyn Evaluator>;

    /// Scores a position that has nothing to do with the current line.
    fn evaluate_afresh(&mut self, position: &Position) -> Score {
        self.reset(position);
        self.evaluate(position)
    }
}

/// The fastest evaluator for `model` on this CPU.
pub fn evaluator(model: &Model) -> Result<Box<dyn Evaluator>, String> {
    match model {
        Model::Material => Ok(Box::new(Material::default())),
        Model::Checkpoint(checkpoint) => of_checkpoint(checkpoint),
        Model::Quantized(net) => Ok(Box::new(Nnue::new(net, InstructionSet::best()))),
    }
}

pub fn of_checkpoint(checkpoint: &Checkpoint) -> Result<Box<dyn Evaluator>, String> {
    if checkpoint.predicts_mates() {
        return Err("is a mate predictor, not an evaluation; it is for the option MatePredictor and for `mate solve --predictor`".into());
    }
    let Checkpoint { architecture, trees, score_scale, .. } = checkpoint;
    let base: Box<dyn Evaluator> = match architecture.as_nnue() {
        Some(_) => Box::new(Nnue::new(&Quantized::of(checkpoint)?, InstructionSet::best())),
        None if architecture.features == Features::Pairs => Box::new(PairSums::new(checkpoint)),
        None => Box::new(Float::without_trees(checkpoint)),
    };
    Ok(if trees.is_empty() { base } else { Box::new(Boosted::new(base, trees, *score_scale)) })
}

/// Opens a MODEL and prepares it for play.
pub fn open(name: &std::path::Path) -> crate::support::Result<Box<dyn Evaluator>> {
    evaluator(&Model::open(name)?).map_err(|problem| crate::support::Error::file(name, problem))
}

#[cfg(test)]
mod tests;
