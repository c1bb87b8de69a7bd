//! The learners that need data: iterated regression, two-piece weights and boosted trees.

use crate::common::{Sandbox, devices};
use crate::training::metrics;

const TREES: &str = "train trees --data sample.pack --device cpu --steps 10 --set trees.count=3 --set trees.depth=3 --set trees.sample=8000 --set data.validation_share=0.2";

#[test]
fn regression_on_real_games_settles_on_positive_piece_values() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    sandbox.json("train regression --data data/games/real.csa.gz --out run");
    let satisfied = metrics(&sandbox, "run", "order", "satisfied");
    let (first, last) = (satisfied[0], satisfied[satisfied.len() - 1]);
    assert!(last > first + 0.2, "{satisfied:?}");
    assert!(satisfied[30..].iter().all(|share| (share - last).abs() < 0.005), "{satisfied:?}");
    let values = &sandbox.json("inspect run")["piece_values"];
    let value = |piece: &str| values[piece].as_f64().unwrap();
    assert!(
        ["P", "L", "N", "S", "G", "B", "R"].into_iter().all(|piece| value(piece) > 0.0),
        "{values}"
    );
    assert!(value("R") > value("P"), "{values}");
}

#[test]
fn regression_and_trees_end_alike_however_they_are_split_and_threaded() {
    let sandbox = Sandbox::new();
    for (name, train) in
        [("regression", "train regression --data sample.pack --steps 4"), ("trees", TREES)]
    {
        sandbox.stdout(&format!(
            "keiko {train} --out {name}
             keiko {train} --out split-{name} --stop-after 1 --threads 1
             keiko {train} --out split-{name} --threads 3
             cmp {name}/model.safetensors split-{name}/model.safetensors"
        ));
        assert_eq!(metrics(&sandbox, name, "train", "step")[..3], [1.0, 2.0, 3.0]);
        sandbox.refuses(&format!("keiko run {name}"), &["keiko train"]);
    }
    let losses = metrics(&sandbox, "trees", "validation", "validation_loss");
    assert!(losses[1..].iter().any(|loss| *loss < losses[0]), "{losses:?}");
    sandbox.refuses("keiko export trees --to yaneuraou --out eval", &["keiko-engine"]);
}

#[test]
fn pairs_and_nets_learn_at_quiescence_leaves_on_each_device() {
    let sandbox = Sandbox::new();
    for device in devices() {
        for recipe in ["pairs", "starter --set objective.quiescence=true"] {
            let out = format!("{device}-{}", &recipe[..5]);
            sandbox.json(&format!(
                "train {recipe} --data sample.pack --steps 30 --batch 512 --device {device} --out {out}"
            ));
            let losses = metrics(&sandbox, &out, "validation", "validation_loss");
            assert!(losses.last() < losses.first(), "{out}: {losses:?}");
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
