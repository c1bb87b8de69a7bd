//! A recipe of several stages, each a recipe of its own.

use toml::{Table, Value};

use super::Recipe;
use super::load::explain;

impl Recipe {
    /// Each stage's name, and this recipe with the stage's keys laid over it.
    pub fn stages(&self) -> Result<Vec<(String, Self)>, String> {
        let base = Table::try_from(Self { stages: Vec::new(), ..self.clone() })
            .expect("recipes come from TOML");
        let resolve = |(index, stage): (usize, &Table)| {
            let (mut table, mut stage) = (base.clone(), stage.clone());
            let is_plain = |name: &&str| {
                !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
            };
            let name = stage.remove("name");
            let name = name.as_ref().and_then(Value::as_str).filter(is_plain);
            let name = name.ok_or_else(|| {
                format!("stage {} needs a name of letters, digits and dashes", index + 1)
            })?;
            overlay(&mut table, stage);
            let recipe =
                table.try_into().map_err(|cause: toml::de::Error| explain(cause.message()));
            let recipe = recipe.and_then(|recipe: Self| match recipe.stages[..] {
                [] => recipe.check().map(|()| recipe),
                _ => Err("it can have no stages of its own".into()),
            });
            Ok((name.to_owned(), recipe.map_err(|problem| format!("stage `{name}`: {problem}"))?))
        };
        let stages: Vec<(String, Self)> =
            self.stages.iter().enumerate().map(resolve).collect::<Result<_, String>>()?;
        for [(_, before), (name, stage)] in stages.array_windows() {
            if stage.model != before.model && stage.objective.follows_policy() {
                return Err(format!(
                    "stage `{name}`: a new [model] first learns from the old one's games, which a policy gradient cannot; add a stage before it"
                ));
            }
        }
        Ok(stages)
    }
}

fn overlay(base: &mut Table, changes: Table) {
    for (key, value) in changes {
        match (base.get_mut(&key), value) {
            // One kind of network does not have the keys of another.
            (Some(old), new)
                if key == "network"
                    && new.get("kind").is_some_and(|kind| Some(kind) != old.get("kind")) =>
            {
                *old = new
            }
            (Some(Value::Table(inner)), Value::Table(changes)) => overlay(inner, changes),
            (_, value) => _ = base.insert(key, value),
        }
    }
}
