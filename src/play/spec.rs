//! The description of a player, from which each thread starts its own instance.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::Limit;
use super::options::{SearchOptions, parse_number};
use super::player::{Player, PolicyPlayer, RandomPlayer, SearchPlayer, UsiPlayer};
use crate::eval::{self, Evaluator, Noisy};
use crate::features::BucketRule;
use crate::model::quantize::MAX_FV_SCALE;
use crate::model::{Checkpoint, DEFAULT_MODEL, Model, NnbinOptions, Quantized};
use crate::search::{BoltzmannSearch, PolicyConfig};
use crate::support::{Error, Result, random, suggestion};
use crate::usi::{Client, DeclaredOption, EngineConfig, EngineHandling};

/// What may stand before a model in the name of a player.
const MODEL_PREFIXES: [&str; 2] = ["policy:", "float:"];

/// The options of a model that take effect as it is read.
const EVALUATOR_OPTIONS: [&str; 3] = ["Noise", "Buckets", "FV_SCALE"];

/// The name of a player without the prefix that says how its model plays.
pub fn model_of_player(name: &str) -> &str {
    MODEL_PREFIXES.into_iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name)
}

/// The command that starts a player, if its name is that of a USI engine.
pub fn engine_command(name: &str) -> Option<&str> {
    name.strip_prefix("usi:")
}

#[derive(Clone)]
enum Kind {
    Random,
    Model { evaluator: Arc<dyn Evaluator>, search: Box<SearchOptions> },
    Usi { config: EngineConfig, declared: Vec<DeclaredOption> },
}

/// A player and its limit for each move: a model in Keiko's search, a USI engine, or random moves.
#[derive(Clone)]
pub struct PlayerSpec {
    /// The player's name in results and game records. A USI engine has the one that it gives
    /// itself.
    pub name: String,
    pub(crate) limit: Limit,
    /// A text that differs between players that play differently, apart from `limit`, `fv_scale`
    /// and `is_builtin`. It is stored, so its form must not change.
    pub(crate) identity: String,
    /// The scale of an nn.bin, which the file itself does not hold.
    pub(crate) fv_scale: Option<i32>,
    /// Whether it plays with the built-in net, which changes between releases.
    pub(crate) is_builtin: bool,
    /// Whether its model is an SFNN's nn.bin, to which a bucket rule can be given.
    pub(crate) takes_buckets: bool,
    /// The options that a USI engine is given to make its games fair, as `NAME=VALUE`.
    pub(crate) fair_options: Vec<String>,
    /// What it was opened with.
    options: Vec<(String, String)>,
    buckets: Option<BucketRule>,
    kind: Kind,
}

impl PlayerSpec {
    /// Opens the player called `name`, with `options` as pairs of a name and a value.
    ///
    /// | `name` | Player | Options |
    /// |---|---|---|
    /// | A model, as [`eval::open`] takes it | Keiko's search | `Threads`, `USI_Hash`, `Contempt`, `MateSearch`, `MatePredictor`, `MovePolicy`, the search's constants; for an nn.bin also `FV_SCALE` and `Buckets` |
    /// | `policy:MODEL` | Draws its moves from a softmax of their values, at the temperature that it was trained for | `Temperature`, `Window`, `Depth`, `USI_Hash` |
    /// | `float:MODEL` | Keiko's search on the model's weights as floats, which is slow | A model's |
    /// | `noisy` | Keiko's search on material with noise | A model's, and `Noise` |
    /// | `random` | Random legal moves | None |
    /// | `usi:COMMAND` | Another engine | The engine's own |
    ///
    /// A USI engine is started once here, so that a mistake shows before any game. Unless `options`
    /// say otherwise, it gets one thread, a small hash table, no book and no time margins.
    pub fn open(name: &str, options: &[(String, String)], limit: Limit) -> Result<Self> {
        Self::open_with(name, options, limit, EngineHandling::default(), None)
    }

