//! A run whose net grows, and the one Elo curve that follows it.

use serde_json::Value;

use crate::common::{Sandbox, number};

const GROWING: &str = r#"
model.network = { width = 8, hidden = [] }
optimizer = { batch = 128, weight_decay = "auto" }
training.epochs = 6
selfplay = { games = 12, nodes = 30, epochs = 1, max_moves = 80, test_games = 0 }
growth = [
    { generation = 2, model.network.width = 16, selfplay.nodes = 40 },
    { generation = 3, model.features = "ka2" },
]
"#;

fn with_growing_recipe() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("growing.toml", GROWING);
    sandbox
}

fn generations(sandbox: &Sandbox, folder: &str) -> Vec<Value> {
    let text = sandbox.text(&format!("{folder}/metrics.jsonl"));
    let lines = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["event"] == "generation").collect()
}

fn models(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    generations(sandbox, folder).iter().map(|line| line["model"].as_str().unwrap().into()).collect()
}

#[test]
fn a_run_grows_alike_however_often_it_is_continued() {
    let sandbox = with_growing_recipe();
    sandbox.ok("run growing.toml --device cpu --generations 4 --out whole").did_not_warn();
    for count in 1..=4 {
        sandbox.ok(&format!("run growing.toml --device cpu --generations {count} --out parts"));
    }
    let tensors = |folder| sandbox.tensors(&format!("{folder}/model.safetensors"));
    assert!(tensors("whole") == tensors("parts"));
    assert_eq!(models(&sandbox, "parts"), ["kp 8x2", "kp 16x2", "ka2 16x2", "ka2 16x2"]);
    let metric = |key| sandbox.metrics("parts", "generation", key);
    assert_eq!(metric("nodes"), [30.0, 40.0, 40.0, 40.0]);
    assert!(metric("cpu_seconds").is_sorted_by(|earlier, later| earlier < later));

    // Only the net that starts from nothing gets the passes of training.epochs.
    let steps = metric("step");
    let [widened, anew, next] = [1, 2, 3].map(|index| steps[index] - steps[index - 1]);
    assert!(widened < next && 3.0 * next < anew, "{steps:?}");
    let decay = |line: &Value| number(&line["chosen"]["optimizer.weight_decay"]);
    assert!(generations(&sandbox, "parts").iter().map(decay).all(|decay| decay > 0.01));
}

#[test]
fn a_shape_or_a_first_net_ends_growth() {
    let sandbox = with_growing_recipe();
    let run = |more: &str| sandbox.ok(&format!("run growing.toml --device cpu {more}"));
    let fixed = run("--generations 3 --set model.network.width=12 --out fixed");
    assert!(fixed.stderr.contains("growth is off"), "{}", fixed.stderr);
    assert_eq!(models(&sandbox, "fixed"), ["kp 12x2"; 3]);

    run("--generations 2 --init fixed --out later");
    sandbox.ok("train growing.toml --data sample.pack --init fixed --steps 2 --device cpu");
    std::fs::remove_dir_all(sandbox.path("fixed")).unwrap();
    run("--generations 3 --init fixed --out later");
    assert_eq!(models(&sandbox, "later"), ["kp 12x2"; 3]);
}

#[test]
fn a_later_stage_keeps_the_grown_net_and_goes_on_growing() {
    let sandbox = with_growing_recipe();
    let stages = "[{ name = 'a' }, { name = 'b', selfplay.contempt = 0 }, { name = 'c' }]";
    sandbox.write("staged.toml", format!("extends = 'growing.toml'\nstages = {stages}"));
    sandbox.ok("run staged.toml --device cpu --generations 2 --out run");
    assert_eq!(
        models(&sandbox, "run"),
        ["kp 8x2", "kp 16x2", "kp 16x2", "ka2 16x2", "ka2 16x2", "ka2 16x2"]
    );
}

#[test]
fn ratings_are_chained_through_anchors_and_across_stages() {
    let sandbox = with_growing_recipe();
    sandbox.write(
        "staged.toml",
        r#"
        extends = "growing.toml"
        selfplay = { generations = 2, test_opponent = "random", test_games = 10, test_nodes = 200 }
        stages = [{ name = "a" }, { name = "b", model.network.width = 24 }]
        "#,
    );
    sandbox.ok("run staged.toml --device cpu --out run");
    assert_eq!(models(&sandbox, "run"), ["kp 8x2", "kp 16x2", "kp 24x2", "kp 24x2"]);
    let lines = generations(&sandbox, "run");
    assert!(lines[0]["anchor"].is_null() && number(&lines[0]["elo"]) > 200.0, "{}", lines[0]);
    assert_eq!(lines[1]["anchor"], "anchors/0001.safetensors");
    assert!(lines[2]["anchor"].as_str().unwrap().starts_with("../1-a/anchors/"), "{}", lines[2]);
    assert!(number(&lines[1]["elo_error"]) > number(&lines[0]["elo_error"]));

    let points = |folder: &str| {
        let page = sandbox.text(&format!("{folder}/report.html"));
        let (_, chart) = page.split_once("core-hours").unwrap();
        chart.split_once("</svg>").unwrap().0.matches("<circle").count()
    };
    assert_eq!([points("run"), points("run/2-b")], [4, 2]);

    for stage in ["1-a", "2-b"] {
        let _ = std::fs::remove_dir_all(sandbox.path(&format!("run/{stage}/anchors")));
    }
    let rerun = sandbox.ok("run staged.toml --device cpu --out run --generations 3");
    rerun.warned(&["anchors", "the test plays random"]);
}

#[test]
fn the_default_run_grows_and_the_workstation_ends_in_a_net_that_exports() {
    let sandbox = Sandbox::new();
    let tiny =
        "--device cpu --set selfplay.games=8 --set selfplay.nodes=20 --set selfplay.test_games=0";
    sandbox.ok(&format!("run {tiny} --generations 5 --out default"));
    assert!(models(&sandbox, "default")[4].starts_with("halfka"));
    for (out, init) in [("run", ""), ("from-default", "--init default")] {
        sandbox
            .ok(&format!("run workstation {tiny} --generations 1 --batch 256 {init} --out {out}"));
        sandbox.ok(&format!("export {out} --to yaneuraou --out eval --overwrite"));
        let position = "startpos moves 7g7f";
        assert_eq!(sandbox.evaluate("eval", position), sandbox.evaluate(out, position));
    }
    let last_rate =
        |out: &str| sandbox.metrics(&format!("{out}/2-halfkp"), "train", "learning_rate").pop();
    let [from_nothing, from_net] = ["run", "from-default"].map(|out| last_rate(out).unwrap());
    assert!(from_net > from_nothing / 3.0, "a new shape is not fine-tuned: {from_net}");
}

#[test]
fn a_comparison_takes_the_shape_of_the_first_net_and_tells_like_names_apart() {
    let sandbox = Sandbox::new();
    sandbox.ok("train kp256 --data sample.pack --set model.network.width=8 --steps 1 --out first");
    for name in ["grows", "grows-too"] {
        sandbox.write(&format!("{name}.toml"), "extends = 'starter'");
    }
    let budget = "--data sample.pack --device cpu --epochs 0.1 --games 2 --nodes 20 --movetime 1";
    let compared =
        sandbox.ok(&format!("compare grows-too.toml grows.toml --init first {budget} --json"));
    assert!(!compared.stderr.contains("anew"), "{}", compared.stderr);
    let parameters = &sandbox.json("inspect first")["parameters"];
    let result = compared.json();
    for row in 0..2 {
        assert_eq!(&result["rows"][row]["parameters"], parameters, "{result}");
    }
}
