//! A recipe as the user asks for it: a name or a file, and settings that override it.

use std::path::PathBuf;

use enumset::EnumSet;
use toml::{Table, Value};

use super::builtin::BuiltIn;
use super::extends::{Chain, EXTENDS, extend};
use super::growth::{self, GROWTH};
use super::load::{explain, flatten, read_table, set};
use super::{AUTO, AutoKey, Job, Recipe, conflicts, renamed};
use crate::model::Architecture;
use crate::support::{Error, Result};

/// A value that overrides one key of a recipe. An empty one restores the default.
#[derive(Clone, Debug)]
pub struct Setting {
    pub key: String,
    pub value: String,
    /// How the user wrote it, for messages. `None` if it only follows from something else.
    pub given_as: Option<String>,
}

impl Setting {
    /// A setting that follows from a flag or a default.
    pub fn implied(key: &str, value: impl ToString) -> Self {
        Self { key: key.into(), value: value.to_string(), given_as: None }
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    chain: Chain,
    /// What a command sets for every recipe, where that leaves the key to no rule.
    defaults: Vec<Setting>,
    /// Later ones win.
    settings: Vec<Setting>,
    /// The shape that takes the place of the recipe's growth.
    shape: Option<Architecture>,
}

impl Recipe {
    /// Takes a built-in name or a file, and `key = value` pairs that override it.
    pub fn load(name: &str, overrides: &[(&str, &str)]) -> Result<Self> {
        let settings = overrides.iter().map(|(key, value)| Setting::implied(key, value));
        Request::new(name, settings.collect())?.recipe()
    }
}

fn grows(layer: &Table) -> bool {
    layer.get(GROWTH).and_then(Value::as_array).is_some_and(|steps| !steps.is_empty())
}

impl Request {
    /// `name` is a built-in name or a file.
    pub fn new(name: &str, mut settings: Vec<Setting>) -> Result<Self> {
        for setting in &mut settings {
            setting.key = renamed::dotted(&setting.key);
        }
        Ok(Self { chain: Chain::open(name)?, defaults: Vec::new(), settings, shape: None })
    }

    /// With `defaults` in place of the recipe's own values. They leave an automatic key as it is.
    pub fn with_defaults(self, defaults: Vec<Setting>) -> Self {
        Self { defaults, ..self }
    }

    /// The built-in recipe that was named, or that the file extends.
    pub fn builtin_name(&self) -> Option<&str> {
        self.chain.builtin.as_ref().map(|builtin| builtin.name.as_str())
    }

    /// The same request, over another release's edition of the built-in recipe.
    pub fn with_builtin(&self, builtin: BuiltIn) -> Self {
        Self { chain: Chain { builtin: Some(builtin), ..self.chain.clone() }, ..self.clone() }
    }

    /// The keys of the built-in recipe if there is one, of each file, and of each setting.
    pub(super) fn layers(&self) -> Vec<Table> {
        let builtin = self.chain.builtin.iter().map(|builtin| &builtin.text);
        let texts = builtin.chain(self.chain.files.iter().map(|file| &file.text));
        let tables = texts.map(|text| read_table(text).unwrap_or_default());
        tables.chain(self.settings.iter().map(Setting::alone)).collect()
    }

    /// The keys of the user's files and settings, by their dotted names. One that is unset is empty.
    pub(super) fn given_keys(&self) -> Table {
        let layers = self.layers();
        let own = layers.iter().skip(self.chain.builtin.iter().len());
        let unset = self.settings.iter().filter(|setting| setting.value.is_empty());
        own.flat_map(flatten).chain(unset.map(|setting| (setting.key.clone(), "".into()))).collect()
    }

    /// Whether the recipe has growth before any key ends it.
    pub fn has_growth(&self) -> bool {
        self.layers().iter().any(grows)
    }

    /// The first net that was given to a growing recipe, if nothing else says what shape to train.
    pub fn shaping_net(&self) -> Option<PathBuf> {
        let layers = self.layers();
        let later = &layers[layers.iter().rposition(grows)? + 1..];
        let gives_net = |layer: &Table| flatten(layer).contains_key("training.init");
        let gives_shape = |layer: &Table| layer.contains_key("model");
        let is_shaping = later.iter().any(gives_net) && !later.iter().any(gives_shape);
        self.recipe().ok().filter(|_| is_shaping)?.training.init
    }

