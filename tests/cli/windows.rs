//! What only Windows has: batch files as engines, and names without their extension.

use std::fs::File;
use std::path::Path;

use crate::common::{Sandbox, engine, keiko, wait_until};

fn with_engine() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.copy(Path::new(&engine()), "将棋 エンジン/engine.exe");
    sandbox
}

#[test]
fn an_engine_is_found_by_a_path_with_backslashes_and_no_extension() {
    let sandbox = with_engine();
    sandbox.write("将棋 エンジン/start.bat", "@\"%~dp0engine.exe\"\r\n");
    for command in
        [r"将棋 エンジン\engine", r"将棋 エンジン\start", r#""将棋 エンジン\start.bat" -v"#]
    {
        let result = sandbox.json(&format!("match 'usi:{command}' random --games 2 --nodes 200"));
        assert_eq!(result["wins"], 2, "{command}");
    }
}

#[test]
fn what_a_batch_file_starts_ends_with_the_match() {
    let sandbox = with_engine();
    sandbox.copy(Path::new(&keiko()), "将棋 エンジン/endless.exe");
    // The engine starts only when the other program has, which then works for days.
    let script = [
        "@echo off",
        "start /b endless.exe selfplay --player builtin --games 100000000 --threads 1 --out games -q",
        ":wait",
        "if not exist games goto wait",
        "engine.exe",
    ];
    sandbox.write("将棋 エンジン/start.bat", script.join("\r\n"));
    sandbox.ok(r"match 'usi:将棋 エンジン\start.bat' random --games 1 --nodes 200");
    // The file of a running program cannot be written.
    let endless = sandbox.path("将棋 エンジン/endless.exe");
    wait_until("the program has ended", || File::options().write(true).open(&endless).is_ok());
}
