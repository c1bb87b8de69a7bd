//! A PLAYER as the user names it, from which each thread makes its own.

use std::path::Path;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::player::{Player, PolicyPlayer, RandomPlayer, SearchPlayer, UsiPlayer};
use crate::eval::{self, Evaluator, Noisy};
use crate::mate::{MateSearch, Predictor};
use crate::model::{DEFAULT_MODEL, Model};
use crate::search::{Clock, DEFAULT_CONTEMPT, Horizon, Searcher};
use crate::support::{Error, Result, random, suggestion};
use crate::usi::{Client, EngineConfig, Handling};

/// What a player may spend on each move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    Nodes(u64),
    Depth(u32),
    /// At the start of each game. A fixed time for each move is a clock with byoyomi alone.
    Clock(Clock),
}

/// How a model plays.
#[derive(Clone)]
pub struct Manner {
    /// Samples from the Boltzmann policy, in place of taking the best move.
    pub policy: Option<Horizon>,
    pub contempt: i32,
    pub helpers: usize,
    pub hash_bytes: Option<usize>,
    pub mate_search: MateSearch,
    pub predictor: Arc<Predictor>,
}

impl Default for Manner {
    fn default() -> Self {
        Self {
            policy: None,
            contempt: DEFAULT_CONTEMPT,
            helpers: 0,
            hash_bytes: None,
            mate_search: MateSearch::IN_SELF_PLAY,
            predictor: Predictor::built_in(),
        }
    }
}

fn number(key: &str, value: &str, least: usize, most: usize) -> Result<usize> {
    let number = value.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| Error::invalid(format!("{key} takes {least} to {most}, not `{value}`")))
}

impl Manner {
    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let number = |least, most| number(key, value, least, most);
        match (key, &mut self.policy) {
            ("Threads", None) => self.helpers = number(1, 512)? - 1,
            ("Contempt", None) => self.contempt = number(0, 10_000)? as i32,
            ("MateSearch", None) => {
                self.mate_search = MateSearch::named(value).map_err(Error::Invalid)?
            }
            ("MatePredictor", None) => self.predictor = Predictor::open(Path::new(value))?,
            ("USI_Hash", _) => self.hash_bytes = Some(number(1, 1 << 20)? << 20),
            ("Temperature", Some(horizon)) => horizon.temperature = number(1, 100_000)? as f32,
            ("Depth", Some(horizon)) => horizon.depth = number(0, Horizon::MAX_DEPTH.into())? as u8,
            (_, policy) => {
                let known: &[&str] = if policy.is_some() {
                    &["Temperature", "Depth", "USI_Hash"]
                } else {
                    &["Threads", "Contempt", "USI_Hash", "MateSearch", "MatePredictor"]
                };
                return Err(Error::invalid(format!(
                    "this player has no option `{key}`; {}",
                    suggestion(key, known.iter().copied())
                )));
            }
        }
        Ok(())
    }
}

#[derive(Clone)]
enum Kind {
    Random,
    Model { evaluator: Arc<dyn Evaluator>, manner: Manner },
    Usi(EngineConfig),
}

#[derive(Clone)]
pub struct Entrant {
    pub name: String,
    pub limit: Limit,
    /// Differs between players that play differently, but for the two fields below. It is stored.
    pub identity: String,
    /// Of an nn.bin, which does not hold its own.
    pub fv_scale: Option<i32>,
    /// It plays with the built-in net, which changes between releases.
    pub is_builtin: bool,
    /// As `NAME=VALUE`: the options that an engine is given to make its games fair.
    pub fair_options: Vec<String>,
    kind: Kind,
}

impl Entrant {
    fn new(name: &str, identity: String, kind: Kind, limit: Limit) -> Self {
        Self {
            name: name.into(),
            limit,
            identity,
            fv_scale: None,
            is_builtin: false,
            fair_options: Vec::new(),
            kind,
        }
    }

    /// Takes a MODEL, `policy:MODEL`, `noisy`, `random` or `usi:COMMAND`, and its options. An engine
    /// is started once here, so that a mistake shows before any game.
    pub fn open(name: &str, options: &[(String, String)], limit: Limit) -> Result<Self> {
        Self::open_with(name, options, limit, Handling::default())
    }

