//! Recipes that follow their data, and what the recipes of other trainers expect.

use crate::common::{Sandbox, devices, number};

const SMALL: &str = "--set model.network.width=16 --device cpu";

fn stored(sandbox: &Sandbox, folder: &str, table: &str, key: &str) -> toml::Value {
    let recipe: toml::Table = sandbox.text(&format!("{folder}/recipe.toml")).parse().unwrap();
    recipe[table][key].clone()
}

#[test]
fn chosen_settings_are_printed_stored_and_repeated_by_the_stored_recipe() {
    let sandbox = Sandbox::new();
    let first = sandbox.ok(&format!("train kp256 --data sample.pack --steps 12 {SMALL} --out a"));
    let batch = stored(&sandbox, "a", "optimizer", "batch");
    assert!(batch.as_integer().unwrap() < 2048);
    assert!(first.stderr.contains(&format!("optimizer.batch = {batch}")), "{}", first.stderr);
    sandbox.ok("train a/recipe.toml --data sample.pack --device cpu --out b");
    assert!(sandbox.read("a/model.safetensors") == sandbox.read("b/model.safetensors"));

    sandbox.ok("convert sample.pack --shuffle --out shuffled.psv");
    sandbox
        .ok(&format!("train kp256 --data shuffled.psv --steps 1 {SMALL} --out c"))
        .did_not_warn();
    let lambda = |folder| stored(&sandbox, folder, "objective", "score_lambda").as_float().unwrap();
    assert!(lambda("a") > 0.0 && lambda("c") == 0.0);
}

#[test]
fn a_run_keeps_its_choices_and_its_base_when_a_release_changes_them() {
    let sandbox = Sandbox::new();
    sandbox.write("mine.toml", "extends = 'kp256'\nmodel.network.width = 16");
    let train = "train mine.toml --data sample.pack --device cpu --out run --steps";
    sandbox.ok(&format!("{train} 4"));
    let batch = stored(&sandbox, "run", "optimizer", "batch");
    let of_another_release = sandbox
        .text("run/keiko-run.toml")
        .replace(&format!("batch = {batch}"), "batch = 77")
        .replace(&format!("batch\" = {batch}"), "batch\" = 77")
        .replace("quiet = true", "quiet = false");
    sandbox.write("run/keiko-run.toml", of_another_release);
    assert_eq!(sandbox.json(&format!("{train} 6"))["steps"], 6);
    let positions = sandbox.metrics("run", "train", "positions");
    assert_eq!(positions[5] - positions[4], 77.0);
}

#[test]
fn a_self_play_run_chooses_for_the_games_that_it_will_play() {
    let sandbox = Sandbox::new();
    let run = format!(
        "run kp256 {SMALL} --out run --set selfplay={{games=10,nodes=20,test_games=0}} --generations"
    );
    sandbox.ok(&format!("{run} 1"));
    assert!(sandbox.text("run/metrics.jsonl").contains(r#""optimizer.batch":64,"#));
    assert_eq!(sandbox.json(&format!("{run} 2"))["generations"], 2);
}

#[test]
fn a_comparison_suits_each_built_in_net_to_the_data_and_finds_its_runs_again() {
    let sandbox = Sandbox::new();
    let compare = format!(
        "compare starter small-data --data sample.pack --steps 5 {SMALL} --games 2 --nodes 20 --movetime 1 --out c"
    );
    sandbox.ok(&compare);
    sandbox.ok(&compare);
    let runs = std::fs::read_dir(sandbox.path("c/runs")).unwrap();
    let runs: Vec<_> =
        runs.map(|run| format!("c/runs/{}", run.unwrap().file_name().display())).collect();
    let [one, other] = &runs[..] else { panic!("{runs:?}") };
    let setting = |run, table, key| stored(&sandbox, run, table, key);
    assert_eq!(
        setting(one, "objective", "result_weight"),
        setting(other, "objective", "result_weight")
    );
    assert_ne!(
        setting(one, "optimizer", "feature_rate"),
        setting(other, "optimizer", "feature_rate")
    );
}

#[test]
fn overfitting_and_a_net_that_is_too_large_are_named_with_a_cure() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "plain.toml",
        "model.network.width = 32\noptimizer = { batch = 256, learning_rate = 0.003 }",
    );
    sandbox
        .ok("train plain.toml --data sample.pack --device cpu")
        .warned(&["overfits", "result_weight"]);
    sandbox
        .ok(&format!("train halfkp256 --data sample.pack {SMALL} --stop-after 1"))
        .warned(&["far too many", "halfkp256-factorized"]);
}