    /// The same request, with the `shape` of its [`shaping_net`](Self::shaping_net).
    pub fn with_shape(&self, shape: Architecture) -> Self {
        Self { shape: Some(shape), ..self.clone() }
    }

    /// A built-in NNUE may have settings for its own games, or for billions of positions. This leaves
    /// them to the data, so that it meets other recipes on equal terms. All other requests stay as they are.
    pub fn suited_to_data(&self) -> Self {
        let is_suitable = |recipe: Recipe| {
            recipe.model.is_nnue_or_sfnn()
                && recipe.objective.kind() == "value"
                && recipe.auto.is_empty()
        };
        let mut suited = self.clone();
        if self.chain.files.is_empty() && self.recipe().is_ok_and(is_suitable) {
            let auto = |key: AutoKey| Setting::implied(&key.dotted(), AUTO);
            suited.defaults.splice(..0, EnumSet::all().iter().map(auto));
        }
        suited
    }

    /// The recipe with the settings applied, checked.
    pub fn recipe(&self) -> Result<Recipe> {
        let mut table = Table::new();
        let mut recipe = Recipe::default();
        if let Some(builtin) = &self.chain.builtin {
            recipe = self
                .parse_over(&mut table, &builtin.text)
                .map_err(|problem| self.blame(problem))?;
            for key in conflicts::keys_that_give_way(&recipe, &self.given_keys()) {
                recipe = Setting::implied(key, "").apply(&mut table)?;
            }
        }
        for file in &self.chain.files {
            recipe = self
                .parse_over(&mut table, &file.text)
                .map_err(|problem| Error::file(&file.path, problem))?;
        }
        for default in &self.defaults {
            if !AutoKey::named(&default.key).is_some_and(|key| recipe.auto.contains(key)) {
                recipe = default.apply(&mut table)?;
            }
        }
        for setting in &self.settings {
            recipe = setting.apply(&mut table)?;
        }
        if let Err(problem) = recipe.check().and(recipe.growth_plan()).and(recipe.stages()) {
            let is_from_settings =
                self.all_settings().any(|setting| problem.contains(&setting.key));
            let problem = self.as_written(problem);
            return Err(if is_from_settings {
                Error::Invalid(problem)
            } else {
                self.blame(problem)
            });
        }
        Ok(Recipe { builtin: self.chain.builtin.clone(), ..recipe })
    }

    fn parse_over(&self, table: &mut Table, text: &str) -> Result<Recipe, String> {
        let recipe = Recipe::parse_over(table, text)?;
        let Some(shape) = self.shape.as_ref().filter(|_| !recipe.growth.is_empty()) else {
            return Ok(recipe);
        };
        let grown = recipe.grown_to(shape)?;
        *table = grown.to_table();
        Ok(grown)
    }

    fn all_settings(&self) -> impl DoubleEndedIterator<Item = &Setting> {
        self.defaults.iter().chain(&self.settings)
    }

    /// An error in the recipe that the user named.
    fn blame(&self, problem: String) -> Error {
        match self.chain.files.last() {
            Some(file) => Error::file(&file.path, problem),
            None => Error::invalid(format!(
                "recipe {}: {problem}",
                self.builtin_name().unwrap_or_default()
            )),
        }
    }

    /// The keys in the user's files, by their present names.
    fn written_keys(&self) -> Table {
        let mut table = Table::new();
        for file in &self.chain.files {
            extend(&mut table, read_table(&file.text).unwrap_or_default());
        }
        table
    }

    /// A line for each thing that the user asked for and that `job` will not do. `recipe` is this request's.
    pub fn warnings(&self, recipe: &Recipe, job: Job) -> Vec<String> {
        let mut unused = self.unused_settings(recipe, job);
        // A built-in recipe serves several commands, so only the user's files are looked at.
        unused.extend(self.unused_written_keys(recipe, job));
        let defaults = self.defaults_for_much_data(recipe).filter(|_| job == Job::Compare);
        if self.written_keys().contains_key("stages") {
            unused.extend(
                recipe
                    .unused_stage_keys(&self.settings)
                    .into_iter()
                    .map(|(key, why)| (key, why.into())),
            );
        }
        let warnings =
            unused.iter().map(|(name, why)| format!("{name} has no effect, since {why}"));
        let warnings = warnings.chain(recipe.adjustments()).chain(defaults);
        warnings.map(|warning| self.as_written(warning)).collect()
    }

