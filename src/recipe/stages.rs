//! A recipe of several stages, each a recipe of its own.

use toml::{Table, Value};

use super::extends::overlay;
use super::load::explain_with_key;
use super::warm_start::WARM_START;
use super::{Recipe, growth, renamed};

/// One stage of a run.
pub struct Stage {
    pub name: String,
    /// The whole recipe, with the stage's keys laid over it.
    pub recipe: Recipe,
    /// The stage's own keys, by their present names.
    pub(super) keys: Table,
}

impl Recipe {
    /// The stages in order, or none if the recipe is all one.
    pub fn stages(&self) -> Result<Vec<Stage>, String> {
        let without_stages = Self { stages: Vec::new(), ..self.clone() };
        let base = without_stages.to_table();
        let stages = (1..)
            .zip(&self.stages)
            .map(|(number, keys)| Stage::new(number, keys.clone(), base.clone()));
        let stages: Vec<Stage> = stages.collect::<Result<_, String>>()?;
        for [before, Stage { name, recipe, .. }] in stages.array_windows() {
            if before.recipe.residual.is_some() {
                return Err(format!(
                    "stage `{name}`: the stage with a [residual] must be the last"
                ));
            }
            if recipe.residual.is_some() {
                continue;
            }
            let keeps_shape = before.recipe.parts().iter().all(|part| part.model == recipe.model);
            if !keeps_shape && recipe.objective.needs().on_policy() {
                return Err(format!(
                    "stage `{name}`: a new [model] first learns from the old one's games, which a policy gradient cannot; add a stage before it"
                ));
            }
        }
        Ok(stages)
    }
}

impl Stage {
    /// Whether it grows by the steps of the whole recipe, and not by its own.
    pub fn inherits_growth(&self) -> bool {
        !self.recipe.growth.is_empty() && !self.keys.contains_key(growth::GROWTH)
    }

    fn new(number: usize, mut keys: Table, mut table: Table) -> Result<Self, String> {
        let is_plain = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        };
        let name = match keys.remove("name") {
            Some(Value::String(name)) if is_plain(&name) => name,
            _ => return Err(format!("stage {number} needs a name of letters, digits and dashes")),
        };
        renamed::update(&mut keys);
        if number > 1 {
            table.remove(WARM_START);
        }
        growth::give_way(&mut table, &keys);
        overlay(&mut table, keys.clone());
        let in_stage = |problem| format!("stage `{name}`: {problem}");
        let recipe =
            Recipe::from_table(table).map_err(|cause| in_stage(explain_with_key(&cause)))?;
        if !recipe.stages.is_empty() {
            return Err(in_stage("it can have no stages of its own".into()));
        }
        if recipe.extends.is_some() {
            return Err(in_stage("it cannot extend a recipe; only the whole file can".into()));
        }
        recipe.check().map_err(in_stage)?;
        recipe.growth_plan().map_err(in_stage)?;
        Ok(Self { name, recipe, keys })
    }
}
