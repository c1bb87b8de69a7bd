//! A PLAYER as the user names it, from which each thread makes its own.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::player::{Player, RandomPlayer, UsiPlayer};
use crate::eval::{self, Evaluator};
use crate::model::Model;
use crate::search::{Clock, Searcher};
use crate::support::{Error, Result, random, suggestion};
use crate::usi::Client;

pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(10);

/// What a player may spend on each move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    Nodes(u64),
    Depth(u32),
    /// At the start of each game. A fixed time for each move is a clock with byoyomi alone.
    Clock(Clock),
}

#[derive(Clone)]
enum Kind {
    Random,
    Search { evaluator: Arc<dyn Evaluator>, threads: usize, hash_bytes: Option<usize> },
    Usi { command: String, options: Vec<(String, String)> },
}

#[derive(Clone)]
pub struct Entrant {
    pub name: String,
    pub limit: Limit,
    /// How long past its time an outside engine may stay silent.
    pub patience: Duration,
    /// Differs between players that play differently.
    pub identity: String,
    kind: Kind,
}

impl Entrant {
    /// Takes a MODEL, `random` or `usi:COMMAND`, and its options. An engine is started once here, so
    /// that a mistake shows before any game.
    pub fn open(name: &str, options: &[(String, String)], limit: Limit) -> Result<Self> {
        let entrant = |name: &str, identity, kind| Self {
            name: name.into(),
            limit,
            patience: DEFAULT_PATIENCE,
            identity,
            kind,
        };
        if let Some(command) = name.strip_prefix("usi:") {
            let kind = Kind::Usi { command: command.into(), options: options.into() };
            return Ok(entrant(
                &Client::start(command, options)?.name,
                format!("{name} {options:?}"),
                kind,
            ));
        } else if name == "random" {
            return Ok(entrant(name, name.into(), Kind::Random));
        }
        let (mut threads, mut hash_bytes) = (1, None);
        for (key, value) in options {
            let number = |most: usize| {
                let number = value.parse().ok().filter(|number| (1..=most).contains(number));
                number.ok_or_else(|| {
                    Error::invalid(format!("{key} takes 1 to {most}, not `{value}`"))
                })
            };
            match key.as_str() {
                "Threads" => threads = number(512)?,
                "USI_Hash" => hash_bytes = Some(number(1 << 20)? << 20),
                _ => {
                    return Err(Error::invalid(format!(
                        "a model has no option `{key}`; {}",
                        suggestion(key, ["Threads", "USI_Hash"])
                    )));
                }
            }
        }
        let evaluator = eval::open(Path::new(name))?.into();
        let content =
            Model::file_of(Path::new(name)).ok().and_then(|file| std::fs::read(file).ok());
        let identity = content.map_or(name.into(), |bytes| format!("{:016x}", xxh3_64(&bytes)));
        Ok(entrant(name, identity, Kind::Search { evaluator, threads, hash_bytes }))
    }

    /// Our search over an evaluator that is already in memory.
    pub fn searching(name: &str, evaluator: Box<dyn Evaluator>, limit: Limit) -> Self {
        let kind = Kind::Search { evaluator: evaluator.into(), threads: 1, hash_bytes: None };
        Self { name: name.into(), limit, patience: DEFAULT_PATIENCE, identity: name.into(), kind }
    }

    pub(super) fn player(&self) -> Result<Box<dyn Player>> {
        Ok(match &self.kind {
            Kind::Random => Box::new(RandomPlayer(random::stream(0, "unseeded", 0))),
            Kind::Search { evaluator, threads, hash_bytes } => {
                let nodes = if let Limit::Nodes(nodes) = self.limit { Some(nodes) } else { None };
                Box::new(Searcher::new(
                    evaluator.as_ref(),
                    hash_bytes.unwrap_or(Searcher::hash_bytes_for(nodes)),
                    *threads,
                )?)
            }
            Kind::Usi { command, options } => Box::new(UsiPlayer {
                command: command.clone(),
                options: options.clone(),
                patience: self.patience,
                client: None,
            }),
        })
    }
}
