//! Scripts in the part of other people's engines.

use serde_json::json;

use crate::common::{Sandbox, number};

/// Writes an engine that logs what it is told to `log` in the sandbox. Each part is shell code.
#[derive(Default)]
struct Mock {
    at_start: &'static str,
    on_usi: &'static str,
    on_go: &'static str,
    on_quit: &'static str,
}

impl Mock {
    fn write(&self, sandbox: &Sandbox, name: &str) {
        let Self { at_start, on_usi, on_go, on_quit } = self;
        let on_go = if on_go.is_empty() { "echo bestmove resign" } else { on_go };
        let log = sandbox.path("log");
        sandbox.write_script(
            name,
            &format!(
                r#"{at_start}
while read -r word rest; do
  echo "$word $rest" >> '{}'
  case $word in
    usi) {on_usi}
      echo usiok;;
    isready) echo readyok;;
    go) {on_go};;
    quit) {on_quit}
      exit;;
  esac
done"#,
                log.display()
            ),
        );
    }
}

#[test]
fn each_fault_is_counted_by_name_and_leaves_no_process_and_no_label() {
    for (on_go, fault) in [
        ("echo bestmove 5e5e", "illegal_move"),
        ("echo bestmove win", "illegal_move"),
        ("exit", "crash"),
        ("sleep 600", "hang"),
        ("sleep 0.2; echo bestmove resign", "time_loss"),
    ] {
        let sandbox = Sandbox::new();
        Mock {
            at_start: "sleep 600 >/dev/null 2>&1 & echo $$ $! >> pids",
            on_go,
            ..Mock::default()
        }
        .write(&sandbox, "engine");
        let margin = if fault == "time_loss" { 150 } else { 60_000 };
        let result = sandbox.json(&format!("match random usi:./engine --games 4 --movetime 5 --time-margin {margin} --hang-timeout 1.5 --out games.csa"));
        assert_eq!([&result["wins"], &result["faults"][1][fault]], [4, 4], "{result}");
        assert_eq!(sandbox.json("inspect games.csa")["endings"], json!({fault: 4}));
        sandbox.run("convert games.csa --out games.psv").refused(&["left out"]);
        for pid in sandbox.text("pids").split_whitespace() {
            let state = sandbox.tool("ps", &["-o", "state=", "-p", pid]).stdout;
            assert!(matches!(state.trim(), "" | "Z"), "{state}");
        }
    }
}

#[test]
fn self_play_keeps_games_that_a_crash_ended_and_takes_no_samples_from_them() {
    let sandbox = Sandbox::new();
    Mock { on_go: "echo out of memory >&2; exit", ..Mock::default() }.write(&sandbox, "engine");
    let played = sandbox
        .run("selfplay --player random --opponent usi:./engine --games 4 --out games --json");
    assert_eq!(played.warned(&["crash", "out of memory"]).json()["positions"], 0);
    assert_eq!(sandbox.json("inspect games")["games"], 4);
}

const YANEURAOU_OPTIONS: &str = "echo 'option name Threads type spin default 4 min 1 max 512
option name USI_Hash type spin default 1024 min 1 max 99999
option name USI_OwnBook type check default true
option name NetworkDelay2 type spin default 1120 min 0 max 10000
option name MinimumThinkingTime type spin default 2000 min 1 max 100000
option name RoundUpToFullSecond type check default true
option name EvalDir type string default eval'";

fn options_sent(flags: &str) -> Vec<String> {
    let sandbox = Sandbox::new();
    Mock { on_usi: YANEURAOU_OPTIONS, ..Mock::default() }.write(&sandbox, "engine");
    sandbox.ok(&format!("match random usi:./engine --games 1 {flags}"));
    let log = sandbox.text("log");
    let first_start = log.lines().take_while(|line| !line.starts_with("isready"));
    first_start
        .filter_map(|line| Some(line.strip_prefix("setoption name ")?.replace(" value ", "=")))
        .collect()
}

#[test]
fn an_engine_plays_on_fair_terms_unless_the_user_sets_others() {
    let fair = [
        "USI_Hash=32",
        "USI_OwnBook=false",
        "NetworkDelay2=0",
        "MinimumThinkingTime=1",
        "RoundUpToFullSecond=false",
    ];
    assert_eq!(options_sent(""), [&["Threads=1"], &fair[..]].concat());
    assert_eq!(options_sent("--option2 Threads=8"), [&fair[..], &["Threads=8"]].concat());
    assert_eq!(options_sent("--engine-defaults"), [""; 0]);
}

#[test]
fn a_match_shows_each_sides_real_time_for_a_move() {
    let sandbox = Sandbox::new();
    Mock { on_go: "sleep 0.1; echo bestmove resign", ..Mock::default() }.write(&sandbox, "engine");
    let command = "match random usi:./engine --games 2 --movetime 60000";
    assert!(number(&sandbox.json(command)["milliseconds_per_move"][1]) >= 100.0);
    assert!(sandbox.ok(command).stdout.contains("time a move: "));
}

