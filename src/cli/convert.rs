use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::arguments::{Reading, assignment, positive};
use crate::data::convert::{Options, convert};
use crate::data::{Filter, Format};
use crate::play::{Entrant, Limit, rescore};
use crate::support::Result;
use crate::support::text::grouped;

/// Convert, filter, de-duplicate, shuffle or relabel data
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko convert kifu/ --out games.pack
  keiko convert 'teacher/*.hcpe' --quiet-only --min-ply 16 --dedupe --shuffle --out train.psv.zst
  keiko convert old.psv --rescore checkpoints/kp256 --nodes 5000 --out new.psv")]
pub struct Arguments {
    /// Files, folders or glob patterns; plain, .gz or .zst
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The file to write: .psv, .hcpe, .pack, .csa, .kif, .kifu or .sfen, perhaps with .gz or .zst
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The format to write, whatever the name says
    #[arg(long, value_name = "FORMAT")]
    to: Option<Format>,
    /// Drop positions before this ply
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_ply: u16,
    /// Drop positions after this ply
    #[arg(long, value_name = "N")]
    max_ply: Option<u16>,
    /// Drop positions scored beyond this, for either side
    #[arg(long, value_name = "SCORE")]
    max_score: Option<u32>,
    /// Drop positions in check, and those whose move captures
    #[arg(long)]
    quiet_only: bool,
    /// Drop games of fewer moves
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_moves: usize,
    /// Take positions from unfinished games too, as draws
    #[arg(long)]
    keep_unfinished: bool,
    /// Keep only the first of equal positions, or of equal games
    #[arg(long, visible_alias = "dedup")]
    dedupe: bool,
    /// Write positions, or games, in an order that follows from --seed
    #[arg(long)]
    shuffle: bool,
    /// Memory for --dedupe and --shuffle; the rest goes through the output's folder
    #[arg(long, value_name = "MB", default_value_t = 512, value_parser = clap::value_parser!(u32).range(1..))]
    memory: u32,
    /// Replace the scores with this player's
    #[arg(long, value_name = "PLAYER")]
    rescore: Option<String>,
    /// Nodes for each position of --rescore
    #[arg(long, value_name = "N", default_value_t = 1000, requires = "rescore", value_parser = positive)]
    nodes: u64,
    /// An option of that player; may be repeated
    #[arg(long, value_name = "NAME=VALUE", requires = "rescore", value_parser = assignment)]
    option: Vec<(String, String)>,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let dataset = self.reading.open(&self.paths, context)?;
        let options = Options {
            format: self.to,
            filter: Filter {
                min_ply: self.min_ply,
                max_ply: self.max_ply,
                max_score: self.max_score,
                quiet: self.quiet_only,
            },
            min_moves: self.min_moves,
            keep_unfinished: self.keep_unfinished || self.rescore.is_some(),
            deduplicate: self.dedupe,
            shuffle: self.shuffle.then(|| context.seed()),
            memory_bytes: (self.memory as usize) << 20,
        };
        let entrant = self
            .rescore
            .map(|name| Entrant::open(&name, &self.option, Limit::Nodes(self.nodes)))
            .transpose()?;
        let relabellers = entrant
            .as_ref()
            .map_or(Ok(Vec::new()), |entrant| rescore::relabellers(entrant, &context.terminal))?;
        let summary = convert(&dataset, &self.out, &options, relabellers, &context.terminal)?;

        let mut text = format!(
            "Wrote {} positions of {} games to {}.",
            grouped(summary.positions),
            grouped(summary.games),
            self.out.display()
        );
        let losses = [
            (summary.skipped, "Unreadable records"),
            (summary.left_out, "Positions left out"),
            (summary.duplicates, "Duplicates"),
        ];
        text.extend(
            losses
                .iter()
                .filter(|(count, _)| *count > 0)
                .map(|(count, kind)| format!(" {kind}: {}.", grouped(*count))),
        );
        context.terminal.result(&json!(summary), &text);
        Ok(())
    }
}
