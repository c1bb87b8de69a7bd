//! The `keiko` command: one file for each subcommand, to parse, call and print.

mod arguments;
mod bench;
#[cfg(feature = "train")]
mod bench_report;
#[cfg(feature = "train")]
mod bench_train;
#[cfg(feature = "train")]
mod compare;
mod completions;
mod convert;
#[cfg(feature = "train")]
mod devices;
mod eval;
mod export;
mod export_compact;
mod hints;
mod inspect;
mod log;
mod matches;
mod mate;
mod move_policy;
mod positions;
mod progress;
#[cfg(feature = "train")]
mod run;
mod selfplay;
mod signals;
#[cfg(feature = "train")]
mod study;
#[cfg(feature = "train")]
mod study_mate;
#[cfg(feature = "train")]
mod study_nonlinearity;
#[cfg(feature = "train")]
mod study_play;
mod terminal;
#[cfg(feature = "train")]
mod train;
#[cfg(feature = "train")]
mod train_arguments;
mod tune;

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use clap::parser::ValueSource;
use clap::{ArgAction, ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use terminal::Terminal;
use tracing::{Level, warn};

use crate::features::BucketRule;
use crate::model::{Model, NnbinOptions};
use crate::support::parallel::STACK_BYTES;
use crate::support::{Error, Result, guard};

/// What shells report for a program that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

/// Trains shogi evaluation functions by self-play, and plays with them.
#[derive(Parser)]
#[command(
    name = "keiko",
    version,
    after_help = "\
MODEL is a .safetensors file, a run folder, an nn.bin, `builtin`, `builtin-v1` or `material`.
PLAYER is a MODEL, `policy:MODEL`, `float:MODEL`, `noisy`, `random` or `usi:COMMAND`.
RECIPE is a TOML file or a built-in name.

Examples:
  keiko run                                learn from nothing, by self-play
  keiko train kp256 --data teacher.psv     learn from data that you have
  keiko match checkpoints/kp256 material   see how well it plays"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
#[command(next_help_heading = "Options of all commands")]
struct Common {
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    json: bool,
    /// The seed of everything random [default: 0]
    #[arg(long, global = true, value_name = "N")]
    seed: Option<u64>,
    /// Threads to work with, and so games to play at once [default: every core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// How an SFNN chooses its stack, such as k3k3 or hand16_progress8, for an nn.bin that does not say or a net to train
    #[arg(long, global = true, value_name = "RULE")]
    buckets: Option<BucketRule>,
    /// Also show what is read and saved; twice, every line to and from another engine
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,
    /// Show only the result, warnings and errors
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
}

impl Common {
    fn log_level(&self) -> Level {
        match self.verbose {
            _ if self.quiet => Level::WARN,
            0 => Level::INFO,
            1 => Level::DEBUG,
            _ => Level::TRACE,
        }
    }
}

#[derive(Subcommand)]
enum Command {
    #[cfg(feature = "train")]
    Run(run::Arguments),
    #[cfg(feature = "train")]
    Train(train::Arguments),
    Selfplay(selfplay::Arguments),
    Match(matches::Arguments),
    Tune(tune::Arguments),
    #[cfg(feature = "train")]
    Compare(compare::Arguments),
    #[cfg(feature = "train")]
    Study(study::Arguments),
    Eval(eval::Arguments),
    Mate(mate::Arguments),
    Export(export::Arguments),
    Convert(convert::Arguments),
    Inspect(inspect::Arguments),
    Progress(progress::Arguments),
    MovePolicy(move_policy::Arguments),
    Bench(bench::Arguments),
    #[cfg(feature = "train")]
    Devices(devices::Arguments),
    Completions(completions::Arguments),
}

/// What every subcommand works with.
struct Context {
    terminal: Arc<Terminal>,
    seed: Option<u64>,
    buckets: Option<BucketRule>,
    /// The flags that the user typed, without their dashes.
    given: Vec<String>,
}

fn given_flags(matches: &ArgMatches) -> Vec<String> {
    let ids = matches
        .ids()
        .filter(|id| matches.value_source(id.as_str()) == Some(ValueSource::CommandLine));
    let mut flags: Vec<String> = ids.map(|id| id.as_str().replace('_', "-")).collect();
    flags.extend(matches.subcommand().into_iter().flat_map(|(_, inner)| given_flags(inner)));
    flags
}

impl Context {
    fn was_given(&self, flag: &str) -> bool {
        self.given.iter().any(|given| given == flag)
    }

    /// Unless they `apply`, warns of those of `flags` that the user gave. `why` follows a "since".
    fn warn_unless(&self, apply: bool, flags: &[&str], why: &str) {
        for flag in flags.iter().filter(|flag| !apply && self.was_given(flag)) {
            warn!("--{flag} has no effect, since {why}");
        }
    }

    /// Opens the MODEL called `name`.
    fn model(&self, name: &Path) -> Result<Model> {
        let model = Model::open_with(name, NnbinOptions { buckets: self.buckets, fv_scale: None })?;
        self.warn_unless(model.is_imported_sfnn(), &["buckets"], "the model is no SFNN's nn.bin");
        Ok(model)
    }

    fn evaluator(&self, name: &Path) -> Result<Box<dyn crate::eval::Evaluator>> {
        crate::eval::from_model(&self.model(name)?).map_err(|problem| Error::file(name, problem))
    }

    /// The seed that the user gave, or 0.
    fn seed(&self) -> u64 {
        self.seed.unwrap_or(0)
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    // Windows gives the main thread 1 MB of stack, which a deep search would overflow.
    match std::thread::Builder::new().stack_size(STACK_BYTES).spawn(run_command) {
        Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(_) => run_command(),
    }
}

fn run_command() -> ExitCode {
    let matches = Cli::command().get_matches();
    let Cli { command, common } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    guard::silence_caught_panics();
    let terminal = Arc::new(Terminal::new(common.json, !common.quiet));
    log::start(Arc::clone(&terminal), common.log_level());
    let context = Context {
        terminal,
        seed: common.seed,
        buckets: common.buckets,
        given: given_flags(&matches),
    };
    let outcome = command.run(common.threads, &context);
    context.terminal.clear();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Interrupted) => ExitCode::from(INTERRUPTED),
        Err(error) => {
            context.terminal.log_line(&format!("error: {}", hints::explain(&error)));
            ExitCode::FAILURE
        }
    }
}

