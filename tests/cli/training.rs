//! Training, from the main job to each mistake that a user can make.

use crate::common::{Sandbox, devices, number, run_to_end};

#[test]
fn the_main_job_learns_from_nothing_on_each_device() {
    let sandbox = Sandbox::new();
    for device in devices() {
        let run = sandbox.json(&format!("run --device {device} --generations 2 --out {device} --set selfplay.games=150 --set selfplay.test_games=2"));
        assert_eq!(run["device"], device);
        assert_eq!(run["generations"], 2);
        let losses = sandbox.metrics(device, "validation", "validation_loss");
        assert!(losses[1] < losses[0], "{losses:?}");
        let model = run["model"].as_str().unwrap();
        assert!(
            number(
                &sandbox.json(&format!("match '{model}' random --games 10 --nodes 200"))["wins"]
            ) >= 9.0
        );
        let values = &sandbox.json(&format!("inspect '{model}'"))["piece_values"];
        assert!(
            number(&values["R"]) > number(&values["P"]) && number(&values["G"]) > 0.0,
            "{values}"
        );
    }
}

#[test]
fn every_rung_of_the_ladder_learns_at_its_own_shape_and_beats_a_random_player() {
    for recipe in [
        "small-data",
        "kp256",
        "kp256-squared",
        "halfkp256",
        "halfkp256-factorized",
        "halfkp512",
        "halfka512",
    ] {
        let sandbox = Sandbox::new();
        let brief = "--steps 150 --batch 256 --set training.validate_every=150 --set objective.result_weight=0 --set objective.final_result_weight=";
        sandbox.ok(&format!("train {recipe} --device cpu --data sample.pack {brief} --out run"));
        let losses = sandbox.metrics("run", "validation", "validation_loss");
        assert!(losses[1] < 0.9 * losses[0], "{recipe}: {losses:?}");
        let result = sandbox.json("match run random --games 6 --nodes 300");
        assert!(number(&result["wins"]) >= 5.0, "{recipe}: {result}");
    }
}

#[test]
fn a_net_that_yaneuraou_has_no_edition_for_is_not_exported() {
    let sandbox = Sandbox::new();
    sandbox
        .ok("train halfka512 --data sample.pack --steps 0 --set model.network.width=16 --out run");
    sandbox.run("export run --to yaneuraou --out eval").refused(&["halfka", "keiko-engine"]);
}

/// `most_loops` is what the launches declare, which a test beside the kernels measures.
#[test]
fn a_step_has_the_shape_that_a_gpu_needs() {
    if !devices().contains(&"wgpu") {
        return;
    }
    // At its full width, the small buffers of a software adapter would cut this table in two.
    let factorized = "halfkp256-factorized --set model.network.width=128";
    for recipe in ["kp256", "halfkp256", factorized] {
        let counts =
            Sandbox::new().json(&format!("bench train {recipe} --device wgpu --seconds 0"));
        for (key, range) in [
            ("launches_per_step", 10.0..=30.0),
            ("uploaded_bytes_per_position", 80.0..=100.0),
            ("fewest_threads", 16_384.0..=1e9),
            ("most_loops", 1.0..=4096.0),
            ("read_backs", 0.0..=0.0),
        ] {
            assert!(range.contains(&number(&counts[key])), "{key}: {counts}");
        }
    }
}

#[test]
fn an_sfnn_uploads_as_little_as_a_classic_net() {
    if !devices().contains(&"wgpu") {
        return;
    }
    let narrow = "sfnn1536 --set model.network.width=32 --batch 16384";
    let counts = Sandbox::new().json(&format!("bench train {narrow} --device wgpu --seconds 0"));
    assert!((80.0..=100.0).contains(&number(&counts["uploaded_bytes_per_position"])), "{counts}");
}

#[test]
fn bench_alone_reports_the_checks_and_the_speeds() {
    let report = Sandbox::new().json("bench --device cpu");
    let checks = report["checks"].as_array().unwrap();
    assert!(checks.len() > 20 && checks.iter().all(|check| check["passed"] == true), "{report}");
    for recipe in ["halfkp256", "halfkp256-factorized", "sfnn1536"] {
        assert!(number(&report["speeds"][recipe]["steps"]) >= 1.0, "{report}");
    }
}

