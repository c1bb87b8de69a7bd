//! The `[objective]` table: a kind, and the keys of that kind's settings.
//!
//! The keys of other kinds are accepted too, and draw a warning. A stage may change the kind and use
//! them, and validation always uses those of `value`.

use std::fmt;
use std::sync::Arc;

use serde::de::{self, DeserializeSeed, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use toml::Table;

use super::kinds::{COMMON_KEYS, Kind, Method, Parsed};
use super::renamed;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::objective::{Needs, Objective, Value};
use crate::support::ranges::within;
use crate::support::suggestion;
use crate::train::AnyObjective;

const DEFAULT_KIND: &str = "value";

/// The score that multiplies the odds of winning by e.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", expecting = "a number, \"fit\" or \"auto\"")]
pub enum ScoreScale {
    /// Fitted to how the data's scores predict its results.
    Fit,
    #[serde(untagged)]
    Fixed(f32),
}

#[derive(Clone)]
pub struct ObjectiveConfig {
    kind: Arc<Kind>,
    pub score_scale: ScoreScale,
    /// All keys of its kind, and those of other kinds that are not at their default.
    keys: Table,
    objective: Option<Arc<dyn AnyObjective>>,
}

impl ObjectiveConfig {
    /// Takes a table whose entries have each been [checked](check_entry).
    fn from_table(mut table: Table) -> Result<Self, String> {
        let kind = table.remove("kind");
        let kind = kind_named(kind.as_ref().and_then(toml::Value::as_str).unwrap_or(DEFAULT_KIND))?;
        let score_scale = match table.remove("score_scale") {
            Some(value) => parse_score_scale(value)?,
            None => ScoreScale::Fixed(DEFAULT_SCORE_SCALE),
        };
        let Parsed { mut keys, objective } = kind.parse(&table)?;
        for (key, value) in table.iter().filter(|(key, _)| !kind.keys.contains(*key)) {
            let parsed = parse_alone(key, value)?;
            if let Some(value) = parsed.keys.get(key).filter(|value| !is_every_default(key, value))
            {
                keys.insert(key.clone(), value.clone());
            }
        }
        Ok(Self { kind, score_scale, keys, objective })
    }

    pub fn kind(&self) -> &str {
        &self.kind.name
    }

    pub fn method(&self) -> Method {
        self.kind.method
    }

    /// The objective for the training loop. The methods beside that loop have none.
    pub fn objective(&self) -> Option<&dyn AnyObjective> {
        self.objective.as_deref()
    }

    pub fn needs(&self) -> Needs {
        let of_other_methods =
            Needs { game_endings: true, ignores_filter: true, ..Needs::default() };
        self.objective().map_or(of_other_methods, AnyObjective::needs)
    }

    /// Whether `key` is one of this kind's, and has an effect beside the others.
    pub fn uses(&self, key: &str) -> bool {
        self.kind.keys.contains(key)
            && self.objective().is_some_and(|objective| !objective.ignores(key))
    }

    /// Whether `key` belongs only to other kinds, and yet is set.
    pub fn has_foreign(&self, key: &str) -> bool {
        self.keys.contains_key(key) && !self.kind.keys.contains(key)
    }

    /// The settings `T` of some built-in kind, as far as this table's keys fit them.
    pub fn settings<T: de::DeserializeOwned + Default>(&self) -> T {
        let fits = |(key, value): &(String, toml::Value)| {
            Table::from_iter([(key.clone(), value.clone())]).try_into::<T>().is_ok()
        };
        Table::from_iter(self.keys.clone().into_iter().filter(fits)).try_into().unwrap_or_default()
    }

    /// The targets that validation and trees use, whatever the kind.
    pub fn value_targets(&self) -> Value {
        self.settings()
    }

    /// The default of each key that any kind has and this table lacks.
    pub(super) fn missing_defaults(&self) -> Table {
        let mut defaults = Table::new();
        for (key, value) in Kind::all().iter().flat_map(|kind| kind.defaults()) {
            if !self.keys.contains_key(&key) {
                defaults.entry(key).or_insert(value);
            }
        }
        defaults
    }

    /// Names the first key that is out of range, starting with the key.
    pub(super) fn check(&self) -> Result<(), String> {
        if let ScoreScale::Fixed(scale) = self.score_scale {
            within(10.0..=20_000.0)(&scale, &())
                .map_err(|error| format!("score_scale {}", error.message()))?;
        }
        self.objective().map_or(Ok(()), AnyObjective::check)?;
        // An objective that wraps `Value` may have left out its check.
        Objective::check(&self.value_targets())?;
        for (key, value) in self.keys.iter().filter(|(key, _)| self.has_foreign(key)) {
            let parsed = parse_alone(key, value)?;
            parsed.objective.map_or(Ok(()), |objective| objective.check())?;
        }
        Ok(())
    }
}

fn kind_named(name: &str) -> Result<Arc<Kind>, String> {
    let kinds = Kind::all();
    kinds.iter().find(|kind| kind.name == name).cloned().ok_or_else(|| {
        format!(
            "unknown value `{name}`; {}",
            suggestion(name, kinds.iter().map(|kind| kind.name.as_str()))
        )
    })
}

fn parse_score_scale(value: toml::Value) -> Result<ScoreScale, String> {
    value.try_into().map_err(|cause: toml::de::Error| cause.message().to_owned())
}

/// Whether each kind that has `key` would take `value` anyway.
fn is_every_default(key: &str, value: &toml::Value) -> bool {
    let kinds = Kind::all();
    let mut owners = kinds.iter().filter(|kind| kind.keys.contains(key));
    owners.all(|kind| kind.defaults().get(key) == Some(value))
}

/// The settings of the first kind that takes `value` for `key`, with nothing else changed.
fn parse_alone(key: &str, value: &toml::Value) -> Result<Parsed, String> {
    let alone = Table::from_iter([(key.to_owned(), value.clone())]);
    let mut first_problem = None;
    for kind in Kind::all().into_iter().filter(|kind| kind.keys.contains(key)) {
        match kind.parse(&alone) {
            Ok(parsed) => return Ok(parsed),
            Err(problem) => first_problem.get_or_insert(problem),
        };
    }
    Err(first_problem.unwrap_or_else(|| format!("unknown key `{key}`")))
}

/// Fails unless some kind takes `value` for `key`.
fn check_entry(key: &str, value: &toml::Value) -> Result<(), String> {
    match key {
        "kind" => kind_named(value.as_str().ok_or("the kind is a name in quotes")?).map(drop),
        "score_scale" => parse_score_scale(value.clone()).map(drop),
        _ => parse_alone(key, value).map(drop),
    }
}

impl Default for ObjectiveConfig {
    fn default() -> Self {
        Self::from_table(Table::new()).expect("the default kind exists")
    }
}

impl PartialEq for ObjectiveConfig {
    fn eq(&self, other: &Self) -> bool {
        self.kind() == other.kind()
            && self.score_scale == other.score_scale
            && self.keys == other.keys
    }
}

impl fmt::Debug for ObjectiveConfig {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {:?} {:?}", self.kind(), self.score_scale, self.keys)
    }
}

