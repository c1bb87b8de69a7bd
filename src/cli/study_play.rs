//! `keiko study methods` and `keiko study style`: what the methods that learn from play achieve.

use std::path::{Path, PathBuf};

use indicatif::HumanCount;
use serde::Serialize;
use serde_json::json;
use tracing::info;

use super::Context;
use super::arguments::positive;
use super::run::budget;
use super::terminal::aligned;
use super::train_arguments::{DeviceArguments, Overrides, note_interruption, report};
use crate::pipeline::selfplay::SelfPlayRun;
use crate::play::{Limit, Openings};
use crate::recipe::Job;
use crate::research::play::{Examination, Strength};
use crate::support::text::whole;
use crate::support::{Error, Result, wildcards};

const METHODS: [&str; 13] = [
    "starter",
    "policy",
    "vaps",
    "td-v1",
    "td-v2",
    "td-v3",
    "tdleaf",
    "rootstrap",
    "treestrap",
    "supervised",
    "policy-counts",
    "vaps-counts",
    "pg-expectation",
];
const PIECES: [&str; 3] = ["P", "G", "R"];

/// Run the methods that learn from play for the same time each, and set them side by side
#[derive(clap::Args)]
#[command(after_help = "\
Each then plays standard piece values. Ctrl-C saves, and the same command continues.

Examples:
  keiko study methods
  keiko study methods tdleaf rootstrap mine.toml --minutes 0.5 --seed 1 --out checkpoints/short")]
pub struct MethodsArguments {
    /// TOML files or built-in names
    #[arg(value_name = "RECIPE", default_values = METHODS)]
    recipes: Vec<String>,
    /// The time for each
    #[arg(long, value_name = "M", default_value_t = 2.0)]
    minutes: f64,
    /// The folder for their run folders
    #[arg(long, value_name = "DIR", default_value = "checkpoints/methods")]
    out: PathBuf,
    #[command(flatten)]
    matches: Matches,
    #[command(flatten)]
    device: DeviceArguments,
    #[command(flatten)]
    overrides: Overrides,
}

/// Measure how often a model reaches its styles, and what they cost against its base
#[derive(clap::Args)]
#[command(after_help = "Example:\n  keiko run style\n  keiko study style checkpoints/style")]
pub struct StyleArguments {
    /// A model with a residual
    #[arg(value_name = "MODEL")]
    model: PathBuf,
    /// Random moves at the start of each game. Half of them are the model's own, and get in its way
    #[arg(long, value_name = "N", default_value_t = 4)]
    random_plies: u8,
    #[command(flatten)]
    matches: Matches,
}

#[derive(clap::Args)]
struct Matches {
    /// The games of each match
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = positive)]
    games: u64,
    /// Nodes for each move
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = positive)]
    nodes: u64,
}

impl Matches {
    fn with<T>(
        &self,
        random_plies: Option<u8>,
        context: &Context,
        work: impl FnOnce(&Examination) -> Result<T>,
    ) -> Result<T> {
        let seed = context.seed();
        work(&Examination {
            games: self.games,
            limit: Limit::Nodes(self.nodes),
            openings: &Openings::new(
                None,
                random_plies.map(usize::from),
                seed,
                &*context.terminal,
            )?,
            seed,
            monitor: &*context.terminal,
        })
    }
}

#[derive(Serialize)]
struct Row {
    recipe: String,
    #[serde(flatten)]
    strength: Strength,
}

impl MethodsArguments {
    pub fn run(mut self, context: &Context) -> Result<()> {
        self.recipes = wildcards::expand_texts(&self.recipes);
        let folder_of = |name| self.out.join(Path::new(name).file_stem().unwrap_or_default());
        let folders: Vec<PathBuf> = self.recipes.iter().map(folder_of).collect();
        // A mistake in the last recipe should not wait for all the others to be run.
        let mut recipes = Vec::new();
        for (name, out) in self.recipes.iter().zip(&folders) {
            let budget = budget(Some(self.minutes), None);
            let recipe = self.overrides.recipe(name, budget, Job::Run, Some(out), context)?;
            if recipe.needs_data() {
                return Err(Error::invalid(format!(
                    "{name} does not learn from play; leave it out"
                )));
            }
            if folders[..recipes.len()].contains(out) {
                return Err(Error::invalid(format!(
                    "{name} has the name of an earlier recipe; rename it"
                )));
            }
            recipes.push(recipe);
        }
        let device = &self.device.open_for(&recipes, context)?;
        let mut rows = Vec::new();
        for ((name, recipe), out) in self.recipes.iter().zip(&recipes).zip(&folders) {
            info!("{name}, {} of {}", rows.len() + 1, recipes.len());
            let run =
                SelfPlayRun { recipe, out, device, cluster: None, monitor: &*context.terminal };
            let strength = self.matches.with(None, context, |test| test.run(&run, &mut report()));
            rows.push(Row {
                recipe: name.clone(),
                strength: strength.inspect_err(note_interruption)?,
            });
        }
        context.terminal.result(&json!({ "rows": rows }), &table(&rows));
        Ok(())
    }
}

fn table(rows: &[Row]) -> String {
    let head =
        ["recipe", "parameters", "positions", "Elo", "as a policy"].into_iter().chain(PIECES);
    let mut lines = vec![head.map(String::from).collect::<Vec<_>>()];
    for Row { recipe, strength } in rows {
        let mut line = vec![
            recipe.clone(),
            HumanCount(strength.parameters).to_string(),
            HumanCount(strength.positions).to_string(),
            strength.search.to_string(),
            strength.policy.map(|elo| elo.to_string()).unwrap_or_default(),
        ];
        let value = |piece| strength.piece_values.get(piece).map(|&value| whole(value).to_string());
        line.extend(PIECES.map(|piece| value(piece).unwrap_or_default()));
        lines.push(line);
    }
    aligned(&lines)
}

impl StyleArguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let figures =
            self.matches.with(Some(self.random_plies), context, |test| test.style(&self.model))?;
        let mut lines = vec![vec!["Elo against its base".into(), figures.elo.to_string()]];
        for (style, fraction) in &figures.styles {
            lines.push(vec![style.clone(), format!("{:.1}% of games", 100.0 * fraction)]);
        }
        context.terminal.result(&json!(figures), &aligned(&lines));
        Ok(())
    }
}
