//! cshogi, on which most of the field's scripts are built, must agree with us about every file.

use serde_json::Value;

use crate::common::{Sandbox, has_python_module, in_repository, number};

const FORMATS: [&str; 4] = ["csa", "kif", "psv", "hcpe"];

fn cshogi(sandbox: &Sandbox, arguments: &[&str]) -> Value {
    let tool = in_repository("tests/cli/cshogi_tool.py");
    sandbox.tool("python3", &[&[tool.to_str().unwrap()], arguments].concat()).json()
}

#[test]
fn moves_scores_and_winners_go_from_cshogi_through_keiko_and_back() {
    if !has_python_module("cshogi") {
        return;
    }
    let sandbox = Sandbox::new();
    let games = cshogi(&sandbox, &["write"]);
    for from in FORMATS {
        for to in FORMATS {
            let out = format!("from-{from}.{to}");
            sandbox.ok(&format!("convert theirs.{from} --strict --out {out}"));
            let is_between_kinds = ["psv", "hcpe"].contains(&from) && ["csa", "kif"].contains(&to);
            // Positions do not show where a game ends, and random scores give no hint.
            let keys: &[&str] = if is_between_kinds {
                &["moves", "scores"]
            } else {
                &["moves", "scores", "winner"]
            };
            let parts = |games: &Value| -> Vec<Value> {
                games
                    .as_array()
                    .unwrap()
                    .iter()
                    .flat_map(|game| keys.iter().map(|key| game[key].clone()))
                    .collect()
            };
            assert!(parts(&cshogi(&sandbox, &["read", &out])) == parts(&games), "{out}");
        }
    }
    assert!(sandbox.read("from-csa.psv") == sandbox.read("theirs.psv"));
    assert!(sandbox.read("from-csa.hcpe") == sandbox.read("theirs.hcpe"));
}

#[test]
fn cshogi_finds_the_winners_of_a_match() {
    if !has_python_module("cshogi") {
        return;
    }
    let sandbox = Sandbox::new();
    for out in ["m.csa", "m.kif"] {
        let result =
            sandbox.json(&format!("match material random --games 10 --nodes 200 --out {out}"));
        assert!(number(&result["endings"]["mate"]) > 5.0, "{result}");
        let games = cshogi(&sandbox, &["read", out]);
        // The first player is Black in every other game.
        let wins = games
            .as_array()
            .unwrap()
            .iter()
            .enumerate()
            .filter(|(index, game)| game["winner"] == 1 + index % 2);
        assert_eq!(result["wins"], wins.count(), "{out}");
    }
}

#[test]
fn cshogi_finds_the_winner_of_a_perpetual_check() {
    if !has_python_module("cshogi") {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write(
        "a.sfen",
        format!("sfen 4k4/9/9/9/5R3/9/9/9/K8 b - 1 moves{}", " 4e5e 5a4a 5e4e 4a5a".repeat(3)),
    );
    sandbox.ok("convert a.sfen --out a.csa");
    assert_eq!(cshogi(&sandbox, &["read", "a.csa"])[0]["winner"], 2);
}
