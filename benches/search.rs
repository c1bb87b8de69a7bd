//! Nodes a second: the search beside Fairy-Stockfish, and self-play beside the search.
//!
//! `cargo bench --bench search -- MODEL` measures another model than the built-in one.

mod common;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::thread;

use common::{argument, compare};
use keiko::play::{Limit, PlayerSpec};
use keiko::{Silent, bench};

/// The engine's own, whose huge pages make the search faster.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MILLISECONDS_PER_POSITION: u32 = 150;
const SEARCH_DEPTH: u32 = 12;
const SELF_PLAY_GAMES: u64 = 100;

/// The mean of the speeds that a USI engine reports on the built-in positions. Closing its input
/// at the end makes it exit.
fn usi_speed(mut input: impl Write, output: impl Read, setup: &str) -> f64 {
    let mut lines = BufReader::new(output).lines().map_while(Result::ok);
    writeln!(input, "usi\n{setup}isready").expect("the engine listens");
    lines.find(|line| line.starts_with("readyok")).expect("the engine gets ready");

    let mut speeds = Vec::new();
    for sfen in bench::positions() {
        writeln!(input, "position sfen {sfen}\ngo movetime {MILLISECONDS_PER_POSITION}")
            .expect("the engine listens");
        let infos = lines.by_ref().take_while(|line| !line.starts_with("bestmove"));
        speeds.extend(infos.filter_map(|line| reported_speed(&line)).last());
    }
    speeds.iter().sum::<f64>() / speeds.len() as f64
}

fn reported_speed(info: &str) -> Option<f64> {
    info.split(' ').skip_while(|&word| word != "nps").nth(1)?.parse().ok()
}

fn keiko_speed(model: &str) -> f64 {
    let (engine_input, commands) = io::pipe().expect("there is a pipe");
    let (answers, engine_output) = io::pipe().expect("there is a pipe");
    let engine = thread::spawn(move || keiko::serve_usi(engine_input, engine_output));
    let speed = usi_speed(commands, answers, &format!("setoption name EvalFile value {model}\n"));
    engine.join().expect("the engine exits");
    speed
}

fn fairy_stockfish_speed() -> f64 {
    let mut engine = Command::new("fairy-stockfish")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("fairy-stockfish is on the PATH");
    let commands = engine.stdin.take().expect("it is piped");
    let answers = engine.stdout.take().expect("it is piped");
    let speed = usi_speed(commands, answers, "");
    engine.wait().expect("the engine exits");
    speed
}

fn main() -> keiko::Result<()> {
    let model = argument().unwrap_or("builtin".into());
    let evaluator = keiko::eval::open(&model)?;
    let player = PlayerSpec::open(&model, &[], Limit::Nodes(1000))?;
    let search = || {
        let measurement = bench::search(evaluator.as_ref(), SEARCH_DEPTH, &Silent);
        measurement.expect("the search runs").nodes_per_second()
    };
    let self_play = |threads| {
        let measurement = bench::self_play(&player, SELF_PLAY_GAMES, threads, &Silent);
        measurement.expect("the games are played").nodes_per_second()
    };
    compare("keiko-engine against Fairy-Stockfish", || keiko_speed(&model), fairy_stockfish_speed);
    compare("self-play at 1,000 nodes against the search", || self_play(1), search);
    compare("self-play on two threads against one", || self_play(2), || self_play(1));
    Ok(())
}
