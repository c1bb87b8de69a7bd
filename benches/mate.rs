//! The mate solver beside cshogi's: `cargo bench --bench mate -- PROBLEMS.sfen`.
//!
//! Needs a `python3` with cshogi. Both sides set up each position, solve it and give its line.

mod common;

use std::fs::File;
use std::process::Command;

use common::{compare, figure, keiko};

fn main() {
    let Some(problems) = std::env::args().skip(1).find(|argument| !argument.starts_with('-'))
    else {
        return println!("skipped: name a file of mate problems, an SFEN on each line");
    };
    let count = std::fs::read_to_string(&problems).expect("the file is text").lines().count();
    let speed = |mut command: Command| {
        command.stdin(File::open(&problems).expect("the file opens"));
        count as f64 / figure(command, "seconds")
    };
    let cshogi = || {
        let mut command = Command::new("python3");
        command.arg("benches/cshogi_mate.py");
        speed(command)
    };
    compare(
        "problems a second, against cshogi's DfPn",
        || speed(keiko(&["mate", "solve"])),
        cshogi,
    );
}
