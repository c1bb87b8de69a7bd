//! `keiko tune`: SPSA over a player's options.

use std::path::PathBuf;

use serde_json::{Map, Value, json};
use tracing::{info, warn};

use super::Context;
use super::arguments::{Playing, assignment, number_within};
use super::terminal::{aligned, command_line};
use crate::play::PlayerSpec;
use crate::play::tune::{PLOT_FILE, Parameter, Spsa, Tuning};
use crate::report::tuning;
use crate::support::{Error, Result, shell};

const DEFAULT_NODES: u64 = 2000;
/// The results must fit a settings file.
const MAX_GAMES: u64 = 10_000_000;
/// A value within this share of its range from an end may want to go beyond.
const NEAR_AN_END: f64 = 0.05;

/// Tune a player's numeric options by games against itself, with SPSA
#[derive(clap::Args)]
#[command(after_help = "\
Each option starts at its value in --option1, else at its default, else in the middle of its range.
Without a limit, each move gets 2000 nodes. Repeat the command to continue an interrupted run.

Examples:
  keiko tune eval/nn.bin --parameter FV_SCALE=8..48 --nodes 5000
  keiko tune usi:./YaneuraOu --option1 EvalDir=eval --parameter FV_SCALE=8..48 --movetime 100
  keiko tune builtin --parameter futility_margin=0..400 --parameter razor_margin=100..900 --games 20000")]
pub struct Arguments {
    /// The player to tune
    #[arg(value_name = "PLAYER")]
    player: String,
    /// An option to tune, and the whole numbers to try; may be repeated
    #[arg(long, value_name = "NAME=LOW..HIGH", required = true, value_parser = range)]
    parameter: Vec<Range>,
    /// How many games
    #[arg(long, value_name = "N", default_value_t = 4000, value_parser = clap::value_parser!(u64).range(2..=MAX_GAMES))]
    games: u64,
    /// How far each player is from the current values at the end, as a share of each range
    #[arg(long, value_name = "SHARE", default_value_t = 0.15, value_parser = number_within(0.001..=0.5))]
    perturbation: f64,
    /// A factor for the size of the steps
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = number_within(0.001..=1000.0))]
    rate: f64,
    /// The folder for the results and the plots
    #[arg(long, value_name = "FOLDER", default_value = "tuning")]
    out: PathBuf,
    #[command(flatten)]
    playing: Playing,
}

#[derive(Clone)]
struct Range {
    name: String,
    low: i64,
    high: i64,
}

fn range(text: &str) -> Result<Range, String> {
    let parse = || {
        let (name, ends) = assignment(text).ok()?;
        let (low, high) = ends.split_once("..")?;
        let [low, high] = [low, high].map(|end| end.trim().parse::<i32>().ok().map(i64::from));
        Some(Range { name, low: low?, high: high? })
    };
    let range = parse().filter(|range| !range.name.is_empty() && range.low < range.high);
    range.ok_or("write NAME=LOW..HIGH, with whole numbers and LOW below HIGH".into())
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let player = &self.playing.player(&self.player, DEFAULT_NODES, context)?;
        let spsa = &Spsa {
            parameters: self.parameters(player)?,
            pairs: self.games.div_ceil(2),
            perturbation: self.perturbation,
            rate: self.rate,
            seed: context.seed(),
        };
        let openings = &self.playing.openings(context)?;
        let command = command_line();
        let mut reached = None;
        let tuning = Tuning { player, spsa, openings, rules: self.playing.rules() };
        let outcome = tuning.run(&self.out, &*context.terminal, |trajectory| {
            reached = Some((trajectory.pairs(), trajectory.values(trajectory.pairs())));
            tuning::write(spsa, trajectory, &self.out, &command)
        });
        if let Some((pairs @ 1.., values)) = reached {
            self.show(spsa, 2 * pairs, &values, context);
        }
        if matches!(outcome, Err(Error::Interrupted)) {
            info!("interrupted; repeat the command to continue");
        }
        outcome
    }

    fn parameters(&self, player: &PlayerSpec) -> Result<Vec<Parameter>> {
        let mut parameters: Vec<Parameter> = Vec::new();
        for Range { name, low, high } in self.parameter.iter().cloned() {
            if parameters.iter().any(|earlier| earlier.name.eq_ignore_ascii_case(&name)) {
                return Err(Error::invalid(format!(
                    "--parameter names {name} twice; give it once"
                )));
            }
            let value = player.numeric_option(&name, low..=high)?;
            let start = value.filter(|value| (low..=high).contains(value));
            let start = start.unwrap_or(low.midpoint(high));
            if let Some(value) = value.filter(|&value| value != start) {
                info!("{name} is {value}, outside its range, so it starts at {start}");
            }
            parameters.push(Parameter { name, low, high, start });
        }
        Ok(parameters)
    }

    fn show(&self, spsa: &Spsa, games: usize, values: &[f64], context: &Context) {
        let mut tuned = Map::new();
        let mut flags = Vec::new();
        for (Parameter { name, low, high, .. }, value) in spsa.parameters.iter().zip(values) {
            let share = (value - *low as f64) / (high - low) as f64;
            if share.min(1.0 - share) < NEAR_AN_END {
                warn!("{name} is at an end of its range, so a wider one may hold a better value");
            }
            let value = value.round() as i64;
            tuned.insert(name.clone(), Value::from(value));
            flags.extend(["--option1".into(), format!("{name}={value}")]);
        }
        let plot = self.out.join(PLOT_FILE);
        let text = format!(
            "{}\nAfter {games} games; the plots are in {}.\n\
             Chance moves values too, so confirm them by a match with {}",
            aligned(&tuning::table(spsa, values)),
            plot.display(),
            shell::join(flags),
        );
        let json = json!({"games": games, "values": tuned, "plot": plot.to_string_lossy()});
        context.terminal.result(&json, &text);
    }
}
