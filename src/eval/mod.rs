//! Scores positions on the CPU, incrementally. [`open`] loads any model as an [`Evaluator`].

mod accumulator;
mod boosted;
mod classic;
mod counted;
mod float;
mod king_bucket_stack;
mod linear;
mod material;
mod nnue;
mod noisy;
mod pairs;
mod pieces;
mod refresh_cache;
mod residual;
mod sfnn;
pub(crate) mod simd;
mod tiled;
mod transformer;

use std::path::Path;

pub(crate) use boosted::Boosted;
use counted::Counted;
pub(crate) use float::FloatEvaluator;
use linear::Linear;
pub(crate) use material::Material;
pub(crate) use noisy::Noisy;
use pairs::PairSums;
pub(crate) use pieces::{piece_values, square_values};
use residual::WithResidual;
use simd::InstructionSet;

use crate::features::Pairs;
use crate::model::{Base, Checkpoint, Model, Output, Quantized, compact};
use crate::shogi::{Move32, Position, Score};
use crate::support::{Error, Result};

/// Scores the positions along a line of play, for the side to move. Both kings must be on the board.
///
/// A search calls [`reset`](Self::reset) at its root, [`push`](Self::push) before it makes a move and
/// [`pop`](Self::pop) when it takes one back. An NNUE sums its weights only if a position below the move
/// is evaluated.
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

    /// For a model with a style: what each legal move in `position` is worth beyond its search.
    /// A move that is left out gets nothing.
    ///
    /// Only a search's first moves get this. Deeper in the tree, it would suppose that the opponent has
    /// the same style, and would put off its own moves.
    fn move_bonuses(&mut self, _position: &Position) -> Option<Vec<(Move32, i32)>> {
        None
    }

    /// An evaluator for another thread. The weights are shared.
    fn fork(&self) -> Box<dyn Evaluator>;

    /// Scores a position that has nothing to do with the current line.
    fn evaluate_afresh(&mut self, position: &Position) -> Score {
        self.reset(position);
        self.evaluate(position)
    }
}

/// Loads a checkpoint, a run folder, an nn.bin, `builtin` or `material`, and prepares it for play.
pub fn open(model: impl AsRef<Path>) -> Result<Box<dyn Evaluator>> {
    let path = model.as_ref();
    if let Some(net) = compact::open_integers(path) {
        return Ok(from_quantized(&net));
    }
    from_model(&Model::open(path)?).map_err(|problem| Error::file(path, problem))
}

/// The fastest evaluator for `checkpoint` on this CPU. An NNUE plays in integers.
pub fn from_checkpoint(checkpoint: &Checkpoint) -> Result<Box<dyn Evaluator>> {
    build(checkpoint).map_err(|problem| Error::Failed(format!("the net cannot play: {problem}")))
}

/// Like [`from_checkpoint`] for any model. The error reads on from the model's name.
pub(crate) fn from_model(model: &Model) -> Result<Box<dyn Evaluator>, String> {
    match model {
        Model::Material => Ok(Box::new(Material::default())),
        Model::Checkpoint(checkpoint) => build(checkpoint),
        Model::Quantized(net) => Ok(from_quantized(net)),
    }
}

pub(crate) fn from_quantized(net: &Quantized) -> Box<dyn Evaluator> {
    nnue::evaluator(net, InstructionSet::best())
}

/// Like [`from_model`], without any rounding to integers. Each position is computed from scratch.
pub(crate) fn in_floats(model: &Model) -> Result<Box<dyn Evaluator>, String> {
    match model {
        Model::Checkpoint(checkpoint @ Checkpoint { base: Some(base), .. }) => {
            Ok(Box::new(WithResidual {
                base: Box::new(FloatEvaluator::new(&base.model)),
                residual: Box::new(FloatEvaluator::of_network(checkpoint)),
                fade: base.fade,
            }))
        }
        Model::Checkpoint(checkpoint) if checkpoint.output == Output::Win => {
            Ok(Box::new(FloatEvaluator::new(checkpoint)))
        }
        Model::Quantized(net) => Ok(Box::new(FloatEvaluator::new(&net.to_checkpoint()))),
        _ => from_model(model),
    }
}

fn build(checkpoint: &Checkpoint) -> Result<Box<dyn Evaluator>, String> {
    if checkpoint.output == Output::Mate {
        return Err("is a mate predictor, not an evaluation; it is for the mate solver, as its MatePredictor".into());
    }
    let network = build_network(checkpoint)?;
    Ok(match &checkpoint.base {
        Some(Base { model, fade }) => {
            Box::new(WithResidual { base: build(model)?, residual: network, fade: *fade })
        }
        None if checkpoint.trees.is_empty() => network,
        None => Box::new(Boosted::new(network, &checkpoint.trees, checkpoint.score_scale)),
    })
}

fn build_network(checkpoint: &Checkpoint) -> Result<Box<dyn Evaluator>, String> {
    let architecture = &checkpoint.architecture;
    Ok(if architecture.is_nnue_or_sfnn() {
        from_quantized(&Quantized::of(checkpoint)?)
    } else if architecture.features.sparse().is_some_and(|features| features.is::<Pairs>()) {
        Box::new(PairSums::new(checkpoint))
    } else if let Some(linear) = Linear::new(checkpoint) {
        Box::new(linear)
    } else if let Some(counted) = Counted::new(checkpoint) {
        Box::new(counted)
    } else {
        Box::new(FloatEvaluator::of_network(checkpoint))
    })
}

#[cfg(test)]
mod tests;