    /// The warning for an NNUE from a file that neither sets its batch nor leaves it to the data.
    fn defaults_for_much_data(&self, recipe: &Recipe) -> Option<String> {
        const BATCH: &str = "optimizer.batch";
        let is_set = self.chain.builtin.is_some()
            || flatten(&self.written_keys()).contains_key(BATCH)
            || self.settings.iter().any(|setting| setting.key == BATCH);
        (!is_set && recipe.model.is_nnue_or_sfnn()).then(|| {
            "the keys that it omits have their defaults, which suit only much data; \
             to leave them to the data, begin it with extends = \"kp256\""
                .into()
        })
    }

    /// `message` with the keys under the names that this request has for them.
    fn as_written(&self, message: String) -> String {
        let given = || self.settings.iter().filter_map(|setting| setting.given_as.as_ref());
        renamed::as_written(message, |name| {
            given()
                .chain(self.chain.files.iter().map(|file| &file.text))
                .any(|text| text.contains(name))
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
            for key in flatten(&setting.alone()).keys() {
                let name = if *key == setting.key { given_as } else { key };
                unused.extend(recipe.why_unused(key, job).map(|why| (name.clone(), why.into())));
            }
        }
        unused
    }

    /// Each key that the recipe's file sets in vain, and the reason.
    fn unused_written_keys(&self, recipe: &Recipe, job: Job) -> Vec<(String, String)> {
        // A stored recipe spells out its defaults, and what was chosen for it.
        let defaults = Recipe::default().entries();
        let mut unused = Vec::new();
        for (key, value) in flatten(&self.written_keys()) {
            let why = match self.all_settings().rfind(|setting| setting.key == key) {
                _ if defaults.get(&key).is_some_and(|default| is_same(default, &value)) => None,
                _ if value.as_str() == Some(AUTO) => None,
                _ if recipe.chosen.get(&key).is_some_and(|chosen| is_same(chosen, &value)) => None,
                Some(setting) if setting.given_as.is_none() && job == Job::Compare => {
                    Some("the comparison sets the epochs or steps")
                }
                Some(_) => None,
                None => recipe.why_unused(&key, job),
            };
            unused.extend(why.map(|why| (key, why.into())));
        }
        unused
    }
}

impl Setting {
    /// A table of nothing but this setting.
    fn alone(&self) -> Table {
        let mut table = Table::new();
        set(&mut table, &self.key, &self.value).expect("an empty table has room for any key");
        renamed::update(&mut table);
        table
    }

    /// Sets the key in `table`, where it also overrules the stages and the growth, and returns the
    /// recipe that results.
    fn apply(&self, table: &mut Table) -> Result<Recipe> {
        let Self { key, value, given_as } = self;
        let blame = |problem: String| {
            Error::invalid(format!("{}={value}: {problem}", given_as.as_ref().unwrap_or(key)))
        };
        if key == EXTENDS {
            return Err(blame("only a recipe's file can extend another; name that one".into()));
        }
        let mut change = self.alone();
        if value.is_empty() {
            // Restoring a default is a change too.
            change = Table::from_iter([(key.clone(), "".into())]);
        }
        growth::give_way(table, &change);
        let stages = table.get_mut("stages").and_then(Value::as_array_mut).into_iter().flatten();
        for stage in stages.filter_map(Value::as_table_mut) {
            growth::give_way(stage, &change);
            // Where the path does not lead through tables, the stage has no such key.
            let _ = set(stage, key, "");
        }
        set(table, key, value).map_err(blame)?;
        renamed::update(table);
        Recipe::from_table(table.clone()).map_err(|cause| blame(explain(cause.message())))
    }
}

/// TOML tells 1 from 1.0, and recipes do not.
fn is_same(one: &Value, other: &Value) -> bool {
    let number = |value: &Value| value.as_float().or(value.as_integer().map(|whole| whole as f64));
    one == other || number(one).is_some_and(|one| number(other) == Some(one))
}
