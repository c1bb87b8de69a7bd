//! nn.bin, in and out, and compact checkpoints.

use crate::common::{Sandbox, number};
use crate::nnbin_oracle::{random_net, score};

/// With a made-up net in `net/`, and the positions of some games as its second value.
fn with_net() -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    sandbox.write("net/nn.bin", random_net());
    sandbox.ok("convert sample.pack --min-ply 60 --max-ply 61 --out positions.sfen");
    let positions = sandbox.text("positions.sfen");
    (sandbox, positions)
}

fn expected(net: &[u8], width: usize, fv_scale: i32, positions: &str) -> Vec<i32> {
    let scores: Vec<i32> =
        positions.lines().map(|sfen| score(net, width, fv_scale, sfen)).collect();
    assert!(scores.len() > 500 && scores.iter().any(|&score| score != scores[0]));
    scores
}

#[test]
fn a_net_scores_as_the_format_says_and_exports_unchanged() {
    let (sandbox, positions) = with_net();
    assert_eq!(sandbox.evaluate("net", &positions), expected(&random_net(), 256, 16, &positions));
    assert_eq!(sandbox.json("export net --out eval")["edition"], "YANEURAOU_ENGINE_NNUE_KP256");
    assert!(sandbox.read("eval/nn.bin") == random_net());
}

#[test]
fn an_export_keeps_the_other_options_and_the_old_net() {
    let (sandbox, _) = with_net();
    sandbox.write("eval/eval_options.txt", "# mine\r\nFV_SCALE 24\r\nDrawValueBlack -2\r\n");
    sandbox.write("eval/nn.bin", "somebody's net");
    sandbox.ok("export net --out eval");
    assert_eq!(sandbox.text("eval/eval_options.txt"), "# mine\nDrawValueBlack -2\nFV_SCALE 16\n");
    assert_eq!(sandbox.text("eval/nn.bin.1.bak"), "somebody's net");
    assert!(sandbox.text("eval/eval_options.txt.1.bak").contains("FV_SCALE 24"));
}

#[test]
fn an_export_names_its_folder_so_that_an_engine_elsewhere_finds_it() {
    let (sandbox, _) = with_net();
    let printed = sandbox.ok("export net --out eval").stdout;
    let folder = printed.split("set EvalDir to ").nth(1).unwrap().trim_end().trim_end_matches('.');
    assert!(
        std::path::Path::new(folder).is_absolute()
            && std::path::Path::new(folder).join("nn.bin").exists(),
        "{printed}"
    );
}

#[test]
fn games_of_one_fv_scale_are_not_continued_with_another() {
    let (sandbox, _) = with_net();
    sandbox.ok("selfplay --player net --games 1 --nodes 10 --out games");
    sandbox.write("net/eval_options.txt", "FV_SCALE 24");
    sandbox.run("selfplay --player net --games 2 --nodes 10 --out games").refused(&["fv_scale"]);
}

#[cfg(feature = "train")]
#[test]
fn a_width_that_yaneuraou_cannot_compile_is_refused() {
    let sandbox = Sandbox::new();
    let export = |width: u32| {
        sandbox.ok(&format!("train kp256 --data sample.pack --steps 0 --set model.network.width={width} --out {width}"));
        sandbox.run(&format!("export {width} --out eval{width}"))
    };
    export(40).refused(&["multiple of 32"]);
    assert!(!sandbox.has("eval40/nn.bin"));
    export(32).warned(&["multiple of 64", "AVX2"]);
    export(64).did_not_warn();
}

#[cfg(feature = "train")]
#[test]
fn trained_nets_export_to_files_that_score_the_same() {
    let (sandbox, positions) = with_net();
    for recipe in ["kp256", "halfkp256"] {
        let brief =
            "--steps 30 --batch 256 --set training.validate_every=30 --set model.network.width=32";
        sandbox
            .ok(&format!("train {recipe} --device cpu --data sample.pack {brief} --out {recipe}"));
        let fv_scale = sandbox.json(&format!("export {recipe} --out eval --overwrite"))["fv_scale"]
            .as_i64()
            .unwrap();
        let expected = expected(&sandbox.read("eval/nn.bin"), 32, fv_scale as i32, &positions);
        assert_eq!(sandbox.evaluate(recipe, &positions), expected);
        assert_eq!(sandbox.evaluate("eval", &positions), expected);
    }
}

#[cfg(feature = "train")]
#[test]
fn a_net_is_a_start_for_training() {
    let (sandbox, positions) = with_net();
    sandbox.ok("train kp256 --device cpu --data sample.pack --init net --steps 0 --out run");
    assert_eq!(sandbox.evaluate("run", &positions), expected(&random_net(), 256, 16, &positions));
}

#[test]
fn a_compact_checkpoint_plays_the_same_or_fits_its_limit() {
    let (sandbox, positions) = with_net();
    sandbox.ok("train small-data --data sample.pack --device cpu --set model.network.width=16 --steps 20 --out run");
    let whole = number(&sandbox.json("export run --to compact --out whole")["bytes"]);
    assert!(10.0 * whole < sandbox.read("run/model.safetensors").len() as f64);
    assert_eq!(sandbox.evaluate("whole", &positions), sandbox.evaluate("run", &positions));

    let within = |megabytes: f64| {
        sandbox.run(&format!(
            "export run --to compact --out small --megabytes {megabytes} --data sample.pack --json"
        ))
    };
    let small = within(0.8 * whole / 1e6).json();
    assert!(sandbox.read("small/model.safetensors").len() as f64 <= 0.8 * whole);
    assert!(
        number(&small["dropped_features"]) > 1000.0 && number(&small["dropped_share"]) < 0.01,
        "{small}"
    );
    within(0.001).refused(&["needs", "--megabytes"]);
    sandbox.write("unfinished.usi", "position startpos moves 7g7f 3c3d\n");
    for (arguments, cause) in [
        ("run --out run --overwrite", "must not replace"),
        ("whole --out run", "must not replace"),
        ("whole --out whole", "must not replace"),
        ("run --out small --megabytes 1 --data unfinished.usi", "no positions"),
        ("net --out small --megabytes 0.1 --data sample.pack", "share no weights"),
    ] {
        sandbox.run(&format!("export --to compact {arguments}")).refused(&[cause]);
    }
    sandbox.ok("export run --to compact --out small");
    sandbox.run("export material --to compact --out none").refused(&["no weights"]);
    sandbox
        .run("export net --out eval --megabytes 1 --data sample.pack")
        .warned(&["--megabytes", "no effect"]);
}
