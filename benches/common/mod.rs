//! Compares two measurements, and reads the figures of other programs.

#![allow(dead_code, reason = "each benchmark uses only some of these")]

use std::process::Command;

use serde_json::Value;

/// Timings drift, so each comparison alternates its sides this many times and takes medians.
pub const ROUNDS: usize = 3;

/// The argument after `cargo bench --`, if there is one.
pub fn argument() -> Option<String> {
    std::env::args().skip(1).find(|argument| !argument.starts_with('-'))
}

/// Runs `command`, and returns the number under `key` in the JSON that it prints.
pub fn figure(mut command: Command, key: &str) -> f64 {
    let output = command.output().expect("the program starts");
    let json: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{command:?} failed"));
    json[key].as_f64().expect("the figure is there")
}

/// Measures both sides in turn, and prints their medians and the ratio.
pub fn compare(title: &str, ours: impl Fn() -> f64, theirs: impl Fn() -> f64) {
    let mut our_figures = Vec::new();
    let mut their_figures = Vec::new();
    for _ in 0..ROUNDS {
        our_figures.push(ours());
        their_figures.push(theirs());
    }
    let ours = median(our_figures);
    let theirs = median(their_figures);
    println!("{title:<52} {ours:>10.0} {theirs:>10.0} {:>7.2}x", ours / theirs);
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
