//! Recipes from names, files and `--set`, with errors that say what to change.

use std::path::Path;

use toml::{Table, Value};

use super::{Recipe, VERSION};
use crate::support::{Error, Result, suggestion, text};

pub const DEFAULT_RECIPE: &str = "starter";

macro_rules! built_in {
    ($($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../../../models/", $name, ".toml")))),*]
    };
}

const BUILT_IN: &[(&str, &str)] = &built_in![
    "starter",
    "workstation",
    "kp256",
    "kp256-squared",
    "halfkp256",
    "halfkp256-factorized",
    "halfkp512",
    "halfka512",
    "linear",
    "td-v1",
    "td-v2",
    "td-v3",
    "tdleaf",
    "rootstrap",
    "treestrap",
    "policy",
    "pg-expectation",
    "supervised",
    "vaps",
    "style",
    "curriculum",
    "regression",
    "pairs",
    "trees",
    "mate-svm",
    "mate-net",
];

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
    /// Takes a built-in name or a file, and `key = value` pairs that override it.
    pub fn load(name: &str, overrides: &[(String, String)]) -> Result<Self> {
        let path = Path::new(name);
        let text = match BUILT_IN.iter().find(|(known, _)| *known == name) {
            Some((_, text)) => text.to_string(),
            None if path.exists()
                || path.extension().is_some()
                || path.components().count() > 1 =>
            {
                text::read_file(path)?
            }
            None => {
                let cure = suggestion(name, BUILT_IN.iter().map(|(name, _)| *name));
                return Err(Error::invalid(format!(
                    "`{name}` is neither a file nor a built-in recipe; {cure}"
                )));
            }
        };
        let blame_file = |problem| {
            if path.is_file() {
                Error::file(path, problem)
            } else {
                Error::invalid(format!("recipe {name}: {problem}"))
            }
        };
        let mut recipe = Self::parse(&text).map_err(blame_file)?;
        let mut table: Table = text.parse().expect("it has just been parsed");
        for (key, value) in overrides {
            // The command line also overrules the stages.
            let stages =
                table.get_mut("stages").and_then(Value::as_array_mut).into_iter().flatten();
            stages.filter_map(Value::as_table_mut).for_each(|stage| _ = set(stage, key, ""));
            let changed = set(&mut table, key, value).and_then(|()| {
                table.clone().try_into().map_err(|cause: toml::de::Error| explain(cause.message()))
            });
            recipe = changed
                .map_err(|problem| Error::invalid(format!("--set {key}={value}: {problem}")))?;
        }
        recipe.check().and_then(|()| recipe.stages()).map_err(|problem| {
            if overrides.iter().any(|(key, _)| problem.contains(key.as_str())) {
                Error::Invalid(problem)
            } else {
                blame_file(problem)
            }
        })?;
        Ok(recipe)
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let locate = |cause: toml::de::Error| {
            let line = cause.span().map_or(1, |span| {
                text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1
            });
            format!("line {line}: {}", explain(cause.message()))
        };
        let table: Table = text.parse().map_err(locate)?;
        match table.get("version").and_then(Value::as_integer) {
            Some(version) if version > VERSION.into() => Err(format!(
                "has version {version} and this keiko reads up to {VERSION}; upgrade keiko"
            )),
            _ => toml::from_str(text).map_err(locate),
        }
    }

    /// With every default spelled out, so that the text keeps its meaning in later releases.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("recipes come from TOML")
    }

    /// The first key, budgets aside, on which `other` differs, with its value here and there.
    pub fn difference(&self, other: &Self) -> Option<(String, String, String)> {
        let [ours, theirs] = [self, other].map(|recipe| {
            let mut entries = Table::new();
            flatten("", &Table::try_from(recipe).expect("recipes come from TOML"), &mut entries);
            entries
        });
        let key = ours.keys().chain(theirs.keys()).find(|&key| {
            ours.get(key) != theirs.get(key) && !BUDGET_KEYS.contains(&key.as_str())
        })?;
        let show = |entries: &Table| entries.get(key).map_or("unset".into(), ToString::to_string);
        Some((key.clone(), show(&ours), show(&theirs)))
    }
}

fn flatten(prefix: &str, table: &Table, entries: &mut Table) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => flatten(&format!("{prefix}{key}."), inner, entries),
            _ => _ = entries.insert(format!("{prefix}{key}"), value.clone()),
        }
    }
}

/// A value that is not TOML is taken as a string, and an empty one removes the key.
fn set(table: &mut Table, key: &str, value: &str) -> Result<(), String> {
    match key.split_once('.') {
        Some((outer, rest)) => {
            let inner = table.entry(outer).or_insert(Table::new().into()).as_table_mut();
            set(inner.ok_or_else(|| format!("`{outer}` has no keys"))?, rest, value)
        }
        None if value.is_empty() => Ok(_ = table.remove(key)),
        None => {
            Ok(_ = table.insert(key.into(), value.parse().unwrap_or_else(|_| Value::from(value))))
        }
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
            format!("unknown {kind} `{name}`; {}", suggestion(name, names))
        }
        _ => message.trim().replace('\n', "; "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::text::tests::as_people_save;

    fn with(key: &str, value: &str) -> Result<Recipe> {
        Recipe::load("kp256", &[(key.into(), value.into())])
    }

    #[test]
    fn every_built_in_recipe_loads_and_survives_being_written() {
        for (name, _) in BUILT_IN {
            let recipe = Recipe::load(name, &[]).unwrap();
            assert_eq!(Recipe::parse(&recipe.to_toml()), Ok(recipe));
        }
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for bytes in as_people_save("# 表\n[optimizer]\n\nbatch = 64\nlearning_rate = 1\n") {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(
                Recipe::load(file.path().to_str().unwrap(), &[]).unwrap().optimizer.batch,
                64
            );
        }
    }

    #[test]
    fn mistakes_are_named_with_their_cure() {
        assert_eq!(
            Recipe::parse("[optimizer]\n\nlearnig_rate = 1.0").unwrap_err(),
            "line 3: unknown key `learnig_rate`; did you mean `learning_rate`?"
        );
        assert!(Recipe::parse("version = 2\nfuture = 1").unwrap_err().contains("upgrade"));
        for (key, value, cure) in [
            ("model.network.widht", "8", "did you mean `width`?"),
            ("model.features", "halfpk", "did you mean `halfkp`?"),
            ("optimizer.schedule", "cosin", "did you mean `cosine`?"),
            ("optimizer.learning_rate", "nan", "use 1e-12 to 1.0"),
            ("model.network.width", "0", "use 1 to 4096"),
            ("model.features.x", "1", "has no keys"),
        ] {
            let message = with(key, value).unwrap_err().to_string();
            assert!(message.ends_with(cure), "{message}");
        }
    }

    #[test]
    fn only_budgets_may_differ() {
        let recipe = with("objective.score_scale", "fit").unwrap();
        assert_eq!(
            with("training.steps", "5").unwrap().difference(&with("training.epochs", "1").unwrap()),
            None
        );
        assert_eq!(
            recipe.difference(&with("objective.score_scale", "400").unwrap()),
            Some(("objective.score_scale".into(), "\"fit\"".into(), "400.0".into()))
        );
    }
}