    /// A player that uses `evaluator` in Keiko's search, on one thread.
    pub fn from_evaluator(name: &str, evaluator: Box<dyn Evaluator>, limit: Limit) -> Self {
        Self::of(name, evaluator, SearchOptions::default(), limit)
    }

    /// Like [`from_evaluator`](Self::from_evaluator), with a choice of search options.
    pub(crate) fn of(
        name: &str,
        evaluator: Box<dyn Evaluator>,
        search: SearchOptions,
        limit: Limit,
    ) -> Self {
        Self::new(name, Kind::Model { evaluator: evaluator.into(), search: search.into() }, limit)
    }

    /// Like [`open`](Self::open), with a choice of how a USI engine is treated. `buckets` is for an
    /// SFNN's nn.bin whose options name none.
    pub(crate) fn open_with(
        name: &str,
        options: &[(String, String)],
        limit: Limit,
        handling: EngineHandling,
        buckets: Option<BucketRule>,
    ) -> Result<Self> {
        let player = if let Some(command) = engine_command(name) {
            let config =
                EngineConfig { command: command.into(), options: options.into(), handling };
            Self::open_engine(config, limit)?
        } else if name == "random" {
            Self::new(name, Kind::Random, limit)
        } else {
            Self::open_model(name, options, limit, buckets)?
        };
        Ok(Self { options: options.into(), buckets, ..player })
    }

    /// This player with `changes` to its options. It keeps its identity. A model is read again only if it
    /// must be, and an engine is not started.
    pub(crate) fn with_options(&self, changes: &[(String, String)]) -> Result<Self> {
        let is_kept = |(name, _): &&(String, String)| {
            changes.iter().all(|(changed, _)| !changed.eq_ignore_ascii_case(name))
        };
        let mut player = self.clone();
        player.options = self.options.iter().filter(is_kept).chain(changes).cloned().collect();
        let changes_evaluator =
            changes.iter().any(|(name, _)| EVALUATOR_OPTIONS.contains(&&name[..]));
        match &mut player.kind {
            Kind::Random => return Err(Error::invalid("`random` has no options")),
            Kind::Usi { config, .. } => config.options.clone_from(&player.options),
            Kind::Model { .. } if changes_evaluator => {
                player.kind =
                    Self::open_model(&self.name, &player.options, self.limit, self.buckets)?.kind;
            }
            Kind::Model { search, .. } => {
                changes.iter().try_for_each(|(name, value)| search.set(name, value))?;
            }
        }
        Ok(player)
    }

    /// The value of the option `name`, if it is known. Fails unless the option takes all of `range`.
    pub(crate) fn numeric_option(
        &self,
        name: &str,
        range: RangeInclusive<i64>,
    ) -> Result<Option<i64>> {
        for end in [range.start(), range.end()].map(i64::to_string) {
            self.with_options(&[(name.into(), end.clone())])?;
            if let Kind::Usi { declared, .. } = &self.kind {
                parse_number(name, &end, self.declared_number(declared, name)?.range())?;
            }
        }
        let given = self.options.iter().rfind(|(key, _)| key.eq_ignore_ascii_case(name));
        let default = match &self.kind {
            Kind::Usi { declared, .. } => self.declared_number(declared, name)?.default,
            Kind::Model { search, .. } if name != "FV_SCALE" => search.number(name),
            _ => self.fv_scale.map(i64::from),
        };
        Ok(given.and_then(|(_, value)| value.parse().ok()).or(default))
    }