impl Serialize for ObjectiveConfig {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Written<'a> {
            kind: &'a str,
            score_scale: ScoreScale,
            #[serde(flatten)]
            keys: &'a Table,
        }
        Written { kind: self.kind(), score_scale: self.score_scale, keys: &self.keys }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ObjectiveConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(TableVisitor)
    }
}

/// Checks each key and value while it is read, so that an error has its own line.
struct TableVisitor;

impl<'de> Visitor<'de> for TableVisitor {
    type Value = ObjectiveConfig;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a table")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<ObjectiveConfig, A::Error> {
        let mut table = Table::new();
        while let Some(Key(key)) = entries.next_key()? {
            let value = entries.next_value_seed(ValueOf(&key))?;
            if table.insert(key.clone(), value).is_some() {
                return Err(de::Error::custom(format!(
                    "`{key}` is given under two names; remove one"
                )));
            }
        }
        ObjectiveConfig::from_table(table).map_err(de::Error::custom)
    }
}

/// A key that some kind has, by its present name.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Key(String);

impl TryFrom<String> for Key {
    type Error = String;

    fn try_from(key: String) -> Result<Self, String> {
        let key = renamed::in_table("objective", &key);
        let kinds = Kind::all();
        let mut known: Vec<&str> =
            kinds.iter().flat_map(|kind| &kind.keys).map(String::as_str).collect();
        known.extend(COMMON_KEYS);
        known.sort_unstable();
        known.dedup();
        if known.contains(&key) {
            return Ok(Self(key.into()));
        }
        Err(format!("unknown key `{key}`; {}", suggestion(key, known)))
    }
}

/// Reads the value of a key.
struct ValueOf<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for ValueOf<'_> {
    type Value = toml::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<toml::Value, D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        check_entry(self.0, &value).map_err(de::Error::custom)?;
        Ok(value)
    }
}
