use std::cell::Cell;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use indicatif::HumanCount;
use serde_json::json;
use tracing::warn;

use super::Context;
use super::arguments::{fraction, positive};
use super::positions::{for_each_position, is_still_read};
use crate::data::formats::Purpose;
use crate::data::{Dataset, Format, GameRecord, ReadOptions, Record};
use crate::mate::{Budget, Guide, Limit, Predictor, Rule, Solution, Solver, problem_line};
use crate::model::DEFAULT_MODEL;
use crate::shogi::{Color, Game, MAX_GAME_MOVES, setup};
use crate::support::{ProgressMonitor, Result};

/// A solve of fewer nodes is over before anybody wants to see its progress.
const QUIET_NODES: u64 = 500_000;

const EXAMPLES: &str = "\
Examples:
  echo 4k4/9/4P4/9/9/9/9/9/9 b G 1 | keiko mate solve
  keiko mate solve tsume.kif \"problems/*.csa\"
  keiko mate solve --problem-line tsume.kif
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
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, requires = "files", value_parser = fraction)]
    max_skipped: f64,
    /// The most nodes for each position
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = positive)]
    nodes: u64,
    /// The most megabytes for the hash table
    #[arg(long, value_name = "MB", default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    hash: u32,
    /// Print lines as problemists count them: the shortest that is found, without useless interpositions
    #[arg(long)]
    problem_line: bool,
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

/// Whether `game` starts with Black's pieces on their first squares, as even and handicap games do.
fn is_whole_game(game: &GameRecord) -> bool {
    setup::pieces(&setup::START)
        .filter(|(_, piece)| piece.color() == Color::BLACK)
        .all(|(square, piece)| game.start.board.get(square) == piece)
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let Task::Solve(solve) = self.task;
        solve.run(context)
    }
}

impl Solve {
    fn solver(&self, context: &Context) -> Result<Solver> {
        let guide = Guide::new(Predictor::open(&self.predictor)?, self.first_numbers, self.steps);
        context.warn_unless(
            guide.is_some(),
            &["predictor"],
            "it is for --first-numbers and --steps",
        );
        Ok(Solver::new(self.rule, (self.hash as usize) << 20, guide))
    }

    /// Calls `answer` on each problem of the files, or of standard input if there are none.
    fn for_each_problem(
        &self,
        context: &Context,
        mut answer: impl FnMut(&Game) -> io::Result<()>,
    ) -> Result<()> {
        if self.files.is_empty() {
            return for_each_position(Game::from_usi, answer);
        }
        let options = ReadOptions {
            format: self.format,
            max_skipped: self.max_skipped,
            purpose: Purpose::Problems,
            is_adjustable: true,
            ..ReadOptions::default()
        };
        let dataset = Dataset::open(&self.files, options)?;
        for record in dataset.records(&mut dataset.skip_counter(), &*context.terminal) {
            for problem in problems_in(record?) {
                if !is_still_read(answer(&problem))? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Answers the problem with this `number`. Returns the nodes too.
    fn answer(
        &self,
        solver: &mut Solver,
        game: &Game,
        number: u64,
        context: &Context,
    ) -> (Solution, u64) {
        let solution = self.with_progress(format!("problem {number}"), context, |budget| {
            solver.solve(game.position(), budget)
        });
        let mut nodes = solver.nodes;
        match &solution {
            Solution::Unknown(limit) => {
                warn!("problem {number} is unknown: {}", self.explain(*limit, solver));
            }
            Solution::Mate(_) if self.problem_line => {
                let shortened = self.with_progress(
                    format!("the line of problem {number}"),
                    context,
                    |budget| problem_line(solver, game.position(), budget),
                );
                nodes += solver.nodes;
                match shortened {
                    Ok(line) => return (Solution::Mate(line), nodes),
                    Err(limit) => warn!(
                        "the line of problem {number} may have useless interpositions: {}",
                        self.explain(limit, solver)
                    ),
                }
            }
            _ => {}
        }
        (solution, nodes)
    }

    /// Runs `work` within the node limit, and shows its progress once it is long.
    fn with_progress<T>(
        &self,
        task: String,
        context: &Context,
        work: impl FnOnce(Budget) -> T,
    ) -> T {
        let shown = Cell::new(0);
        let show = |nodes: u64| {
            if nodes >= QUIET_NODES {
                if shown.get() == 0 {
                    context.terminal.begin(&task, "nodes", 0, self.nodes);
                }
                context.terminal.advance(nodes - shown.replace(nodes));
            }
            false
        };
        let outcome = work(Budget { nodes: self.nodes, must_stop: &show });
        if shown.get() > 0 {
            context.terminal.clear();
        }
        outcome
    }

    fn explain(&self, limit: Limit, solver: &Solver) -> String {
        let nodes = HumanCount(self.nodes);
        match limit {
            Limit::Nodes if solver.has_filled_table() => format!(
                "it reached the limit of {nodes} nodes, and filled the table of {} MB; raise --nodes and --hash",
                self.hash
            ),
            Limit::Nodes => format!("it reached the limit of {nodes} nodes; raise --nodes"),
            Limit::Plies => format!(
                "no line was found within {} plies, which is a fixed limit",
                HumanCount(MAX_GAME_MOVES as u64)
            ),
            Limit::Stopped => "it was stopped".into(),
        }
    }

    fn run(&self, context: &Context) -> Result<()> {
        let mut solver = self.solver(context)?;
        let mut answers = Vec::new();
        let mut nodes = 0;
        let mut number = 0;
        let start = Instant::now();
        self.for_each_problem(context, |game| {
            number += 1;
            let (solution, own_nodes) = self.answer(&mut solver, game, number, context);
            nodes += own_nodes;
            if context.terminal.json {
                answers.push(solution.to_string());
                return Ok(());
            }
            writeln!(io::stdout(), "{solution}")
        })?;
        if context.terminal.json {
            let seconds = start.elapsed().as_secs_f64();
            let json = json!({"answers": answers, "nodes": nodes, "seconds": seconds});
            context.terminal.result(&json, "");
        }
        Ok(())
    }
}