    fn declared_number<'a>(
        &self,
        declared: &'a [DeclaredOption],
        name: &str,
    ) -> Result<&'a DeclaredOption> {
        let numbers = || declared.iter().filter(|option| option.default.is_some());
        numbers().find(|option| option.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let hint = suggestion(name, numbers().map(|option| option.name.as_str()));
            Error::invalid(format!("{} has no numeric option `{name}`; {hint}", self.name))
        })
    }

    fn new(name: &str, kind: Kind, limit: Limit) -> Self {
        Self {
            name: name.into(),
            limit,
            identity: name.into(),
            fv_scale: None,
            is_builtin: false,
            takes_buckets: false,
            fair_options: Vec::new(),
            options: Vec::new(),
            buckets: None,
            kind,
        }
    }

    fn open_engine(config: EngineConfig, limit: Limit) -> Result<Self> {
        let client = Client::start(&config)?;
        Ok(Self {
            identity: format!("usi:{} {}", config.command, options_identity(&config.options)),
            fair_options: client.fair_options.clone(),
            ..Self::new(
                &client.name,
                Kind::Usi { config, declared: client.declared.clone() },
                limit,
            )
        })
    }

    fn open_model(
        name: &str,
        options: &[(String, String)],
        limit: Limit,
        buckets: Option<BucketRule>,
    ) -> Result<Self> {
        let model = model_of_player(name);
        let prefix = &name[..name.len() - model.len()];
        if model.is_empty() {
            return Err(Error::invalid(format!(
                "the player `{name}` names no model; write {prefix}MODEL, such as {prefix}{DEFAULT_MODEL}"
            )));
        }
        let is_policy = prefix == "policy:";
        let path = Path::new(model);
        let is_noisy = name == "noisy" && !path.exists();

        let mut search = SearchOptions {
            policy: is_policy.then(PolicyConfig::default),
            ..SearchOptions::default()
        };
        let mut noise = Noisy::DEFAULT_DEVIATION;
        let mut of_nnbin = NnbinOptions { buckets, fv_scale: None };
        for (key, value) in options {
            match key.as_str() {
                "Noise" if is_noisy => noise = parse_number(key, value, 0..=10_000)? as f32,
                "Buckets" if !is_noisy => {
                    of_nnbin.buckets = Some(value.parse().map_err(Error::Invalid)?)
                }
                "FV_SCALE" if !is_noisy => {
                    of_nnbin.fv_scale = Some(parse_number(key, value, 1..=MAX_FV_SCALE)?);
                }
                _ => search.set(key, value)?,
            }
        }

        let mut fv_scale = None;
        let mut takes_buckets = false;
        let mut identity =
            format!("{prefix}{} {}", weights_identity(path), options_identity(options));
        let evaluator: Box<dyn Evaluator> = if is_noisy {
            Box::new(Noisy::new(noise))
        } else {
            let model = Model::open_with(path, of_nnbin)?;
            require_taken(options, &model, path)?;
            takes_buckets = model.is_imported_sfnn();
            if let Some(policy) = &mut search.policy
                && let Model::Checkpoint(Checkpoint { temperature: Some(own), .. }) = model
                && options.iter().all(|(key, _)| key != "Temperature")
            {
                policy.temperature = own;
            }
            if let Model::Quantized(net) = &model {
                fv_scale = Some(net.fv_scale);
                identity += &buckets_identity(net);
            }
            let build = if prefix == "float:" { eval::in_floats } else { eval::from_model };
            build(&model).map_err(|problem| Error::file(path, problem))?
        };
        Ok(Self {
            identity,
            fv_scale,
            takes_buckets,
            is_builtin: path == DEFAULT_MODEL,
            ..Self::of(name, evaluator, search, limit)
        })
    }

    pub(crate) fn is_engine(&self) -> bool {
        matches!(self.kind, Kind::Usi { .. })
    }

    pub(crate) fn is_random(&self) -> bool {
        matches!(self.kind, Kind::Random)
    }

    /// Whether `limit` has any effect. A policy's own depth decides what its moves cost.
    pub(crate) fn obeys_limit(&self) -> bool {
        match &self.kind {
            Kind::Random => false,
            Kind::Model { search, .. } => search.policy.is_none(),
            Kind::Usi { .. } => true,
        }
    }

    /// Whether its moves come from Keiko's search, which changes between releases.
    pub(crate) fn uses_our_search(&self) -> bool {
        matches!(self.kind, Kind::Model { .. })
    }

    /// Makes an instance of the player, for one thread.
    pub(super) fn start(&self) -> Result<Box<dyn Player>> {
        let random = random::stream(0, "unseeded", 0);
        Ok(match &self.kind {
            Kind::Random => Box::new(RandomPlayer(random)),
            Kind::Model { evaluator, search } => match search.policy {
                Some(policy) => {
                    let leaves = search.leaves.clone();
                    let search = BoltzmannSearch::new(
                        evaluator.as_ref(),
                        policy,
                        search.hash_bytes,
                        leaves,
                    )?;
                    Box::new(PolicyPlayer { search, random })
                }
                None => {
                    let searcher = search.searcher(evaluator.as_ref(), self.limit.nodes())?;
                    Box::new(SearchPlayer { searcher, contempt: search.contempt })
                }
            },
            Kind::Usi { config, .. } => Box::new(UsiPlayer::new(config.clone())),
        })
    }
}

