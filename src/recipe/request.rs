//! A recipe as the user asks for it: a name or a file, and settings that override it.

use std::path::Path;

use toml::{Table, Value};

use super::builtin::{BUILT_IN, BuiltIn};
use super::load::{explain, flatten, set};
use super::{Job, Recipe, renamed};
use crate::support::{Error, Result, suggestion, text};

/// A value that overrides one key of a recipe. An empty one restores the default.
#[derive(Clone, Debug)]
pub struct Setting {
    pub key: String,
    pub value: String,
    /// How the user wrote it, for messages. `None` if it only follows from something else.
    pub given_as: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Request {
    /// A built-in name, or a file.
    name: String,
    text: String,
    is_builtin: bool,
    /// Later ones win.
    settings: Vec<Setting>,
}

impl Recipe {
    /// Takes a built-in name or a file, and `key = value` pairs that override it.
    pub fn load(name: &str, overrides: &[(String, String)]) -> Result<Self> {
        let setting = |(key, value)| Setting { key, value, given_as: None };
        Request::new(name, overrides.iter().cloned().map(setting).collect())?.recipe()
    }
}

impl Request {
    pub fn new(name: &str, mut settings: Vec<Setting>) -> Result<Self> {
        let path = Path::new(name);
        let looks_like_file =
            path.exists() || path.extension().is_some() || path.components().count() > 1;
        let builtin = BuiltIn::current(name);
        let is_builtin = builtin.is_some();
        let text = match builtin {
            Some(builtin) => builtin.text,
            None if looks_like_file => text::read_file(path)?,
            None => {
                let hint = suggestion(name, BUILT_IN.iter().map(|(name, _)| *name));
                return Err(Error::invalid(format!(
                    "`{name}` is neither a file nor a built-in recipe; {hint}"
                )));
            }
        };
        for setting in &mut settings {
            setting.key = renamed::dotted(&setting.key);
        }
        Ok(Self { name: name.into(), text, is_builtin, settings })
    }

    pub fn builtin_name(&self) -> Option<&str> {
        self.is_builtin.then_some(&self.name)
    }

    /// The same settings, over another release's edition of the recipe.
    pub fn with_builtin(&self, BuiltIn { name, text }: BuiltIn) -> Self {
        Self { name, text, is_builtin: true, settings: self.settings.clone() }
    }

    /// The recipe with the settings applied, checked.
    pub fn recipe(&self) -> Result<Recipe> {
        let blame_text = |problem| match self.builtin_name() {
            Some(name) => Error::invalid(format!("recipe {name}: {problem}")),
            None => Error::file(Path::new(&self.name), problem),
        };
        let mut recipe = Recipe::parse(&self.text).map_err(blame_text)?;
        let mut table = self.written_keys();
        for Setting { key, value, given_as } in &self.settings {
            let name = given_as.as_ref().unwrap_or(key);
            recipe = apply(&mut table, key, value)
                .map_err(|problem| Error::invalid(format!("{name}={value}: {problem}")))?;
        }
        if let Err(problem) = recipe.check().and_then(|()| recipe.stages()) {
            let is_from_settings =
                self.settings.iter().any(|setting| problem.contains(&setting.key));
            let problem = self.as_written(problem);
            return Err(if is_from_settings {
                Error::Invalid(problem)
            } else {
                blame_text(problem)
            });
        }
        let builtin =
            self.is_builtin.then(|| BuiltIn { name: self.name.clone(), text: self.text.clone() });
        Ok(Recipe { builtin, ..recipe })
    }

    /// The keys in the recipe's text, by their present names.
    fn written_keys(&self) -> Table {
        let mut table = self.text.parse().unwrap_or_default();
        renamed::update(&mut table);
        table
    }

    /// A line for each thing that the user asked for and that `job` will not do. `recipe` is this request's.
    pub fn warnings(&self, recipe: &Recipe, job: Job) -> Vec<String> {
        let mut unused = self.unused_settings(recipe, job);
        // A built-in recipe serves several commands.
        if !self.is_builtin {
            unused.extend(self.unused_written_keys(recipe, job));
            unused.extend(
                recipe
                    .unused_stage_keys(&self.settings)
                    .into_iter()
                    .map(|(key, why)| (key, why.into())),
            );
        }
        let warnings =
            unused.iter().map(|(name, why)| format!("{name} has no effect, since {why}"));
        warnings.chain(recipe.adjustments()).map(|warning| self.as_written(warning)).collect()
    }

    /// `message` with the keys under the names that this request has for them.
    fn as_written(&self, message: String) -> String {
        let given = || self.settings.iter().filter_map(|setting| setting.given_as.as_ref());
        renamed::as_written(message, |name| {
            given().chain([&self.text]).any(|text| text.contains(name))
        })
    }

    /// Each setting that the user gave in vain, and the reason.
    fn unused_settings(&self, recipe: &Recipe, job: Job) -> Vec<(String, String)> {
        let mut unused = Vec::new();
        for (index, setting) in self.settings.iter().enumerate() {
            let Some(given_as) = &setting.given_as else { continue };
            if let Some(later) =
                self.settings[index + 1..].iter().rfind(|later| later.key == setting.key)
            {
                if later.value != setting.value {
                    let winner = later.given_as.as_deref().unwrap_or("the budget that was given");
                    unused.push((given_as.clone(), format!("{winner} overrides it")));
                }
                continue;
            }
            // A value that is a table sets several keys.
            let mut alone = Table::new();
            set(&mut alone, &setting.key, &setting.value)
                .expect("an empty table has room for any key");
            renamed::update(&mut alone);
            for key in flatten(&alone).keys() {
                let name = if *key == setting.key { given_as } else { key };
                unused.extend(recipe.why_unused(key, job).map(|why| (name.clone(), why.into())));
            }
        }
        unused
    }

    /// Each key that the recipe's file sets in vain, and the reason.
    fn unused_written_keys(&self, recipe: &Recipe, job: Job) -> Vec<(String, String)> {
        // A stored recipe spells out its defaults.
        let defaults = Recipe::default().entries();
        let mut unused = Vec::new();
        for (key, value) in flatten(&self.written_keys()) {
            let why = match self.settings.iter().rfind(|setting| setting.key == key) {
                _ if defaults.get(&key).is_some_and(|default| is_same(default, &value)) => None,
                Some(setting) if setting.given_as.is_none() && job == Job::Compare => {
                    Some("every candidate gets the comparison's epochs or steps")
                }
                Some(_) => None,
                None => recipe.why_unused(&key, job),
            };
            unused.extend(why.map(|why| (key, why.into())));
        }
        unused
    }
}

/// Sets `key` in `table`, where it also overrules the stages, and returns the recipe that results.
fn apply(table: &mut Table, key: &str, value: &str) -> Result<Recipe, String> {
    let stages = table.get_mut("stages").and_then(Value::as_array_mut).into_iter().flatten();
    for stage in stages.filter_map(Value::as_table_mut) {
        // Where the path does not lead through tables, the stage has no such key.
        let _ = set(stage, key, "");
    }
    set(table, key, value)?;
    renamed::update(table);
    table.clone().try_into().map_err(|cause: toml::de::Error| explain(cause.message()))
}

/// TOML tells 1 from 1.0, and recipes do not.
fn is_same(one: &Value, other: &Value) -> bool {
    let number = |value: &Value| value.as_float().or(value.as_integer().map(|whole| whole as f64));
    one == other || number(one).is_some_and(|one| number(other) == Some(one))
}
