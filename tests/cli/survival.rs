//! Nothing that happens to the process may lose or double finished work.

use std::process::{Child, Stdio};
use std::time::Duration;

use crate::common::{Sandbox, devices};
use crate::training::metrics;

const TRAIN: &str =
    "train starter --device cpu --data sample.pack --set data.memory_mb=2 --batch 512";

fn start(sandbox: &Sandbox, arguments: &str) -> Child {
    sandbox.command(arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
}

fn wait_for(sandbox: &Sandbox, name: &str) {
    while !sandbox.path(name).exists() {
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Kills the command at ever later moments until it gets to its end.
fn finish_through_kills(sandbox: &Sandbox, arguments: &str) {
    for attempt in 0.. {
        let mut child = start(sandbox, arguments);
        std::thread::sleep(Duration::from_secs_f64(0.02 * 1.3_f64.powi(attempt)));
        child.kill().unwrap();
        if let Some(code) = child.wait().unwrap().code() {
            return assert!(code == 0 && attempt > 2, "exit {code} at attempt {attempt}");
        }
    }
}

#[test]
fn steps_split_over_processes_and_threads_give_the_same_bits() {
    let sandbox = Sandbox::new();
    sandbox.stdout(&format!("keiko {TRAIN} --steps 200 --out whole"));
    let sizes = [(50, 1), (100, 3), (150, 2), (200, 1)].map(|(step, threads)| {
        sandbox.stdout(&format!(
            "keiko {TRAIN} --steps 200 --out split --stop-after {step} --threads {threads}"
        ));
        sandbox.read("split/state.safetensors").len()
    });
    assert!(sizes.iter().all(|size| size.abs_diff(sizes[0]) < 200), "{sizes:?}");
    let tensors = |bytes: Vec<u8>| {
        bytes[8 + u64::from_le_bytes(*bytes.first_chunk().unwrap()) as usize..].to_vec()
    };
    assert!(
        tensors(sandbox.read("whole/state.safetensors"))
            == tensors(sandbox.read("split/state.safetensors"))
    );
    assert!(sandbox.read("whole/model.safetensors") == sandbox.read("split/model.safetensors"));
}

#[test]
fn killed_training_ends_where_undisturbed_training_does() {
    let sandbox = Sandbox::new();
    sandbox.stdout(&format!("keiko {TRAIN} --steps 600 --out whole"));
    finish_through_kills(&sandbox, &format!("{TRAIN} --steps 600 --out killed"));
    assert!(sandbox.read("whole/model.safetensors") == sandbox.read("killed/model.safetensors"));
    assert_eq!(
        metrics(&sandbox, "killed", "train", "loss"),
        metrics(&sandbox, "whole", "train", "loss")
    );
}

#[test]
fn killed_self_play_and_runs_end_with_the_same_games() {
    let sandbox = Sandbox::new();
    let selfplay = "selfplay --player material --games 1200 --nodes 30 --max-moves 40 --out";
    let run = "run --device cpu --generations 3 --set selfplay.games=40 --set selfplay.nodes=50 --set selfplay.test_games=2 --out";
    for (command, name) in [(selfplay, "selfplay"), (run, "run")] {
        sandbox.stdout(&format!("keiko {command} {name}-whole"));
        finish_through_kills(&sandbox, &format!("{command} {name}-killed"));
        sandbox.stdout(&format!("for end in whole killed; do keiko convert {name}-$end --out $end.pack; done; cmp whole.pack killed.pack"));
    }
    assert!(
        sandbox.read("run-whole/model.safetensors") == sandbox.read("run-killed/model.safetensors")
    );
    assert_eq!(metrics(&sandbox, "run-killed", "generation", "generation"), [1.0, 2.0, 3.0]);
}

#[test]
fn a_folder_has_one_user_and_ctrl_c_saves_it() {
    let sandbox = Sandbox::new();
    let mut child = start(&sandbox, &format!("{TRAIN} --steps 100000000 --out run"));
    wait_for(&sandbox, "run/model.safetensors");
    sandbox.refuses(&format!("keiko {TRAIN} --steps 100000000 --out run"), &["in use by another"]);
    while metrics(&sandbox, "run", "train", "step").is_empty() {
        std::thread::sleep(Duration::from_millis(20));
    }
    sandbox.stdout(&format!("kill -INT {}", child.id()));
    assert_eq!(child.wait().unwrap().code(), Some(130));
    let last = *metrics(&sandbox, "run", "train", "step").last().unwrap();
    assert_eq!(sandbox.json(&format!("{TRAIN} --steps 1 --out run"))["steps"].as_f64(), Some(last));
}

#[test]
fn a_full_disk_ends_with_a_message_and_a_run_that_continues() {
    let sandbox = Sandbox::new();
    let full = "trap '' XFSZ; ulimit -f 20;";
    sandbox.stdout(&format!(
        "keiko {TRAIN} --steps 40 --out whole; keiko {TRAIN} --steps 40 --out full --stop-after 20"
    ));
    sandbox.refuses(
        &format!("{full} keiko {TRAIN} --steps 40 --out full"),
        &["full/", "free some space"],
    );
    sandbox.stdout(&format!("keiko eval full; keiko {TRAIN} --steps 40 --out full; cmp whole/model.safetensors full/model.safetensors"));
    sandbox.refuses(
        &format!("{full} keiko selfplay --games 200 --nodes 20 --out games"),
        &["games/", "free some space"],
    );
    assert_eq!(sandbox.json("selfplay --games 200 --nodes 20 --out games")["new_games"], 200);
}

#[cfg(target_os = "linux")]
#[test]
fn memory_is_flat_over_a_hundred_cycles_of_training_validating_and_saving() {
    let sandbox = Sandbox::new();
    for device in devices() {
        let peak = |cycles: u32| {
            let settings = "--batch 256 --set data.validation_positions=2000 --set training.validate_every=1 --set training.keep=last";
            let mut child = start(
                &sandbox,
                &format!(
                    "train kp256 --set model.network.width=128 --data sample.pack --device {device} --steps {cycles} --out {device}{cycles} {settings}"
                ),
            );
            let mut kilobytes = 0_u64;
            while child.try_wait().unwrap().is_none() {
                let status = std::fs::read_to_string(format!("/proc/{}/status", child.id()))
                    .unwrap_or_default();
                kilobytes = status
                    .lines()
                    .find_map(|line| {
                        line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok()
                    })
                    .unwrap_or(kilobytes);
                std::thread::sleep(Duration::from_millis(5));
            }
            assert!(child.wait().unwrap().success());
            kilobytes
        };
        // A leak of the net, or of one batch's activations, would be about a megabyte a cycle.
        let (short, long) = (peak(20), peak(120));
        assert!(long < short + 40_000, "{device}: {short} kB, then {long} kB");
    }
}
