//! A Slurm of shell scripts, which fails as real ones do.

use crate::common::{Finished, Running, Sandbox};

const RUN: &str = "run --device cpu --slurm 2 --out run --set selfplay.games=8 --set selfplay.nodes=30 --set selfplay.test_games=0";

/// Plays the array's tasks before it returns.
const PLAY: &str = r#"script=$(cat)
array=$(echo "$*" | sed 's/.*--array=\([0-9,-]*\).*/\1/')
for range in $(echo "$array" | tr , ' '); do
  for task in $(seq "${range%-*}" "${range#*-}"); do SLURM_ARRAY_TASK_ID=$task sh -c "$script"; done
done"#;
const TIME_OUT: &str = "echo 'error: Socket timed out on send/recv operation' >&2; exit 1";

/// Each command logs its arguments to `calls`, and then runs its part of `bodies`. By default sbatch plays.
fn slurm(bodies: &[(&str, &str)]) -> Sandbox {
    let sandbox = Sandbox::new();
    for name in ["sbatch", "squeue", "scancel", "scontrol"] {
        let body = bodies
            .iter()
            .find(|body| body.0 == name)
            .map_or(if name == "sbatch" { PLAY } else { "" }, |body| body.1);
        sandbox
            .write_script(&format!("bin/{name}"), &format!("echo {name} \"$@\" >> calls\n{body}"));
    }
    sandbox
}

fn start(sandbox: &Sandbox, flags: &str) -> Running {
    let mut command = sandbox.command(&format!("{RUN} {flags}"));
    command.env(
        "PATH",
        format!("{}:{}", sandbox.path("bin").display(), std::env::var("PATH").unwrap()),
    );
    Running::start(command.env("SQUEUE_PARTITION", "gpu").env("SCANCEL_PARTITION", "gpu"))
}

fn run(sandbox: &Sandbox, flags: &str) -> Finished {
    start(sandbox, &format!("--generations 1 {flags}")).finish()
}

fn calls(sandbox: &Sandbox, name: &str) -> Vec<String> {
    let log = std::fs::read_to_string(sandbox.path("calls")).unwrap_or_default();
    log.lines().filter(|line| line.starts_with(name)).map(String::from).collect()
}

#[test]
fn one_time_out_of_any_command_does_not_end_the_run() {
    let once = |name: &str| format!("if mkdir {name}-failed 2>/dev/null; then {TIME_OUT}; fi");
    let sandbox = slurm(&[
        ("sbatch", &format!("{}\n{PLAY}", once("sbatch"))),
        ("squeue", &format!("{}\ntest -e cancelled || echo 0", once("squeue"))),
        ("scancel", &format!("{}\ntouch cancelled", once("scancel"))),
    ]);
    run(&sandbox, "")
        .warned(&["sbatch", "timed out"])
        .warned(&["squeue", "timed out"])
        .warned(&["scancel", "timed out"]);
    assert_eq!(sandbox.metrics("run", "generation", "games"), [8.0]);
}

#[test]
fn an_array_that_was_taken_in_spite_of_a_time_out_is_not_submitted_again() {
    let sandbox = slurm(&[("sbatch", &format!("{PLAY}\n{TIME_OUT}"))]);
    run(&sandbox, "").succeeded();
    assert_eq!(calls(&sandbox, "sbatch").len(), 1);
}

#[test]
fn tasks_go_in_as_the_limit_of_queued_jobs_allows() {
    let limit = r#"case "$*" in *--array=0-1*) echo 'error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1;; esac"#;
    let sandbox = slurm(&[("sbatch", &format!("{limit}\n{PLAY}"))]);
    run(&sandbox, "").succeeded();
    assert_eq!(sandbox.metrics("run", "generation", "games"), [8.0]);
}

#[test]
fn a_task_that_ends_short_is_reported_with_slurms_own_reason() {
    let killed = r#"if mkdir first 2>/dev/null; then
  output=$(echo "$1" | sed 's/--output=//; s/%a/0/'); echo 'CANCELLED DUE TO TIME LIMIT' >> "$output"; exit
fi"#;
    run(&slurm(&[("sbatch", &format!("{killed}\n{PLAY}"))]), "").warned(&[
        "task 0",
        "submitting it again",
        "TIME LIMIT",
    ]);
}

#[test]
fn queries_ignore_the_users_filters_and_go_to_the_cluster_of_the_jobs() {
    let sandbox = slurm(&[
        ("squeue", "env | grep -e SQUEUE_ -e SCANCEL_ >> leaked; test -e cancelled || echo 0"),
        ("scancel", "touch cancelled"),
    ]);
    run(&sandbox, "--sbatch=--clusters=far --sbatch=--array=%1").succeeded();
    assert_eq!(sandbox.text("leaked"), "");
    assert!(calls(&sandbox, "s").iter().all(|call| call.contains("--clusters=far")));
    assert!(calls(&sandbox, "squeue").iter().all(|call| call.contains("--me")));
    assert!(calls(&sandbox, "sbatch")[0].ends_with("--array=0-1%1"));
}

#[test]
fn an_array_is_no_larger_than_the_cluster_allows() {
    let sandbox = slurm(&[("scontrol", "echo 'MaxArraySize            = 1'")]);
    run(&sandbox, "").warned(&["MaxArraySize"]);
    assert!(calls(&sandbox, "sbatch")[0].ends_with("--array=0-0"));
}

/// Takes an array, and keeps it waiting until it is cancelled.
const WAITING: [(&str, &str); 3] = [
    ("sbatch", "touch queued"),
    (
        "squeue",
        "test ! -e queued || printf '0 PENDING 77 PartitionDown\\n1 PENDING 77 PartitionDown\\n'",
    ),
    ("scancel", "rm queued"),
];

#[test]
fn a_job_that_cannot_start_is_explained_and_seldom_asked_about() {
    let sandbox = slurm(&WAITING);
    let begun = std::time::Instant::now();
    let mut running = start(&sandbox, "");
    running.wait_until("the queue was seen twice", || calls(&sandbox, "squeue").len() >= 4);
    // Only a lower bound, which no slow machine can break.
    assert!(begun.elapsed().as_secs() >= 3);
    running.signal(nix::sys::signal::Signal::SIGINT);
    let finished = running.finish();
    assert!(
        finished.stderr.contains("job 77 waits in the queue: PartitionDown"),
        "{}",
        finished.stderr
    );
    assert!(finished.code == Some(130) && !sandbox.has("queued"));
}

#[test]
fn an_array_that_was_submitted_ahead_keeps_its_place_in_the_queue() {
    // The second generation's array waits until the first generation has been logged.
    let sbatch = format!(
        r#"if mkdir first 2>/dev/null; then {PLAY}
else cat > script; echo "$@" > arguments; fi"#
    );
    let squeue = format!(
        r#"test -e arguments || exit 0
if grep -q '"generation"' run/metrics.jsonl; then set -- $(cat arguments); rm arguments; exec < script; {PLAY}
else echo 0; echo 1; fi"#
    );
    let sandbox = slurm(&[("sbatch", &sbatch), ("squeue", &squeue), ("scancel", "rm arguments")]);
    start(&sandbox, "--generations 2 --set selfplay.overlap=true").finish().succeeded();
    assert_eq!(calls(&sandbox, "sbatch").len(), 2);
    assert_eq!(calls(&sandbox, "scancel").len(), 0);
}
