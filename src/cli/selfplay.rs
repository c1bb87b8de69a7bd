use std::path::PathBuf;

use indicatif::HumanCount;
use serde_json::json;
use tracing::info;

use super::Context;
use super::arguments::{Playing, fraction, merged, positive};
use crate::play::Rules;
use crate::selfplay::shards::ShardSpec;
use crate::selfplay::{SelfPlay, SelfPlayStats};
use crate::support::statistics::per_second;
use crate::support::{Error, Result};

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
    shard: ShardSpec,
    /// The probability that a move is random; such moves are neither trained on nor shown to other trainers
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = fraction)]
    random_moves: f64,
    #[command(flatten)]
    playing: Playing,
}

/// The command with which the program `worker` plays one shard of `job`. `shard` and `threads` are
/// shell words.
#[cfg(feature = "train")]
pub fn worker_command(
    worker: &std::path::Path,
    job: &crate::selfplay::SelfPlayJob,
    shard: &str,
    threads: &str,
) -> Result<String> {
    use crate::selfplay::cluster::text_of;
    let nodes = match job.opponent_nodes {
        Some(theirs) => format!("{},{theirs}", job.nodes),
        None => job.nodes.to_string(),
    };
    let flags = [
        ("games", Some(job.games.to_string())),
        ("out", Some(text_of(&job.folder)?)),
        ("player", Some(job.player.clone())),
        ("opponent", job.opponent.clone()),
        ("nodes", Some(nodes)),
        ("seed", Some(job.seed.to_string())),
        ("openings", job.openings.as_deref().map(text_of).transpose()?),
        ("random-plies", job.random_plies.map(|plies| plies.to_string())),
        ("random-moves", Some(job.rules.random_moves.to_string())),
        ("max-moves", Some(job.rules.max_moves.to_string())),
        ("resign-score", job.rules.resign_score.map(|score| score.to_string())),
    ];
    let mut words = vec![text_of(worker)?, "selfplay".into()];
    for (flag, value) in flags {
        if let Some(value) = value {
            words.push(format!("--{flag}={value}"));
        }
    }
    for (name, value) in &job.player_options {
        words.push(format!("--option1={name}={value}"));
    }
    Ok(format!("{} --shard {shard} --threads {threads}", shell_words::join(words)))
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let mut names = vec![self.player.as_str()];
        names.extend(self.opponent.as_deref());
        let players = self.playing.players(&names, DEFAULT_NODES, context)?;
        let openings = self.playing.openings(context)?;
        let rules = Rules { random_moves: self.random_moves, ..self.playing.rules() };
        let selfplay =
            SelfPlay { players: &players, openings: &openings, rules, seed: context.seed() };
        let outcome = selfplay.generate(&self.out, self.games, self.shard, &*context.terminal);
        if matches!(outcome, Err(Error::Interrupted)) {
            info!("interrupted: the finished games are saved, and the same command continues");
        }
        self.print(&outcome?, context);
        Ok(())
    }

    fn print(&self, stats: &SelfPlayStats, context: &Context) {
        let games = self.shard.of(self.games).count();
        let rate = per_second(stats.nodes, stats.seconds) as u64;
        let mut text = format!(
            "{} games are in {}. New: {} games and {} positions, at {} nodes a second.\n",
            HumanCount(games as u64),
            self.out.display(),
            HumanCount(stats.new_games),
            HumanCount(stats.positions),
            HumanCount(rate),
        );
        for (fault, count) in stats.endings.iter().filter(|(reason, _)| reason.is_fault()) {
            text += &format!("{count} ended by a fault ({fault}) and give no samples.\n");
        }
        let details =
            json!({"games": games, "nodes_per_second": rate, "out": self.out.to_string_lossy()});
        context.terminal.result(&merged(stats, details), &text);
    }
}
