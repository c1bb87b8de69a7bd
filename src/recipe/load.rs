//! Recipes from text and `--set`, with errors that say what to change.

use toml::{Table, Value};

use super::{Recipe, VERSION};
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

    /// Each key that has a value, by its dotted name.
    pub fn entries(&self) -> Table {
        flatten(&Table::try_from(self).expect("recipes come from TOML"))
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

/// A value that is not TOML is taken as a string, and an empty one removes the key.
pub(super) fn set(table: &mut Table, key: &str, value: &str) -> Result<(), String> {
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
    use crate::recipe::{BUILT_IN, BuiltIn};
    use crate::support::Result;
    use crate::support::text::tests::as_people_save;

    fn with(key: &str, value: &str) -> Result<Recipe> {
        Recipe::load("kp256", &[(key.into(), value.into())])
    }

    #[test]
    fn every_built_in_recipe_loads_and_survives_being_written() {
        for (name, _) in BUILT_IN {
            let recipe = Recipe::load(name, &[]).unwrap();
            assert_eq!(Recipe::parse(&recipe.to_toml()), Ok(Recipe { builtin: None, ..recipe }));
        }
    }

    #[test]
    fn the_recipes_of_version_1_still_load() {
        let loads = |name: &&str| {
            BuiltIn::of_version_1(name)
                .is_some_and(|old| Recipe::parse(&old.text).unwrap().stages().is_ok())
        };
        assert_eq!(BUILT_IN.iter().map(|(name, _)| *name).filter(loads).count(), 26);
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
