use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::positions::for_each_position;
use crate::eval::{self, Evaluator};
use crate::model::Model;
use crate::shogi::{Game, Position, setup};
use crate::support::{Error, Result};

/// Score the positions on standard input, one SFEN a line, for the side to move
#[derive(clap::Args)]
#[command(after_help = "\
A pawn is 90. A line may also be what follows USI's `position`. Text after a tab is ignored.

Examples:
  echo startpos moves 7g7f | keiko eval builtin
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
        let model = context.model(&self.model)?;
        context.warn_unless(
            !matches!(model, Model::Material),
            &["float"],
            "`material` has no weights",
        );
        let build = if self.float { eval::in_floats } else { eval::from_model };
        build(&model).map_err(|problem| Error::file(&self.model, problem))
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let mut evaluator = self.evaluator(context)?;
        let mut scores = Vec::new();
        for_each_position(parse, |position| {
            let score = evaluator.evaluate_afresh(position);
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

/// Test positions for other engines put the kings anywhere, so a king may stand to be captured.
fn parse(text: &str) -> Result<Position, String> {
    Game::with_kings(text).map(Game::into_position).or_else(|problem| {
        let sfen = text.trim_start_matches("position ").trim_start_matches("sfen ");
        let state = setup::parse_with_king_capture(sfen).filter(|_| !text.contains("moves"));
        state.as_ref().map(setup::position_of).ok_or(problem)
    })
}
