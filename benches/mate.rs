//! The mate solver beside cshogi's: `cargo bench --bench mate -- PROBLEMS.sfen`.
//!
//! Needs a `python3` with cshogi. Both sides set up each position, solve it and give its line.

mod common;

use std::fs::File;
use std::process::Command;

use common::{argument, compare, figure};
use keiko::{Silent, bench};

/// The limit for each problem, as in cshogi_mate.py.
const MAX_NODES: u64 = 1_000_000;

fn main() {
    let Some(path) = argument() else {
        println!("skipped: name a file of mate problems, an SFEN on each line");
        return;
    };
    let text = std::fs::read_to_string(&path).expect("the file is text");
    let problems: Vec<&str> = text.lines().collect();
    let count = problems.len() as f64;
    let ours = || {
        let measurement = bench::mate(&problems, MAX_NODES, &Silent).expect("each line is an SFEN");
        count / measurement.time.as_secs_f64()
    };
    let cshogi = || {
        let mut command = Command::new("python3");
        command.arg("benches/cshogi_mate.py").stdin(File::open(&path).expect("the file opens"));
        count / figure(command, "seconds")
    };
    compare("problems a second, against cshogi's DfPn", ours, cshogi);
}
