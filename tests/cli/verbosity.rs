//! What `-q`, `-v` and `-vv` show.

use crate::common::Sandbox;

fn has_line(text: &str, start: &str) -> bool {
    text.lines().any(|line| line.starts_with(start))
}

#[test]
fn quiet_keeps_the_result_warnings_and_skipped_records() {
    let sandbox = Sandbox::new();
    sandbox.write("damaged.sfen", "startpos moves 7g7f resign\nstartpos moves 5e5e resign\n");
    let command = "inspect damaged.sfen --max-skipped 1 --seed 1";
    let quiet = sandbox.run(&format!("{command} -q")).warned(&["--seed", "no effect"]);
    assert!(has_line(&quiet.stderr, "skipped "), "{}", quiet.stderr);
    assert!(!quiet.stdout.is_empty());
    assert_eq!(quiet.stdout, sandbox.ok(command).stdout);
}

#[cfg(feature = "train")]
#[test]
fn quiet_drops_progress_notes() {
    let sandbox = Sandbox::new();
    let command = "train linear --data sample.pack --steps 2 --batch 64 --device cpu";
    let usual = sandbox.ok(&format!("{command} --out usual"));
    assert!(has_line(&usual.stderr, "device: cpu"), "{}", usual.stderr);

    let quiet = sandbox.ok(&format!("{command} --out quiet -q"));
    assert!(quiet.stderr.lines().all(|line| line.starts_with("warning: ")), "{}", quiet.stderr);
    assert!(quiet.stdout.starts_with("2 steps"), "{}", quiet.stdout);
}

#[test]
fn verbose_adds_debug_lines() {
    let sandbox = Sandbox::new();
    let usual = sandbox.ok("inspect sample.pack");
    assert!(!has_line(&usual.stderr, "debug: "), "{}", usual.stderr);

    let verbose = sandbox.ok("inspect sample.pack -v");
    assert!(has_line(&verbose.stderr, "debug: opened "), "{}", verbose.stderr);
    assert_eq!(verbose.stdout, usual.stdout);
}
