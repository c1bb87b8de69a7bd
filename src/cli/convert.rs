//! `keiko convert`: from any data files to one.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;

use indicatif::HumanCount;
use serde_json::json;
use tracing::{info, warn};

use super::Context;
use super::arguments::{
    Engines, Reading, Writing, assignment, number_within, positive, unit_score,
};
use crate::data::convert::{Options, Summary, chain, convert, leaves};
use crate::data::formats::{self, Writer};
use crate::data::{Dataset, Filter, Format, ScoreUnit};
use crate::play::{Limit, PlayerSpec, rescore};
use crate::support::{Error, Result};

/// Convert, filter, de-duplicate, shuffle or relabel data
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko convert kifu/ --out games.pack
  keiko convert \"teacher/*.psv\" --quiet-only --min-ply 16 --dedupe --shuffle --out train.psv.zst
  keiko convert old.psv --rescore checkpoints/kp256 --nodes 5000 --out new.psv
  keiko convert teacher.psv --quiescence eval/nn.bin --score-scale 600 --out leaves.psv
  keiko convert by-a.psv by-b.psv --average --out mean.psv")]
pub struct Arguments {
    /// Files, folders or glob patterns; plain, .gz, .zst or .xz
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    #[arg(long, value_name = "FILE", help = out_help())]
    out: PathBuf,
    /// The format to write, whatever the name says
    #[arg(long, value_name = "FORMAT")]
    to: Option<Format>,
    /// What a pawn scores in the output: 100 for USI's centipawns
    #[arg(long, value_name = "SCORE", default_value_t = ScoreUnit::default().pawn, value_parser = unit_score)]
    out_pawn_score: u16,
    /// Write every mate as this score: 30000 for DeepLearningShogi
    #[arg(long, value_name = "SCORE", value_parser = unit_score)]
    out_mate_score: Option<u16>,
    #[command(flatten)]
    writing: Writing,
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
    /// Like --dedupe, and the position that is kept gets the mean of their scores, as win rates
    #[arg(long)]
    average: bool,
    /// Write positions, or games, in an order that follows from --seed
    #[arg(long)]
    shuffle: bool,
    /// Memory for --dedupe and --shuffle; the rest goes through the output's folder
    #[arg(long, value_name = "MB", default_value_t = 512, value_parser = clap::value_parser!(u32).range(1..))]
    memory: u32,
    /// Multiply the scores by this; mates stay
    #[arg(long, value_name = "FACTOR", value_parser = number_within(0.001..=1000.0))]
    score_factor: Option<f64>,
    /// Multiply the scores so that this is the scale under which they predict the results
    #[arg(long, value_name = "SCORE", conflicts_with_all = ["score_factor", "rescore"], value_parser = number_within(10.0..=20_000.0))]
    score_scale: Option<f64>,
    /// Replace each position with the leaf of its quiescence search under this MODEL
    #[arg(long, value_name = "MODEL")]
    quiescence: Option<PathBuf>,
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
    engines: Engines,
    #[command(flatten)]
    reading: Reading,
}

fn out_help() -> String {
    let extensions = formats::list_writers(|_| true);
    format!("The file to write: {extensions}, perhaps with .gz, .zst or .xz")
}

impl Arguments {
    pub fn is_random(&self) -> bool {
        self.shuffle
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let dataset = Dataset::open_without(&self.paths, Some(&self.out), self.reading.options())?;
        let options = self.options(self.score_factor(&dataset)?, context);
        let open =
            |name| self.engines.player(name, &self.option, Limit::Nodes(self.nodes), context);
        let player = self.rescore.as_deref().map(open).transpose()?;
        self.warn_of_unused_flags(&options, context);
        warn_of_unused_player_flags(player.as_ref(), context);
        context.warn_unless(
            self.quiescence.is_some() || player.as_ref().is_some_and(|player| player.takes_buckets),
            &["buckets"],
            "--rescore names no SFNN's nn.bin",
        );
        let unanswered = AtomicU64::new(0);
        let mut relabellers = match &self.quiescence {
            Some(model) => leaves::relabellers(context.evaluator(model)?.as_ref())?,
            None => Vec::new(),
        };
        if let Some(player) = &player {
            let rescorers = rescore::relabellers(player, &unanswered, &*context.terminal)?;
            relabellers = chain(relabellers, rescorers);
        }
        let summary = convert(&dataset, &self.out, &options, relabellers, &*context.terminal)?;
        self.warn_of_idle_filters(&summary, context);
        self.warn_of_losses(&summary, unanswered.into_inner());

        context.terminal.result(&json!(summary), &self.describe(&summary));
        Ok(())
    }

    /// What the scores are multiplied by, if anything.
    fn score_factor(&self, dataset: &Dataset) -> Result<Option<f64>> {
        const FITS: usize = 2;
        let Some(wanted) = self.score_scale else { return Ok(self.score_factor) };
        let problem = "its scores do not predict its results, so no scale fits; use --score-factor";
        if self.paths.len() > 1 {
            info!(
                "one factor is fitted for all paths; teachers with different scales must be converted apart"
            );
        }
        let mut factor = 1.0;
        // A fit leaves out the largest scores, and the factor decides which those are.
        for _ in 0..FITS {
            let fitted = dataset.calibration_after(|score| score.times(factor))?.fitted_scale();
            let fitted = fitted.ok_or_else(|| Error::file(&dataset.sources[0].path, problem))?;
            factor *= wanted / f64::from(fitted);
        }
        info!(
            "the scores have the scale {:.0}, so they are multiplied by {factor:.3}",
            wanted / factor
        );
        Ok(Some(factor))
    }

