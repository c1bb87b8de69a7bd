//! Recipes from text and from single settings, with errors that say what to change.

use toml::{Table, Value};

use super::{Recipe, VERSION, renamed};
use crate::support::suggestion;

/// These say how long to go on, so they may change when a run is continued.
const BUDGET_KEYS: [&str; 6] = [
    "training.epochs",
    "training.steps",
    "selfplay.generations",
    "selfplay.minutes",
    "regression.iterations",
    "trees.count",
];

impl Recipe {
    pub fn parse(text: &str) -> Result<Self, String> {
        let locate = |cause: toml::de::Error| {
            let line = cause.span().map_or(1, |span| {
                text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1
            });
            format!("line {line}: {}", explain(cause.message()))
        };
        let table: Table = text.parse().map_err(locate)?;
        let version = table.get("version").and_then(Value::as_integer).unwrap_or_default();
        if version > VERSION.into() {
            return Err(format!(
                "has version {version} and this keiko reads up to {VERSION}; upgrade keiko"
            ));
        }
        let mut recipe: Self = toml::from_str(text).map_err(locate)?;
        for stage in &mut recipe.stages {
            renamed::update(stage);
        }
        Ok(recipe)
    }

    /// The recipe as text, with its defaults spelled out.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("recipes come from TOML")
    }

    /// Each key that has a value or a default, by its dotted name.
    pub fn entries(&self) -> Table {
        let mut entries = flatten(&Table::try_from(self).expect("recipes come from TOML"));
        entries.extend(flatten(&Table::from_iter([(
            "objective".into(),
            self.objective.missing_defaults().into(),
        )])));
        entries
    }

    /// The first key, budgets aside, on which `other` differs, with its value here and there.
    pub fn difference(&self, other: &Self) -> Option<(String, String, String)> {
        let [ours, theirs] = [self, other].map(Self::entries);
        let key = ours.keys().chain(theirs.keys()).find(|&key| {
            ours.get(key) != theirs.get(key) && !BUDGET_KEYS.contains(&key.as_str())
        })?;
        let show = |entries: &Table| entries.get(key).map_or("unset".into(), ToString::to_string);
        Some((key.clone(), show(&ours), show(&theirs)))
    }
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
        _ => message.trim().replace('\n', "; "),
    }
}
