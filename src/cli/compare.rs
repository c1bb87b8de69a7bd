//! `keiko compare`: trains candidates on the same data and plays them off.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use tracing::warn;

use super::arguments::{Reading, assignment, positive};
use super::terminal::{aligned, command_line};
use super::train_arguments::{
    DeviceArguments, Mixing, Overrides, bucket_flag, flag, float, note_interruption, report,
};
use super::{Context, hints};
use crate::data::{Dataset, ReadOptions};
use crate::nn::Device;
use crate::pipeline::compare::{
    Candidate, CandidateSource, Comparison, ComparisonConfig, ComparisonJob, check_folder,
    expand_candidates, generate_games, is_engine,
};
use crate::pipeline::offline::OfflineJob;
use crate::recipe::{Job, Recipe, Request, Setting};
use crate::report::{REPORT_FILE, comparison};
use crate::research;
use crate::support::{Error, Result, wildcards};

/// The passes of a recipe that does not leave them to the data.
const DEFAULT_EPOCHS: f64 = 4.0;

/// Train recipes on the same data, then measure them and play them against each other
#[derive(clap::Args)]
#[command(after_help = "\
A MODEL or a `usi:` engine is taken as it is. Repeat a command to continue it; more candidates may be added.

Examples:
  keiko compare linear kp256 halfkp256 --data teacher/ --out checkpoints/features
  keiko compare starter --sweep model.network.width=32,64,128 --seeds 3
  keiko compare old.safetensors new.safetensors eval/nn.bin --games 1000 --movetime 100
  keiko compare usi:./YaneuraOu --sweep EvalDir=/nets/old,/nets/new --movetime 100
  keiko compare usi:./sfnn usi:./halfkp --option 1:EvalDir=/nets/sfnn --option 2:FV_SCALE=24")]
pub struct Arguments {
    /// What to compare: each a RECIPE, a MODEL or `usi:COMMAND`
    #[arg(value_name = "CANDIDATE", required = true)]
    candidates: Vec<String>,
    /// Data to train and validate on [default: games of the built-in net]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    data: Vec<PathBuf>,
    #[command(flatten)]
    mixing: Mixing,
    /// How many games to generate without --data
    #[arg(long, value_name = "N", default_value_t = 4000, conflicts_with = "data", value_parser = positive)]
    data_games: u64,
    /// The folder for runs, results and the report
    #[arg(long, value_name = "DIR", default_value = "checkpoints/compare", value_parser = str::parse::<PathBuf>)]
    out: PathBuf,
    /// Make a candidate of each recipe for each value, or of each engine for an option's; may be repeated
    #[arg(long, value_name = "KEY=A,B,...", value_parser = assignment)]
    sweep: Vec<(String, String)>,
    /// An option of every `usi:` engine, or of the Nth CANDIDATE alone; may be repeated
    #[arg(long, value_name = "[N:]NAME=VALUE", value_parser = assignment)]
    option: Vec<(String, String)>,
    /// Passes over the data for each recipe [default: those that suit the data, or 4 for a recipe that fixes them]
    #[arg(long, value_name = "N")]
    epochs: Option<f64>,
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
    device: DeviceArguments,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(mut self, context: &Context) -> Result<()> {
        self.candidates = wildcards::expand_texts(&self.candidates);
        let request = |name: &str, variant: &[Setting]| self.request(name, variant, context);
        self.check_option_targets()?;
        let options = |index| self.options_of(index);
        let candidates =
            expand_candidates(&self.candidates, &self.sweeps(), context.buckets, options, request)?;
        self.warn_of_unused_flags(&candidates, context);
        check_folder(&self.out)?;
        let recipes: Vec<_> = candidates.iter().filter_map(Candidate::recipe).collect();
        let device = self.device.open_for(&recipes, context)?;
        let comparison =
            self.compare(&candidates, &device, context).inspect_err(note_interruption)?;
        self.write_report(&comparison)?;
        let text = format!(
            "{}\n{}\nreport: {}",
            aligned(&comparison::table(&comparison)),
            comparison.verdict,
            self.out.join(REPORT_FILE).display()
        );
        context.terminal.result(&json!(comparison), &text);
        Ok(())
    }

    fn compare(
        &self,
        candidates: &[Candidate],
        device: &Device,
        context: &Context,
    ) -> Result<Comparison> {
        let dataset = &self.dataset(context)?;
        let monitor = &*context.terminal;
        let train = |recipe: &Recipe, out: &Path| {
            let job = OfflineJob { recipe, dataset, out, stop_after: None, device, monitor };
            research::train(&job, &mut report())
        };
        let config = ComparisonConfig {
            seed: context.seed(),
            seeds: self.seeds,
            games: self.games,
            nodes: self.nodes,
            move_time: Duration::from_millis(self.movetime),
        };
        let job = ComparisonJob {
            candidates,
            dataset,
            config: &config,
            out: &self.out,
            train: &train,
            explain: &hints::explain,
            monitor,
        };
        job.run(&|so_far| self.write_report(so_far))
    }

