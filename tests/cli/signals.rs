//! Signals, and systems that lack what most have.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::common::{Running, Sandbox, has_program, keiko, run_to_end};

const SELFPLAY: [&str; 9] = [
    "selfplay",
    "--player=material",
    "--games=100000000",
    "--nodes=30",
    "--max-moves=20",
    "--out",
    "games",
    "--threads",
    "1",
];

fn shards(sandbox: &Sandbox) -> usize {
    let files = std::fs::read_dir(sandbox.path("games")).into_iter().flatten().flatten();
    files.filter(|file| file.path().extension().is_some_and(|end| end == "pack")).count()
}

fn start_playing(sandbox: &Sandbox, mut command: Command) -> Running {
    let mut running = Running::start(command.args(SELFPLAY).current_dir(sandbox.path("")));
    running.wait_until("games are stored", || shards(sandbox) > 0);
    running
}

#[test]
fn under_nohup_work_goes_on_after_a_logout() {
    let sandbox = Sandbox::new();
    let mut nohup = Command::new("nohup");
    nohup.arg(keiko());
    let mut running = start_playing(&sandbox, nohup);
    running.signal(Signal::SIGHUP);
    let before = shards(&sandbox);
    running.wait_until("more games are stored", || shards(&sandbox) > before + 3);
}

#[test]
fn a_signal_that_comes_twice_at_once_is_one_request_to_save() {
    let sandbox = Sandbox::new();
    let running = start_playing(&sandbox, Command::new(keiko()));
    // Two different ones cannot merge on the way, and while it is stopped they arrive together.
    for signal in [Signal::SIGSTOP, Signal::SIGINT, Signal::SIGTERM, Signal::SIGCONT] {
        running.signal(signal);
    }
    let finished = running.finish();
    assert_eq!(finished.code, Some(130));
    assert!(finished.stderr.contains("the finished games are saved"), "{}", finished.stderr);
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_system_without_locks_gets_a_warning() {
    if !has_program("cc") {
        return;
    }
    let sandbox = Sandbox::plain();
    sandbox.write(
        "flock.c",
        "#include <errno.h>\nint flock(int file, int operation) { errno = ENOSYS; return -1; }",
    );
    sandbox.tool("cc", &["-shared", "-fPIC", "-o", "flock.so", "flock.c"]).succeeded();
    let mut command = sandbox.command("selfplay --games 1 --nodes 10 --out games");
    command.env("LD_PRELOAD", sandbox.path("flock.so"));
    run_to_end(command, "").warned(&["cannot lock"]);
}

/// Runs keiko where no file may grow beyond a few kilobytes.
fn on_a_full_disk(sandbox: &Sandbox, arguments: &str) -> crate::common::Finished {
    sandbox
        .tool("sh", &["-c", &format!("trap '' XFSZ; ulimit -f 20; exec '{}' {arguments}", keiko())])
}

#[test]
fn self_play_on_a_full_disk_ends_with_a_message_and_continues_later() {
    let sandbox = Sandbox::new();
    let selfplay = "selfplay --games 200 --nodes 20 --out games";
    on_a_full_disk(&sandbox, selfplay).refused(&["games/", "free some space"]);
    assert_eq!(sandbox.json(selfplay)["new_games"], 200);
}

#[cfg(feature = "train")]
mod training {
    use super::*;
    use crate::resuming::TRAIN;

    #[test]
    fn a_full_disk_ends_with_a_message_and_a_run_that_continues() {
        let sandbox = Sandbox::new();
        let train = format!("{TRAIN} --steps 40 --out");
        sandbox.ok(&format!("{train} whole"));
        sandbox.ok(&format!("{train} full --stop-after 20"));
        on_a_full_disk(&sandbox, &format!("{train} full")).refused(&["full/", "free some space"]);
        sandbox.ok("eval full");
        sandbox.ok(&format!("{train} full"));
        assert!(sandbox.read("whole/model.safetensors") == sandbox.read("full/model.safetensors"));
    }

    #[test]
    fn a_folder_has_one_user_and_ctrl_c_saves_it() {
        let sandbox = Sandbox::new();
        let endless = format!("{TRAIN} --steps 100000000 --out run");
        let mut running = sandbox.start(&endless);
        running
            .wait_until("steps are logged", || !sandbox.metrics("run", "train", "step").is_empty());
        sandbox.run(&endless).refused(&["in use by another"]);
        running.signal(Signal::SIGINT);
        assert_eq!(running.finish().code, Some(130));
        let last = *sandbox.metrics("run", "train", "step").last().unwrap();
        assert_eq!(sandbox.json(&format!("{TRAIN} --steps 1 --out run"))["steps"], last as u64);
    }
}
