//! Keys of a built-in recipe that would undo or forbid what the user asks for, and so give way.

use toml::Table;

use super::Recipe;

/// The objectives that train nothing but the choice of moves, as a residual needs.
const POLICY_OBJECTIVES: [&str; 3] = ["pgleaf", "pg-expectation", "supervised"];

/// The keys of `builtin` to unset, where the user has `given` these, by their dotted names.
pub(super) fn keys_that_give_way(builtin: &Recipe, given: &Table) -> Vec<&'static str> {
    let mut keys = Vec::new();
    let sets_temperature =
        ["policy.temperature", "policy.cooling"].iter().any(|&key| given.contains_key(key));
    if sets_temperature && !given.contains_key("policy.exploration") {
        keys.push("policy.exploration");
    }
    let kind = given.get("objective.kind").and_then(|kind| kind.as_str());
    let trains_values =
        kind.is_some_and(|kind| !kind.is_empty() && !POLICY_OBJECTIVES.contains(&kind));
    if trains_values && builtin.parts().iter().any(|part| part.residual.is_some()) {
        keys.push("residual");
    }
    // Only a table that is being unset has a value of its own.
    if builtin.tests_against_base() && (trains_values || given.contains_key("residual")) {
        // These two suit only a residual.
        keys.extend(["selfplay.test_opponent", "model.features"]);
    }
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(name: &str, settings: &[(&str, &str)]) -> Recipe {
        Recipe::load(name, settings).unwrap()
    }

    #[test]
    fn a_temperature_holds_unless_the_user_also_sets_the_exploration() {
        let temperature = ("policy.temperature", "30");
        for name in ["policy", "style", "curriculum"] {
            let explores = |recipe: Recipe| {
                recipe.parts().iter().any(|part| part.policy.exploration.is_some())
            };
            assert!(explores(load(name, &[])), "{name}");
            assert!(!explores(load(name, &[temperature])), "{name}");
            assert!(explores(load(name, &[("policy.exploration", "0.2"), temperature])), "{name}");
        }
    }

    #[test]
    fn an_objective_that_learns_values_trains_the_model_itself() {
        let has_residual =
            |kind| load("style", &[("objective.kind", kind), ("rewards", "")]).residual.is_some();
        assert!(POLICY_OBJECTIVES.into_iter().all(has_residual));
        for setting in [("objective.kind", "vaps"), ("residual", "")] {
            let recipe = load("style", &[setting]);
            assert!(recipe.residual.is_none() && recipe.selfplay.test_opponent == "material");
        }
    }
}
