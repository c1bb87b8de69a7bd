//! Matches and self-play among players of every kind.

use serde_json::json;

use crate::common::{Sandbox, engine, has_program, number};

#[test]
fn an_engine_that_cannot_play_is_refused_before_any_game() {
    let sandbox = Sandbox::new();
    sandbox
        .run("match material usi:no-such-engine")
        .refused(&["no-such-engine", "cannot be started"]);
    sandbox.run("match builtin float:").refused(&["names no model", "float:builtin"]);
    let ours = format!("match material 'usi:{}'", engine());
    sandbox.run(&format!("{ours} --option2 Thread=2")).refused(&["did you mean `Threads`?"]);
    sandbox.run(&format!("{ours} --option2 EvalFile=none.bin")).refused(&["none.bin"]);
}

#[test]
fn pairs_swap_colours_so_equal_players_tie_exactly() {
    let result = Sandbox::new().json("match material material --games 20 --nodes 100");
    assert_eq!(result["pairs"], json!([0, 0, 10, 0, 0]));
    assert_eq!(result["elo"], 0.0);
}

#[test]
fn a_sequential_test_stops_early_and_the_games_are_saved() {
    let sandbox = Sandbox::new();
    let result = sandbox
        .json(&format!("match 'usi:{}' random --nodes 200 --sprt 0,100 --out games.kif", engine()));
    assert_eq!(result["sprt"]["verdict"], "H1");
    assert_eq!(sandbox.json("inspect games.kif")["games"], result["games"]);
    assert!(number(&result["games"]) < 60.0);
}

#[test]
fn mated_games_are_saved_as_resigned_and_read_as_mated() {
    let sandbox = Sandbox::new();
    let result = sandbox.json("match material random --games 4 --nodes 200 --out m.csa");
    assert_eq!(sandbox.text("m.csa").matches("%TORYO").count(), 4);
    assert_eq!(sandbox.json("inspect m.csa")["endings"], result["endings"]);
}

#[test]
fn an_engine_relabels_as_the_same_model_does() {
    let sandbox = Sandbox::new();
    sandbox.ok("convert sample.pack --min-ply 20 --max-ply 20 --out a.psv");
    sandbox.ok("convert a.psv --rescore material --nodes 30 --out b.psv");
    let options = "--option EvalFile=material --option USI_Hash=1";
    sandbox.ok(&format!(
        "convert a.psv --rescore 'usi:{}' {options} --nodes 30 --out c.psv",
        engine()
    ));
    assert_eq!(sandbox.psv_scores("b.psv"), sandbox.psv_scores("c.psv"));
    assert_ne!(sandbox.psv_scores("a.psv"), sandbox.psv_scores("b.psv"));
}

#[test]
fn self_play_says_when_the_builtin_net_or_the_search_has_changed() {
    let sandbox = Sandbox::new();
    sandbox.ok("selfplay --games 1 --nodes 10 --out games");
    let mut settings: toml::Table = sandbox.text("games/selfplay.toml").parse().unwrap();
    settings.insert("versions".into(), "{ builtin = 'older', search = 1 }".parse().unwrap());
    sandbox.write("games/selfplay.toml", settings.to_string());
    let again = sandbox.run("selfplay --games 2 --nodes 10 --out games --json");
    assert_eq!(
        again.warned(&["`builtin`", "changed"]).warned(&["search", "changed"]).json()["new_games"],
        1
    );
}

#[test]
fn it_plays_fairy_stockfish_without_a_fault() {
    if !has_program("fairy-stockfish") {
        return;
    }
    let result =
        Sandbox::new().json("match builtin usi:fairy-stockfish --games 4 --nodes 3000,300");
    assert!(number(&result["wins"]) >= 3.0, "{result}");
    let none = json!({"illegal_move": 0, "time_loss": 0, "crash": 0, "hang": 0});
    assert_eq!(result["faults"], json!([none, none]));
}

#[test]
fn self_play_keeps_to_its_clock_once_that_is_recorded() {
    let sandbox = Sandbox::new();
    let play = |rest: &str| {
        sandbox.run(&format!("selfplay --player material --max-moves 4 --out games {rest}"))
    };
    play("--games 1 --movetime 1").succeeded();
    play("--games 2 --movetime 2").refused(&["player_clock"]);

    let mut settings: toml::Table = sandbox.text("games/selfplay.toml").parse().unwrap();
    settings.retain(|key, _| !key.ends_with("_clock"));
    settings.insert("version".into(), 2.into());
    sandbox.write("games/selfplay.toml", settings.to_string());
    play("--games 2 --movetime 2").succeeded();
    play("--games 3 --movetime 1").refused(&["player_clock"]);
}

#[test]
fn a_match_says_what_it_leaves_out_of_a_pack_file() {
    let played = Sandbox::new().run("match material random --games 2 --nodes 10 --out games.pack");
    played.warned(&["no score", "left out"]);
}