    fn write_report(&self, comparison: &Comparison) -> Result<()> {
        comparison::write(comparison, &self.out, &command_line())
    }

    fn warn_of_unused_flags(&self, candidates: &[Candidate], context: &Context) {
        let trains = candidates
            .iter()
            .any(|candidate| !matches!(candidate.source, CandidateSource::Ready(_)));
        let training = [&["epochs", "steps", "seeds", "device"][..], &Overrides::FLAGS].concat();
        let has_engine = self.candidates.iter().any(|name| is_engine(name));
        context.warn_unless(trains || has_engine, &["sweep"], "no candidate is a recipe");
        context.warn_unless(has_engine, &["option"], "no candidate is a `usi:` engine");
        context.warn_unless(trains, &training, "no candidate is a recipe");
        context.warn_unless(
            candidates.len() > 1,
            &["games", "nodes", "movetime"],
            "there is only one candidate",
        );
        context.warn_unless(!self.data.is_empty(), &["format"], "there is no --data");
    }

    /// The recipe `name` with the command's budget and `variant`, a value of each swept key.
    fn request(&self, name: &str, variant: &[Setting], context: &Context) -> Result<Request> {
        let defaults = vec![
            Setting::implied("training.epochs", float(DEFAULT_EPOCHS)),
            Setting::implied("training.steps", ""),
        ];
        let epochs = self.epochs;
        let budget = [
            flag("epochs", "training.epochs", epochs.map(float)),
            flag("steps", "training.steps", self.steps)
                .or(epochs.map(|_| Setting::implied("training.steps", ""))),
        ];
        let mut flags: Vec<_> = budget.into_iter().flatten().collect();
        let with_variant =
            |flags: &[Setting]| self.overrides.request(name, [flags, variant].concat(), context);
        // The rule is for those candidates that can have one.
        if context.buckets.is_some() && with_variant(&flags)?.recipe()?.model.as_sfnn().is_some() {
            flags.extend(bucket_flag(context));
        }
        let request = with_variant(&flags)?.with_defaults(defaults);
        for warning in request.warnings(&request.recipe()?, Job::Compare) {
            warn!("{name}: {warning}");
        }
        Ok(request)
    }

    /// Refuses an `--option` for a candidate that is no engine.
    fn check_option_targets(&self) -> Result<()> {
        for (name, _) in &self.option {
            let (Some(number), _) = option_target(name) else { continue };
            let candidate = number.checked_sub(1).and_then(|index| self.candidates.get(index));
            if !candidate.is_some_and(|name| is_engine(name)) {
                return Err(Error::invalid(format!(
                    "--option {name} is for candidate {number}, which is no `usi:` engine; count them from 1"
                )));
            }
        }
        Ok(())
    }

    /// The options of the engine that is the candidate at `index`.
    fn options_of(&self, index: usize) -> Vec<(String, String)> {
        let own = |(name, value): &(String, String)| {
            let (number, name) = option_target(name);
            number.is_none_or(|number| number == index + 1).then(|| (name.into(), value.clone()))
        };
        self.option.iter().filter_map(own).collect()
    }

    /// For each `--sweep`, a setting for each of its values.
    fn sweeps(&self) -> Vec<Vec<Setting>> {
        let settings = |(key, values): &(String, String)| {
            let name = format!("sweep {key}");
            split_values(values).filter_map(|value| flag(&name, key, Some(value))).collect()
        };
        self.sweep.iter().map(settings).collect()
    }

    fn dataset(&self, context: &Context) -> Result<Dataset> {
        if !self.data.is_empty() {
            return self.mixing.open(&self.data, &self.reading);
        }
        let games = generate_games(&self.out, self.data_games, context.seed(), &*context.terminal)?;
        if games.has_surplus {
            warn!(
                "--data-games has no effect, since the folder has more games already; all are used"
            );
        }
        Dataset::open(&[games.folder], ReadOptions { format: None, ..self.reading.options() })
    }
}

/// The number of the candidate that an option is for, if it has one, and the option's own name.
fn option_target(name: &str) -> (Option<usize>, &str) {
    let numbered =
        name.split_once(':').and_then(|(number, name)| Some((number.parse().ok()?, name)));
    numbered.map_or((None, name), |(number, name)| (Some(number), name))
}

/// Splits `text` at the commas that are not inside brackets.
fn split_values(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let is_separator = move |c: char| {
        depth += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
        c == ',' && depth == 0
    };
    text.split(is_separator).map(str::trim)
}
