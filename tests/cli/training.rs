use serde_json::Value;

use crate::common::{Sandbox, devices};

pub fn metrics(sandbox: &Sandbox, folder: &str, event: &str, key: &str) -> Vec<f64> {
    let lines = String::from_utf8(sandbox.read(&format!("{folder}/metrics.jsonl"))).unwrap();
    let lines = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["event"] == event).map(|line| line[key].as_f64().unwrap()).collect()
}

#[test]
fn the_main_job_learns_from_nothing_on_each_device() {
    let sandbox = Sandbox::new();
    for device in devices() {
        let run = sandbox.json(&format!(
            "run --device {device} --generations 2 --out {device} --set selfplay.games=150 --set selfplay.test_games=2"
        ));
        assert_eq!((&run["device"], &run["generations"]), (&device.into(), &2.into()));
        let losses = metrics(&sandbox, device, "validation", "validation_loss");
        assert!(losses[1] < losses[0], "{losses:?}");
        let model = run["model"].as_str().unwrap();
        assert!(
            sandbox.json(&format!("match {model} random --games 10 --nodes 200"))["wins"]
                .as_u64()
                .unwrap()
                >= 9
        );
        let values = &sandbox.json(&format!("inspect {model}"))["piece_values"];
        assert!(
            values["R"].as_f64() > values["P"].as_f64() && values["G"].as_f64() > Some(0.0),
            "{values}"
        );
    }
}

#[test]
fn every_rung_of_the_ladder_trains_saves_and_plays() {
    let sandbox = Sandbox::new();
    for recipe in
        ["kp256", "kp256-squared", "halfkp256", "halfkp256-factorized", "halfkp512", "halfka512"]
    {
        sandbox.stdout(&format!("keiko train {recipe} --data sample.pack --steps 3 --batch 256 --set model.network.width=16"));
        assert_eq!(
            sandbox.json(&format!("match checkpoints/{recipe} random --games 2 --nodes 50"))["games"],
            2
        );
    }
    sandbox.refuses(
        "keiko export checkpoints/halfka512 --to yaneuraou --out eval",
        &["halfka", "keiko-engine"],
    );
}

#[test]
fn a_step_has_the_shape_that_a_gpu_needs() {
    if !devices().contains(&"wgpu") {
        return;
    }
    for recipe in ["kp256", "halfkp256"] {
        let counts =
            Sandbox::new().json(&format!("bench train {recipe} --device wgpu --seconds 0"));
        let within = |key: &str, range: std::ops::RangeInclusive<f64>| {
            range.contains(&counts[key].as_f64().unwrap())
        };
        assert!(
            within("launches_per_step", 10.0..=60.0)
                && within("uploaded_bytes_per_position", 100.0..=400.0),
            "{counts}"
        );
        assert!(
            within("fewest_threads", 16_384.0..=1e9)
                && within("most_loops", 1.0..=4096.0)
                && within("read_backs", 0.0..=0.0),
            "{counts}"
        );
    }
}

#[test]
fn each_mistake_gets_one_message_and_the_model_stays_whole() {
    let sandbox = Sandbox::new();
    let train = "keiko train starter --steps 5 --out run --data";
    sandbox.stdout(&format!(
        "chmod a-w sample.pack; {train} sample.pack
         : > empty.psv; gzip < sample.pack | head -c 5000 > cut.pack.gz; head -c 999 run/model.safetensors > cut.safetensors
         printf '[optimizer]\\nbach = 1\\n' > bad.toml; echo startpos > bare.sfen"
    ));
    let model = sandbox.read("run/model.safetensors");
    sandbox.refuses(
        "keiko train bad.toml --data sample.pack",
        &["bad.toml: line 2", "did you mean `batch`?"],
    );
    sandbox.refuses("keiko run startr", &["did you mean `starter`?"]);
    sandbox.refuses(&format!("{train} missing.psv"), &["missing.psv", "check the path"]);
    sandbox.refuses(&format!("{train} empty.psv"), &["empty.psv", "is empty"]);
    sandbox.refuses(&format!("{train} cut.pack.gz"), &["cut.pack.gz", "cut off"]);
    sandbox.refuses(
        "keiko train starter --out other --data bare.sfen",
        &["bare.sfen", "nothing to train on"],
    );
    sandbox.refuses(
        &format!("{train} sample.pack --batch 7"),
        &["different recipe", "optimizer.batch"],
    );
    sandbox.refuses(
        &format!("{train} sample.pack --set optimizer.learning_rate=1e30"),
        &["optimizer.learning_rate"],
    );
    sandbox.refuses("keiko run --out run", &["learns from"]);
    sandbox.refuses(
        "keiko train kp256 --data sample.pack --init run",
        &["but the recipe trains kp 256x2-32-32"],
    );
    sandbox.refuses("keiko eval cut.safetensors", &["cut.safetensors", "cut off"]);
    sandbox.refuses("echo 9/9 | keiko eval run", &["line 1", "not an SFEN"]);
    if cfg!(target_os = "linux") {
        sandbox.refuses(&format!("export VK_ICD_FILENAMES=none VK_DRIVER_FILES=none; {train} sample.pack --device wgpu"), &["no adapter", "--device cpu"]);
    }
    assert!(sandbox.read("run/model.safetensors") == model);
}

#[test]
fn folders_of_format_version_1_still_open_and_continue() {
    let sandbox = Sandbox::new();
    sandbox.stdout(concat!("cp -r '", env!("CARGO_MANIFEST_DIR"), "'/tests/fixtures/* ."));
    assert_eq!(sandbox.stdout("echo startpos moves 7g7f | keiko eval run-v1"), "-2\n");
    assert_eq!(sandbox.json("run recipe.toml --generations 2 --out run-v1")["generations"], 2);
    assert_eq!(metrics(&sandbox, "run-v1", "generation", "generation"), [1.0, 2.0]);
    assert_eq!(
        sandbox.json("selfplay --player material --games 3 --nodes 50 --out selfplay-v1")["new_games"],
        1
    );
}

#[test]
fn every_method_runs_on_each_device_and_stages_hand_on_their_weights() {
    let sandbox = Sandbox::new();
    let brief = "--generations 1 --set selfplay.games=4 --set selfplay.max_moves=30 --set selfplay.test_games=0 --set objective.positions_per_game=4";
    for device in devices() {
        for recipe in [
            "td-v1",
            "td-v2",
            "td-v3",
            "tdleaf",
            "rootstrap",
            "treestrap",
            "policy",
            "pg-expectation",
            "supervised",
            "vaps",
            "style",
            "curriculum",
        ] {
            let model = &sandbox
                .json(&format!("run {recipe} {brief} --device {device} --out {device}/{recipe}"))["model"];
            assert_eq!(
                sandbox.json(&format!(
                    "match policy:{model} {model} --games 2 --nodes 20 --max-moves 10"
                ))["games"],
                2
            );
        }
    }
    let values = |stage: &str| {
        sandbox.json(&format!("inspect cpu/curriculum/{stage}"))["piece_values"]["R"]
            .as_f64()
            .unwrap()
    };
    assert!(
        values("") == values("4-style") && (values("4-style") - values("3-opponents")).abs() < 0.5
    );
    sandbox.refuses("keiko train policy --data sample.pack", &["keiko run"]);
    sandbox.refuses("keiko run policy --set selfplay.window=3", &["selfplay.window = 1"]);
    sandbox.refuses("keiko run td-v1 --set model.features=kp", &["use v1, v2 or v3"]);
}