    pub fn open_with(
        name: &str,
        options: &[(String, String)],
        limit: Limit,
        handling: Handling,
    ) -> Result<Self> {
        if let Some(command) = name.strip_prefix("usi:") {
            let config =
                EngineConfig { command: command.into(), options: options.into(), handling };
            let client = Client::start(&config)?;
            let entrant =
                Self::new(&client.name, format!("{name} {options:?}"), Kind::Usi(config), limit);
            return Ok(Self { fair_options: client.fair_options.clone(), ..entrant });
        } else if name == "random" {
            return Ok(Self::new(name, name.into(), Kind::Random, limit));
        }
        let model = name.strip_prefix("policy:");
        let mut manner = Manner { policy: model.map(|_| Horizon::default()), ..Manner::default() };
        let path = Path::new(model.unwrap_or(name));
        let mut noise = (name == "noisy" && !path.exists()).then_some(Noisy::DEFAULT_DEVIATION);
        for (key, value) in options {
            match &mut noise {
                Some(noise) if key == "Noise" => *noise = number(key, value, 0, 10_000)? as f32,
                _ => manner.set(key, value)?,
            }
        }
        let mut fv_scale = None;
        let evaluator: Arc<dyn Evaluator> = match noise {
            Some(deviation) => Arc::new(Noisy::new(deviation)),
            None => {
                let model = Model::open(path)?;
                if let Model::Quantized(net) = &model {
                    fv_scale = Some(net.fv_scale);
                }
                eval::evaluator(&model).map_err(|problem| Error::file(path, problem))?.into()
            }
        };
        let content = Model::file_of(path).ok().and_then(|file| std::fs::read(file).ok());
        let weights =
            content.map_or(path.display().to_string(), |bytes| format!("{:016x}", xxh3_64(&bytes)));
        let identity =
            format!("{}{weights} {options:?}", if model.is_some() { "policy:" } else { "" });
        let entrant = Self::new(name, identity, Kind::Model { evaluator, manner }, limit);
        Ok(Self { fv_scale, is_builtin: path == DEFAULT_MODEL, ..entrant })
    }

    /// A model that is already in memory.
    pub fn of(name: &str, evaluator: Box<dyn Evaluator>, manner: Manner, limit: Limit) -> Self {
        let kind = Kind::Model { evaluator: evaluator.into(), manner };
        Self::new(name, name.into(), kind, limit)
    }

    pub fn is_engine(&self) -> bool {
        matches!(self.kind, Kind::Usi(_))
    }

    pub fn is_random(&self) -> bool {
        matches!(self.kind, Kind::Random)
    }

    /// A policy's horizon, not a limit, decides what its moves cost.
    pub fn obeys_limit(&self) -> bool {
        !matches!(
            self.kind,
            Kind::Random | Kind::Model { manner: Manner { policy: Some(_), .. }, .. }
        )
    }

    /// Whether its moves come from Keiko's search, which changes between releases.
    pub fn uses_our_search(&self) -> bool {
        matches!(self.kind, Kind::Model { .. })
    }

    pub(super) fn player(&self) -> Result<Box<dyn Player>> {
        let random = random::stream(0, "unseeded", 0);
        Ok(match &self.kind {
            Kind::Random => Box::new(RandomPlayer(random)),
            Kind::Model { evaluator, manner } => {
                let nodes = if let Limit::Nodes(nodes) = self.limit { Some(nodes) } else { None };
                let hash_bytes = manner.hash_bytes.unwrap_or(Searcher::hash_bytes_for(nodes));
                let mut searcher =
                    Searcher::new(evaluator.as_ref(), hash_bytes, 1 + manner.helpers)?;
                match manner.policy {
                    Some(horizon) => Box::new(PolicyPlayer { searcher, horizon, random }),
                    None => {
                        searcher.set_mate_search(manner.mate_search, &manner.predictor);
                        Box::new(SearchPlayer { searcher, contempt: manner.contempt })
                    }
                }
            }
            Kind::Usi(config) => Box::new(UsiPlayer::new(config.clone())),
        })
    }
}
