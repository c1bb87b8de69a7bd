//! Groups of arguments that several subcommands take.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde::Serialize;
use serde_json::Value;
use tracing::{info, warn};

use super::Context;
use crate::data::{DEFAULT_MAX_SKIPPED, Dataset, Format, ReadOptions, ScoreUnit, formats};
use crate::play::{Limit, Openings, PlayerSpec, Rules};
use crate::search::Clock;
use crate::shogi::MAX_GAME_MOVES;
use crate::support::files::Existing;
use crate::support::text::TextEncoding;
use crate::support::{Error, Result};
use crate::usi::EngineHandling;

#[derive(Args)]
#[command(next_help_heading = "Reading data")]
pub struct Reading {
    #[arg(long, help = format!("The format of the input, whatever its names say: {}", formats::list_names()))]
    format: Option<Format>,
    /// Stop at the first record that cannot be read
    #[arg(long, conflicts_with = "max_skipped")]
    strict: bool,
    /// Stop if more than this share of the records cannot be read
    #[arg(long, value_name = "SHARE", default_value_t = DEFAULT_MAX_SKIPPED, value_parser = fraction)]
    max_skipped: f64,
    /// What a pawn scores in the input: 100 for USI's centipawns. Scores are rescaled to keiko's 90
    #[arg(long, value_name = "SCORE", default_value_t = ScoreUnit::default().pawn, value_parser = unit_score)]
    pawn_score: u16,
    /// Take scores of this size or more in the input for mates: 30000 for DeepLearningShogi
    #[arg(long, value_name = "SCORE", value_parser = unit_score)]
    mate_score: Option<u16>,
}

impl Reading {
    pub const FLAGS: [&str; 5] = ["format", "strict", "max-skipped", "pawn-score", "mate-score"];

    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            format: self.format,
            max_skipped: if self.strict { 0.0 } else { self.max_skipped },
            unit: ScoreUnit { pawn: self.pawn_score, mate: self.mate_score },
            is_adjustable: true,
            ..ReadOptions::default()
        }
    }

    pub fn open(&self, paths: &[PathBuf]) -> Result<Dataset> {
        Dataset::open(paths, self.options())
    }
}

#[derive(Args)]
pub struct Writing {
    /// Replace a file that is already there, and do not keep it as NAME.1.bak
    #[arg(long)]
    overwrite: bool,
}

impl Writing {
    pub fn existing(&self) -> Existing {
        if self.overwrite { Existing::Replace } else { Existing::BackUp }
    }
}

#[derive(Args)]
pub struct Engines {
    /// Seconds past its time after which a silent engine counts as hung
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    hang_timeout: Duration,
    /// Leave an engine its own threads, hash size, book and time margins, which are otherwise made fair
    #[arg(long)]
    engine_defaults: bool,
    /// The encoding in which an engine reads paths [default: shift-jis on Windows, else utf-8]
    #[arg(long, value_name = "ENCODING")]
    engine_encoding: Option<TextEncoding>,
}

impl Engines {
    pub const FLAGS: [&str; 3] = ["hang-timeout", "engine-defaults", "engine-encoding"];

    pub fn player(
        &self,
        name: &str,
        options: &[(String, String)],
        limit: Limit,
        context: &Context,
    ) -> Result<PlayerSpec> {
        let handling = EngineHandling {
            hang_timeout: self.hang_timeout,
            keeps_own_defaults: self.engine_defaults,
            encoding: self.engine_encoding.unwrap_or(TextEncoding::OF_ENGINES),
        };
        let player = PlayerSpec::open_with(name, options, limit, handling, context.buckets)?;
        if !player.fair_options.is_empty() {
            info!("{} is given {}", player.name, player.fair_options.join(", "));
        }
        Ok(player)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Playing")]
pub struct Playing {
    /// Nodes for each move; two numbers for two players
    #[arg(long, value_name = "N[,N]", value_delimiter = ',', group = "limit", value_parser = positive)]
    nodes: Vec<u64>,
    /// Depth for each move
    #[arg(long, value_name = "N[,N]", value_delimiter = ',', group = "limit", value_parser = clap::value_parser!(u32).range(1..=100))]
    depth: Vec<u32>,
    /// Milliseconds for each move
    #[arg(long, value_name = "MS[,MS]", value_delimiter = ',', group = "limit", value_parser = clap::value_parser!(u32).range(1..))]
    movetime: Vec<u32>,
    /// Seconds for each game: 60, 60+1 with an increment, or 60/10 with byoyomi
    #[arg(long, value_name = "CLOCK[,CLOCK]", value_delimiter = ',', group = "limit", value_parser = clock)]
    clock: Vec<Clock>,
    /// Lines or positions to start from, in any data format [default: the start position]
    #[arg(long, value_name = "FILE")]
    openings: Option<PathBuf>,
    /// Random moves after each opening [default: 8 without --openings, else 0]
    #[arg(long, value_name = "N")]
    random_plies: Option<u8>,
    /// Moves after the opening at which a game is drawn
    #[arg(long, value_name = "N", default_value_t = Rules::default().max_moves as u16,
          value_parser = clap::value_parser!(u16).range(1..=MAX_GAME_MOVES as i64))]
    max_moves: u16,
    /// Resign at this score against oneself [default: play to the end]
    #[arg(long, value_name = "SCORE", value_parser = clap::value_parser!(u32).range(1..))]
    resign_score: Option<u32>,
    /// An option of the first player; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    option1: Vec<(String, String)>,
    /// An option of the second player; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    option2: Vec<(String, String)>,
    /// Milliseconds by which a move may overrun its time
    #[arg(long, value_name = "MS", default_value_t = Rules::default().time_margin.as_millis() as u32)]
    time_margin: u32,
    #[command(flatten)]
    engines: Engines,
}

