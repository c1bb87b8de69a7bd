//! A recipe as the user asks for it: a name or a file, and settings that override it.

use std::path::Path;

use toml::{Table, Value};

use super::builtin::{BUILT_IN, BuiltIn};
use super::load::{explain, flatten, set};
use super::{Job, Recipe};
use crate::support::{Error, Result, suggestion, text};

/// A key's value from the command line. An empty one restores the default.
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
        let setting = |(key, value): &(String, String)| Setting {
            key: key.clone(),
            value: value.clone(),
            given_as: None,
        };
        Request::new(name, overrides.iter().map(setting).collect())?.recipe()
    }
}

impl Request {
    pub fn new(name: &str, settings: Vec<Setting>) -> Result<Self> {
        let path = Path::new(name);
        let builtin = BuiltIn::current(name);
        let is_builtin = builtin.is_some();
        let text = match builtin {
            Some(builtin) => builtin.text,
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
        Ok(Self { name: name.into(), text, is_builtin, settings })
    }

    pub fn builtin_name(&self) -> Option<&str> {
        self.is_builtin.then_some(&self.name)
    }

    /// The same settings, over another release's edition of the recipe.
    pub fn with_builtin(&self, BuiltIn { name, text }: BuiltIn) -> Self {
        Self { name, text, is_builtin: true, settings: self.settings.clone() }
    }

    pub fn recipe(&self) -> Result<Recipe> {
        let blame_text = |problem| match self.builtin_name() {
            Some(name) => Error::invalid(format!("recipe {name}: {problem}")),
            None => Error::file(Path::new(&self.name), problem),
        };
        let mut recipe = Recipe::parse(&self.text).map_err(blame_text)?;
        let mut table: Table = self.text.parse().expect("it has just been parsed");
        for Setting { key, value, .. } in &self.settings {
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
            let is_from_settings =
                self.settings.iter().any(|setting| problem.contains(&setting.key));
            if is_from_settings { Error::Invalid(problem) } else { blame_text(problem) }
        })?;
        let builtin =
            self.is_builtin.then(|| BuiltIn { name: self.name.clone(), text: self.text.clone() });
        Ok(Recipe { builtin, ..recipe })
    }

    /// A line for each thing that the user asked for and that `job` will not do. `recipe` is this request's.
    pub fn warnings(&self, recipe: &Recipe, job: Job) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut warn =
            |name: &str, why: &str| warnings.push(format!("{name} has no effect, since {why}"));
        for (index, setting) in self.settings.iter().enumerate() {
            let Some(given_as) = &setting.given_as else { continue };
            if let Some(later) =
                self.settings[index + 1..].iter().rfind(|later| later.key == setting.key)
            {
                if later.value != setting.value {
                    warn(
                        given_as,
                        &format!(
                            "{} overrides it",
                            later.given_as.as_deref().unwrap_or("the flag for the budget")
                        ),
                    );
                }
                continue;
            }
            let mut alone = Table::new();
            let _ = set(&mut alone, &setting.key, &setting.value);
            for key in flatten(&alone).keys() {
                if let Some(why) = recipe.why_unused(key, job) {
                    warn(if *key == setting.key { given_as } else { key }, why);
                }
            }
        }
        // A built-in recipe serves several commands, and a stored one spells out every default.
        let written =
            self.text.parse().ok().filter(|_| !self.is_builtin).map(|table| flatten(&table));
        let defaults = Recipe::default().entries();
        for (key, _) in
            written.iter().flatten().filter(|&(key, value)| !is_same(defaults.get(key), value))
        {
            match self.settings.iter().rfind(|setting| setting.key == *key) {
                Some(setting) if setting.given_as.is_none() && job == Job::Compare => {
                    warn(key, "every candidate gets the budget of --epochs or --steps")
                }
                Some(_) => {}
                None => recipe.why_unused(key, job).into_iter().for_each(|why| warn(key, why)),
            }
        }
        if !self.is_builtin {
            recipe.unused_stage_keys(&self.settings).iter().for_each(|(key, why)| warn(key, why));
        }
        warnings.extend(recipe.adjustments());
        warnings
    }
}

/// TOML tells 1 from 1.0, and recipes do not.
fn is_same(default: Option<&Value>, value: &Value) -> bool {
    let number = |value: &Value| value.as_float().or(value.as_integer().map(|whole| whole as f64));
    default.is_some_and(|default| {
        default == value || number(default).is_some_and(|default| number(value) == Some(default))
    })
}
