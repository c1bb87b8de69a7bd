//! Holds docs/recipes.md to the code: its keys, their defaults, and the names that a recipe may use.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::kinds::{COMMON_KEYS, Kind};
use super::renamed::RENAMED;
use super::{AutoKey, BUILT_IN, Job, Recipe, Request};
use crate::features;

const PAGE: &str = include_str!("../../docs/recipes.md");

/// The cells of each row, in every table whose first column is headed `heading`.
fn rows(heading: &str) -> Vec<Vec<&'static str>> {
    let mut rows = Vec::new();
    let mut lines = PAGE.lines();
    while lines.any(|line| line.starts_with(&format!("| {heading} |"))) {
        let body = lines.by_ref().skip(1).take_while(|line| line.starts_with('|'));
        rows.extend(body.map(|line| line.trim_matches('|').split('|').map(str::trim).collect()));
    }
    rows
}

/// What `cell` has between backticks.
fn quoted(cell: &str) -> Vec<&str> {
    cell.split('`').skip(1).step_by(2).collect()
}

/// The names in the first column of the tables under `heading`, sorted, with any repeats.
fn names(heading: &str) -> Vec<&'static str> {
    sorted(rows(heading).iter().flat_map(|row| quoted(row[0])))
}

fn sorted<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    names
}

fn add_leaves(key: &str, value: Value, leaves: &mut BTreeMap<String, Value>) {
    match value {
        Value::Object(table) => {
            for (name, value) in table {
                add_leaves(format!("{key}.{name}").trim_start_matches('.'), value, leaves);
            }
        }
        value => drop(leaves.insert(key.into(), value)),
    }
}

/// Every dotted key with its default, which is null if the key is unset.
fn defaults() -> BTreeMap<String, Value> {
    let recipe = Recipe {
        regression: Some(Default::default()),
        trees: Some(Default::default()),
        residual: Some(Default::default()),
        ..Recipe::default()
    };
    // The first three are not serialised, and the last is an SFNN's alone.
    let mut defaults = BTreeMap::from([
        ("growth".to_owned(), json!(recipe.growth)),
        ("stages".to_owned(), json!(recipe.stages)),
        ("extends".to_owned(), json!(recipe.extends)),
        ("model.network.shortcut".to_owned(), Value::Null),
    ]);
    add_leaves("", json!(recipe), &mut defaults);
    for kind in Kind::all() {
        let own = kind.defaults();
        for key in &kind.keys {
            let default = json!(own.get(key));
            let mut leaves = BTreeMap::new();
            add_leaves(&format!("objective.{key}"), default, &mut leaves);
            for (key, default) in leaves {
                let known = defaults.entry(key.clone()).or_insert(default.clone());
                assert_eq!(*known, default, "`{}` has its own default for `{key}`", kind.name);
            }
        }
    }
    defaults
}

#[test]
fn each_key_has_exactly_one_row() {
    assert_eq!(names("Key"), sorted(defaults().keys().map(String::as_str)));
}

#[test]
fn each_default_is_the_codes() {
    let defaults = defaults();
    for row in rows("Key") {
        let key = row[0].trim_matches('`');
        let stated = match row[1] {
            "unset" => Value::Null,
            cell => json!(cell.trim_matches('`').parse::<toml::Value>().expect(key)),
        };
        let actual = defaults.get(key).expect(key);
        // A recipe may write a whole number for a float.
        let is_same_number = stated.is_number() && stated.as_f64() == actual.as_f64();
        assert!(is_same_number || stated == *actual, "{key} is {actual}, not {stated}");
    }
}

#[test]
fn each_objective_kind_is_listed_with_its_keys() {
    let kinds = Kind::all();
    assert_eq!(names("Kind"), sorted(kinds.iter().map(|kind| kind.name.as_str())));
    for row in rows("Kind") {
        let kind = kinds.iter().find(|kind| kind.name == row[0].trim_matches('`')).expect(row[0]);
        let listed: BTreeSet<String> = quoted(row[2]).into_iter().map(String::from).collect();
        assert_eq!(listed, kind.keys, "the keys of `{}`", kind.name);
    }
    for key in COMMON_KEYS {
        assert!(names("Key").contains(&format!("objective.{key}").as_str()), "{key}");
    }
}

#[test]
fn each_built_in_recipe_is_listed() {
    assert_eq!(names("Recipe"), sorted(BUILT_IN.iter().map(|(name, _)| *name)));
}

#[test]
fn each_built_in_feature_set_is_listed() {
    assert_eq!(names("Features"), sorted(features::BUILT_IN.iter().map(|set| set.name())));
}

#[test]
fn each_alias_is_listed() {
    let rows = rows("Name");
    for (table, alias, key) in RENAMED {
        let row = [format!("`{table}.{key}`"), format!("`{table}.{alias}`")];
        assert!(rows.iter().any(|cells| *cells == row), "{row:?}");
    }
}

#[test]
fn the_recipes_on_the_pages_load_without_a_warning() {
    for page in [PAGE, include_str!("../../docs/migrating.md")] {
        let (_, rest) = page.split_once("```toml\n").unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, rest.split_once("```").unwrap().0).unwrap();
        let request = Request::new(file.path().to_str().unwrap(), Vec::new()).unwrap();
        assert_eq!(request.warnings(&request.recipe().unwrap(), Job::Train), [""; 0]);
    }
}

#[test]
fn each_automatic_key_is_listed() {
    let section = PAGE.split("\n## ").find(|section| section.starts_with("Automatic")).unwrap();
    for key in enumset::EnumSet::<AutoKey>::all() {
        assert!(section.contains(&format!("{}`", key.place().1)), "{key:?}");
    }
}
