use super::*;
use crate::support::Result;
use crate::support::text::tests::as_people_save;

fn with(key: &str, value: &str) -> Result<Recipe> {
    Recipe::load("kp256", &[(key, value)])
}

#[test]
fn every_built_in_recipe_loads_and_survives_being_written() {
    for (name, _) in BUILT_IN {
        let recipe = Recipe::load(name, &[]).unwrap();
        assert_eq!(Recipe::parse(&recipe.to_toml()), Ok(Recipe { builtin: None, ..recipe }));
    }
}

#[test]
fn the_recipes_of_version_1_still_load() {
    let loads = |name: &&str| {
        BuiltIn::of_version_1(name)
            .is_some_and(|old| Recipe::parse(&old.text).unwrap().stages().is_ok())
    };
    assert_eq!(BUILT_IN.iter().map(|(name, _)| *name).filter(loads).count(), 26);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in as_people_save("# 表\n[optimizer]\n\nbatch = 64\nlearning_rate = 1\n") {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Recipe::load(file.path().to_str().unwrap(), &[]).unwrap().optimizer.batch, 64);
    }
}

#[test]
fn mistakes_are_named_with_their_cure() {
    assert_eq!(
        Recipe::parse("[optimizer]\n\nlearnig_rate = 1.0").unwrap_err(),
        "line 3: unknown key `learnig_rate`; did you mean `learning_rate`?"
    );
    assert!(Recipe::parse("version = 2\nfuture = 1").unwrap_err().contains("upgrade"));
    for (key, value, hint) in [
        ("model.network.widht", "8", "did you mean `width`?"),
        ("model.features", "halfpk", "did you mean `halfkp`?"),
        ("optimizer.schedule", "cosin", "did you mean `cosine`?"),
        ("optimizer.learning_rate", "nan", "use 1e-12 to 1.0"),
        ("model.network.width", "0", "use 1 to 4096"),
        ("model.features.x", "1", "has no keys"),
    ] {
        let message = with(key, value).unwrap_err().to_string();
        assert!(message.ends_with(hint), "{message}");
    }
}

#[test]
fn only_budgets_may_differ() {
    let recipe = with("objective.score_scale", "fit").unwrap();
    assert_eq!(
        with("training.steps", "5").unwrap().difference(&with("training.epochs", "1").unwrap()),
        None
    );
    assert_eq!(
        recipe.difference(&with("objective.score_scale", "400").unwrap()),
        Some(("objective.score_scale".into(), "\"fit\"".into(), "400.0".into()))
    );
}

#[test]
fn an_error_in_the_objective_has_its_own_line() {
    for (line, problem) in [
        ("td_lamda = 0.5", "line 4: unknown key `td_lamda`; did you mean `td_lambda`?"),
        ("teacher = 'serch'", "line 4: unknown value `serch`; did you mean `search`?"),
        ("kind = 'tdlef'", "line 4: unknown value `tdlef`; did you mean `tdleaf`?"),
    ] {
        assert_eq!(
            Recipe::parse(&format!("[objective]\nnodes = 5\n\n{line}")).unwrap_err(),
            problem
        );
    }
}

#[test]
fn each_kind_writes_its_own_keys_and_keeps_those_of_others_that_are_set() {
    let written = |text: &str| {
        let recipe = Recipe::parse(&format!("[objective]\n{text}")).unwrap();
        let table = toml::Table::try_from(&recipe.objective).unwrap();
        table.keys().map(String::as_str).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        written("kind = 'td'\nalpha = 1"),
        "discount kind score_scale step_rewards td_lambda"
    );
    assert_eq!(
        written("kind = 'td'\nalpha = 2"),
        "alpha discount kind score_scale step_rewards td_lambda"
    );
    assert!(
        with("objective.alpha", "-1").unwrap_err().to_string().contains("objective.alpha is -1.0")
    );
}

#[test]
fn a_renamed_key_works_by_both_names_in_files_settings_and_stages() {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    for (table, old, new) in renamed::RENAMED {
        for (in_file, in_setting) in [(old, old), (old, new), (new, old)] {
            let load = |text: &str, settings: &[(&str, &str)]| {
                std::fs::write(&file, text).unwrap();
                let recipe = Recipe::load(file.path().to_str().unwrap(), settings).unwrap();
                let last = recipe.stages().unwrap().pop().map_or(recipe, |stage| stage.recipe);
                last.entries()[&format!("{table}.{new}")].as_float().unwrap()
            };
            let plain = format!("{table}.{in_file} = 0.25\n");
            let staged = format!("{plain}[[stages]]\nname = 'a'\n{table}.{in_setting} = 0.375");
            let key = format!("{table}.{in_setting}");
            let setting = [(key.as_str(), "0.125")];
            let found = [
                load(&plain, &[]),
                load(&plain, &setting),
                load(&staged, &[]),
                load(&staged, &setting),
            ];
            assert_eq!(found, [0.25, 0.125, 0.375, 0.125], "{in_file} {in_setting}");
        }
    }
    for (old, new) in [("clipped", "crelu"), ("squared", "screlu")] {
        let [old, new] = [old, new].map(|name| with("model.network.activation", name).unwrap());
        assert_eq!(old, new);
    }
}

#[test]
fn an_error_in_a_stage_names_its_key() {
    let recipe = Recipe::parse("[[stages]]\nname = 'a'\noptimizer.batch = 'x'").unwrap();
    let problem = recipe.stages().err().unwrap();
    assert!(problem.starts_with("stage `a`: in `optimizer.batch`, invalid type"), "{problem}");
}

#[test]
fn a_stage_that_uses_an_old_name_is_the_same_stage() {
    let staged = |key: &str| {
        Recipe::parse(&format!("[[stages]]\nname = 'a'\nobjective.{key} = 0.5")).unwrap()
    };
    assert_eq!(staged("foresight").difference(&staged("score_lambda")), None);
}
