//! Nothing that happens to the process may lose, double or change finished work.

use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::common::{Running, Sandbox};

pub const TRAIN: &str =
    "train starter --device cpu --data sample.pack --set data.memory_mb=2 --batch 512";

/// Runs `command` into `whole`. Then runs it into `killed`, interrupting or killing it at random moments until it gets
/// to its end, and calls `after_kill` each time.
fn run_whole_and_killed(sandbox: &Sandbox, command: &str, after_kill: impl FnMut()) {
    run_whole_and_stopped(sandbox, command, true, after_kill);
}

/// Like [`run_whole_and_killed`]. Without `may_interrupt`, every stop is a kill.
fn run_whole_and_stopped(
    sandbox: &Sandbox,
    command: &str,
    may_interrupt: bool,
    mut after_kill: impl FnMut(),
) {
    let start = Instant::now();
    sandbox.ok(&format!("{command} --out whole"));
    let mut longest = start.elapsed() / 20;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    // The first kill waits for work to have begun, and not for a time, so that no machine is too fast for it.
    let mut running = sandbox.start(&format!("{command} --out killed"));
    running.wait_until("the folder is there", || sandbox.has("killed"));
    loop {
        kill(&mut running, may_interrupt && random.random());
        if running.finish().stdout.lines().next().is_some() {
            return;
        }
        after_kill();
        running = sandbox.start(&format!("{command} --out killed"));
        std::thread::sleep(longest.mul_f64(random.random_range(0.2..1.0)));
        if running.has_ended() {
            running.finish().succeeded();
            return;
        }
        longest = longest.mul_f64(1.15);
    }
}

/// With Ctrl-C, where there is such a signal, which lets it save what it has; or else outright.
fn kill(running: &mut Running, is_gentle: bool) {
    if is_gentle && cfg!(unix) {
        #[cfg(unix)]
        running.signal(nix::sys::signal::Signal::SIGINT);
    } else {
        running.child.kill().unwrap();
    }
}

fn assert_same_games(sandbox: &Sandbox) {
    for folder in ["whole", "killed"] {
        sandbox.ok(&format!("convert {folder} --out {folder}.pack"));
    }
    assert!(sandbox.read("whole.pack") == sandbox.read("killed.pack"));
}

fn assert_same_model(sandbox: &Sandbox) {
    assert!(sandbox.read("whole/model.safetensors") == sandbox.read("killed/model.safetensors"));
}

#[test]
fn steps_split_over_processes_and_threads_give_the_same_bits() {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("{TRAIN} --steps 200 --out whole"));
    let sizes = [(50, 1), (100, 3), (150, 2), (200, 1)].map(|(step, threads)| {
        sandbox.ok(&format!(
            "{TRAIN} --steps 200 --out split --stop-after {step} --threads {threads}"
        ));
        sandbox.read("split/state.safetensors").len()
    });
    assert!(sizes.iter().all(|size| size.abs_diff(sizes[0]) < 200), "{sizes:?}");
    assert!(
        sandbox.tensors("whole/state.safetensors") == sandbox.tensors("split/state.safetensors")
    );
    assert!(sandbox.read("whole/model.safetensors") == sandbox.read("split/model.safetensors"));
}

#[test]
fn a_paused_run_equals_an_unbroken_one_for_every_objective_that_trains_on_data() {
    let sandbox = Sandbox::new();
    sandbox.ok("selfplay --player material --games 30 --nodes 30 --max-moves 60 --out games.pack");
    let games = "--batch 2 --set objective.nodes=50 --set objective.positions_per_game=3";
    let kp = "--batch 256 --set model.features=kp";
    let recipes = [
        "starter --batch 256".to_owned(),
        "starter --batch 256 --set objective.quiescence=true".into(),
        format!("pairs {kp} --set optimizer.learning_rate=0.1"),
        format!(
            "trees {kp} --set trees.count=8 --set trees.patience=8 --set trees.depth=2 --set trees.sample=300"
        ),
        "regression".into(),
        "mate-net --batch 16 --set objective.nodes=50".into(),
        "td-v2 --batch 2".into(),
        format!("tdleaf {games}"),
        format!("rootstrap {games}"),
        format!("treestrap {games}"),
        format!("supervised {games} --set objective.teacher=line"),
    ];
    for (index, recipe) in recipes.iter().enumerate() {
        let train = format!(
            "train {recipe} --device cpu --data games.pack --steps 12 --set training.keep=last"
        );
        sandbox.ok(&format!("{train} --out whole{index}"));
        for pause in ["--stop-after 2", "--stop-after 5", "--stop-after 7", ""] {
            sandbox.ok(&format!("{train} --out split{index} {pause}"));
        }
        for file in ["state.safetensors", "model.safetensors"] {
            assert!(
                sandbox.tensors(&format!("whole{index}/{file}"))
                    == sandbox.tensors(&format!("split{index}/{file}")),
                "{recipe}"
            );
        }
    }
}

#[test]
fn killed_training_ends_where_undisturbed_training_does() {
    let sandbox = Sandbox::new();
    // An interruption would log its last step, which adds a line to the metrics.
    run_whole_and_stopped(&sandbox, &format!("{TRAIN} --steps 600"), false, || {});
    assert_same_model(&sandbox);
    assert_eq!(
        sandbox.metrics("killed", "train", "loss"),
        sandbox.metrics("whole", "train", "loss")
    );
}

