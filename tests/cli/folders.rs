//! Keiko overwrites nothing that it did not write for the same run.

use crate::common::{Sandbox, number};

/// The net keeps its shape, and then grows.
pub const STAGED: &str = "
model.network = { width = 8, hidden = [] }
optimizer.batch = 64
training.epochs = 1
selfplay = { generations = 1, games = 6, growth = 1, nodes = 30, max_moves = 40, test_games = 0 }
stages = [{ name = 'a' }, { name = 'b' }, { name = 'c', model.network.width = 16 }]";
const TRAIN: &str = "train starter --device cpu --steps 3 --batch 64";
const POSITIONS: &str =
    "startpos moves 7g7f\nstartpos moves 7g7f 3c3d 8h2b+\nstartpos moves 5i5h 5a4b";

fn with_staged_recipe() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("staged.toml", STAGED);
    sandbox
}

#[test]
fn no_command_writes_over_a_strangers_file() {
    let train = format!("{TRAIN} --data sample.pack");
    let run = "run --generations 1 --set selfplay.games=4";
    let compare = "compare material --data sample.pack";
    for (command, files) in [
        (&*train, &["model.safetensors", "metrics.jsonl", "report.html"][..]),
        (run, &["model.safetensors", "metrics.jsonl", "games/0001/mine.pack"]),
        (
            "run staged.toml",
            &["model.safetensors", "metrics.jsonl", "report.html", "2-b/model.safetensors"],
        ),
        (compare, &["report.html", "comparison.csv", "comparison.json"]),
    ] {
        for file in files {
            let sandbox = with_staged_recipe();
            sandbox.write(&format!("out/{file}"), "days of work");
            // A refusal must not make the folder look like ours.
            for _ in 0..2 {
                sandbox.run(&format!("{command} --out out")).refused(&["another --out"]);
            }
            assert_eq!(sandbox.text(&format!("out/{file}")), "days of work");
        }
    }
}

#[test]
fn the_users_own_recipe_in_the_run_folder_is_left_as_it_is() {
    let sandbox = Sandbox::new();
    let recipe = "# Mine.\nmodel.network = { width = 8, hidden = [] }\n";
    sandbox.write("exp/recipe.toml", recipe);
    let train = "train exp/recipe.toml --data sample.pack --out exp";
    for steps in [2, 4] {
        assert_eq!(sandbox.json(&format!("{train} --batch 64 --steps {steps}"))["steps"], steps);
        assert_eq!(sandbox.text("exp/recipe.toml"), recipe);
    }
    sandbox.run(&format!("{train} --batch 32")).refused(&["optimizer.batch is 64 there"]);
}

#[test]
fn a_start_that_failed_leaves_the_folder_free() {
    let sandbox = Sandbox::new();
    sandbox
        .run(&format!(
            "{TRAIN} --data sample.pack --init builtin --set model.network.width=8 --out out"
        ))
        .refused(&["[model]"]);
    sandbox.ok(&format!("{TRAIN} --data sample.pack --out out"));
    assert!(!sandbox.text("out/recipe.toml").contains("builtin"));
}

/// Writes two different files of one size.
fn write_twins(sandbox: &Sandbox) {
    sandbox.ok("convert sample.pack --out all.psv");
    let all = sandbox.read("all.psv");
    sandbox.write("x.psv", &all[..1_000_000]);
    sandbox.write("y.psv", &all[all.len() - 1_000_000..]);
}

#[test]
fn other_data_of_the_same_size_is_refused_and_moved_data_is_not() {
    let sandbox = Sandbox::new();
    write_twins(&sandbox);
    sandbox.ok(&format!("{TRAIN} --data x.psv --out out"));
    sandbox.run(&format!("{TRAIN} --data y.psv --out out")).refused(&["learns from"]);
    sandbox.write("moved/z.psv", sandbox.read("x.psv"));
    sandbox.ok(&format!("{TRAIN} --data moved --out out"));
}

#[test]
fn a_comparison_measures_other_data_of_the_same_size_anew() {
    let sandbox = Sandbox::new();
    write_twins(&sandbox);
    let loss = |data: &str, out: &str| {
        number(
            &sandbox.json(&format!("compare material --data {data}.psv --out {out}"))["rows"][0]["validation_loss"],
        )
    };
    assert_ne!(loss("x", "c"), loss("y", "c"));
    assert_eq!(loss("y", "c"), loss("y", "fresh"));
}

