use serde_json::json;

use crate::common::Sandbox;

#[test]
fn each_line_gets_its_answer_and_a_bad_one_is_named() {
    let sandbox = Sandbox::new();
    sandbox
        .write("problems", "4k4/9/4P4/9/9/9/9/9/9 b G 1\r\nstartpos\n8k/7pp/9/9/9/9/9/9/R8 b g 1");
    assert_eq!(sandbox.stdout("keiko mate solve < problems"), "mate G*5b\nnomate\nnomate\n");
    assert_eq!(
        sandbox.json("mate solve --nodes 1 < problems")["answers"],
        json!(["mate G*5b", "nomate", "unknown"])
    );
    sandbox.refuses("echo 9/9 | keiko mate solve", &["line 1", "not an SFEN"]);
    sandbox.refuses("keiko mate solve --predictor material", &["no mate predictor"]);
}

#[test]
fn real_problems_are_solved_by_lines_that_end_in_mate() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    sandbox.stdout(
        r"cat data/mates/mate*.sfen | tr -d '\r' > problems; keiko mate solve < problems > answers
        paste -d' ' problems answers | sed 's/ mate / moves /' > lines.usi",
    );
    assert_eq!(sandbox.json("inspect lines.usi")["endings"], json!({"mate": 10_000}));
    let others = sandbox.stdout("keiko mate solve --nodes 100000 < data/mates/nomate.sfen");
    assert!(others.lines().all(|answer| ["nomate", "unknown"].contains(&answer)), "{others}");
    assert_eq!(
        sandbox.stdout("keiko mate solve --hash 1 < data/mates/microcosmos_1525.sfen"),
        "unknown\n"
    );
}

#[cfg(feature = "train")]
#[test]
fn predictors_train_on_each_device_and_guide_the_solver() {
    let sandbox = Sandbox::new();
    let brief = "--data sample.pack --set objective.nodes=300 --set objective.positions_per_game=3";
    for device in crate::common::devices() {
        for recipe in ["mate-svm", "mate-net"] {
            sandbox.json(&format!(
                "train {recipe} {brief} --steps 60 --device {device} --out {device}/{recipe}"
            ));
            let [loss, base] = ["validation_loss", "base_loss"].map(|key| {
                crate::training::metrics(&sandbox, &format!("{device}/{recipe}"), "validation", key)
            });
            assert!(loss.last() < base.last(), "{recipe} {loss:?} {base:?}");
            let solve = format!(
                "keiko mate solve --rule pds --steps --first-numbers --predictor {device}/{recipe}"
            );
            assert_eq!(
                sandbox.stdout(&format!("echo '4k4/9/4P4/9/9/9/9/9/9 b G 1' | {solve}")),
                "mate G*5b\n"
            );
        }
    }
    let findings =
        sandbox.json(&format!("study mate {brief} --folds 2 --positions 100 --nodes 1000"));
    assert!(findings["net"]["accuracy"].as_f64() > findings["majority"].as_f64(), "{findings}");
    assert_eq!(findings["trials"].as_array().unwrap().len(), 12);
}
