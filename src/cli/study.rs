//! `keiko study`: the experiments, each in a file of its own.

use super::Context;
use crate::support::Result;

/// Run an experiment
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko study nonlinearity checkpoints/td-v3
  keiko study mate --data games.csa
  keiko study methods --minutes 1
  keiko study style checkpoints/style")]
pub struct Arguments {
    #[command(subcommand)]
    subject: Subject,
}

#[derive(clap::Subcommand)]
enum Subject {
    Nonlinearity(super::study_nonlinearity::Arguments),
    Mate(super::study_mate::Arguments),
    Methods(super::study_play::MethodsArguments),
    Style(super::study_play::StyleArguments),
}

impl Arguments {
    pub fn is_random(&self) -> bool {
        !matches!(self.subject, Subject::Nonlinearity(_))
    }

    pub fn run(self, context: &Context) -> Result<()> {
        match self.subject {
            Subject::Nonlinearity(arguments) => arguments.run(context),
            Subject::Mate(arguments) => arguments.run(context),
            Subject::Methods(arguments) => arguments.run(context),
            Subject::Style(arguments) => arguments.run(context),
        }
    }
}
