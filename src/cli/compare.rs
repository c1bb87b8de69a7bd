use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use super::Context;
use super::arguments::{Reading, assignment, positive};
use super::terminal::{aligned, command_line};
use super::training::{Device, Overrides, flag, float, implied, note_interruption};
use crate::data::{Dataset, ReadOptions};
use crate::model::{DEFAULT_MODEL, Model};
use crate::play::selfplay::SelfPlay;
use crate::play::shards::{self, Share};
use crate::play::{Entrant, Limit, Openings, Rules};
use crate::recipe::{Job, Setting};
use crate::report::{REPORT_FILE, comparison};
use crate::study::compare::{Candidate, Comparison, Settings, Source, check_folder, compare};
use crate::support::{Error, Monitor, Result};

const NODES_FOR_GENERATED_DATA: u64 = 300;

/// Train recipes on the same data, then measure them and play them against each other
#[derive(clap::Args)]
#[command(after_help = "\
A MODEL is taken as it is. Repeat a command to continue it; more candidates may be added.

Examples:
  keiko compare linear kp256 halfkp256 --data teacher/ --out checkpoints/features
  keiko compare starter --sweep model.network.width=32,64,128 --seeds 3
  keiko compare old.safetensors new.safetensors eval/nn.bin --games 1000 --movetime 100")]