#[test]
fn each_mistake_gets_one_message_and_the_model_stays_whole() {
    let sandbox = Sandbox::new();
    let train = "train starter --steps 5 --out run --data";
    let mut permissions = std::fs::metadata(sandbox.path("sample.pack")).unwrap().permissions();
    permissions.set_readonly(true);
    std::fs::set_permissions(sandbox.path("sample.pack"), permissions).unwrap();
    sandbox.ok(&format!("{train} sample.pack"));
    let model = sandbox.read("run/model.safetensors");
    sandbox.ok("convert sample.pack --out whole.pack.gz");
    sandbox.write("cut.pack.gz", &sandbox.read("whole.pack.gz")[..5000]);
    sandbox.write("cut.safetensors", &model[..999]);
    sandbox.write("empty.psv", "");
    sandbox.write("bad.toml", "[optimizer]\nbach = 1\n");
    sandbox.write("bare.sfen", "startpos");
    let mistakes: [(&str, &[&str]); 14] = [
        ("train bad.toml --data sample.pack", &["bad.toml: line 2", "did you mean `batch`?"]),
        ("run startr", &["did you mean `starter`?"]),
        (&format!("{train} missing.psv"), &["missing.psv", "check the path"]),
        (&format!("{train} empty.psv"), &["empty.psv", "is empty"]),
        (&format!("{train} cut.pack.gz"), &["cut.pack.gz", "cut off"]),
        ("train starter --out other --data bare.sfen", &["bare.sfen", "nothing to train on"]),
        (&format!("{train} sample.pack --batch 7"), &["different recipe", "optimizer.batch"]),
        (
            &format!("{train} sample.pack --set optimizer.learning_rate=1e30"),
            &["optimizer.learning_rate"],
        ),
        ("run --out run", &["learns from"]),
        ("train kp256 --data sample.pack --init run", &["but the recipe trains kp 256x2-32-32"]),
        ("eval cut.safetensors", &["cut.safetensors", "cut off"]),
        ("train policy --data sample.pack", &["keiko run"]),
        ("run policy --set selfplay.window=3", &["selfplay.window = 1"]),
        ("run td-v1 --set model.features=kp", &["use v1, v2 or v3"]),
    ];
    for (command, words) in mistakes {
        sandbox.run(command).refused(words);
    }
    sandbox.run_on("9/9", "eval run").refused(&["line 1", "not an SFEN"]);
    if cfg!(target_os = "linux") {
        let mut command = sandbox.command(&format!("{train} sample.pack --device wgpu"));
        command.env("VK_ICD_FILENAMES", "none").env("VK_DRIVER_FILES", "none");
        run_to_end(command, "").refused(&["no adapter", "--device cpu"]);
    }
    assert!(sandbox.read("run/model.safetensors") == model);
}

#[test]
fn every_method_takes_steps_on_each_device_and_its_model_plays() {
    let sandbox = Sandbox::new();
    let brief = "--generations 1 --set selfplay.games=4 --set selfplay.max_moves=30 --set selfplay.test_games=0 --set objective.positions_per_game=4 --set warm_start=";
    for device in devices() {
        for recipe in [
            "td-v1",
            "td-v2",
            "td-v3",
            "tdleaf",
            "rootstrap",
            "treestrap",
            "policy --set model.features=kp",
            "pg-expectation",
            "supervised",
            "vaps --set model.features=kp",
            "vaps-counts",
            "style",
            "curriculum",
        ] {
            let out = format!("{device}/{}", recipe.split(' ').next().unwrap());
            sandbox.ok(&format!("run {recipe} {brief} --device {device} --out {out}"));
            assert!(sandbox.metrics(&out, "generation", "step")[0] > 0.0, "{out}");
            let result = sandbox
                .json(&format!("match policy:{out} {out} --games 2 --nodes 20 --max-moves 10"));
            assert!(
                result["faults"][0].as_object().unwrap().values().all(|count| count == 0),
                "{out}: {result}"
            );
        }
    }
}
