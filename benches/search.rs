//! Nodes a second: the search beside Fairy-Stockfish, and self-play beside the search.
//!
//! `cargo bench --bench search -- MODEL` measures another model than the built-in one.

mod common;

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

use common::{compare, figure, keiko};

const KEY: &str = "nodes_per_second";

/// Gives a USI engine 150 ms on each position of `keiko bench search`.
fn engine_speed(program: &str, setup: &str) -> f64 {
    let mut child = Command::new(program)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("the engine is on the PATH");
    let (mut input, output) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
    let mut lines = BufReader::new(output).lines().map_while(Result::ok);
    let mut ask = |command: String, last: &str| -> Option<f64> {
        writeln!(input, "{command}").expect("the engine listens");
        let answer = lines.by_ref().take_while(|line| !line.starts_with(last));
        answer.filter_map(|line| line.split_once(" nps ")?.1.split(' ').next()?.parse().ok()).last()
    };
    ask(format!("usi\n{setup}isready"), "readyok");
    let sfens = include_str!("../src/search/bench.sfen").lines();
    let speeds: Vec<f64> = sfens
        .filter_map(|sfen| ask(format!("position sfen {sfen}\ngo movetime 150"), "bestmove"))
        .collect();
    drop(input);
    child.wait().expect("the engine exits");
    speeds.iter().sum::<f64>() / speeds.len() as f64
}

fn main() {
    let model = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
        .unwrap_or("builtin".into());
    let ours = || {
        engine_speed(
            env!("CARGO_BIN_EXE_keiko-engine"),
            &format!("setoption name EvalFile value {model}\n"),
        )
    };
    compare("keiko-engine against Fairy-Stockfish", ours, || engine_speed("fairy-stockfish", ""));

    let selfplay = |threads: &str| {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        let mut command = keiko(&[
            "selfplay",
            "--player",
            &model,
            "--games",
            "100",
            "--nodes",
            "1000",
            "--threads",
            threads,
        ]);
        command.arg("--out").arg(folder.path());
        let start = Instant::now();
        figure(command, "nodes") / start.elapsed().as_secs_f64()
    };
    compare(
        "self-play at 1,000 nodes against the search",
        || selfplay("1"),
        || figure(keiko(&["bench", "search", &model]), KEY),
    );
    compare("self-play on two threads against one", || selfplay("2"), || selfplay("1"));
}