    fn options(&self, score_factor: Option<f64>, context: &Context) -> Options {
        Options {
            format: self.to,
            filter: Filter {
                min_ply: self.min_ply,
                max_ply: self.max_ply,
                max_score: self.max_score,
                quiet: self.quiet_only,
            },
            min_moves: self.min_moves,
            keep_unfinished: self.keep_unfinished || self.rescore.is_some(),
            deduplicate: self.dedupe || self.average,
            averages_scores: self.average,
            score_factor,
            replaces_positions: self.quiescence.is_some(),
            shuffle: self.shuffle.then(|| context.seed()),
            memory_bytes: (self.memory as usize) << 20,
            unit: ScoreUnit { pawn: self.out_pawn_score, mate: self.out_mate_score },
            existing: self.writing.existing(),
        }
    }

    fn describe(&self, summary: &Summary) -> String {
        let mut text = format!(
            "Wrote {} positions of {} games to {}.",
            HumanCount(summary.positions),
            HumanCount(summary.games),
            self.out.display()
        );
        let losses = [
            (summary.skipped, "Unreadable records"),
            (summary.left_out, "Positions left out"),
            (summary.duplicates, "Duplicates"),
        ];
        for (count, kind) in losses {
            if count > 0 {
                text += &format!(" {kind}: {}.", HumanCount(count));
            }
        }
        text
    }

    fn warn_of_unused_flags(&self, options: &Options, context: &Context) {
        let format = self.to.or(Format::of(&self.out));
        let writer = format.and_then(|format| format.writer_for(&self.out));
        let keeps_games = writer.is_some_and(Writer::stores_games) && !options.has_filter();
        let stores_scores = writer.is_none_or(|writer| writer.stores_scores);
        context.warn_unless(
            options.deduplicate || self.shuffle,
            &["memory"],
            "it is for --dedupe and --shuffle",
        );
        context.warn_unless(
            !keeps_games,
            &["keep-unfinished"],
            "this format keeps unfinished games anyway",
        );
        context.warn_unless(
            stores_scores || options.filter.max_score.is_some(),
            &["rescore", "pawn-score", "mate-score"],
            "this format holds no scores",
        );
        context.warn_unless(
            stores_scores,
            &["out-pawn-score", "out-mate-score", "score-factor", "score-scale"],
            "this format holds no scores",
        );
    }

    /// Warns of filters that could not judge some positions.
    fn warn_of_idle_filters(&self, summary: &Summary, context: &Context) {
        let contents = &summary.contents;
        let without_score = if self.rescore.is_some() { 0 } else { contents.without_score };
        let flags = [
            ("min-ply", contents.without_ply, "have no ply, as in HCPE"),
            ("max-ply", contents.without_ply, "have no ply, as in HCPE"),
            ("max-score", without_score, "have no score"),
            ("score-factor", without_score, "have no score"),
            ("min-moves", summary.outside_games, "do not tell the length of their game"),
        ];
        for (flag, count, lack) in flags {
            if count > 0 && context.was_given(flag) {
                warn!("--{flag} has no effect on {} positions, which {lack}", HumanCount(count));
            }
        }
    }

    /// Warns of what the output lacks. `unanswered` counts the positions that the player of
    /// --rescore gave no score.
    fn warn_of_losses(&self, summary: &Summary, unanswered: u64) {
        let without_move = if self.quiet_only { summary.contents.without_move } else { 0 };
        let zeros_among_scores =
            if self.shuffle && 2 * summary.zeros <= summary.positions { summary.zeros } else { 0 };
        let counts = [
            (
                zeros_among_scores,
                "positions of unscored games are shuffled in with a 0, which will read as an even score; keep them in a file of their own",
            ),
            (
                without_move,
                "positions have no move, so --quiet-only could not tell whether it captures",
            ),
            (unanswered, "positions got no exact score from --rescore, and keep any that they had"),
            (summary.unscored, "positions have no score in games that have some, and are left out"),
            (
                summary.excerpts,
                "games are only fragments, since the input lacks positions; they are not written as finished",
            ),
        ];
        for (count, text) in counts {
            if count > 0 {
                warn!("{} {text}", HumanCount(count));
            }
        }
    }
}

fn warn_of_unused_player_flags(player: Option<&PlayerSpec>, context: &Context) {
    context.warn_unless(
        player.is_some_and(PlayerSpec::is_engine),
        &Engines::FLAGS,
        "--rescore names no `usi:` engine",
    );
    context.warn_unless(
        player.is_none_or(PlayerSpec::obeys_limit),
        &["nodes"],
        "a policy or `random` takes no limit",
    );
    context.warn_unless(
        !player.is_some_and(PlayerSpec::is_random),
        &["option"],
        "`random` has no options",
    );
}
