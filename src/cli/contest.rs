use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::arguments::{Playing, Writing, merged, positive};
use crate::data::Output;
use crate::play::contest::{Match, Standing};
use crate::play::{Effort, Entrant, Sprt, SprtVerdict};
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result};

const DEFAULT_NODES: u64 = 2000;
const DEFAULT_GAMES: u64 = 200;
const DEFAULT_MOST_SEQUENTIAL_GAMES: u64 = 100_000;
const SECONDS_BETWEEN_STANDINGS: u64 = 10;

/// Play two players against each other and measure the difference in Elo
#[derive(clap::Args)]
#[command(after_help = "\
Without a limit, each move gets 2000 nodes. Results are the first player's.
Another engine gets one thread, a small hash table, no book and no time margins, unless its options say otherwise.

Examples:
  keiko match checkpoints/starter material --games 400
  keiko match new.safetensors old.safetensors --movetime 100 --sprt 0,10
  keiko match builtin usi:fairy-stockfish --clock 10+0.1 --option2 Threads=2 --out games.csa")]
pub struct Arguments {
    /// The player whose results are reported
    #[arg(value_name = "PLAYER")]
    first: String,
    /// Its opponent
    #[arg(value_name = "PLAYER")]
    second: String,
    /// How many games, or the most with --sprt [default: 200, or 100000 with --sprt]
    #[arg(long, value_name = "N", value_parser = positive)]
    games: Option<u64>,
    /// Stop once the lead is shown to be nearer ELO0 or ELO1; both error rates default to 0.05
    #[arg(long, value_name = "ELO0,ELO1[,ALPHA,BETA]", allow_hyphen_values = true)]
    sprt: Option<Sprt>,
    /// Save the games: FILE.csa, or FILE.kif for a folder of KIF files
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    playing: Playing,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let entrants =
            self.playing.entrants(&[&self.first, &self.second], DEFAULT_NODES, context)?;
        let entrants: &[Entrant; 2] = entrants.as_array().expect("there are two names");
        context.warn_unless(self.out.is_some(), &["overwrite"], "there is no --out");
        let mut unscored = 0;
        let mut output = self.out.as_deref().map(|path| Output::create(path, None)).transpose()?;
        let contest = Match {
            entrants,
            openings: &self.playing.openings(context)?,
            rules: self.playing.rules(),
            games: self.games.unwrap_or(if self.sprt.is_some() {
                DEFAULT_MOST_SEQUENTIAL_GAMES
            } else {
                DEFAULT_GAMES
            }),
            sprt: self.sprt,
            seed: context.seed(),
        };
        let mut last_shown = std::time::Instant::now();
        let (standing, outcome) = contest.play(&context.terminal, |game, standing| {
            if last_shown.elapsed().as_secs() >= SECONDS_BETWEEN_STANDINGS {
                context.terminal.note(&self.score_line(standing));
                last_shown = std::time::Instant::now();
            }
            unscored += output.as_mut().map_or(Ok(0), |output| output.write_game(game))?;
            Ok(())
        });
        if standing.board.games() == 0 {
            return outcome;
        }
        self.print(entrants, &standing, context);
        if matches!(outcome, Err(Error::Interrupted)) {
            context.terminal.note("interrupted: the figures are for the games that were finished");
        }
        if unscored > 0 {
            context.terminal.warn(&format!(
                "{} positions have no score, and are left out of the file",
                grouped(unscored)
            ));
        }
        outcome.and(
            output
                .map_or(Ok(()), |output| output.commit(self.writing.existing(), &context.terminal)),
        )
    }

    fn score_line(&self, Standing { board, .. }: &Standing) -> String {
        let mut line = format!(
            "{} wins, {} draws, {} losses: {:.1}%, Elo {}",
            board.wins,
            board.draws,
            board.losses,
            100.0 * board.score(),
            board.elo()
        );
        if let Some(sprt) = self.sprt {
            let (lower, upper) = sprt.bounds();
            line +=
                &format!(", LLR {:.2} ({lower:.2}, {upper:.2})", sprt.log_likelihood_ratio(board));
        }
        line
    }

    fn print(&self, entrants: &[Entrant; 2], standing: &Standing, context: &Context) {
        let board = &standing.board;
        let speeds = standing.efforts.map(Effort::nodes_per_second);
        let times = standing.efforts.map(Effort::milliseconds_per_move);
        let endings: Vec<String> =
            standing.endings.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        let mut text = format!(
            "{} against {}\n{}\nendings: {}\n",
            entrants[0].name,
            entrants[1].name,
            self.score_line(standing),
            endings.join(", ")
        );
        text += &format!("nodes a second: {} and {}\n", grouped(speeds[0]), grouped(speeds[1]));
        text += &format!("time a move: {:.1} ms and {:.1} ms\n", times[0], times[1]);
        for (entrant, faults) in entrants.iter().zip(&standing.faults) {
            for (fault, count) in faults.iter().filter(|(_, count)| **count > 0) {
                text += &format!("{} lost {count} by a fault: {fault}\n", entrant.name);
            }
        }
        let sprt = self.sprt.map(|sprt| {
            text += &match sprt.verdict(board) {
                Some(SprtVerdict::H1) => format!(
                    "SPRT accepts H1: the lead is nearer {} than {}\n",
                    sprt.elo1, sprt.elo0
                ),
                Some(SprtVerdict::H0) => format!(
                    "SPRT accepts H0: the lead is nearer {} than {}\n",
                    sprt.elo0, sprt.elo1
                ),
                None => "SPRT is undecided\n".into(),
            };
            merged(
                sprt,
                json!({"llr": sprt.log_likelihood_ratio(board), "verdict": sprt.verdict(board)}),
            )
        });
        let details = json!({
            "players": [&entrants[0].name, &entrants[1].name], "games": board.games(), "score": board.score(),
            "endings": standing.endings, "faults": standing.faults, "nodes_per_second": speeds, "sprt": sprt,
            "milliseconds_per_move": times,
        });
        context.terminal.result(&merged(board, merged(board.elo(), details)), &text);
    }
}
