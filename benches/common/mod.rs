//! Runs the built programs and reads their figures.

use std::process::{Command, Stdio};

use serde_json::Value;

/// Timings drift, so each comparison alternates its sides this many times and takes medians.
pub const ROUNDS: usize = 3;

pub fn keiko(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_keiko"));
    command.args(arguments).arg("--json").stdout(Stdio::piped()).stderr(Stdio::null());
    command
}

pub fn figure(mut command: Command, key: &str) -> f64 {
    let output = command.output().expect("the program starts");
    let json: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{command:?} failed"));
    json[key].as_f64().expect("the figure is there")
}

/// Measures both sides in turn, and prints their medians and the ratio.
pub fn compare(title: &str, ours: impl Fn() -> f64, theirs: impl Fn() -> f64) {
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(|_| [ours(), theirs()]).collect();
    let [ours, theirs] = [0, 1].map(|side| {
        let mut figures: Vec<f64> = rounds.iter().map(|round| round[side]).collect();
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    });
    println!("{title:<52} {ours:>10.0} {theirs:>10.0} {:>7.2}x", ours / theirs);
}