#[test]
fn a_staged_run_has_the_files_of_any_run() {
    let sandbox = with_staged_recipe();
    sandbox.ok("run staged.toml --out out");
    assert!(sandbox.read("out/model.safetensors") == sandbox.read("out/3-c/model.safetensors"));
    assert_eq!(sandbox.metrics("out", "generation", "games"), [6.0; 3]);
    assert_eq!(sandbox.json("run out/recipe.toml --out out")["generations"], 3);
}

#[test]
fn a_larger_budget_goes_to_the_last_stage_alone() {
    let sandbox = with_staged_recipe();
    sandbox.ok("run staged.toml --out out");
    let early =
        || ["1-a", "2-b"].map(|stage| sandbox.read(&format!("out/{stage}/model.safetensors")));
    let before = early();
    assert_eq!(sandbox.json("run staged.toml --generations 3 --out out")["generations"], 5);
    assert!(early() == before);
    assert!(sandbox.read("out/model.safetensors") == sandbox.read("out/3-c/model.safetensors"));
}

#[test]
fn the_last_copy_of_the_final_net_is_not_replaced() {
    let sandbox = with_staged_recipe();
    sandbox.ok("run staged.toml --out out");
    let model = sandbox.read("out/model.safetensors");
    std::fs::remove_file(sandbox.path("out/1-a/state.safetensors")).unwrap();
    sandbox.ok("run staged.toml --out out");
    std::fs::remove_dir_all(sandbox.path("out/3-c")).unwrap();
    sandbox.run("run staged.toml --generations 2 --out out").refused(&["--init"]);
    assert!(sandbox.read("out/model.safetensors") == model);
}

#[test]
fn another_recipe_is_refused_in_a_staged_runs_folder() {
    let sandbox = with_staged_recipe();
    sandbox.ok("run staged.toml --out out");
    let model = sandbox.read("out/model.safetensors");
    sandbox.write("renamed.toml", STAGED.replace("name = '", "name = 'x"));
    sandbox.write("shorter.toml", STAGED.replace(", { name = 'c', model.network.width = 16 }", ""));
    for command in
        ["run renamed.toml", "run shorter.toml", "run staged.toml --batch 7", "run starter"]
    {
        sandbox.run(&format!("{command} --out out")).refused(&["different recipe"]);
    }
    assert!(sandbox.read("out/model.safetensors") == model);
}

#[test]
fn init_is_for_the_first_stage_and_each_stage_hands_on_its_weights() {
    let sandbox = with_staged_recipe();
    sandbox.ok("train starter --data sample.pack --steps 100 --batch 256 --set model.network.width=8 --out start");
    sandbox.ok("run staged.toml --init start --set optimizer.learning_rate=1e-12 --set objective.score_scale=1000 --out out");
    let start = sandbox.evaluate("start", POSITIONS);
    assert!(start.iter().any(|score| score.abs() > 100), "{start:?}");
    assert_eq!(sandbox.evaluate("out/1-a", POSITIONS), start);
    assert_eq!(sandbox.evaluate("out/2-b", POSITIONS), start);
    assert_ne!(sandbox.evaluate("out/3-c", POSITIONS), start);
}

#[test]
fn a_run_keeps_the_built_in_recipe_that_it_began_with() {
    let sandbox = Sandbox::new();
    let train = "train linear --data sample.pack --batch 64 --out out";
    sandbox.ok(&format!("{train} --steps 2 --set optimizer.learning_rate=0.123"));
    // As if the built-in recipe had had that rate when the run began.
    let manifest = sandbox.text("out/keiko-run.toml");
    sandbox.write(
        "out/keiko-run.toml",
        manifest.replace("learning_rate = 5e-3", "learning_rate = 0.123"),
    );
    let continued = sandbox.ok(&format!("{train} --steps 4"));
    assert!(continued.stderr.contains("linear has changed"), "{}", continued.stderr);
    assert!(sandbox.text("out/recipe.toml").contains("learning_rate = 0.123"));
}

#[test]
fn a_run_says_when_the_search_has_changed_and_goes_on() {
    let sandbox = with_staged_recipe();
    sandbox.ok("run staged.toml --out out");
    let mut manifest: toml::Table = sandbox.text("out/3-c/keiko-run.toml").parse().unwrap();
    manifest["versions"]["search"] = 1.into();
    sandbox.write("out/3-c/keiko-run.toml", manifest.to_string());
    let continued = sandbox.run("run staged.toml --generations 2 --out out --json");
    assert_eq!(continued.warned(&["the search has changed"]).json()["generations"], 4);
}
