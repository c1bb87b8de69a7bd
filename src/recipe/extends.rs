//! Recipes that extend others: the chain of their texts, and how one is laid over another.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::builtin::{BUILT_IN, BuiltIn};
use super::growth;
use super::load::read_table;
use crate::support::files::identity;
use crate::support::{Error, Result, suggestion, text};

pub const EXTENDS: &str = "extends";

/// A recipe that the user wrote.
#[derive(Clone, Debug)]
pub struct RecipeFile {
    pub path: PathBuf,
    pub text: String,
}

/// A recipe, and all that it extends.
#[derive(Clone, Debug, Default)]
pub struct Chain {
    /// The built-in recipe at the root, if there is one.
    pub builtin: Option<BuiltIn>,
    /// Each extends the one before.
    pub files: Vec<RecipeFile>,
}

impl Chain {
    /// Follows `name`, a built-in name or a file.
    pub fn open(name: &str) -> Result<Self> {
        let mut chain = Self::default();
        let mut next = Some(name.to_owned());
        while let Some(name) = next {
            chain.builtin = BuiltIn::current(&name);
            if chain.builtin.is_some() {
                break;
            }
            let file = chain.read_file(&name)?;
            let table =
                read_table(&file.text).map_err(|problem| Error::file(&file.path, problem))?;
            next = table.get(EXTENDS).and_then(Value::as_str).map(String::from);
            chain.files.insert(0, file);
        }
        Ok(chain)
    }

    /// Reads the file that the user, or the first of the files so far, calls `name`.
    fn read_file(&self, name: &str) -> Result<RecipeFile> {
        let extending = self.files.first().map(|file| file.path.as_path());
        let blame = |problem: String| match extending {
            Some(file) => Error::file(file, format!("{EXTENDS}: {problem}")),
            None => Error::Invalid(problem),
        };
        let path = extending.and_then(Path::parent).unwrap_or(Path::new("")).join(name);
        let looks_like_file =
            path.extension().is_some() || Path::new(name).components().count() > 1;
        if name.is_empty() || !(path.exists() || looks_like_file) {
            let hint = suggestion(name, BUILT_IN.iter().map(|(name, _)| *name));
            return Err(blame(format!("`{name}` is neither a file nor a built-in recipe; {hint}")));
        }
        if extending.is_some() && !path.exists() {
            let problem = "does not exist; the path counts from this file's folder";
            return Err(blame(format!("{} {problem}", path.display())));
        }
        let text = text::read_file(&path)?;
        if self.files.iter().any(|file| identity(&file.path) == identity(&path)) {
            return Err(blame(format!("`{name}` leads back to this file; remove one `{EXTENDS}`")));
        }
        Ok(RecipeFile { path, text })
    }
}

/// Lays the keys of a recipe over those of the `base` that it extends. An empty string restores a
/// key's default.
pub fn extend(base: &mut Table, mut recipe: Table) {
    growth::give_way(base, &recipe);
    if !recipe.get(EXTENDS).is_some_and(Value::is_str) {
        return overlay(base, recipe);
    }
    recipe.remove(EXTENDS);
    overlay(base, recipe);
    remove_empty_strings(base);
}

fn remove_empty_strings(table: &mut Table) {
    table.retain(|_, value| value.as_str() != Some(""));
    for (_, value) in table.iter_mut() {
        if let Value::Table(inner) = value {
            remove_empty_strings(inner);
        }
    }
}

/// Gives `base` each key of `changes`. Tables are merged, and all else is replaced.
pub fn overlay(base: &mut Table, changes: Table) {
    for (key, value) in changes {
        match (base.get_mut(&key), value) {
            // One kind of network does not have the keys of another.
            (Some(old), new) if key == "network" && changes_kind(old, &new) => *old = new,
            (Some(Value::Table(inner)), Value::Table(changes)) => overlay(inner, changes),
            (_, value) => {
                base.insert(key, value);
            }
        }
    }
}

/// Whether the `new` keys of a network make it another kind than the `old` ones.
fn changes_kind(old: &Value, new: &Value) -> bool {
    let default = Value::from("nnue");
    new.get("kind").is_some_and(|kind| kind != old.get("kind").unwrap_or(&default))
}
