//! `keiko tune` and `keiko move-policy`, which fit the search to games.

use crate::common::{Sandbox, engine, number};

const SHORT: &str = "tune builtin-v1 --parameter futility_margin=0..400 --nodes 100 --games 160";

#[test]
fn a_wrong_constant_comes_back() {
    let sandbox = Sandbox::new();
    let tuned = sandbox.json(
        "tune builtin-v1 --option1 order_policy=0 --parameter order_policy=0..60 \
         --nodes 200 --games 800 --resign-score 1500 --seed 1",
    );
    let value = number(&tuned["values"]["order_policy"]);
    assert!((20.0..=60.0).contains(&value), "{tuned}");
    assert!(sandbox.text("tuning/tune.html").contains("<svg"));
}

#[test]
fn a_value_that_is_too_high_comes_down() {
    let tuned = Sandbox::new().json(
        "tune noisy --option1 Noise=800 --parameter Noise=0..800 --nodes 100 --games 200 --seed 1",
    );
    assert!(number(&tuned["values"]["Noise"]) < 300.0, "{tuned}");
}

#[test]
fn a_continued_run_ends_as_an_unbroken_one_whatever_the_threads() {
    let sandbox = Sandbox::new();
    let whole = sandbox.json(&format!("{SHORT} --threads 1"));
    let finished = sandbox.text("tuning/tune.json");
    let mut state: serde_json::Value = serde_json::from_str(&finished).unwrap();
    state["results"] = state["results"].as_str().unwrap()[..33].into();
    sandbox.write("tuning/tune.json", state.to_string());

    assert_eq!(sandbox.json(&format!("{SHORT} --threads 2")), whole);
    assert_eq!(sandbox.text("tuning/tune.json"), finished);
    sandbox.run(&format!("{SHORT} --seed 9")).refused(&["tuning", "another `seed`"]);
    sandbox.write("tuning/tune.json", &finished[..40]);
    sandbox.run(SHORT).refused(&["tune.json", "is damaged"]);
}

#[test]
fn an_engine_is_tuned_through_the_options_that_it_declares() {
    let sandbox = Sandbox::new();
    let tune = |parameter| {
        let player = shell_words::join([format!("usi:{}", engine())]);
        sandbox.run(&format!("tune {player} --parameter {parameter} --nodes 50 --games 4 --json"))
    };
    tune("MultiPV=0..5").refused(&["MultiPV", "1 to 600"]);
    tune("MultiPVs=1..5").refused(&["MultiPVs", "`MultiPV`"]);
    let tuned = tune("MultiPV=1..5").json();
    assert_eq!(tuned["games"], 4);
    assert!((1.0..=5.0).contains(&number(&tuned["values"]["MultiPV"])), "{tuned}");
}

#[cfg(unix)]
#[test]
fn an_engine_that_loses_by_faults_is_not_tuned() {
    let sandbox = Sandbox::new();
    sandbox.write_script(
        "faulty",
        "while read -r word _; do case $word in
            usi) echo 'option name X type spin default 5 min 0 max 10'; echo usiok;;
            isready) echo readyok;; go) echo bestmove 5e5e;; quit) exit;;
        esac; done",
    );
    sandbox
        .run("tune usi:./faulty --parameter X=0..10 --nodes 10 --games 40")
        .refused(&["faults have decided most games"]);
}

#[test]
fn a_fitted_move_policy_beats_none() {
    let sandbox = Sandbox::new();
    sandbox.ok("move-policy sample.pack");
    let result = sandbox.json(
        "match builtin-v1 builtin-v1 --option1 MovePolicy=move-policy.safetensors \
         --option2 MovePolicy=none --nodes 200 --games 200",
    );
    assert!(number(&result["score"]) > 0.55, "{result}");
}
