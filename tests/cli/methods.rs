//! The learners that need data: iterated regression, two-piece weights and boosted trees.

use crate::common::{Sandbox, devices, number};

const TREES: &str = "train trees --data sample.pack --device cpu --steps 10 --set trees.count=3 --set trees.depth=3 --set trees.sample=8000 --set data.validation_share=0.2";

/// Regression on `data` must satisfy `gain` more of the constraints, settle, and value every piece above 0.
/// Returns the values.
fn check_regression(sandbox: &Sandbox, data: &str, gain: f64) -> serde_json::Value {
    sandbox.ok(&format!("train regression --data {data} --out run"));
    let satisfied = sandbox.metrics("run", "order", "satisfied");
    let last = satisfied[satisfied.len() - 1];
    assert!(last > satisfied[0] + gain, "{satisfied:?}");
    assert!(
        satisfied[30..].iter().all(|fraction| (fraction - last).abs() < 0.005),
        "{satisfied:?}"
    );
    let values = &sandbox.json("inspect run")["piece_values"];
    assert!(
        ["P", "L", "N", "S", "G", "B", "R"].into_iter().all(|piece| number(&values[piece]) > 0.0),
        "{values}"
    );
    values.clone()
}

#[test]
fn regression_on_real_games_settles_on_positive_piece_values() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let values = check_regression(&sandbox, "data/games/real.csa.gz", 0.2);
    assert!(number(&values["R"]) > number(&values["P"]), "{values}");
}

/// The order of the values is tested beside the method, on games that were played by known ones.
#[test]
fn regression_on_our_own_games_settles_on_positive_piece_values() {
    check_regression(&Sandbox::new(), "sample.pack", 0.05);
}

#[test]
fn regression_and_trees_end_alike_however_they_are_split_and_threaded() {
    let sandbox = Sandbox::new();
    for (name, train) in
        [("regression", "train regression --data sample.pack --steps 4"), ("trees", TREES)]
    {
        sandbox.ok(&format!("{train} --out {name}"));
        sandbox.ok(&format!("{train} --out split-{name} --stop-after 1 --threads 1"));
        sandbox.ok(&format!("{train} --out split-{name} --threads 3"));
        assert!(
            sandbox.read(&format!("{name}/model.safetensors"))
                == sandbox.read(&format!("split-{name}/model.safetensors"))
        );
        assert_eq!(sandbox.metrics(name, "train", "step")[..3], [1.0, 2.0, 3.0]);
        sandbox.run(&format!("run {name}")).refused(&["keiko train"]);
    }
    let losses = sandbox.metrics("trees", "validation", "validation_loss");
    assert!(losses[1..].iter().any(|loss| *loss < losses[0]), "{losses:?}");
    sandbox.run("export trees --to yaneuraou --out eval").refused(&["keiko-engine"]);
}

#[test]
fn pairs_and_nets_learn_at_quiescence_leaves_on_each_device() {
    let sandbox = Sandbox::new();
    for device in devices() {
        for recipe in ["pairs", "starter --set objective.quiescence=true"] {
            let out = format!("{device}-{}", &recipe[..5]);
            sandbox.ok(&format!("train {recipe} --data sample.pack --steps 30 --batch 512 --device {device} --out {out}"));
            let losses = sandbox.metrics(&out, "validation", "validation_loss");
            assert!(losses[losses.len() - 1] < losses[0], "{out}: {losses:?}");
        }
    }
}

#[test]
fn all_three_enter_a_comparison() {
    let brief = "--steps 2 --games 2 --nodes 20 --movetime 1";
    let sandbox = Sandbox::new();
    sandbox.write("few.toml", "trees = { count = 1, sample = 2000 }\nmodel = { features = 'pairs', network.kind = 'linear' }");
    let result =
        sandbox.json(&format!("compare regression pairs few.toml --data sample.pack {brief}"));
    let rows = result["rows"].as_array().unwrap();
    assert!(rows.len() == 3 && rows.iter().all(|row| row["elo_equal_time"].is_f64()), "{result}");
}
