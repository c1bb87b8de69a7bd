//! The mate solver and the mate predictors.

use serde_json::json;

use crate::common::{Sandbox, in_repository, number};

const MATE_IN_ONE: &str = "4k4/9/4P4/9/9/9/9/9/9 b G 1";

#[test]
fn each_line_gets_its_answer() {
    let sandbox = Sandbox::new();
    let problems = format!("{MATE_IN_ONE}\r\nstartpos\n8k/7pp/9/9/9/9/9/9/R8 b g 1");
    assert_eq!(
        sandbox.run_on(&problems, "mate solve").succeeded().stdout,
        "mate G*5b\nnomate\nnomate\n"
    );
    assert_eq!(
        sandbox.run_on(&problems, "mate solve --nodes 1 --json").json()["answers"],
        json!(["mate G*5b", "nomate", "unknown"])
    );
}

#[test]
fn an_unknown_names_its_limit_and_the_flag_that_raises_it() {
    let problems = format!("{MATE_IN_ONE}\n8k/7pp/9/9/9/9/9/9/R8 b g 1");
    let solved = Sandbox::new().run_on(&problems, "mate solve --nodes 1");
    assert_eq!(solved.warned(&["problem 2", "1 nodes", "--nodes"]).stdout, "mate G*5b\nunknown\n");
}

#[test]
fn a_problem_line_leaves_out_useless_interpositions_and_the_plain_line_does_not() {
    let sandbox = Sandbox::new();
    let problem = "8k/7pp/9/9/9/9/9/9/R8 b 2p 1";
    assert_eq!(sandbox.run_on(problem, "mate solve --problem-line").stdout.split(' ').count(), 2);
    assert!(sandbox.run_on(problem, "mate solve").stdout.split(' ').count() > 2);
    assert_eq!(replayed_mates(&sandbox, problem), 1.0);
}

#[test]
fn a_bad_problem_or_predictor_is_named() {
    let sandbox = Sandbox::new();
    sandbox.run_on("9/9", "mate solve").refused(&["line 1", "not an SFEN"]);
    sandbox.write("bad.sfen", format!("{MATE_IN_ONE}\n9/9\n{MATE_IN_ONE}"));
    sandbox.run("mate solve bad.sfen").refused(&["bad.sfen: line 2", "not an SFEN"]);
    sandbox.run("mate solve --predictor material").refused(&["no mate predictor"]);
}

#[test]
fn problems_come_in_any_record_format() {
    let sandbox = Sandbox::new();
    sandbox.copy(&in_repository("tests/cases/tsume-no-attacker-king.kifu"), "a.kifu");
    let kif = sandbox.text("a.kifu");
    sandbox.write("joined.kifu", kif.repeat(2));
    sandbox
        .write("solved.ki2", kif.replace("手数----指手---------消費時間--", "▲５二金\nまで1手詰"));
    sandbox.write("a.csa", "P-51OU\nP+53FU00KI\nP-00AL\n+\n");
    sandbox.write("a.sfen", MATE_IN_ONE);
    sandbox.write("king.sfen", "4k4/9/4P4/9/9/9/9/9/4K4 b G 1");
    sandbox.ok("convert king.sfen --out king.psv");
    assert_eq!(
        sandbox.ok("mate solve a.kifu joined.kifu solved.ki2 a.csa a.sfen king.psv").stdout,
        "mate G*5b\n".repeat(7)
    );
}

/// Solves each of `problems`, and replays the lines that were found. Returns how many end in mate.
fn replayed_mates(sandbox: &Sandbox, problems: &str) -> f64 {
    let answers = sandbox.run_on(problems, "mate solve").succeeded().stdout;
    let line = |(problem, answer): (&str, &str)| {
        Some(format!("{problem} moves {}\n", answer.strip_prefix("mate ")?))
    };
    let lines: Vec<String> = problems.lines().zip(answers.lines()).filter_map(line).collect();
    sandbox.write("lines.usi", lines.concat());
    let endings = &sandbox.json("inspect lines.usi")["endings"];
    assert_eq!(*endings, json!({"mate": lines.len()}));
    number(&endings["mate"])
}

