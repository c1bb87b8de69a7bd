//! Recipes from text and from single settings, with errors that say what to change.

use serde::Deserialize;
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::extends::extend;
use super::{AUTO, AutoKey, Recipe, VERSION, renamed};
use crate::features::BucketRule;
use crate::support::suggestion;

/// These may change when a run is continued. They say how long to go on, what to keep, and what the
/// device can do.
const CHANGEABLE_KEYS: [&str; 8] = [
    "training.precision",
    "training.epochs",
    "training.steps",
    "training.checkpoint_every",
    "selfplay.generations",
    "selfplay.minutes",
    "regression.iterations",
    "trees.count",
];

impl Recipe {
    /// Reads a recipe that extends no other.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_over(&mut Table::new(), text)
    }

    /// Lays the keys of `text` over those of `base`, and reads the result.
    pub(super) fn parse_over(base: &mut Table, text: &str) -> Result<Self, String> {
        extend(base, read_table(text)?);
        Self::from_table(base.clone()).map_err(|cause| {
            // Only the text has lines. It is read alone for them, which may meet other errors.
            match error_in(text).filter(|alone| alone.message() == cause.message()) {
                Some(alone) => explain_with_line(&alone, text),
                None => explain_with_key(&cause),
            }
        })
    }

    /// The recipe as text, with its defaults spelled out.
    pub fn to_toml(&self) -> String {
        if self.auto.is_empty() {
            // This keeps the order of the fields.
            toml::to_string(self).expect("recipes come from TOML")
        } else {
            self.to_table().to_string()
        }
    }

    /// Each key that has a value or a default, by its dotted name.
    pub fn entries(&self) -> Table {
        let mut entries = flatten(&self.to_table());
        for (key, default) in flatten(&self.objective.missing_defaults()) {
            entries.entry(format!("objective.{key}")).or_insert(default);
        }
        entries
    }

    /// The first key on which `other` differs, with its value here and there. Budgets and the
    /// precision do not count, nor do keys that are still to be chosen.
    pub fn difference(&self, other: &Self) -> Option<(String, String, String)> {
        let [ours, theirs] = [self, other].map(Self::entries);
        let differs = |&key: &&String| {
            let is_open =
                AutoKey::named(key).is_some_and(|key| (self.auto | other.auto).contains(key));
            ours.get(key) != theirs.get(key) && !CHANGEABLE_KEYS.contains(&key.as_str()) && !is_open
        };
        // A setting also changes the steps of the growth, but its own key says more.
        let keys = ours.keys().chain(theirs.keys());
        let key = keys.filter(differs).min_by_key(|&key| key == super::growth::GROWTH)?;
        let show = |entries: &Table| entries.get(key).map_or("unset".into(), ToString::to_string);
        Some((key.clone(), show(&ours), show(&theirs)))
    }
}

/// The keys in the text of a recipe, by their present names.
pub(super) fn read_table(text: &str) -> Result<Table, String> {
    let mut table: Table = text.parse().map_err(|cause| explain_with_line(&cause, text))?;
    let version = table.get("version").and_then(Value::as_integer).unwrap_or_default();
    if version > VERSION.into() {
        return Err(format!(
            "has version {version} and this keiko reads up to {VERSION}; upgrade keiko"
        ));
    }
    renamed::update(&mut table);
    Ok(table)
}

/// The first error in `text` as a recipe, with its place in the text.
fn error_in(text: &str) -> Option<toml::de::Error> {
    let mut document = DeTable::parse(text).ok()?;
    for (table, value) in document.get_mut().iter_mut() {
        if let DeValue::Table(keys) = value.get_mut() {
            let is_auto = |key: &str, value: &DeValue| {
                let name = renamed::dotted(&format!("{table}.{key}"));
                value.as_str() == Some(AUTO) && AutoKey::named(&name).is_some()
            };
            let entries = std::mem::take(keys).into_iter();
            *keys =
                entries.filter(|(key, value)| !is_auto(key.get_ref(), value.get_ref())).collect();
        }
    }
    Recipe::deserialize(toml::de::Deserializer::from(document)).err()
}

/// Each value in `table` that is not itself a table, by its dotted key.
pub(super) fn flatten(table: &Table) -> Table {
    let mut entries = Table::new();
    for (key, value) in table {
        match value {
            Value::Table(inner) => entries.extend(
                flatten(inner).into_iter().map(|(rest, value)| (format!("{key}.{rest}"), value)),
            ),
            _ => entries.extend([(key.clone(), value.clone())]),
        }
    }
    entries
}

/// Sets a dotted `key`. A `value` that is not TOML is taken as a string, and an empty one removes the key.
pub(super) fn set(table: &mut Table, key: &str, value: &str) -> Result<(), String> {
    if let Some((outer, rest)) = key.split_once('.') {
        let inner = table.entry(outer).or_insert(Table::new().into()).as_table_mut();
        return set(inner.ok_or_else(|| format!("`{outer}` has no keys"))?, rest, value);
    }
    if value.is_empty() {
        table.remove(key);
    } else {
        table.insert(key.into(), value.parse().unwrap_or_else(|_| Value::from(value)));
    }
    Ok(())
}

fn explain_with_line(cause: &toml::de::Error, text: &str) -> String {
    let start = cause.span().map_or(0, |span| span.start);
    let line = text.bytes().take(start).filter(|&byte| byte == b'\n').count() + 1;
    format!("line {line}: {}", explain(cause.message()))
}

/// Like [`explain`], for an error in a table, which has no line to point to.
pub(super) fn explain_with_key(cause: &toml::de::Error) -> String {
    let problem = explain(cause.message());
    match cause.to_string().lines().last().filter(|line| line.starts_with("in `")) {
        Some(place) => format!("{place}, {problem}"),
        None => problem,
    }
}

/// Turns serde's list of expected names into the likeliest one.
pub(super) fn explain(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let kind = [("unknown field", "key"), ("unknown variant", "value")]
        .into_iter()
        .find(|(start, _)| message.starts_with(start));
    match (kind, names.next()) {
        (Some((_, kind)), Some(name)) => {
            let is_present = |known: &&str| renamed::RENAMED.iter().all(|(_, old, _)| old != known);
            format!("unknown {kind} `{name}`; {}", suggestion(name, names.filter(is_present)))
        }
        _ if message.contains(&format!("string \"{AUTO}\"")) => {
            let keys: Vec<_> = enumset::EnumSet::all().iter().map(AutoKey::dotted).collect();
            format!("this key cannot be \"{AUTO}\"; those that can are {}", keys.join(", "))
        }
        _ => match refused_string(message) {
            Some(text) if text.eq_ignore_ascii_case(AUTO) => {
                format!("write \"{AUTO}\" in lower case")
            }
            Some(text) if text.parse::<BucketRule>().is_ok_and(|rule| rule.stacks() > 1) => {
                format!(
                    "{text} is a bucket rule, which only an SFNN has; take a recipe such as sfnn256"
                )
            }
            _ => message.trim().replace('\n', "; "),
        },
    }
}

/// The string in serde's `message`, if that says that one stands in the place of another type.
fn refused_string(message: &str) -> Option<&str> {
    message.strip_prefix("invalid type: string \"")?.split('"').next()
}