pub struct Arguments {
    /// What to compare
    #[arg(value_name = "RECIPE-or-MODEL", required = true)]
    candidates: Vec<String>,
    /// Data to train and validate on [default: games of the built-in net]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    data: Vec<PathBuf>,
    /// How many games to generate without --data
    #[arg(long, value_name = "N", default_value_t = 4000, conflicts_with = "data", value_parser = positive)]
    data_games: u64,
    /// The folder for runs, results and the report
    #[arg(long, value_name = "DIR", default_value = "checkpoints/compare", value_parser = str::parse::<PathBuf>)]
    out: PathBuf,
    /// Make a candidate of each recipe for each value; may be repeated
    #[arg(long, value_name = "KEY=A,B,...", value_parser = assignment)]
    sweep: Vec<(String, String)>,
    /// Passes over the data for each recipe
    #[arg(long, value_name = "N", default_value_t = 4.0)]
    epochs: f64,
    /// Steps for each recipe instead; equal only if their batches are
    #[arg(long, value_name = "N", conflicts_with = "epochs")]
    steps: Option<u64>,
    /// How many times to train each recipe
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = positive)]
    seeds: u64,
    /// Games for each pair, at equal nodes and again at equal time
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = positive)]
    games: u64,
    /// Nodes for each move at equal nodes
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = positive)]
    nodes: u64,
    /// Milliseconds for each move at equal time
    #[arg(long, value_name = "MS", default_value_t = 5, value_parser = positive)]
    movetime: u64,
    #[command(flatten)]
    device: Device,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let (candidates, command) = (self.candidates(context)?, command_line());
        self.warn_of_unused_flags(&candidates, context);
        check_folder(&self.out)?;
        let move_time = Duration::from_millis(self.movetime);
        let settings = Settings {
            seed: context.seed(),
            seeds: self.seeds,
            games: self.games,
            nodes: self.nodes,
            move_time,
        };
        let write = |comparison: &Comparison| comparison::write(comparison, &self.out, &command);
        let hardware = self.device.open(context)?;
        let outcome = self.dataset(context).and_then(|dataset| {
            compare(
                &candidates,
                &dataset,
                &settings,
                &self.out,
                &hardware,
                &context.terminal,
                &write,
            )
        });
        let comparison = outcome.inspect_err(|error| note_interruption(error, context))?;
        write(&comparison)?;
        let text = format!(
            "{}\n{}\nreport: {}",
            aligned(&comparison::table(&comparison)),
            comparison.verdict,
            self.out.join(REPORT_FILE).display()
        );
        context.terminal.result(&json!(comparison), &text);
        Ok(())
    }

    fn warn_of_unused_flags(&self, candidates: &[Candidate], context: &Context) {
        let trains =
            candidates.iter().any(|candidate| !matches!(candidate.source, Source::Model(_)));
        let training =
            [&["sweep", "epochs", "steps", "seeds", "device"][..], &Overrides::FLAGS].concat();
        context.warn_unless(trains, &training, "no candidate is a recipe");
        context.warn_unless(
            candidates.len() > 1,
            &["games", "nodes", "movetime"],
            "there is only one candidate",
        );
        context.warn_unless(!self.data.is_empty(), &["format"], "there is no --data");
    }

    /// `variant` has a value of each swept key.
    fn source(&self, name: &str, variant: &[Setting], context: &Context) -> Result<Source> {
        let defaults =
            vec![implied("training.epochs", float(self.epochs)), implied("training.steps", "")];
        let epochs = context.was_given("epochs").then_some(self.epochs);
        let budget = [
            flag("epochs", "training.epochs", epochs.map(float)),
            flag("steps", "training.steps", self.steps)
                .or(epochs.map(|_| implied("training.steps", ""))),
        ];
        let flags = budget.into_iter().flatten().chain(variant.iter().cloned()).collect();
        let request = self.overrides.request(name, defaults, flags, context)?;
        for warning in request.warnings(&request.recipe()?, Job::Compare) {
            context.terminal.warn(&format!("{name}: {warning}"));
        }
        Ok(Source::Recipe(request))
    }

    fn candidates(&self, context: &Context) -> Result<Vec<Candidate>> {
        let mut variants: Vec<Vec<Setting>> = vec![Vec::new()];
        for (key, values) in &self.sweep {
            let settings: Vec<Setting> = split_values(values)
                .flat_map(|value| flag(&format!("sweep {key}"), key, Some(value)))
                .collect();
            let extended = |variant: &Vec<Setting>| {
                settings
                    .iter()
                    .map(|setting| [&variant[..], std::slice::from_ref(setting)].concat())
                    .collect::<Vec<_>>()
            };
            variants = variants.iter().flat_map(extended).collect();
        }
        let mut sources = Vec::new();
        for name in &self.candidates {
            if Model::is_named_by(Path::new(name)) {
                sources.push((name.clone(), Source::Model(name.into())));
                continue;
            }
            for variant in &variants {
                let labels = variant.iter().map(|Setting { key, value, .. }| {
                    format!(" {}={value}", key.rsplit('.').next().unwrap_or(key))
                });
                let source = self
                    .source(name, variant, context)
                    .unwrap_or_else(|error| Source::Broken(error.to_string()));
                sources.push((
                    format!("{}{}", name.trim_end_matches(".toml"), labels.collect::<String>()),
                    source,
                ));
            }
        }
        // No data is generated for nothing.
        if let (Some((_, Source::Broken(problem))), true) =
            (sources.first(), sources.iter().all(|(_, source)| matches!(source, Source::Broken(_))))
        {
            return Err(Error::invalid(problem));
        }
        let names: Vec<String> = sources.iter().map(|(name, _)| name.clone()).collect();
        let numbered = sources.into_iter().enumerate().map(|(at, (name, source))| {
            match names[..at].iter().filter(|earlier| **earlier == name).count() {
                0 => Candidate { name, source },
                copies => Candidate { name: format!("{name} ({})", copies + 1), source },
            }
        });
        Ok(numbered.collect())
    }

    fn dataset(&self, context: &Context) -> Result<Dataset> {
        if !self.data.is_empty() {
            return self.reading.open(&self.data, context);
        }
        let (entrants, seed) = (
            [Entrant::open(DEFAULT_MODEL, &[], Limit::Nodes(NODES_FOR_GENERATED_DATA))?],
            context.seed(),
        );
        let (openings, folder) =
            (Openings::new(None, None, seed, &context.terminal)?, self.out.join("games"));
        let selfplay =
            SelfPlay { entrants: &entrants, openings: &openings, rules: Rules::default(), seed };
        selfplay.generate(&folder, self.data_games, Share::ALL, &context.terminal)?;
        if shards::stored(&folder)?.last().is_some_and(|games| games.end > self.data_games) {
            context.terminal.warn(
                "--data-games has no effect, since the folder has more games already; all are used",
            );
        }
        Dataset::open(
            &[folder],
            ReadOptions { format: None, ..self.reading.options() },
            &context.terminal,
        )
    }
}

/// At the commas that are not inside brackets.
fn split_values(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let is_separator = move |c: char| {
        depth += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
        c == ',' && depth == 0
    };
    text.split(is_separator).map(str::trim)
}
