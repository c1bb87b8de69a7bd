use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::Context;
use super::arguments::{positive, share};
use super::positions::{for_each_position, is_still_read};
use crate::data::formats::Purpose;
use crate::data::{Dataset, Format, GameRecord, ReadOptions, Record};
use crate::mate::{Budget, Guide, Predictor, Rule, Solver};
use crate::model::DEFAULT_MODEL;
use crate::shogi::{Color, Game, setup};
use crate::support::Result;

const EXAMPLES: &str = "\
Examples:
  echo '4k4/9/4P4/9/9/9/9/9/9 b G 1' | keiko mate solve
  keiko mate solve tsume.kif 'problems/*.csa'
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
    /// Answer each problem with `mate MOVES...`, `nomate` or `unknown`
    #[command(after_help = EXAMPLES)]
    Solve(Solve),
}

#[derive(clap::Args)]
struct Solve {
    /// Files, folders or glob patterns in any data format. Of a record with moves, the diagram is the
    /// problem; of a whole game or a USI line, the last position [default: an SFEN on each line of standard input]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The format of the files, whatever their names say
    #[arg(long, requires = "files")]
    format: Option<Format>,
    /// Go on while no more than this share of the records is unreadable; those get no answer
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, requires = "files", value_parser = share)]
    max_skipped: f64,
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

fn problems_in(record: Record) -> Vec<Game> {
    match record {
        Record::Game(game) if is_whole_game(&game) => vec![game.replay()],
        Record::Game(game) => vec![Game::new(&game.start)],
        Record::Positions(samples) => {
            samples.iter().map(|sample| Game::new(&sample.state)).collect()
        }
    }
}

/// It starts with Black's army at home, as even and handicap games do.
fn is_whole_game(game: &GameRecord) -> bool {
    let mut army = setup::pieces(&setup::START).filter(|(_, piece)| piece.color() == Color::BLACK);
    army.all(|(square, piece)| game.start.board.get(square) == piece)
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let Task::Solve(solve) = self.task;
        let guide =
            Guide::new(Predictor::open(&solve.predictor)?, solve.first_numbers, solve.steps);
        context.warn_unless(
            solve.first_numbers || solve.steps,
            &["predictor"],
            "it is for --first-numbers and --steps",
        );
        let mut solver = Solver::new(solve.rule, (solve.hash as usize) << 20, guide);
        let (mut answers, mut nodes, start) = (Vec::new(), 0, Instant::now());
        let mut answer = |game: &Game| {
            let solution = solver.solve(game.position(), Budget::nodes(solve.nodes));
            nodes += solver.nodes;
            if context.terminal.json {
                answers.push(solution.to_string());
                return Ok(());
            }
            writeln!(io::stdout(), "{solution}")
        };
        if solve.files.is_empty() {
            for_each_position(Game::from_usi, answer)?;
        } else {
            let options = ReadOptions {
                format: solve.format,
                max_skipped: solve.max_skipped,
                purpose: Purpose::Problems,
                has_flags: true,
                ..ReadOptions::default()
            };
            let dataset = Dataset::open(&solve.files, options, &context.terminal)?;
            for record in dataset.records(&mut dataset.tally(), &context.terminal) {
                if !is_still_read(problems_in(record?).iter().try_for_each(&mut answer))? {
                    break;
                }
            }
        }
        if context.terminal.json {
            let seconds = start.elapsed().as_secs_f64();
            context
                .terminal
                .result(&json!({"answers": answers, "nodes": nodes, "seconds": seconds}), "");
        }
        Ok(())
    }
}
