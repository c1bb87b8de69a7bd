use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::arguments::{Playing, merged, positive, share};
use crate::play::Rules;
use crate::play::selfplay::SelfPlay;
use crate::play::shards::Share;
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result};

const DEFAULT_NODES: u64 = 1000;

/// Generate games to train on
#[derive(clap::Args)]
#[command(after_help = "\
Without a limit, each move gets 1000 nodes. Repeat a command to continue it.

Examples:
  keiko selfplay --player checkpoints/starter --games 10000 --nodes 2000 --out datasets/first
  keiko selfplay --games 1000 --opponent usi:fairy-stockfish --nodes 2000,20000 --out games.pack
  keiko selfplay --games 1000000 --shard 3/16 --out /shared/games")]
pub struct Arguments {
    /// Who plays
    #[arg(long, value_name = "PLAYER", default_value = crate::model::DEFAULT_MODEL)]
    player: String,
    /// Who plays the other side [default: the player itself]
    #[arg(long, value_name = "PLAYER")]
    opponent: Option<String>,
    /// How many games, over all shards
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = positive)]
    games: u64,
    /// A folder for pack files, or one file such as games.pack or games.psv.zst
    #[arg(long, value_name = "PATH", default_value = "datasets/selfplay")]
    out: PathBuf,
    /// Play only the Ith of N equal shares of the games
    #[arg(long, value_name = "I/N", default_value = "0/1")]
    shard: Share,
    /// The chance that a move is random; such moves are neither trained on nor shown to other trainers
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    random_moves: f64,
    #[command(flatten)]
    playing: Playing,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let names: Vec<&str> =
            [&self.player].into_iter().chain(&self.opponent).map(String::as_str).collect();
        let entrants = self.playing.entrants(&names, DEFAULT_NODES, context)?;
        let (openings, rules) = (
            self.playing.openings(context)?,
            Rules { random_moves: self.random_moves, ..self.playing.rules() },
        );
        let selfplay =
            SelfPlay { entrants: &entrants, openings: &openings, rules, seed: context.seed() };
        let harvest = selfplay
            .generate(&self.out, self.games, self.shard, &context.terminal)
            .inspect_err(|error| {
                if matches!(error, Error::Interrupted) {
                    context.terminal.note(
                        "interrupted: the finished games are saved, and the same command continues",
                    );
                }
            })?;

        let (games, rate) = (
            self.shard.of(self.games).count(),
            (harvest.nodes as f64 / harvest.seconds.max(1e-9)) as u64,
        );
        let mut text = format!(
            "{} games are in {}. New: {} games and {} positions, at {} nodes a second.\n",
            grouped(games as u64),
            self.out.display(),
            grouped(harvest.new_games),
            grouped(harvest.positions),
            grouped(rate),
        );
        for (fault, count) in harvest.endings.iter().filter(|(reason, _)| reason.is_fault()) {
            text += &format!("{count} ended by a fault ({fault}) and give no samples.\n");
        }
        context.terminal.result(&merged(&harvest, json!({"games": games, "nodes_per_second": rate, "out": self.out.to_string_lossy()})), &text);
        Ok(())
    }
}
