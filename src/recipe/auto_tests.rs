//! The value `"auto"`, its rules, and recipes that extend others.

use std::fs;

use super::*;

fn facts(positions: u64) -> DataFacts {
    DataFacts { fitted_scale: Some(812.0), ..DataFacts::of_games(positions) }
}

fn fitted(name: &str, settings: &[(&str, &str)], data: DataFacts) -> Recipe {
    Recipe::load(name, settings).unwrap().fitted_to(data).unwrap()
}

/// Writes `files`, and loads the first.
fn load(files: &[(&str, &str)]) -> Result<Recipe, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("sub")).unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    Recipe::load(folder.path().join(files[0].0).to_str().unwrap(), &[])
        .map_err(|error| error.to_string())
}

#[test]
fn a_file_that_omits_a_key_has_the_default_of_version_1() {
    let recipe = load(&[("a.toml", "model.features = 'halfkp'")]).unwrap();
    assert!(recipe.auto.is_empty() && recipe.virtual_features().is_none());
    let optimizer = &recipe.optimizer;
    assert_eq!(
        (optimizer.batch, optimizer.learning_rate, optimizer.weight_decay),
        (16_384, 1e-3, 0.01)
    );
    assert_eq!((recipe.training.epochs, recipe.training.rounding_fraction), (10.0, 0.0));
    assert_eq!(recipe.objective.value_targets().result_weight, 0.5);
}

#[test]
fn billions_of_positions_get_the_usual_settings_of_the_field() {
    for name in ["kp256", "halfkp256", "halfkp256-factorized", "halfka512"] {
        let recipe = fitted(name, &[], facts(8_000_000_000));
        let optimizer = &recipe.optimizer;
        assert_eq!(
            (optimizer.batch, optimizer.feature_rate, optimizer.hidden_rate),
            (65_536, 1.0, 1.0)
        );
        assert!((8e-4..=1e-3).contains(&optimizer.learning_rate));
        assert!(
            (0.01..0.02).contains(&optimizer.weight_decay) && optimizer.dense_decay == Some(0.01)
        );
    }
}

#[test]
fn every_size_gets_valid_settings_and_more_data_less_decay() {
    for name in ["kp256", "halfkp256", "small-data"] {
        let sizes = (0..13).map(|power| 10_u64.pow(power));
        let recipes: Vec<Recipe> =
            sizes.map(|positions| fitted(name, &[], facts(positions))).collect();
        assert!(recipes.iter().all(|recipe| recipe.auto.is_empty() && recipe.chosen.len() == 10));
        assert!(recipes.is_sorted_by_key(|recipe| recipe.optimizer.batch));
        assert!(recipes[6..].is_sorted_by_key(|recipe| -recipe.optimizer.weight_decay));
    }
}

#[test]
fn little_data_gets_the_rate_that_won_games() {
    let rate = |name, positions| fitted(name, &[], facts(positions)).optimizer.learning_rate;
    assert_eq!([rate("small-data", 1_000_000), rate("kp256", 1_000_000)], [7.5e-4; 2]);
    assert_eq!([rate("small-data", 100_000), rate("kp256", 100_000)], [1.5e-3; 2]);
}

#[test]
fn a_small_net_gets_more_passes_over_shuffled_scores() {
    let epochs = |name, data| fitted(name, &[], data).training.epochs;
    let shuffled = |positions| DataFacts { has_order: false, ..facts(positions) };
    assert_eq!(epochs("kp256", shuffled(1_000_000)), 16.0);
    assert_eq!(epochs("kp256", facts(1_000_000)), 8.0);
    assert_eq!(epochs("kp256", shuffled(100_000)), 8.0);
    assert_eq!(epochs("small-data", shuffled(1_000_000)), 8.0);
    assert_eq!(epochs("kp256", shuffled(8_000_000_000)), 4.0);
}

#[test]
fn features_that_share_nothing_learn_at_the_full_rate() {
    let rate = |factors| {
        fitted("kp256", &[("training.factorize", factors)], facts(100_000)).optimizer.feature_rate
    };
    assert!(rate("['kind', 'neighbors']") < 0.1);
    assert_eq!([rate("['neighbors']"), rate("['square', 'neighbors']")], [1.0; 2]);
}

#[test]
fn the_target_follows_what_the_data_has() {
    let target = |data| {
        let objective = fitted("kp256", &[], data).objective;
        let value = objective.value_targets();
        (value.result_weight < 0.5, value.score_lambda > 0.0, objective.score_scale)
    };
    let usual = facts(1_000_000);
    assert_eq!(target(usual), (true, true, ScoreScale::Fixed(810.0)));
    assert_eq!(
        target(DataFacts { has_order: false, ..usual }),
        (true, false, ScoreScale::Fixed(810.0))
    );
    let unscored = DataFacts { has_scores: false, fitted_scale: None, ..usual };
    assert_eq!(target(unscored), (false, false, ScoreScale::Fixed(600.0)));
}

