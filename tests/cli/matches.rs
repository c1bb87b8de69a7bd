use serde_json::json;

use crate::common::{ENGINE, Sandbox, is_there};

/// An engine that starts a child of its own, and runs `$1` when it is asked to move.
const SCRIPTED: &str = r#"
sleep 600 >/dev/null & echo $$ $! >> pids
while read -r word rest; do
  case $word in usi) echo usiok;; isready) echo readyok;; go) eval "$1";; esac
done"#;

#[test]
fn each_fault_is_counted_by_name_and_leaves_no_process_and_no_label() {
    let sandbox = Sandbox::new();
    sandbox.write("engine.sh", SCRIPTED);
    for (action, fault) in [
        ("echo bestmove 5e5e", "illegal_move"),
        ("echo bestmove win", "illegal_move"),
        ("exit", "crash"),
        ("sleep 600", "hang"),
        ("sleep 0.2; echo bestmove resign", "time_loss"),
    ] {
        let engine = format!(
            "\"usi:sh engine.sh '{action}'\" --games 4 --movetime 5 --time-margin 150 --hang-timeout 1.5"
        );
        let result = sandbox.json(&format!("match random {engine} --out games.csa"));
        assert_eq!(
            (&result["wins"], &result["faults"][1][fault]),
            (&json!(4), &json!(4)),
            "{result}"
        );
        assert_eq!(sandbox.json("inspect games.csa")["endings"], json!({fault: 4}));
        sandbox.refuses("keiko convert games.csa --out games.psv", &["left out"]);
    }
    assert_eq!(
        sandbox.json(
            "selfplay --player random --opponent 'usi:sh engine.sh exit' --games 4 --out games"
        )["positions"],
        0
    );
    assert_eq!(sandbox.json("inspect games")["games"], 4);
    for pid in String::from_utf8(sandbox.read("pids")).unwrap().split_whitespace() {
        let status = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        assert!(status.is_empty() || status.contains(") Z "), "{status}");
    }
}

#[test]
fn an_engine_that_cannot_play_is_refused_before_any_game() {
    let sandbox = Sandbox::new();
    sandbox.refuses(
        "keiko match material usi:no-such-engine",
        &["no-such-engine", "cannot be started"],
    );
    sandbox.refuses("keiko match material usi:true", &["exited before `usiok`"]);
    sandbox.refuses(
        &format!("keiko match material 'usi:{ENGINE}' --option2 Thread=2"),
        &["did you mean `Threads`?"],
    );
    sandbox.refuses(
        &format!("keiko match material 'usi:{ENGINE}' --option2 EvalFile=none.bin"),
        &["none.bin"],
    );
}

#[test]
fn pairs_swap_colours_so_equal_players_tie_exactly() {
    let result = Sandbox::new().json("match material material --games 20 --nodes 100");
    assert_eq!((&result["pairs"], &result["elo"]), (&json!([0, 0, 10, 0, 0]), &json!(0.0)));
}

#[test]
fn a_sequential_test_stops_early_and_the_games_are_saved() {
    let sandbox = Sandbox::new();
    let result = sandbox
        .json(&format!("match 'usi:{ENGINE}' random --nodes 200 --sprt 0,100 --out games.kif"));
    assert_eq!(result["sprt"]["verdict"], "H1");
    assert_eq!(sandbox.json("inspect games.kif")["games"], result["games"]);
    assert!(result["games"].as_u64().unwrap() < 60);
}

#[test]
fn an_engine_relabels_as_the_same_model_does() {
    let sandbox = Sandbox::new();
    sandbox.stdout(&format!(
        "keiko convert sample.pack --min-ply 20 --max-ply 20 --out a.psv
         keiko convert a.psv --rescore material --nodes 30 --out b.psv
         keiko convert a.psv --rescore 'usi:{ENGINE}' --option EvalFile=material --option USI_Hash=1 --nodes 30 --out c.psv"
    ));
    let scores = |name| {
        sandbox.read(name).chunks(40).map(|record| [record[32], record[33]]).collect::<Vec<_>>()
    };
    assert!(scores("b.psv") == scores("c.psv") && scores("a.psv") != scores("b.psv"));
}

#[test]
fn it_plays_fairy_stockfish_without_a_fault() {
    let sandbox = Sandbox::new();
    if is_there("fairy-stockfish", sandbox.shell("command -v fairy-stockfish").status.success()) {
        let result = sandbox.json(
            "match builtin usi:fairy-stockfish --games 4 --nodes 3000,300 --option2 Threads=1",
        );
        assert!(result["wins"].as_u64().unwrap() >= 3, "{result}");
        assert!(
            result["faults"]
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|faults| faults.as_object().unwrap().values())
                .all(|count| count == 0)
        );
    }
}
