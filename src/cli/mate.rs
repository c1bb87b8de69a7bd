use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::Context;
use super::arguments::positive;
use super::positions::for_each_position;
use crate::mate::{Budget, Guide, Predictor, Rule, Solver};
use crate::model::DEFAULT_MODEL;
use crate::shogi::Game;
use crate::support::Result;

const EXAMPLES: &str = "\
Examples:
  echo '4k4/9/4P4/9/9/9/9/9/9 b G 1' | keiko mate solve
  keiko mate solve --nodes 50000000 --hash 1024 < problems.sfen
  keiko mate solve --rule pds --first-numbers --steps --json < problems.sfen";

/// Search for mates by checks
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    task: Task,
}

#[derive(clap::Subcommand)]
enum Task {
    /// Answer each SFEN on standard input with `mate MOVES...`, `nomate` or `unknown`
    #[command(after_help = EXAMPLES)]
    Solve(Solve),
}

#[derive(clap::Args)]
struct Solve {
    /// The most nodes for each position
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = positive)]
    nodes: u64,
    /// The most megabytes for the hash table
    #[arg(long, value_name = "MB", default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    hash: u32,
    /// How thresholds are set
    #[arg(long, value_enum, default_value_t)]
    rule: Rule,
    /// Let the predictor set the first proof and disproof numbers
    #[arg(long)]
    first_numbers: bool,
    /// Let the predictor say which threshold rises faster
    #[arg(long)]
    steps: bool,
    /// A model from the recipe mate-net or mate-svm
    #[arg(long, value_name = "MODEL", default_value = DEFAULT_MODEL)]
    predictor: PathBuf,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let Task::Solve(solve) = self.task;
        let guide =
            Guide::new(Predictor::open(&solve.predictor)?, solve.first_numbers, solve.steps);
        let mut solver = Solver::new(solve.rule, (solve.hash as usize) << 20, guide);
        let (mut answers, mut nodes, start) = (Vec::new(), 0, Instant::now());
        for_each_position(Game::from_usi, |game| {
            let solution = solver.solve(game.position(), Budget::nodes(solve.nodes));
            nodes += solver.nodes;
            if context.terminal.json {
                answers.push(solution.to_string());
                return Ok(());
            }
            writeln!(io::stdout(), "{solution}")
        })?;
        if context.terminal.json {
            let seconds = start.elapsed().as_secs_f64();
            context
                .terminal
                .result(&json!({"answers": answers, "nodes": nodes, "seconds": seconds}), "");
        }
        Ok(())
    }
}
