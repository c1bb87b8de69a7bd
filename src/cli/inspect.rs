//! `keiko inspect`: describes data or a model.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use indicatif::HumanCount;
use serde_json::json;
use tracing::warn;

use super::Context;
use super::arguments::Reading;
use crate::data::statistics::{Histogram, Statistics};
use crate::data::{Dataset, sample};
use crate::eval;
use crate::model::{Checkpoint, Model, Output};
use crate::support::text::whole;
use crate::support::{Error, Result};

/// The pieces, in the order in which their values are listed.
const PIECE_LETTERS: [&str; 13] =
    ["P", "L", "N", "S", "G", "B", "R", "+P", "+L", "+N", "+S", "+B", "+R"];

/// Describe data or a model
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko inspect teacher.psv \"games/*.csa\"
  keiko inspect checkpoints/starter")]
pub struct Arguments {
    /// Data files, folders or glob patterns, or one MODEL
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        match self.paths.iter().find(|path| Model::is_named_by(path)) {
            Some(model) if self.paths.len() == 1 => inspect_model(model, context),
            Some(model) => Err(Error::file(model, "is a model; inspect it by itself")),
            None => inspect_data(&self.reading.open(&self.paths)?, context),
        }
    }
}

fn inspect_data(dataset: &Dataset, context: &Context) -> Result<()> {
    context.warn_unless(false, &["buckets"], "this is data, and no model");
    let statistics = Statistics::of(dataset, &*context.terminal)?;
    context.terminal.result(&json!(statistics), &describe_data(&statistics));
    for warning in &statistics.warnings {
        warn!("{warning}");
    }
    Ok(())
}

fn inspect_model(name: &Path, context: &Context) -> Result<()> {
    let model = context.model(name)?;
    context.warn_unless(false, &Reading::FLAGS, "a model is no data");
    let predicts_mates =
        matches!(&model, Model::Checkpoint(checkpoint) if checkpoint.output == Output::Mate);
    let values = if predicts_mates {
        Default::default()
    } else {
        let mut evaluator =
            eval::from_model(&model).map_err(|problem| Error::file(name, problem))?;
        eval::piece_values(evaluator.as_mut(), &sample::usual_states())
    };
    let piece_values = if predicts_mates {
        "none, since it predicts mates".into()
    } else {
        let listed: Vec<String> = PIECE_LETTERS
            .iter()
            .filter_map(|&letter| Some(format!("{letter} {}", whole(*values.get(letter)?))))
            .collect();
        listed.join(", ")
    };
    let checkpoint = model.into_checkpoint();
    let checkpoint = checkpoint.as_ref();
    let json = json!({
        "architecture": checkpoint.map(|checkpoint| checkpoint.architecture.to_json()),
        "parameters": checkpoint.map_or(0, Checkpoint::parameters),
        "piece_values": values,
        "trees": checkpoint.map_or(0, |checkpoint| checkpoint.trees.len()),
        "score_scale": checkpoint.map(|checkpoint| checkpoint.score_scale),
        "temperature": checkpoint.and_then(|checkpoint| checkpoint.temperature),
        "recipe": checkpoint.map(|checkpoint| &checkpoint.recipe),
    });
    context.terminal.result(&json, &describe_model(checkpoint, &piece_values));
    Ok(())
}

/// Describes `checkpoint`, or without one the standard piece values.
fn describe_model(checkpoint: Option<&Checkpoint>, piece_values: &str) -> String {
    let mut text = format!(
        "architecture  {}\nparameters    {}\npiece values  {piece_values}\n",
        checkpoint.map_or("standard piece values".into(), Checkpoint::description),
        HumanCount(checkpoint.map_or(0, Checkpoint::parameters)),
    );
    if let Some(checkpoint) = checkpoint {
        if let Some(temperature) = checkpoint.temperature {
            text += &format!("temperature   {temperature:.1}\n");
        }
        text += &format!("score scale   {}\n\n{}", checkpoint.score_scale, checkpoint.recipe);
    }
    text
}

fn describe_data(statistics: &Statistics) -> String {
    let positions = format!(
        "{}, of which {} scored and {} duplicates",
        HumanCount(statistics.positions),
        HumanCount(statistics.scored),
        HumanCount(statistics.duplicates)
    );
    let results = format!(
        "{} Black, {} White, {} drawn, {} unfinished",
        HumanCount(statistics.results.black),
        HumanCount(statistics.results.white),
        HumanCount(statistics.results.draw),
        HumanCount(statistics.results.unfinished)
    );
    let endings: Vec<String> = statistics
        .endings
        .iter()
        .map(|(reason, &count)| format!("{} {reason}", HumanCount(count)))
        .collect();

    let mut text = row("files", HumanCount(statistics.files as u64));
    text += &row("games", HumanCount(statistics.games));
    text += &row("positions", positions);
    text += &row("skipped", HumanCount(statistics.skipped));
    text += &row("results", results);
    if !endings.is_empty() {
        text += &row("endings", endings.join(", "));
    }
    if let Some(fraction) = statistics.sign_agreement {
        let percent = 100.0 * fraction;
        text += &row("score sign", format!("names the winner in {percent:.1}% of positions"));
    }
    if let Some(scale) = statistics.score_scale {
        text += &row("score scale", format!("{scale}, fitted as P(win) = sigmoid(score / scale)"));
    }
    text += &draw_histogram("score", &statistics.scores);
    text += &draw_histogram("ply", &statistics.plies);
    text += &draw_histogram("game length", &statistics.lengths);
    text
}

fn row(label: &str, value: impl Display) -> String {
    format!("{label:<12} {value}\n")
}

/// Draws `histogram` as bars of text, or as nothing if it is empty.
fn draw_histogram(title: &str, histogram: &Histogram) -> String {
    const MAX_BAR_WIDTH: u64 = 40;
    let max_count = histogram.counts.iter().copied().max().unwrap_or(0);
    if max_count == 0 {
        return String::new();
    }
    let mut text = format!("\n{title}\n");
    for (bin, &count) in histogram.counts.iter().enumerate() {
        let range = bin_label(histogram, bin);
        let bar = "#".repeat((count * MAX_BAR_WIDTH).div_ceil(max_count) as usize);
        text += &format!("{range:>16} {:>13} {bar}\n", HumanCount(count).to_string());
    }
    text
}

fn bin_label(histogram: &Histogram, bin: usize) -> String {
    let start = histogram.start + bin as i32 * histogram.step;
    let end = start + histogram.step;
    if bin == 0 {
        format!("under {end}")
    } else if bin + 1 == histogram.counts.len() {
        format!("{start} up")
    } else {
        format!("{start} to {}", end - 1)
    }
}