/// Refuses the options that only some kinds of nn.bin take, if `model` is not of that kind.
fn require_taken(options: &[(String, String)], model: &Model, path: &Path) -> Result<()> {
    for (key, _) in options {
        let kind = match key.as_str() {
            "FV_SCALE" if !matches!(model, Model::Quantized(_)) => "an nn.bin",
            "Buckets" if !model.is_imported_sfnn() => "an SFNN's nn.bin",
            _ => continue,
        };
        return Err(Error::file(path, format!("takes no option {key}, which is for {kind}")));
    }
    Ok(())
}

/// How an SFNN chooses its stack, which its nn.bin does not settle. It is empty for other nets.
fn buckets_identity(net: &Quantized) -> String {
    let Some(shape) = net.architecture.as_sfnn() else { return String::new() };
    let table: Vec<f64> = net.progress.iter().flat_map(|table| table.weights()).collect();
    format!(" {} {:016x}", shape.buckets, xxh3_64(bytemuck::cast_slice(&table)))
}

/// The hash of a model's file, or the name of a model that has no file.
fn weights_identity(model: &Path) -> String {
    let content = Model::file_of(model).ok().and_then(|file| std::fs::read(file).ok());
    match content {
        Some(bytes) => format!("{:016x}", xxh3_64(&bytes)),
        None => model.display().to_string(),
    }
}

/// Writes `options` as `[("NAME", "VALUE"), ...]`.
fn options_identity(options: &[(String, String)]) -> String {
    let pairs: Vec<String> = options
        .iter()
        .map(|(name, value)| format!("({}, {})", quoted(name), quoted(value)))
        .collect();
    format!("[{}]", pairs.join(", "))
}

/// Puts `text` in double quotes, and escapes those, backslashes and what is not printable.
fn quoted(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        match character {
            '\'' => escaped.push(character),
            _ => escaped.extend(character.escape_debug()),
        }
    }
    format!("\"{escaped}\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owned(options: &[(&str, &str)]) -> Vec<(String, String)> {
        options.iter().map(|&(name, value)| (name.into(), value.into())).collect()
    }

    #[test]
    fn identities_keep_their_stored_form() {
        let identity = |name, options| {
            PlayerSpec::open(name, &owned(options), Limit::Nodes(1)).unwrap().identity
        };
        assert_eq!(identity("random", &[]), "random");
        assert_eq!(identity("material", &[]), "material []");
        assert_eq!(identity("noisy", &[("Noise", "5")]), r#"noisy [("Noise", "5")]"#);
        assert_eq!(
            identity("policy:material", &[("Depth", "1"), ("USI_Hash", "2")]),
            r#"policy:material [("Depth", "1"), ("USI_Hash", "2")]"#
        );
    }

    #[test]
    fn options_keep_their_stored_escapes() {
        let options = owned(&[("Book File", "C:\\定跡\u{3000}\"it's\"\t\n")]);
        assert_eq!(
            options_identity(&options),
            r#"[("Book File", "C:\\定跡\u{3000}\"it's\"\t\n")]"#
        );
    }
}
