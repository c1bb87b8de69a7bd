//! Self-play through a real Slurm.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::common::{KEIKO, Sandbox, is_there};

const RUN: &str =
    "run --device cpu --generations 2 --set selfplay.nodes=50 --set selfplay.test_games=0";
const ON_THE_CLUSTER: &str = "export SLURM_CONF=$PWD/slurm.conf;";

/// The daemons, which end with this value or with the process.
struct Slurm(Child);

impl Slurm {
    fn start(sandbox: &Sandbox) -> Option<Self> {
        let find = "PATH=$PATH:/usr/sbin; for name in munged slurmctld slurmd sbatch; do command -v $name; done";
        if !is_there("Slurm", sandbox.shell(find).status.success()) {
            return None;
        }
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = listeners.map(|listener| listener.local_addr().unwrap().port().to_string());
        let mut child = Command::new("sh")
            .args(["-c", include_str!("slurm.sh"), "slurm.sh"])
            .args(ports)
            .current_dir(sandbox.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let is_ready = BufReader::new(child.stdout.take().unwrap()).lines().next().is_some();
        let slurm = Self(child);
        assert!(is_ready, "{}", String::from_utf8_lossy(&sandbox.read("log")));
        Some(slurm)
    }
}

impl Drop for Slurm {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        self.0.wait().unwrap();
    }
}

#[test]
fn four_tasks_play_the_games_of_one_process_though_one_is_killed() {
    let sandbox = Sandbox::new();
    let Some(_slurm) = Slurm::start(&sandbox) else { return };
    sandbox.write(
        "a worker",
        format!(
            r#"#!/bin/sh
            echo "$SLURM_ARRAY_TASK_ID $SLURM_JOB_ACCOUNT" >> tasks
            '{KEIKO}' "$@" &
            if [ "$SLURM_ARRAY_TASK_ID" = 2 ] && mkdir killed; then kill -9 $! $$; fi
            wait $!"#
        ),
    );
    let tasks = sandbox.stdout(&format!(
        r#"{ON_THE_CLUSTER} chmod +x 'a worker'; odd="it's a \"run\" \$HOME %j"
        keiko {RUN} --set selfplay.games=42 --out alone >&2
        keiko {RUN} --set selfplay.games=42 --out "$odd" --slurm 4 --worker './a worker' --sbatch=--account=dojo >&2
        keiko convert alone --out alone.pack >&2; keiko convert "$odd" --out shared.pack >&2
        cmp alone.pack shared.pack; cmp alone/model.safetensors "$odd/model.safetensors"
        sort tasks"#
    ));
    let expected = [0, 0, 1, 1, 2, 2, 2, 3, 3].map(|task| format!("{task} dojo\n"));
    assert_eq!(tasks, expected.concat());
}

#[test]
fn ctrl_c_cancels_our_jobs_alone_and_mistakes_are_named() {
    let sandbox = Sandbox::new();
    let Some(_slurm) = Slurm::start(&sandbox) else { return };
    let shell = |script: &str| sandbox.stdout(&format!("{ON_THE_CLUSTER} {script}"));
    let run = format!("{RUN} --set selfplay.games=1000000 --slurm 2 --out run");
    sandbox.refuses(
        &format!("{ON_THE_CLUSTER} keiko {run} --sbatch=--partition=none"),
        &["sbatch", "partition"],
    );
    sandbox.refuses(
        &format!("{ON_THE_CLUSTER} keiko {run} --worker /no/such/keiko"),
        &["task-", "/no/such/keiko"],
    );

    shell("sbatch --hold --job-name=other --wrap=true");
    let mut command = sandbox.command(&run);
    let mut child = command
        .env("SLURM_CONF", sandbox.path("slurm.conf"))
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    while shell("squeue --noheader --states=running").lines().count() < 2 {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(Duration::from_millis(100));
    }
    shell(&format!("kill -INT {}", child.id()));
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_eq!(shell("squeue --noheader --format=%j"), "other\n");
}