#[test]
fn a_key_that_is_fixed_stays_and_the_others_follow_it() {
    let usual = fitted("kp256", &[], facts(1_000_000));
    let doubled = (2 * usual.optimizer.batch).to_string();
    let fixed = fitted("kp256", &[("optimizer.batch", &doubled)], facts(1_000_000));
    assert_eq!(fixed.optimizer.batch.to_string(), doubled);
    assert!(!fixed.chosen.contains_key("optimizer.batch"));
    assert!((fixed.optimizer.weight_decay / usual.optimizer.weight_decay - 2.0).abs() < 0.1);
}

#[test]
fn auto_works_in_files_and_stages_and_keeps_the_lines_of_errors() {
    let text = "objective.foresight = 'auto'\n[[stages]]\nname = 'a'\n[[stages]]\nname = 'b'\nobjective.score_lambda = 0.5\noptimizer.batch = 'auto'";
    let stages = Recipe::parse(text).unwrap().stages().unwrap();
    assert_eq!(
        [stages[0].recipe.auto, stages[1].recipe.auto],
        [AutoKey::ScoreLambda, AutoKey::Batch]
    );
    let problem = Recipe::parse("[optimizer]\nbatch = 'auto'\nbeta1 = 'auto'").unwrap_err();
    assert!(
        problem.starts_with("line 3: this key cannot be \"auto\"")
            && problem.contains("training.epochs"),
        "{problem}"
    );
}

#[test]
fn a_word_in_the_place_of_a_number_is_explained() {
    let problem = |text| Recipe::parse(text).unwrap_err();
    assert!(problem("optimizer.batch = 'Auto'").ends_with("in lower case"));
    assert!(problem("model.network.buckets = 'k3k3'").contains("only an SFNN"));
}

#[test]
fn a_recipe_has_the_keys_of_those_that_it_extends_unless_it_sets_them() {
    let recipe = load(&[
        ("top.toml", "extends = 'sub/middle.toml'\nmodel.network.width = 8\ntraining.steps = ''"),
        (
            "sub/middle.toml",
            "extends = 'low.toml'\ntraining = { steps = 5, seed = 3 }\nobjective.foresight = 0.25",
        ),
        ("sub/low.toml", "extends = 'halfkp512'\ntraining.seed = 2\noptimizer.batch = 99"),
    ])
    .unwrap();
    assert_eq!(recipe.model.to_string(), "halfkp 8x2-16-32");
    assert_eq!(
        (recipe.training.steps, recipe.training.seed, recipe.optimizer.batch),
        (None, 3, 99)
    );
    assert_eq!(recipe.objective.value_targets().score_lambda, 0.25);
    assert_eq!(!recipe.auto, AutoKey::Batch | AutoKey::ScoreLambda);
    assert_eq!(recipe.builtin.unwrap().name, "halfkp512");

    let linear = load(&[("a.toml", "extends = 'kp256'\nmodel.network.kind = 'linear'")]).unwrap();
    assert_eq!(linear.model.to_string(), "kp linear");

    let restated = load(&[
        ("a.toml", "extends = 'b.toml'\nmodel.network.kind = 'nnue'"),
        ("b.toml", "model.network = { width = 16, hidden = [] }"),
    ]);
    assert_eq!(restated.unwrap().model.to_string(), "kp 16x2");
}

#[test]
fn a_mistake_in_a_chain_is_blamed_on_its_file() {
    let extends_b = ("a.toml", "extends = 'b.toml'");
    let mistakes: [(&[(&str, &str)], &str); 7] = [
        (
            &[("a.toml", "extends = 'kp265'")],
            "a.toml: extends: `kp265` is neither a file nor a built-in recipe; did you mean `kp256`?",
        ),
        (&[extends_b], "b.toml does not exist"),
        (&[extends_b, ("b.toml", "extends = 'a.toml'")], "b.toml: extends: `a.toml` leads back"),
        (&[extends_b, ("b.toml", "\noptimizer.bach = 1")], "b.toml: line 2: unknown key `bach`"),
        (
            &[("a.toml", "extends = 'kp256'\n\noptimizer.bach = 1")],
            "a.toml: line 3: unknown key `bach`",
        ),
        (&[("a.toml", "extends = 3")], "a.toml: line 1: invalid type"),
        (&[("a.toml", "extend = 'kp256'")], "did you mean `extends`?"),
    ];
    for (files, expected) in mistakes {
        let problem = load(files).unwrap_err();
        assert!(problem.contains(expected), "{problem}");
    }
}
