use std::path::PathBuf;
use std::time::{Duration, Instant};

use indicatif::HumanCount;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::Context;
use super::arguments::{Playing, Writing, merged, positive};
use crate::data::Output;
use crate::play::{Match, MatchResults, MatchStats, MoveStats, PlayerSpec, Sprt, SprtVerdict};
use crate::support::{Error, Result};

const DEFAULT_NODES: u64 = 2000;
const DEFAULT_GAMES: u64 = 200;
const DEFAULT_MAX_SPRT_GAMES: u64 = 100_000;
const TIME_BETWEEN_SCORE_LINES: Duration = Duration::from_secs(10);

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
        let players = self.playing.players(&[&self.first, &self.second], DEFAULT_NODES, context)?;
        let players: &[PlayerSpec; 2] = players.as_array().expect("there are two names");
        context.warn_unless(self.out.is_some(), &["overwrite"], "there is no --out");
        let mut unscored = 0;
        let mut output = self.out.as_deref().map(|path| Output::create(path, None)).transpose()?;
        let default_games =
            if self.sprt.is_some() { DEFAULT_MAX_SPRT_GAMES } else { DEFAULT_GAMES };
        let game_match = Match {
            players,
            openings: &self.playing.openings(context)?,
            rules: self.playing.rules(),
            games: self.games.unwrap_or(default_games),
            sprt: self.sprt,
            seed: context.seed(),
        };
        let mut last_shown = Instant::now();
        let (stats, outcome) = game_match.play(&*context.terminal, |game, stats| {
            if last_shown.elapsed() >= TIME_BETWEEN_SCORE_LINES {
                info!("{}", self.score_line(&stats.results));
                last_shown = Instant::now();
            }
            if let Some(output) = &mut output {
                unscored += output.write_game(game)?;
            }
            Ok(())
        });
        if stats.results.games() == 0 {
            return outcome;
        }
        context.terminal.result(&self.json(players, &stats), &self.text(players, &stats));
        if matches!(outcome, Err(Error::Interrupted)) {
            info!("interrupted: the figures are for the games that were finished");
        }
        if unscored > 0 {
            warn!("{} positions have no score, and are left out of the file", HumanCount(unscored));
        }
        // The finished games are saved however the match ended.
        let saved = output.map_or(Ok(()), |output| output.commit(self.writing.existing()));
        outcome?;
        saved
    }

    fn score_line(&self, results: &MatchResults) -> String {
        let mut line = format!(
            "{} wins, {} draws, {} losses: {:.1}%, Elo {}",
            results.wins,
            results.draws,
            results.losses,
            100.0 * results.score(),
            results.elo()
        );
        if let Some(sprt) = self.sprt {
            let (lower, upper) = sprt.bounds();
            let ratio = sprt.log_likelihood_ratio(results);
            line += &format!(", LLR {ratio:.2} ({lower:.2}, {upper:.2})");
        }
        line
    }

    fn text(&self, players: &[PlayerSpec; 2], stats: &MatchStats) -> String {
        let speeds = stats.move_stats.map(MoveStats::nodes_per_second);
        let times = stats.move_stats.map(MoveStats::milliseconds_per_move);
        let endings: Vec<String> =
            stats.endings.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        let mut text = format!(
            "{} against {}\n{}\nendings: {}\n",
            players[0].name,
            players[1].name,
            self.score_line(&stats.results),
            endings.join(", ")
        );
        text +=
            &format!("nodes a second: {} and {}\n", HumanCount(speeds[0]), HumanCount(speeds[1]));
        text += &format!("time a move: {:.1} ms and {:.1} ms\n", times[0], times[1]);
        for (player, faults) in players.iter().zip(&stats.faults) {
            for (fault, count) in faults.iter().filter(|(_, count)| **count > 0) {
                text += &format!("{} lost {count} by a fault: {fault}\n", player.name);
            }
        }
        if let Some(sprt) = &self.sprt {
            text += &verdict_line(sprt, &stats.results);
        }
        text
    }

    fn json(&self, players: &[PlayerSpec; 2], stats: &MatchStats) -> Value {
        let results = &stats.results;
        let sprt = self.sprt.map(|sprt| {
            let ratio = sprt.log_likelihood_ratio(results);
            merged(sprt, json!({"llr": ratio, "verdict": sprt.verdict(results)}))
        });
        let details = json!({
            "players": [&players[0].name, &players[1].name],
            "games": results.games(),
            "score": results.score(),
            "endings": stats.endings,
            "faults": stats.faults,
            "nodes_per_second": stats.move_stats.map(MoveStats::nodes_per_second),
            "sprt": sprt,
            "milliseconds_per_move": stats.move_stats.map(MoveStats::milliseconds_per_move),
        });
        merged(results, merged(results.elo(), details))
    }
}

fn verdict_line(sprt: &Sprt, results: &MatchResults) -> String {
    let Sprt { elo0, elo1, .. } = sprt;
    match sprt.verdict(results) {
        Some(SprtVerdict::H1) => {
            format!("SPRT accepts H1: the lead is nearer {elo1} than {elo0}\n")
        }
        Some(SprtVerdict::H0) => {
            format!("SPRT accepts H0: the lead is nearer {elo0} than {elo1}\n")
        }
        None => "SPRT is undecided\n".into(),
    }
}
