//! A setting takes effect, or Keiko says that it does not.

use crate::common::{Sandbox, number};

const RUN: &str = "--generations 1 --set selfplay.games=4 --set selfplay.max_moves=20 --set selfplay.test_games=0";
const COMPARE: &str = "--data sample.pack --games 2 --nodes 10 --movetime 1";

#[test]
fn a_setting_without_effect_gets_a_warning_and_the_run_goes_on() {
    let sandbox = Sandbox::new();
    sandbox.write("mine.toml", "model.network.width = 8\nobjective.td_lambda = 0.5");
    let train = "--data sample.pack --steps 1";
    let commands = [
        (format!("train regression {train} --set data.filter.max_ply=1"), "data.filter.max_ply"),
        (format!("train td-v1 {train} --set data.positions_per_game=1"), "data.positions_per_game"),
        (format!("train td-v1 {train} --set training.mirror=true"), "training.mirror"),
        (format!("train starter {train} --set selfplay.nodes=5"), "selfplay.nodes"),
        (format!("train starter {train} --set optimizer.batch=5 --batch 64"), "--batch overrides"),
        (format!("train regression {train} --batch 5"), "--batch"),
        (format!("train mine.toml {train} --batch 64"), "objective.td_lambda"),
        (format!("run {RUN} --set training.steps=5"), "training.steps"),
        (format!("run style {RUN} --set training.mirror=true"), "training.mirror"),
        (
            format!("compare linear {COMPARE} --steps 1 --set data.validation_share=0.3"),
            "data.validation_share",
        ),
        (format!("compare material builtin {COMPARE} --epochs 2"), "--epochs"),
    ];
    sandbox
        .run(&format!("compare mine.toml {COMPARE} --steps 1"))
        .warned(&["only much data", "extends"]);
    for (index, (command, name)) in commands.iter().enumerate() {
        sandbox.run(&format!("{command} --out {index}")).warned(&[name, "no effect"]);
    }
}

#[test]
fn built_in_and_stored_recipes_get_no_warning() {
    let sandbox = Sandbox::new();
    sandbox.run("train starter --data sample.pack --steps 1 --out a").did_not_warn();
    sandbox.run("train kp256 --data sample.pack --steps 1 --batch 64 --out b").did_not_warn();
    sandbox.run("train b/recipe.toml --data sample.pack --out b").did_not_warn();
    sandbox.run(&format!("run {RUN}")).did_not_warn();
}

#[test]
fn the_batch_can_be_left_to_the_data_by_its_flag() {
    let sandbox = Sandbox::new();
    sandbox.ok("train starter --data sample.pack --steps 1 --batch auto --out a");
    sandbox.ok("train starter --data sample.pack --steps 1 --set optimizer.batch=auto --out b");
    assert!(sandbox.read("a/model.safetensors") == sandbox.read("b/model.safetensors"));
}

#[test]
fn a_setting_that_needs_what_the_data_lacks_gets_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.ok("convert sample.pack --out a.hcpe");
    sandbox.ok("convert sample.pack --shuffle --out shuffled.psv");
    sandbox.ok("convert sample.pack --quiet-only --out quiet.psv");
    let commands = [
        ("starter --data a.hcpe --set data.filter.min_ply=16", ["data.filter.min_ply", "no ply"]),
        ("td-v2 --data a.hcpe", ["`v2`", "no ply"]),
        ("starter --data shuffled.psv", ["objective.foresight", "order"]),
        ("td-v1 --data quiet.psv", ["filtered", "whole games"]),
        ("regression --data quiet.psv", ["filtered", "whole games"]),
    ];
    for (index, (command, words)) in commands.iter().enumerate() {
        sandbox.run(&format!("train {command} --steps 1 --out {index}")).warned(words);
    }
}

#[test]
fn foresight_needs_no_ply() {
    let sandbox = Sandbox::new();
    let [psv, hcpe] = ["psv", "hcpe"].map(|format| {
        sandbox.ok(&format!("convert sample.pack --out a.{format}"));
        number(&sandbox.json(&format!("train starter --data a.{format} --steps 0 --set data.validation_positions=100000 --out {format}"))["validation_loss"])
    });
    assert!((psv / hcpe - 1.0).abs() < 1e-3, "{psv} {hcpe}");
}

#[test]
fn an_exponential_schedule_toward_0_still_trains() {
    let sandbox = Sandbox::new();
    let schedule = "--set optimizer.schedule=exponential --set optimizer.final_rate_share=0";
    sandbox
        .run(&format!("train starter --data sample.pack --steps 10 {schedule} --out out"))
        .warned(&["final_rate_share"]);
    assert!(sandbox.metrics("out", "train", "learning_rate").iter().all(|&rate| rate > 0.0));
}

#[test]
fn a_policy_gradient_sees_its_moves_unmirrored() {
    let sandbox = Sandbox::new();
    let [mirrored, plain] = [true, false].map(|mirror| {
        sandbox.ok(&format!("run style {RUN} --set training.mirror={mirror} --out {mirror}"));
        sandbox.tensors(&format!("{mirror}/model.safetensors"))
    });
    assert!(mirrored == plain);
}

#[test]
fn a_comparison_takes_its_budget_from_set() {
    let sandbox = Sandbox::new();
    let row =
        &sandbox.json(&format!("compare linear {COMPARE} --set training.epochs=0.1"))["rows"][0];
    let folder = row["models"][0].as_str().unwrap().trim_end_matches("model.safetensors");
    assert!(sandbox.metrics(folder, "train", "positions").last().unwrap() < &10_000.0);
}

#[test]
fn a_sweep_of_seeds_gives_different_models() {
    let sandbox = Sandbox::new();
    let rows = &sandbox
        .json(&format!("compare linear {COMPARE} --steps 2 --sweep training.seed=1,2"))["rows"];
    let [one, two] = [0, 1].map(|row| sandbox.tensors(rows[row]["models"][0].as_str().unwrap()));
    assert!(one != two);
}

#[test]
fn an_epoch_covers_the_data_once_in_every_binary_format() {
    const COPIES: usize = 40;
    let sandbox = Sandbox::new();
    let positions = COPIES as f64 * number(&sandbox.json("inspect sample.pack")["positions"]);
    for (format, files) in [("psv", 1), ("hcpe", 1), ("psv.zst", 1), ("pack", 8)] {
        sandbox.ok(&format!("convert sample.pack --out one.{format}"));
        for file in 0..files {
            sandbox.write(
                &format!("{format}/{file}.{format}"),
                sandbox.read(&format!("one.{format}")).repeat(COPIES / files),
            );
        }
        let all = "--set data.validation_share=0.05 --set data.filter.quiet=false";
        let plan = sandbox.ok(&format!("train linear --data {format} {all} --batch 1000 --epochs 1 --stop-after 1 --out run-{format}")).stderr;
        let steps =
            plan.split(" steps of").next().unwrap().rsplit(' ').next().unwrap().replace(',', "");
        // One copy is small enough to be counted exactly.
        let exact_steps = number(
            &sandbox.json(&format!(
                "train linear --data one.{format} {all} --batch 100 --epochs 1 --out one-{format}"
            ))["steps"],
        );
        let expected = exact_steps * 100.0 * COPIES as f64;
        assert!(expected > 0.9 * positions);
        assert!(
            (steps.parse::<f64>().unwrap() * 1000.0 / expected - 1.0).abs() < 0.01,
            "{format}: {steps} for {expected}"
        );
        std::fs::remove_dir_all(sandbox.path(format)).unwrap();
    }
}