impl Playing {
    /// Opens the one or two players in `names`. Without any limit they get `default_nodes`.
    pub fn players(
        &self,
        names: &[&str],
        default_nodes: u64,
        context: &Context,
    ) -> Result<Vec<PlayerSpec>> {
        let limits = self.limits();
        if limits.len() > 2 {
            return Err(Error::invalid("give one limit for both players, or one for each"));
        }
        let player = |(seat, name): (usize, &&str)| {
            let limit =
                limits.get(seat).or(limits.first()).copied().unwrap_or(Limit::Nodes(default_nodes));
            self.engines.player(name, [&self.option1, &self.option2][seat], limit, context)
        };
        let players: Vec<PlayerSpec> =
            names.iter().enumerate().map(player).collect::<Result<_>>()?;
        warn_of_unused_flags(&players, &limits, context);
        Ok(players)
    }

    /// Opens a player that has no opponent but itself, and the same limit on both sides.
    pub fn player(&self, name: &str, default_nodes: u64, context: &Context) -> Result<PlayerSpec> {
        if !self.option2.is_empty() || self.limits().len() > 1 {
            return Err(Error::invalid(
                "there is only one player; give one limit, and no --option2",
            ));
        }
        Ok(self.players(&[name], default_nodes, context)?.remove(0))
    }

    /// The limits that were given. They are all of one kind, since the flags exclude each other.
    fn limits(&self) -> Vec<Limit> {
        let mut limits = Vec::new();
        limits.extend(self.nodes.iter().copied().map(Limit::Nodes));
        limits.extend(self.depth.iter().copied().map(Limit::Depth));
        for &milliseconds in &self.movetime {
            let byoyomi = Duration::from_millis(milliseconds.into());
            limits.push(Limit::Clock(Clock { byoyomi, ..Clock::default() }));
        }
        limits.extend(self.clock.iter().copied().map(Limit::Clock));
        limits
    }

    pub fn openings(&self, context: &Context) -> Result<Openings> {
        Openings::new(
            self.openings.as_deref(),
            self.random_plies.map(usize::from),
            context.seed(),
            &*context.terminal,
        )
    }

    pub fn rules(&self) -> Rules {
        let time_margin = Duration::from_millis(self.time_margin.into());
        Rules {
            max_moves: self.max_moves.into(),
            resign_score: self.resign_score,
            time_margin,
            ..Rules::default()
        }
    }
}

fn warn_of_unused_flags(players: &[PlayerSpec], limits: &[Limit], context: &Context) {
    let any = |test: fn(&PlayerSpec) -> bool| players.iter().any(test);
    context.warn_unless(players.len() == 2, &["option2"], "there is no --opponent");
    if players.len() == 1 && limits.len() == 2 && limits[0] != limits[1] {
        warn!("the second limit has no effect, since there is no --opponent");
    }
    for (player, flag) in players.iter().zip(["option1", "option2"]) {
        context.warn_unless(!player.is_random(), &[flag], "`random` has no options");
    }
    context.warn_unless(
        any(PlayerSpec::obeys_limit),
        &["nodes", "depth"],
        "a policy or `random` takes no limit",
    );
    context.warn_unless(
        any(|player| !player.is_random()),
        &["resign-score"],
        "`random` gives no scores",
    );
    context.warn_unless(
        any(|player| matches!(player.limit, Limit::Clock(_))),
        &["time-margin"],
        "there is no --movetime or --clock",
    );
    context.warn_unless(
        any(PlayerSpec::is_engine),
        &Engines::FLAGS,
        "no player is a `usi:` engine",
    );
    context.warn_unless(
        any(|player| player.takes_buckets),
        &["buckets"],
        "no player is an SFNN's nn.bin",
    );
}

pub fn unit_score(text: &str) -> Result<u16, String> {
    text.parse()
        .ok()
        .filter(|score| (1..=32_000).contains(score))
        .ok_or("give a whole number from 1 to 32000".into())
}

pub fn positive(text: &str) -> Result<u64, String> {
    text.replace('_', "")
        .parse()
        .ok()
        .filter(|number| (1..1 << 48).contains(number))
        .ok_or("give a whole number from 1 up".into())
}

pub fn fraction(text: &str) -> Result<f64, String> {
    number_within(0.0..=1.0)(text)
}

pub fn number_within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e8).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or(format!("`{text}` is not a length of time"))
}

pub fn assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}

fn clock(text: &str) -> Result<Clock, String> {
    let clock = match (text.split_once('+'), text.split_once('/')) {
        (Some((time, increment)), _) => {
            Clock { remaining: seconds(time)?, increment: seconds(increment)?, ..Clock::default() }
        }
        (_, Some((time, byoyomi))) => {
            Clock { remaining: seconds(time)?, byoyomi: seconds(byoyomi)?, ..Clock::default() }
        }
        _ => Clock { remaining: seconds(text)?, ..Clock::default() },
    };
    if clock.available().is_zero() { Err("a clock needs some time".into()) } else { Ok(clock) }
}

/// The keys of `base` together with those of `more`.
pub fn merged(base: impl Serialize, more: Value) -> Value {
    let objects = [serde_json::json!(base), more].into_iter();
    objects.flat_map(|value| value.as_object().cloned().unwrap_or_default()).collect()
}