#[test]
fn the_win_rate_model_and_ranger_learn_alike_on_each_device() {
    let sandbox = Sandbox::new();
    let settings = "--set objective.loss=wrm --set optimizer.kind=ranger --set optimizer.learning_rate=0.03 --set model.network.width=16";
    let last_loss = |device| {
        sandbox.ok(&format!("train kp256-squared --data sample.pack --steps 150 {settings} --device {device} --out {device}"));
        let losses = sandbox.metrics(device, "validation", "validation_loss");
        assert!(losses[10] < 0.7 * losses[0], "{losses:?}");
        losses[10]
    };
    let losses: Vec<f64> = devices().into_iter().map(last_loss).collect();
    assert!(losses.iter().all(|loss| (loss / losses[0] - 1.0).abs() < 0.05), "{losses:?}");
}

#[test]
fn a_validation_file_gives_the_accuracy_that_the_engines_scores_have() {
    let sandbox = Sandbox::new();
    sandbox.ok("selfplay --player material --games 6 --nodes 100 --out test.pack");
    sandbox.ok("convert test.pack --out test.psv");
    sandbox.ok("convert test.psv --out test.sfen");
    let train =
        format!("train kp256 --data sample.pack --steps 80 {SMALL} --set training.keep=last");
    sandbox.ok(&format!("{train} --validation test.psv --out run"));

    let scores = sandbox.evaluate("run", &sandbox.text("test.sfen"));
    let results: Vec<i8> =
        sandbox.read("test.psv").chunks(40).map(|record| record[38] as i8).collect();
    assert_eq!(scores.len(), results.len());
    let decisive = || scores.iter().zip(&results).filter(|(_, result)| **result != 0);
    let correct = decisive().filter(|(score, result)| (**score >= 0) == (**result > 0)).count();
    let last = |key| *sandbox.metrics("run", "validation", key).last().unwrap();
    assert!((last("integer_accuracy") - correct as f64 / decisive().count() as f64).abs() < 1e-9);
    assert!((last("accuracy") - last("integer_accuracy")).abs() < 0.05);

    sandbox.run(&format!("{train} --validation missing.psv --out other")).refused(&["missing.psv"]);
    sandbox
        .run(&format!("{train} --validation sample.pack --out other"))
        .refused(&["both trained and validated"]);
}

#[test]
fn a_loss_on_other_validation_data_does_not_hold_on_to_the_model() {
    let sandbox = Sandbox::new();
    let train = format!(
        "train kp256 --data sample.pack --steps 20 {SMALL} --validation test.psv --set objective.result_weight=0 --out run"
    );
    sandbox.ok("convert sample.pack --max-score 20 --out test.psv");
    assert!(number(&sandbox.json(&format!("{train} --stop-after 10"))["model_step"]) <= 10.0);
    sandbox.ok("convert sample.pack --min-ply 80 --overwrite --out test.psv");
    sandbox.ok(&train).warned(&["validation data has changed"]);
    assert!(number(&sandbox.json(&train)["model_step"]) > 10.0);
}

#[test]
fn a_model_from_before_the_rounding_gets_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.ok("convert sample.pack --max-score 20 --out even.psv");
    // Learning can only take the scores of even positions further from 0.
    let train = format!("train kp256 --data sample.pack --steps 200 {SMALL} --validation even.psv");
    sandbox.ok(&format!("{train} --out best")).warned(&["before the rounding", "training.keep"]);
    let last = sandbox.ok(&format!("{train} --set training.keep=last --out last"));
    assert!(!last.stderr.contains("before the rounding"), "{}", last.stderr);
}

