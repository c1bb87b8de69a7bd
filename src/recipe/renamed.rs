//! The keys that had other names in earlier releases. Both names work everywhere.

use toml::{Table, Value};

/// Each table, an old key in it, and the key's present name.
pub const RENAMED: [(&str, &str, &str); 3] = [
    ("objective", "foresight", "score_lambda"),
    ("optimizer", "final_rate_share", "final_rate_fraction"),
    ("data", "validation_share", "validation_fraction"),
];

/// The present name of `key` in `table`.
pub fn in_table<'a>(table: &str, key: &'a str) -> &'a str {
    let renamed = RENAMED.iter().find(|&&(owner, old, _)| owner == table && old == key);
    renamed.map_or(key, |&(_, _, new)| new)
}

/// The present name of a key such as `objective.foresight`.
pub fn dotted(key: &str) -> String {
    match key.split_once('.') {
        Some((table, rest)) => format!("{table}.{}", in_table(table, rest)),
        None => key.into(),
    }
}

/// `message` with each renamed key under its old name, if the user `wrote` that.
pub fn as_written(mut message: String, wrote: impl Fn(&str) -> bool) -> String {
    for (_, old, new) in RENAMED.into_iter().filter(|(_, old, _)| wrote(old)) {
        message = message.replace(new, old);
    }
    message
}

/// Gives each key of `recipe` and of its stages and steps the present name, so that one can override
/// another.
pub fn update(recipe: &mut Table) {
    for (table, old, new) in RENAMED {
        if let Some(Value::Table(table)) = recipe.get_mut(table)
            && !table.contains_key(new)
            && let Some(value) = table.remove(old)
        {
            table.insert(new.into(), value);
        }
    }
    for list in ["stages", "growth"] {
        let parts = recipe.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten();
        parts.filter_map(Value::as_table_mut).for_each(update);
    }
}