#[test]
fn an_engine_starts_in_its_own_folder_and_is_given_our_paths() {
    let sandbox = Sandbox::new();
    sandbox.write("engines/model", "");
    sandbox.write("nets/eval/nn.bin", "");
    Mock {
        at_start: r#"test -f model && test -f "$1" || exit"#,
        on_usi: YANEURAOU_OPTIONS,
        ..Mock::default()
    }
    .write(&sandbox, "engines/e");
    for command in ["engines/e", "sh engines/e"] {
        sandbox.ok(&format!(
            "match random 'usi:{command} sample.pack' --games 1 --option2 EvalDir=nets/eval"
        ));
    }
    let log = sandbox.text("log");
    let folder =
        log.lines().find_map(|line| line.strip_prefix("setoption name EvalDir value ")).unwrap();
    assert!(sandbox.path("engines").join(folder).join("nn.bin").exists(), "{folder}");
}

#[test]
fn an_engine_in_the_current_folder_is_found_by_its_name() {
    let sandbox = Sandbox::new();
    Mock::default().write(&sandbox, "e.sh");
    assert_eq!(sandbox.json("match random usi:e.sh --games 2")["wins"], 2);
}

#[test]
fn an_engine_that_dies_at_the_start_is_quoted() {
    let sandbox = Sandbox::new();
    Mock { at_start: "echo model.onnx is missing >&2; exit", ..Mock::default() }
        .write(&sandbox, "engine");
    sandbox
        .run("match random usi:./engine")
        .refused(&["exited before `usiok`", "model.onnx is missing"]);
}

#[test]
fn an_engine_may_take_its_time_to_quit() {
    let sandbox = Sandbox::new();
    Mock { on_quit: "sleep 0.6; touch saved", ..Mock::default() }.write(&sandbox, "engine");
    sandbox.ok("match random usi:./engine --games 1");
    assert!(sandbox.has("saved"));
}

#[test]
fn a_slow_search_that_shows_signs_of_life_is_no_hang() {
    let sandbox = Sandbox::new();
    let on_go = "for n in 1 2 3 4 5 6 7 8 9 10 11 12; do sleep 0.2; echo info nodes $n; done; echo bestmove resign";
    Mock { on_go, ..Mock::default() }.write(&sandbox, "engine");
    let result =
        sandbox.json("match usi:./engine random --games 1 --nodes 1000 --hang-timeout 0.8");
    assert_eq!(result["endings"], json!({"resignation": 1}));
}

/// The scores of 20 shuffled positions, before and after a mock has rescored them.
fn rescored(sandbox: &Sandbox, on_go: &'static str) -> ([Vec<i16>; 2], crate::common::Finished) {
    Mock { on_go, ..Mock::default() }.write(sandbox, "engine");
    sandbox.ok("convert sample.pack --shuffle --out all.psv");
    sandbox.write("a.psv", &sandbox.read("all.psv")[..800]);
    let finished = sandbox.ok("convert a.psv --rescore usi:./engine --threads 1 --out b.psv");
    (["a.psv", "b.psv"].map(|name| sandbox.psv_scores(name)), finished)
}

#[test]
fn rescoring_asks_each_engine_once_whether_it_is_ready() {
    let sandbox = Sandbox::new();
    rescored(&sandbox, "echo info score cp 100; echo bestmove resign");
    let log = sandbox.text("log");
    assert_eq!(log.matches("isready").count(), log.matches("usi \n").count());
}

#[test]
fn rescoring_takes_the_last_exact_score() {
    let ([_, after], _) = rescored(
        &Sandbox::new(),
        "echo info score cp 100; echo info score cp -900 upperbound; echo bestmove resign",
    );
    assert_eq!(after, [90; 20]);
}

#[test]
fn rescoring_takes_a_mate_in_0_for_a_loss() {
    let ([_, after], _) = rescored(&Sandbox::new(), "echo info score mate 0; echo bestmove resign");
    assert_eq!(after, [-32_000; 20]);
}

#[test]
fn rescoring_keeps_the_scores_that_an_engine_does_not_replace() {
    let ([before, after], finished) = rescored(&Sandbox::new(), "echo bestmove resign");
    assert_eq!(before, after);
    finished.warned(&["20 positions got no exact score"]);
}

#[test]
fn only_twice_verbose_shows_the_lines_to_and_from_an_engine() {
    let sandbox = Sandbox::new();
    Mock::default().write(&sandbox, "mock");
    let command = "match usi:./mock material --games 2 --nodes 10";
    for (flag, is_shown) in [("-v", false), ("-vv", true)] {
        let stderr = sandbox.ok(&format!("{command} {flag}")).stderr;
        let has_line = |start: &str, end: &str| {
            stderr.lines().any(|line| line.starts_with(start) && line.ends_with(end))
        };
        assert_eq!(has_line("debug: to engine ", ": isready"), is_shown, "{stderr}");
        assert_eq!(has_line("debug: from engine ", ": bestmove resign"), is_shown, "{stderr}");
    }
}