#[test]
fn killed_self_play_ends_with_the_same_games() {
    let sandbox = Sandbox::new();
    run_whole_and_killed(
        &sandbox,
        "selfplay --player material --games 1200 --nodes 30 --max-moves 40",
        || {},
    );
    assert_same_games(&sandbox);
}

#[test]
fn a_killed_run_ends_as_an_unbroken_one_for_every_objective_that_plays() {
    let brief =
        "--device cpu --generations 3 --set selfplay.test_games=2 --set selfplay.test_nodes=20";
    let policy = "--set selfplay.games=8 --set selfplay.max_moves=30 --batch 1 --set objective.positions_per_game=6";
    let warm_start = "--set warm_start.generations=1";
    for recipe in [
        "starter --set selfplay.games=40 --set selfplay.nodes=50".to_owned(),
        format!("policy {policy} {warm_start} --set model.features=kp"),
        format!("style {policy}"),
        format!("pg-expectation {policy} {warm_start}"),
        format!("vaps-counts {policy} {warm_start}"),
        format!("supervised {policy}"),
    ] {
        let sandbox = Sandbox::new();
        run_whole_and_killed(&sandbox, &format!("run {recipe} {brief}"), || {});
        assert_same_games(&sandbox);
        assert_same_model(&sandbox);
        assert_eq!(sandbox.metrics("killed", "generation", "generation"), [1.0, 2.0, 3.0]);
    }
}

#[test]
fn a_staged_run_survives_kills_and_its_model_never_goes_back() {
    let sandbox = Sandbox::new();
    sandbox.write("staged.toml", crate::folders::STAGED);
    let mut sizes = Vec::new();
    run_whole_and_killed(
        &sandbox,
        "run staged.toml --device cpu --generations 3 --set selfplay.games=30",
        || {
            if sandbox.has("killed/model.safetensors") {
                sizes.push(sandbox.json("inspect killed")["parameters"].as_u64().unwrap());
            }
        },
    );
    assert!(sizes.is_sorted(), "{sizes:?}");
    assert_same_games(&sandbox);
    assert_same_model(&sandbox);
    assert_eq!(sandbox.metrics("killed", "generation", "generation"), [1.0, 2.0, 3.0].repeat(3));
}

#[cfg(target_os = "linux")]
#[test]
fn memory_is_flat_over_a_hundred_cycles_of_training_validating_and_saving() {
    let sandbox = Sandbox::new();
    for device in crate::common::devices() {
        let peak = |cycles: u32| {
            let settings = "--batch 256 --set data.validation_positions=2000 --set training.validate_every=1 --set training.keep=last";
            peak_kilobytes(
                &sandbox,
                &format!(
                    "train kp256 --set model.network.width=128 --data sample.pack --device {device} --steps {cycles} --out {device}{cycles} {settings}"
                ),
            )
        };
        // A leak of the net, or of one batch's activations, would be about a megabyte a cycle.
        let [short, long] = [20, 120].map(peak);
        assert!(long < short + 40_000, "{device}: {short} kB, then {long} kB");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn data_that_fits_in_memory_is_held_once() {
    let sandbox = Sandbox::new();
    sandbox.write("many.pack", sandbox.read("sample.pack").repeat(20));
    let peak = |data: &str| {
        let settings =
            "--set data.filter.quiet=false --set data.validation_share=0 --batch 16384 --epochs 3";
        peak_kilobytes(
            &sandbox,
            &format!(
                "train td-v1 --set objective.kind=value --device cpu --data {data}.pack --out {data} {settings}"
            ),
        )
    };
    // The 1.3 million samples take 140 MB.
    let [few, many] = ["sample", "many"].map(peak);
    assert!(many < few + 350_000, "{few} kB, then {many} kB");
}

#[cfg(target_os = "linux")]
fn peak_kilobytes(sandbox: &Sandbox, command: &str) -> u64 {
    let mut running = sandbox.start(command);
    let mut kilobytes = 0;
    crate::common::wait_until("it ends", || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", running.child.id()))
            .unwrap_or_default();
        let peak = status.lines().find_map(|line| {
            line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok()
        });
        kilobytes = peak.unwrap_or(kilobytes);
        running.has_ended()
    });
    running.finish().succeeded();
    kilobytes
}

#[test]
fn a_run_may_change_its_precision() {
    let sandbox = Sandbox::new();
    for (steps, precision) in [(2, "half"), (4, "full"), (6, "half")] {
        sandbox
            .ok(&format!("{TRAIN} --steps {steps} --set training.precision={precision} --out run"));
        assert!(sandbox.text("run/recipe.toml").contains(&format!("precision = \"{precision}\"")));
    }
    assert_eq!(sandbox.metrics("run", "validation", "step").last(), Some(&6.0));
}

#[test]
fn a_later_stage_that_cannot_fit_is_refused_before_the_first_begins() {
    if !crate::common::devices().contains(&"wgpu") {
        return;
    }
    let sandbox = Sandbox::new();
    let stages = "[[stages]]\nname = 'a'\n[[stages]]\nname = 'b'\noptimizer.batch = 262144\nmodel.network.width = 4096";
    sandbox.write("staged.toml", format!("extends = 'starter'\n{stages}"));
    sandbox.run("run staged.toml --device wgpu --out run").refused(&["stage b", "optimizer.batch"]);
    assert!(!sandbox.has("run/1-a"));
}