#[test]
fn real_problems_are_solved_by_lines_that_end_in_mate() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let problems: String = [3, 5, 7, 9, 11]
        .map(|length| sandbox.text(&format!("data/mates/mate{length}.sfen")))
        .concat();
    assert_eq!(replayed_mates(&sandbox, &problems), 10_000.0);
    let others = sandbox.ok("mate solve --nodes 100000 data/mates/nomate.sfen").stdout;
    assert!(
        others.lines().count() == 10
            && others.lines().all(|answer| ["nomate", "unknown"].contains(&answer)),
        "{others}"
    );
    assert_eq!(
        sandbox.ok("mate solve --hash 1 data/mates/microcosmos_1525.sfen").stdout,
        "unknown\n"
    );
}

#[test]
fn no_problem_line_is_longer_than_the_known_mate() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let lines = sandbox.ok("mate solve --problem-line data/mates/mate5.sfen").stdout;
    assert_eq!(lines.lines().count(), 2000);
    for (number, line) in (1..).zip(lines.lines()) {
        let moves = line.strip_prefix("mate ").unwrap();
        assert!(moves.split(' ').count() <= 5, "{number}: {line}");
    }
}

#[test]
fn the_last_turns_of_won_games_are_solved_by_lines_that_end_in_mate() {
    let sandbox = Sandbox::new();
    sandbox.ok("match material random --games 30 --nodes 500 --out games.psv");
    let scores = sandbox.psv_scores("games.psv");
    sandbox.ok("convert games.psv --out positions.sfen");
    let positions = sandbox.text("positions.sfen");
    let with_mate = |min_score: i16| -> String {
        positions
            .lines()
            .zip(&scores)
            .filter(|(_, score)| **score >= min_score)
            .map(|(sfen, _)| format!("{sfen}\n"))
            .collect()
    };
    let in_one = with_mate(31_999).lines().count() as f64;
    assert!(in_one >= 20.0 && replayed_mates(&sandbox, &with_mate(31_999)) == in_one);
    assert!(replayed_mates(&sandbox, &with_mate(31_900)) > in_one);
}

#[cfg(feature = "train")]
mod predictors {
    use super::*;

    const BRIEF: &str =
        "--data sample.pack --set objective.nodes=300 --set objective.positions_per_game=3";

    #[test]
    fn they_train_on_each_device_and_guide_the_solver() {
        let sandbox = Sandbox::new();
        for device in crate::common::devices() {
            for recipe in ["mate-svm", "mate-net"] {
                let out = format!("{device}/{recipe}");
                sandbox.ok(&format!(
                    "train {recipe} {BRIEF} --steps 60 --device {device} --out {out}"
                ));
                let [loss, base] = ["validation_loss", "base_loss"]
                    .map(|key| sandbox.metrics(&out, "validation", key).pop().unwrap());
                assert!(loss < base, "{recipe} {loss} {base}");
                let solve =
                    format!("mate solve --rule pds --steps --first-numbers --predictor {out}");
                assert_eq!(sandbox.run_on(MATE_IN_ONE, &solve).succeeded().stdout, "mate G*5b\n");
            }
        }
    }

    #[test]
    fn the_study_finds_the_net_better_than_the_majority() {
        let findings = Sandbox::new()
            .json(&format!("study mate {BRIEF} --folds 2 --positions 100 --nodes 1000"));
        assert!(number(&findings["net"]["accuracy"]) > number(&findings["majority"]), "{findings}");
        assert_eq!(findings["trials"].as_array().unwrap().len(), 12);
    }

    #[test]
    fn a_predictor_is_no_evaluation_and_an_evaluation_no_predictor() {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("train mate-svm {BRIEF} --steps 1 --out predictor"));
        for command in ["eval predictor", "eval predictor --float", "match predictor random"] {
            sandbox.run_on("startpos", command).refused(&["is a mate predictor"]);
        }
        assert_eq!(sandbox.json("inspect predictor")["piece_values"], json!({}));
        sandbox.run("train mate-svm --data sample.pack --set objective.kind=value --steps 1 --out value").warned(&["no mate predictor"]);
        sandbox.run("mate solve --steps --predictor value").refused(&["no mate predictor"]);
    }
}
