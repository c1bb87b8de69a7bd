//! `[warm_start]`: first generations under other keys, for a method that learns little from nothing.

use toml::Table;

use super::extends::overlay;
use super::load::{explain_with_key, flatten};
use super::{Recipe, growth, renamed};

pub(super) const WARM_START: &str = "warm_start";
const GENERATIONS: &str = "generations";

pub(super) struct WarmStart {
    pub generations: u64,
    /// The whole recipe, with the warm start's keys laid over it.
    pub recipe: Recipe,
    /// Those keys, by their dotted names.
    pub keys: Table,
}

impl Recipe {
    /// `None` if a run begins without one.
    pub(super) fn warm_start(&self) -> Result<Option<WarmStart>, String> {
        let Some(keys) = self.warm_start.clone().filter(|_| self.training.init.is_none()) else {
            return Ok(None);
        };
        let warm_start = self.under(keys).map_err(|problem| format!("{WARM_START}: {problem}"))?;
        Ok(Some(warm_start).filter(|warm_start| warm_start.generations > 0))
    }

    fn under(&self, mut keys: Table) -> Result<WarmStart, String> {
        let generations = keys.remove(GENERATIONS).and_then(|value| value.try_into().ok());
        let generations = generations.ok_or("it needs a number of generations")?;
        renamed::update(&mut keys);
        if let Some(key) = growth::first_fixed_key(&keys) {
            return Err(format!("{key} holds for the whole run; set it at the top"));
        }
        let mut table = self.without_plan().to_table();
        overlay(&mut table, keys.clone());
        let recipe = Self::from_table(table).map_err(|cause| explain_with_key(&cause))?;
        recipe.check()?;
        if !recipe.has_same_network(self) {
            return Err(
                "it trains the run's own net; set [model] and training.factorize at the top".into(),
            );
        }
        Ok(WarmStart { generations, recipe, keys: flatten(&keys) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kinds(keys: &str) -> Result<[String; 3], String> {
        let plan = Recipe::parse(&format!("objective.kind = 'td'\noptimizer.batch = 4\n{keys}"))?
            .growth_plan()?;
        Ok([1, 2, 3].map(|generation| plan.in_generation(generation).objective.kind().into()))
    }

    #[test]
    fn it_takes_the_first_generations_unless_there_is_a_first_net() {
        let warm = "warm_start = { generations = 2, objective.kind = 'value' }";
        assert_eq!(kinds(warm).unwrap(), ["value", "value", "td"]);
        assert_eq!(kinds(&format!("{warm}\ntraining.init = 'net'")).unwrap(), ["td"; 3]);
        assert_eq!(kinds(&warm.replace('2', "0")).unwrap(), ["td"; 3]);
    }

    #[test]
    fn a_faulty_one_is_named() {
        for (keys, problem) in [
            ("", "warm_start: it needs a number of generations"),
            ("generations = 1, model.features = 'ka2'", "the run's own net"),
            ("generations = 1, training.seed = 1", "training.seed holds for the whole run"),
            ("generations = 1, selfplay.node = 1", "unknown key `node`"),
        ] {
            let error = kinds(&format!("warm_start = {{ {keys} }}")).unwrap_err();
            assert!(error.contains(problem), "{error}");
        }
    }
}