fn start_threads(count: Option<u16>) -> Result<()> {
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(count.unwrap_or(0).into())
        .stack_size(STACK_BYTES);
    pool.build_global()
        .map_err(|cause| Error::Failed(format!("cannot start threads: {cause}; lower --threads")))
}

impl Command {
    fn is_random(&self) -> bool {
        match self {
            Self::Eval(_)
            | Self::Mate(_)
            | Self::Export(_)
            | Self::Inspect(_)
            | Self::Completions(_) => false,
            #[cfg(feature = "train")]
            Self::Devices(_) => false,
            #[cfg(feature = "train")]
            Self::Study(arguments) => arguments.is_random(),
            Self::Bench(arguments) => arguments.is_random(),
            Self::Convert(arguments) => arguments.is_random(),
            _ => true,
        }
    }

    fn run(self, threads: Option<u16>, context: &Context) -> Result<()> {
        start_threads(threads)?;
        // A command that waits for typed input must die at once on Ctrl-C.
        if !matches!(self, Self::Eval(_) | Self::Mate(_)) {
            signals::catch();
        }
        context.warn_unless(self.is_random(), &["seed"], "nothing in this command is random");
        let takes_no_net = matches!(
            self,
            Self::Mate(_) | Self::Progress(_) | Self::MovePolicy(_) | Self::Completions(_)
        );
        context.warn_unless(!takes_no_net, &["buckets"], "this command takes no SFNN");
        match self {
            #[cfg(feature = "train")]
            Self::Run(arguments) => arguments.run(context),
            #[cfg(feature = "train")]
            Self::Train(arguments) => arguments.run(context),
            #[cfg(feature = "train")]
            Self::Devices(arguments) => arguments.run(context),
            #[cfg(feature = "train")]
            Self::Compare(arguments) => arguments.run(context),
            #[cfg(feature = "train")]
            Self::Study(arguments) => arguments.run(context),
            Self::Selfplay(arguments) => arguments.run(context),
            Self::Match(arguments) => arguments.run(context),
            Self::Eval(arguments) => arguments.run(context),
            Self::Mate(arguments) => arguments.run(context),
            Self::Completions(arguments) => arguments.run(context),
            Self::Export(arguments) => arguments.run(context),
            Self::Convert(arguments) => arguments.run(context),
            Self::Inspect(arguments) => arguments.run(context),
            Self::Progress(arguments) => arguments.run(context),
            Self::MovePolicy(arguments) => arguments.run(context),
            Self::Tune(arguments) => arguments.run(context),
            Self::Bench(arguments) => arguments.run(context),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::error::ErrorKind;

    use super::*;

    fn trains(line: &str) -> bool {
        ["run", "train", "bench train", "bench kernels"]
            .iter()
            .any(|command| line.starts_with(command))
    }

    fn check_examples(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples = help.split_once("Example").map_or("", |(_, examples)| examples);
        assert!(examples.contains("keiko "), "{} has no example", command.get_name());
        for line in
            examples.replace("\\\n", "").lines().filter_map(|line| line.split_once("keiko "))
        {
            let line =
                line.1.split(['<', '>', '&', '|', ')']).next().unwrap().split("  ").next().unwrap();
            let parsed = Cli::try_parse_from(shell_words::split(&format!("keiko {line}")).unwrap());
            // Without the feature, the commands that train are missing, and nothing else may be.
            let is_left_out = |kind| {
                kind == ErrorKind::InvalidSubcommand && !cfg!(feature = "train") && trains(line)
            };
            assert!(parsed.err().is_none_or(|error| is_left_out(error.kind())), "keiko {line}");
        }
        for subcommand in command.get_subcommands() {
            check_examples(subcommand);
        }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        check_examples(&Cli::command());
    }
}
