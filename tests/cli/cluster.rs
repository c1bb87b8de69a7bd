//! Self-play through a real Slurm.

use nix::sys::signal::Signal;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use crate::common::{Running, Sandbox, is_there, keiko};

const RUN: &str =
    "run --device cpu --generations 2 --set selfplay.nodes=50 --set selfplay.test_games=0";

/// The daemons, which end with this value or with the process.
struct Slurm(Child);

impl Slurm {
    fn start(sandbox: &Sandbox) -> Option<Self> {
        let find = "PATH=$PATH:/usr/sbin; for name in munged slurmctld slurmd sbatch; do command -v $name; done";
        if !is_there("Slurm", sandbox.tool("sh", &["-ec", find]).code == Some(0)) {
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

fn on_the_cluster(sandbox: &Sandbox, command: &mut Command) -> Running {
    Running::start(
        command.current_dir(sandbox.path("")).env("SLURM_CONF", sandbox.path("slurm.conf")),
    )
}

#[test]
fn four_tasks_play_the_games_of_one_process_though_one_is_killed() {
    const ODD: &str = "it's a \"run\" $HOME %j";
    let sandbox = Sandbox::plain();
    let Some(_slurm) = Slurm::start(&sandbox) else { return };
    sandbox.write_script(
        "a worker",
        &format!(
            r#"echo "$SLURM_ARRAY_TASK_ID $SLURM_JOB_ACCOUNT" >> tasks
'{}' "$@" &
if [ "$SLURM_ARRAY_TASK_ID" = 2 ] && mkdir killed; then kill -9 $! $$; fi
wait $!"#,
            keiko()
        ),
    );
    let run = format!("{RUN} --set selfplay.games=42");
    let odd = shell_words::quote(ODD);
    sandbox.ok(&format!("{run} --out alone"));
    let mut shared = sandbox.command(&format!(
        "{run} --out {odd} --slurm 4 --worker './a worker' --sbatch=--account=dojo"
    ));
    on_the_cluster(&sandbox, &mut shared).finish().warned(&["task 2", "submitting it again"]);

    sandbox.ok("convert alone --out alone.pack");
    sandbox.ok(&format!("convert {odd} --out shared.pack"));
    assert!(sandbox.read("alone.pack") == sandbox.read("shared.pack"));
    assert!(
        sandbox.read("alone/model.safetensors")
            == sandbox.read(&format!("{ODD}/model.safetensors"))
    );
    let mut tasks: Vec<String> = sandbox.text("tasks").lines().map(String::from).collect();
    tasks.sort();
    assert_eq!(tasks, [0, 0, 1, 1, 2, 2, 2, 3, 3].map(|task| format!("{task} dojo")));
}

#[test]
fn mistakes_are_named() {
    let sandbox = Sandbox::plain();
    let Some(_slurm) = Slurm::start(&sandbox) else { return };
    for (flag, words) in [
        ("--sbatch=--partition=none", ["sbatch", "partition"]),
        ("--worker /no/such/keiko", ["task-", "/no/such/keiko"]),
    ] {
        on_the_cluster(&sandbox, &mut sandbox.command(&format!("{RUN} --slurm 2 {flag}")))
            .finish()
            .refused(&words);
    }
}

#[test]
fn ctrl_c_cancels_our_jobs_alone_whatever_the_users_environment_says() {
    let sandbox = Sandbox::plain();
    let Some(_slurm) = Slurm::start(&sandbox) else { return };
    let slurm = |program: &str, arguments: &[&str]| {
        on_the_cluster(&sandbox, Command::new(program).args(arguments)).finish().succeeded().stdout
    };
    slurm("sbatch", &["--hold", "--job-name=other", "--wrap=true"]);
    let mut command = sandbox.command(&format!("{RUN} --set selfplay.games=1000000 --slurm 2"));
    let mut running = on_the_cluster(
        &sandbox,
        command.env("SQUEUE_STATES", "all").env("SCANCEL_PARTITION", "gpu"),
    );
    running.wait_until("both tasks run", || {
        slurm("squeue", &["--noheader", "--states=running"]).lines().count() == 2
    });
    running.signal(Signal::SIGINT);
    assert_eq!(running.finish().code, Some(130));
    assert_eq!(slurm("squeue", &["--noheader", "--format=%j"]), "other\n");
}
