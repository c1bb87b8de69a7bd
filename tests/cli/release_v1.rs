//! What the first release stored opens, scores the same, and continues. See tests/fixtures/README.md.

use crate::common::{Sandbox, in_repository, number};

const TRAIN: &str =
    "train kp256 --data games.pack --device cpu --batch 256 --set model.network.width=2";
const GAMES: &str = "train tdleaf --data games.pack --device cpu --set objective.nodes=20";
const TREES: &str = "train trees --data games.pack --device cpu --batch 256 --set model.features=kp --set trees.depth=2 --set trees.sample=2000";
const STAGED: &str = "run workstation --device cpu --batch 64 --set model.features=kp --set model.network.width=2 \
    --set selfplay.games=6 --set selfplay.nodes=30 --set selfplay.max_moves=40 --set selfplay.test_games=0";
const COMPARE: &str = "compare linear td-v1 builtin --data games.pack --device cpu --epochs 1 --games 2 --nodes 20 --movetime 1";

fn with_fixtures() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.copy(&in_repository("tests/fixtures"), ".");
    sandbox.copy(&in_repository("tests/fixtures/v1"), ".");
    sandbox
}

#[test]
fn every_model_scores_the_same() {
    let sandbox = with_fixtures();
    let positions = "startpos moves 7g7f\nstartpos moves 7g7f 3c3d 8h2b+\nstartpos moves 2g2f 8c8d 2f2e 8d8e 2e2d 2c2d";
    assert_eq!(sandbox.evaluate("run-v1", "startpos moves 7g7f"), [-2]);
    for (folder, scores) in [
        ("train-finished", [3, 3, 2]),
        ("train-paused", [-7, -7, -7]),
        ("games-finished", [-11, -10, -14]),
        ("games-paused", [0, 2, 4]),
        ("trees-finished", [-7, -25, -60]),
        ("trees-paused", [-5, -23, -23]),
        ("staged-finished", [16, 15, 18]),
        ("staged-paused", [0, 0, 0]),
    ] {
        assert_eq!(sandbox.evaluate(folder, positions), scores, "{folder}");
    }
}

#[test]
fn a_run_and_its_self_play_continue() {
    let sandbox = with_fixtures();
    assert_eq!(sandbox.json("run recipe.toml --generations 2 --out run-v1")["generations"], 2);
    assert_eq!(sandbox.metrics("run-v1", "generation", "generation"), [1.0, 2.0]);
    assert_eq!(
        sandbox.json("selfplay --player material --games 3 --nodes 50 --out selfplay-v1")["new_games"],
        1
    );
}

#[test]
fn training_continues_under_the_settings_and_steps_that_it_began_with() {
    let sandbox = with_fixtures();
    for (name, command, budget, steps, larger, more_steps) in [
        ("train", TRAIN, "--epochs 1", 22, "--epochs 2", 44),
        ("games", GAMES, "--epochs 1", 15, "--epochs 2", 29),
        ("trees", TREES, "--set trees.count=3", 3, "--set trees.count=4", 4),
    ] {
        let finished = format!("{name}-finished");
        let paused = format!("{name}-paused");
        let model = sandbox.read(&format!("{finished}/model.safetensors"));
        for out in [&finished, &paused] {
            assert_eq!(
                sandbox.json(&format!("{command} {budget} --out {out}"))["steps"],
                steps,
                "{out}"
            );
        }
        assert!(sandbox.read(&format!("{finished}/model.safetensors")) == model);
        if name != "trees" {
            assert_eq!(
                sandbox.metrics(&paused, "train", "learning_rate"),
                sandbox.metrics(&finished, "train", "learning_rate")
            );
        }
        assert_eq!(
            sandbox.json(&format!("{command} {larger} --out {finished}"))["steps"],
            more_steps,
            "{name}"
        );
    }
}

#[test]
fn the_old_hash_of_the_data_is_accepted_once() {
    let sandbox = with_fixtures();
    let train = format!("{TRAIN} --epochs 1 --out train-finished");
    sandbox.ok(&train);
    let mut games = sandbox.read("games.pack");
    // The score of the first move.
    games[37] ^= 1;
    sandbox.write("games.pack", games);
    sandbox.run(&train).refused(&["learns from"]);
}

#[test]
fn a_run_that_planned_too_few_steps_for_a_large_file_keeps_that_plan() {
    let sandbox = with_fixtures();
    sandbox.ok("convert games.pack --out one.psv");
    sandbox.write("large.psv", sandbox.read("one.psv").repeat(400));
    let train =
        "train linear --data large.psv --device cpu --epochs 1 --stop-after 2 --out large-paused";
    for _ in 0..2 {
        let plan = sandbox.ok(train).stderr;
        assert!(plan.contains(" 905 steps"), "{plan}");
    }
}

#[test]
fn a_staged_run_continues() {
    let sandbox = with_fixtures();
    let model = sandbox.read("staged-finished/model.safetensors");
    for out in ["staged-finished", "staged-paused"] {
        assert_eq!(
            sandbox.json(&format!("{STAGED} --generations 2 --out {out}"))["generations"],
            6
        );
    }
    assert!(sandbox.read("staged-finished/model.safetensors") == model);
    assert_eq!(
        sandbox.text("staged-paused/3-halfkp/recipe.toml"),
        sandbox.text("staged-finished/3-halfkp/recipe.toml")
    );
    assert_eq!(
        sandbox.json(&format!("{STAGED} --generations 3 --out staged-finished"))["generations"],
        7
    );
}

#[test]
fn a_staged_run_whose_model_went_back_gets_its_latest_again() {
    let sandbox = with_fixtures();
    let latest = sandbox.read("staged-finished/model.safetensors");
    sandbox.write(
        "staged-finished/model.safetensors",
        sandbox.read("staged-finished/1-first-steps/model.safetensors"),
    );
    sandbox.ok(&format!("{STAGED} --generations 2 --out staged-finished"));
    assert!(sandbox.read("staged-finished/model.safetensors") == latest);
}

#[test]
fn a_comparison_continues_with_its_runs_and_results() {
    let sandbox = with_fixtures();
    let old: serde_json::Value =
        serde_json::from_slice(&sandbox.read("compare-finished/comparison.json")).unwrap();
    let speed = |result: &serde_json::Value, name: &str| {
        number(
            &result["rows"].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap()["nodes_per_second"],
        )
    };
    for out in ["compare-paused", "compare-finished", "compare-finished"] {
        let result = sandbox.json(&format!("{COMPARE} --out {out}"));
        assert_eq!(std::fs::read_dir(sandbox.path(&format!("{out}/runs"))).unwrap().count(), 2);
        // A speed never repeats, so this one was remembered.
        assert_eq!(speed(&result, "linear") == speed(&old, "linear"), out == "compare-finished");
    }
}

#[test]
fn a_recipe_in_the_shape_of_the_first_built_in_net_still_starts_from_it() {
    let sandbox = Sandbox::new();
    let shape = "--set model.network.width=128 --set model.network.activation=squared";
    sandbox.ok(&format!(
        "train starter --data sample.pack --device cpu --init builtin {shape} --steps 0 --out run"
    ));
    let position = "startpos moves 7g7f";
    assert_eq!(sandbox.evaluate("run", position), sandbox.evaluate("builtin-v1", position));
}
