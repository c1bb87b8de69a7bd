use std::path::{Path, PathBuf};

use serde_json::json;

use super::Context;
use super::arguments::Reading;
use crate::data::sample;
use crate::data::statistics::{Histogram, Statistics};
use crate::eval;
use crate::model::{Checkpoint, Model};
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result};

/// Describe data or a model
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko inspect teacher.psv 'games/*.csa'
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
        match (self.paths.iter().find(|path| Model::is_named_by(path)), self.paths.len()) {
            (Some(model), 1) => inspect_model(model, context),
            (Some(model), _) => Err(Error::file(model, "is a model; inspect it by itself")),
            (None, _) => {
                let statistics =
                    Statistics::of(&self.reading.open(&self.paths, context)?, &context.terminal)?;
                context.terminal.result(&json!(statistics), &describe(&statistics));
                statistics.warnings.iter().for_each(|warning| context.terminal.warn(warning));
                Ok(())
            }
        }
    }
}

fn inspect_model(name: &Path, context: &Context) -> Result<()> {
    const POSITIONS: usize = 1000;
    const LETTERS: [&str; 13] =
        ["P", "L", "N", "S", "G", "B", "R", "+P", "+L", "+N", "+S", "+B", "+R"];
    let states: Vec<_> = sample::positions(POSITIONS).iter().map(|sample| sample.state).collect();
    let model = Model::open(name)?;
    context.warn_unless(false, &Reading::FLAGS, "a model is no data");
    let predicts_mates =
        matches!(&model, Model::Checkpoint(checkpoint) if checkpoint.predicts_mates());
    let values = if predicts_mates {
        Default::default()
    } else {
        let mut evaluator =
            eval::evaluator(&model).map_err(|problem| Error::file(name, problem))?;
        eval::piece_values(evaluator.as_mut(), &states)
    };
    let checkpoint = model.into_checkpoint();
    let architecture = checkpoint.as_ref().map(|checkpoint| &checkpoint.architecture);
    let parameters = checkpoint.as_ref().map_or(0, Checkpoint::parameters);
    let listed: Vec<String> = LETTERS
        .iter()
        .filter_map(|&letter| Some(format!("{letter} {:.0}", values.get(letter)?)))
        .collect();
    let mut text = format!(
        "architecture  {}\nparameters    {}\npiece values  {}\n",
        checkpoint.as_ref().map_or("standard piece values".into(), Checkpoint::description),
        grouped(parameters),
        if predicts_mates { "none, since it predicts mates".into() } else { listed.join(", ") },
    );
    if let Some(checkpoint) = &checkpoint {
        text += &format!("score scale   {}\n\n{}", checkpoint.score_scale, checkpoint.recipe);
    }
    let (score_scale, recipe) =
        checkpoint.as_ref().map(|checkpoint| (checkpoint.score_scale, &checkpoint.recipe)).unzip();
    let json = json!({
        "architecture": architecture, "parameters": parameters, "piece_values": values,
        "trees": checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.trees.len()),
        "score_scale": score_scale, "recipe": recipe,
    });
    context.terminal.result(&json, &text);
    Ok(())
}

fn describe(all: &Statistics) -> String {
    let results = [all.results.black, all.results.white, all.results.draw, all.results.unfinished]
        .map(grouped);
    let endings: Vec<String> =
        all.endings.iter().map(|(reason, &count)| format!("{} {reason}", grouped(count))).collect();
    let rows = [
        ("files", Some(grouped(all.files as u64))),
        ("games", Some(grouped(all.games))),
        (
            "positions",
            Some(format!(
                "{}, of which {} scored and {} duplicates",
                grouped(all.positions),
                grouped(all.scored),
                grouped(all.duplicates)
            )),
        ),
        ("skipped", Some(grouped(all.skipped))),
        (
            "results",
            Some(format!(
                "{} Black, {} White, {} drawn, {} unfinished",
                results[0], results[1], results[2], results[3]
            )),
        ),
        ("endings", (!endings.is_empty()).then(|| endings.join(", "))),
        (
            "score sign",
            all.sign_agreement
                .map(|share| format!("names the winner in {:.1}% of positions", 100.0 * share)),
        ),
        (
            "score scale",
            all.score_scale
                .map(|scale| format!("{scale}, fitted as P(win) = sigmoid(score / scale)")),
        ),
    ];
    let mut text: String = rows
        .into_iter()
        .filter_map(|(label, value)| Some(format!("{label:<12} {}\n", value?)))
        .collect();
    for (title, histogram) in
        [("score", &all.scores), ("ply", &all.plies), ("game length", &all.lengths)]
    {
        text += &draw(title, histogram);
    }
    text
}

fn draw(title: &str, &Histogram { start, step, ref counts }: &Histogram) -> String {
    const WIDTH: u64 = 40;
    let Some(&most) = counts.iter().max().filter(|&&most| most > 0) else { return String::new() };
    let rows = counts.iter().zip((start..).step_by(step as usize)).enumerate().map(
        |(bin, (&count, from))| {
            let range = match bin {
                0 => format!("under {}", from + step),
                _ if bin + 1 == counts.len() => format!("{from} up"),
                _ => format!("{from} to {}", from + step - 1),
            };
            format!(
                "{range:>16} {:>13} {}\n",
                grouped(count),
                "#".repeat((count * WIDTH).div_ceil(most) as usize)
            )
        },
    );
    format!("\n{title}\n{}", rows.collect::<String>())
}