#[test]
fn repeated_and_unscored_positions_do_not_mislead_the_rules() {
    let sandbox = Sandbox::new();
    let train = format!("train kp256 {SMALL} --stop-after 1 --data sample.pack");
    let setting = |folder, table, key| stored(&sandbox, folder, table, key).as_float().unwrap();
    sandbox.ok(&format!("{train} --out once"));
    sandbox.ok(&format!("{train} --weights 4 --out repeated"));
    let ratio = |table, key| setting("repeated", table, key) / setting("once", table, key);
    assert_eq!([ratio("optimizer", "feature_rate"), ratio("training", "epochs")], [1.0, 0.25]);

    sandbox.ok("convert sample.pack --out unscored.sfen");
    sandbox.ok(&format!("{train} unscored.sfen --weights 1,3 --out mixed"));
    assert!(setting("mixed", "objective", "result_weight") < 0.1);
}

#[test]
fn rounding_in_training_closes_the_gap_to_the_integers() {
    let sandbox = Sandbox::new();
    let spread = |fraction: &str| {
        sandbox.ok(&format!("train kp256 --data sample.pack --steps 200 {SMALL} --set model.network.hidden=[] --set training.rounding_fraction={fraction} --out {fraction}"));
        *sandbox.metrics(fraction, "validation", "integer_spread").last().unwrap()
    };
    assert!(spread("0.25") < 1.0 && spread("0") > 3.0);
}

#[test]
fn a_float_player_differs_from_the_integer_one_only_for_an_nnue() {
    let sandbox = Sandbox::new();
    sandbox.ok("train td-v2 --data sample.pack --steps 5 --out td");
    let games = |player: &str| {
        sandbox.ok(&format!(
            "convert sample.pack --max-ply 12 --rescore {player} --nodes 20 --overwrite --out a.psv"
        ));
        sandbox.psv_scores("a.psv")
    };
    assert_eq!(games("float:td"), games("td"));
    assert_ne!(games("float:builtin"), games("builtin"));
    assert!(
        number(&sandbox.json("match float:builtin random --games 4 --nodes 100")["wins"]) >= 3.0
    );
}

#[test]
fn kept_checkpoints_are_those_of_their_steps_and_can_be_compared() {
    let sandbox = Sandbox::new();
    let train =
        format!("train kp256 --data sample.pack --steps 100 {SMALL} --set training.keep=last");
    sandbox.ok(&format!("{train} --set training.checkpoint_every=33 --out run"));
    sandbox.ok(&format!("{train} --set training.validate_every=66 --stop-after 66 --out paused"));
    assert!(
        sandbox.tensors("run/steps/step-00000066.safetensors")
            == sandbox.tensors("paused/model.safetensors")
    );
    assert_eq!(std::fs::read_dir(sandbox.path("run/steps")).unwrap().count(), 4);
    assert!(
        sandbox.tensors("run/steps/step-00000100.safetensors")
            == sandbox.tensors("run/model.safetensors")
    );
    let kept = "run/steps/step-00000033.safetensors run/steps/step-00000099.safetensors";
    let comparison = sandbox
        .json(&format!("compare {kept} --data sample.pack --games 2 --nodes 20 --movetime 1"));
    assert_eq!(comparison["rows"].as_array().unwrap().len(), 2);
    sandbox.run("compare run/steps").refused(&["run/steps/*"]);

    std::fs::rename(sandbox.path("run/steps"), sandbox.path("paused/steps")).unwrap();
    let more = "--set training.validate_every=66 --set training.checkpoint_every=33";
    sandbox.run(&format!("{train} {more} --out paused")).refused(&["steps", "not from this run"]);
}

#[test]
fn weights_set_the_length_of_a_pass_and_belong_to_the_run() {
    let sandbox = Sandbox::new();
    sandbox.ok("convert sample.pack --out copy.psv");
    let train = format!("train starter --epochs 1 --batch 128 {SMALL} --data sample.pack copy.psv");
    let steps = |weights: &str| {
        number(&sandbox.json(&format!("{train} --weights {weights} --out {weights}"))["steps"])
    };
    assert!((steps("3,1") / steps("1,1") - 2.0).abs() < 0.1);
    sandbox.run(&format!("{train} --weights 1,3 --out 3,1")).refused(&["learns from"]);
    sandbox.run(&format!("{train} --weights 1")).refused(&["one weight for each path"]);
    sandbox.run(&format!("{train} --weights 1,0")).refused(&["copy.psv", "0.001 to 1000"]);
}
