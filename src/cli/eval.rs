use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::positions::for_each_position;
use crate::eval::{self, Evaluator, FloatEvaluator};
use crate::model::{Model, Output};
use crate::shogi::Game;
use crate::support::Result;

/// Score the positions on standard input, one SFEN a line, for the side to move
#[derive(clap::Args)]
#[command(after_help = "\
A pawn is 90. A line may also be what follows USI's `position`. Text after a tab is ignored.

Examples:
  echo 'startpos moves 7g7f' | keiko eval builtin
  keiko eval checkpoints/starter --float < positions.sfen")]
pub struct Arguments {
    /// The model that scores
    model: PathBuf,
    /// Use the weights as they were trained, not the integers that the engine plays with
    #[arg(long)]
    float: bool,
}

impl Arguments {
    fn evaluator(&self, context: &Context) -> Result<Box<dyn Evaluator>> {
        let checkpoint =
            if self.float { Model::open(&self.model)?.into_checkpoint() } else { None };
        context.warn_unless(checkpoint.is_some(), &["float"], "`material` has no weights");
        match checkpoint.filter(|checkpoint| checkpoint.output != Output::Mate) {
            Some(checkpoint) => Ok(Box::new(FloatEvaluator::new(&checkpoint))),
            None => eval::open(&self.model),
        }
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let mut evaluator = self.evaluator(context)?;
        let mut scores = Vec::new();
        for_each_position(Game::with_kings, |game| {
            let score = evaluator.evaluate_afresh(game.position());
            if context.terminal.json {
                scores.push(score.0);
                return Ok(());
            }
            writeln!(io::stdout(), "{score}")
        })?;
        if context.terminal.json {
            context.terminal.result(&json!({"scores": scores}), "");
        }
        Ok(())
    }
}
