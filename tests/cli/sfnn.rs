//! SFNN from end to end: training, nn.bin in and out, bucket rules and progress.bin.

use crate::common::{Sandbox, number};

/// Positions from all phases of some games, as lines of SFEN.
#[cfg(feature = "train")]
fn positions(sandbox: &Sandbox) -> String {
    sandbox.ok("convert sample.pack --min-ply 2 --out all.sfen");
    sandbox.text("all.sfen").lines().step_by(150).map(|line| format!("{line}\n")).collect()
}

/// Runs the reference script that goes with the real files, with `input` on its standard input.
fn reference(sandbox: &Sandbox, arguments: &str, input: &str) -> Vec<i32> {
    let data = std::path::PathBuf::from(std::env::var_os("KEIKO_TEST_DATA").unwrap());
    let mut command = std::process::Command::new("python3");
    command.arg(data.join("../tools/sfnn_reference.py").canonicalize().unwrap());
    command.args(arguments.split(' ')).current_dir(sandbox.path(""));
    let printed = crate::common::run_to_end(command, input).succeeded().stdout;
    printed.lines().map(|score| score.parse().unwrap()).collect()
}

/// A sandbox with the real files, if the reference script can run.
fn with_reference() -> Option<Sandbox> {
    Sandbox::with_real_data().filter(|_| crate::common::has_python_module("numpy"))
}

/// The positions for which YaneuraOu's scores are known, and those scores.
fn known_scores(sandbox: &Sandbox) -> (String, Vec<i32>) {
    let files = ["data/nets/sfnn_expected.tsv", "data/nets/sfnn_expected_buckets.tsv"];
    let text = files.map(|file| sandbox.text(file)).concat();
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    let fields = lines.map(|line| line.split('\t').collect::<Vec<_>>());
    fields.map(|fields| (format!("{}\n", fields[0]), fields[1].parse::<i32>().unwrap())).unzip()
}

#[test]
fn sfnn1536_scores_as_in_yaneuraou_and_exports_unchanged() {
    let Some(sandbox) = with_reference() else { return };
    reference(&sandbox, "write halfkahm2_1536_15_32_k3k3 nn.bin 2026", "");
    let (positions, scores) = known_scores(&sandbox);
    assert_eq!(scores.len(), 1450);
    assert_eq!(sandbox.evaluate("nn.bin", &positions), scores);
    let exported = sandbox.ok("export nn.bin --out eval");
    assert!(exported.stdout.contains("YANEURAOU_EDITION=YANEURAOU_ENGINE_SFNN1536"));
    assert!(exported.stderr.contains("nine stacks are taken for k3k3"));
    assert!(sandbox.read("eval/nn.bin") == sandbox.read("nn.bin"));
}

#[test]
fn nets_of_the_references_other_shapes_score_as_it_says() {
    let Some(sandbox) = with_reference() else { return };
    let (positions, _) = known_scores(&sandbox);
    for shape in ["halfka1_64_8_32", "halfka2_128_7_64_k3k3", "halfkahm1_64_24_8_k3k3"] {
        reference(&sandbox, &format!("write {shape} nn.bin 7"), "");
        let expected = reference(&sandbox, &format!("score {shape} nn.bin"), &positions);
        assert_eq!(sandbox.evaluate("nn.bin", &positions), expected, "{shape}");
        sandbox.ok("export nn.bin --out eval --overwrite");
        assert!(sandbox.read("eval/nn.bin") == sandbox.read("nn.bin"), "{shape}");
    }
}

#[test]
fn a_position_in_which_a_king_could_be_captured_has_a_score() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.evaluate("material", "4k4/4G4/9/9/9/9/9/9/4K4 b - 1"), [540]);
    sandbox
        .run_on("4k4/4G4/9/9/9/9/9/9/4K4 b - 1 moves 5b5a", "eval material")
        .refused(&["capture the king"]);
}

#[test]
fn progress_is_fitted_to_whole_games_and_not_to_shuffled_positions() {
    let sandbox = Sandbox::new();
    let fit = sandbox.json("progress sample.pack");
    assert!(number(&fit["error"]) < 0.2, "{fit}");
    assert_eq!(sandbox.read("progress.bin").len(), 1_003_104);
    sandbox.ok("convert sample.pack --out ordered.psv");
    assert!(number(&sandbox.json("progress ordered.psv --out other.bin")["error"]) < 0.2);
    sandbox.ok("convert sample.pack --shuffle --out shuffled.psv");
    sandbox.run("progress shuffled.psv").refused(&["shuffled.psv", "whole games"]);
}

#[cfg(feature = "train")]
mod trained {
    use super::*;
    use crate::common::{devices, engine, run_to_end};

    const SMALL: &str = "--data sample.pack --batch 256 --set model.network.width=64";

    /// Trains `sfnn1024` briefly, at a small size and on K-P.
    fn train(sandbox: &Sandbox, more: &str) {
        let brief = "--set model.features=kp --set training.validate_every=100";
        sandbox.ok(&format!("train sfnn1024 {SMALL} {brief} {more}"));
    }

    #[test]
    fn our_export_scores_as_the_reference_says() {
        let Some(sandbox) = with_reference() else { return };
        sandbox.ok(&format!("train sfnn256 --device cpu {SMALL} --steps 40 --set training.validate_every=40 --out run"));
        let fv_scale = &sandbox.json("export run --out eval")["fv_scale"];
        let (positions, _) = known_scores(&sandbox);
        let arguments = format!("score halfkahm2_64_7_32_k3k3 eval/nn.bin {fv_scale}");
        assert_eq!(
            sandbox.evaluate("run", &positions),
            reference(&sandbox, &arguments, &positions)
        );
    }

    #[test]
    fn a_net_learns_on_each_device_and_its_export_scores_and_trains_the_same() {
        for device in devices() {
            let sandbox = Sandbox::new();
            let positions = positions(&sandbox);
            let rule = "--buckets progress4_hand4";
            train(
                &sandbox,
                &format!(
                    "{rule} --device {device} --steps 100 --set optimizer.learning_rate=0.02 --out run"
                ),
            );
            let losses = sandbox.metrics("run", "validation", "integer_loss");
            assert!(losses[1] < 0.8 * losses[0], "{losses:?}");
            assert!(sandbox.metrics("run", "validation", "integer_spread")[1] < 2.0);

            let exported = sandbox.json("export run --out eval");
            assert_eq!(exported["edition"], "YANEURAOU_ENGINE_SFNN_kp_64_7_64_hand4_progress4");
            let scores = sandbox.evaluate("run", &positions);
            assert_eq!(sandbox.evaluate("eval", &positions), scores);

            train(&sandbox, &format!("{rule} --device {device} --init eval --steps 0 --out tuned"));
            let tuned = sandbox.evaluate("tuned", &positions);
            assert!(tuned.iter().zip(&scores).all(|(tuned, score)| (tuned - score).abs() <= 10));
            sandbox.ok("export tuned --out again");
            assert!(sandbox.read("again/progress.bin") == sandbox.read("eval/progress.bin"));
        }
    }

    #[test]
    fn a_wrong_hash_gets_a_warning_as_in_the_engine() {
        let sandbox = Sandbox::new();
        train(&sandbox, "--device cpu --steps 0 --out run");
        sandbox.ok("export run --out eval");
        sandbox.run("inspect eval").did_not_warn();
        let mut bytes = sandbox.read("eval/nn.bin");
        bytes[4] ^= 1;
        sandbox.write("eval/nn.bin", bytes);
        sandbox.run("inspect eval").warned(&["nn.bin", "hashes"]);
    }

    #[test]
    fn a_run_keeps_the_progress_table_that_it_began_with() {
        let sandbox = Sandbox::new();
        sandbox.ok("convert sample.pack --shuffle --out shuffled.psv");
        let command = "train sfnn1024 --device cpu --data shuffled.psv --buckets progress8 --batch 64 \
            --set model.features=kp --set model.network.width=64 --steps 14";
        sandbox.run(&format!("{command} --out none")).refused(&["shuffled.psv", "keiko progress"]);

        sandbox.ok("progress sample.pack --seed 3");
        let table = sandbox.read("progress.bin");
        let command = format!("{command} --set training.progress=progress.bin");
        sandbox.ok(&format!("{command} --out whole"));
        sandbox.ok(&format!("{command} --out paused --stop-after 7"));
        std::fs::remove_file(sandbox.path("progress.bin")).unwrap();
        sandbox.ok(&format!("{command} --out paused"));
        assert!(
            sandbox.tensors("paused/state.safetensors")
                == sandbox.tensors("whole/state.safetensors")
        );
        sandbox.ok("export paused --out eval");
        assert!(sandbox.read("eval/progress.bin") == table);
    }

    #[test]
    fn every_command_can_be_told_a_rule_that_the_file_does_not_name() {
        let sandbox = Sandbox::new();
        let positions = positions(&sandbox);
        train(
            &sandbox,
            "--buckets hand16 --device cpu --steps 30 --set optimizer.learning_rate=0.02 --out run",
        );
        sandbox.ok("export run --out eval");
        let mut net = sandbox.read("eval/nn.bin");
        let at = net.windows(6).position(|window| window == b"HAND16").unwrap();
        net[at..at + 6].fill(b'X');
        sandbox.write("eval/nn.bin", net);

        sandbox.run("inspect eval").refused(&["16 stacks", "progress16, hand16", "--buckets"]);
        assert_eq!(
            sandbox.evaluate("eval --buckets hand16", &positions),
            sandbox.evaluate("run", &positions)
        );
        for command in [
            "inspect eval",
            "bench search eval --depth 1",
            "match eval material --games 2 --nodes 20",
            "selfplay --player eval --games 2 --nodes 20 --out games",
            "convert games --quiescence eval --rescore eval --nodes 5 --out new.psv",
            "compare eval material --data sample.pack --games 2 --nodes 5 --movetime 1",
            "export eval --out named",
        ] {
            sandbox.ok(&format!("{command} --buckets hand16"));
        }
        sandbox.ok("inspect named");
        sandbox.ok("match eval material --games 2 --nodes 20 --option1 Buckets=hand16");
        sandbox.run("match run material --option1 Buckets=hand16").refused(&["Buckets", "nn.bin"]);

        let answer = |options: &str| {
            let mut command = std::process::Command::new(engine());
            command.current_dir(sandbox.path(""));
            run_to_end(command, &format!("setoption name EvalFile value eval\n{options}isready\n"))
                .stdout
        };
        assert!(answer("").contains("name its rule in the option Buckets"));
        for refusal in ["", "isready\n"] {
            let answer = answer(&format!("{refusal}setoption name Buckets value hand16\n"));
            assert!(answer.contains("taken for kp SFNN 64x2-7+1-64, buckets hand16\n"), "{answer}");
        }
    }

    #[test]
    fn a_comparison_gives_its_rule_to_the_sfnns_among_its_recipes() {
        let sandbox = Sandbox::new();
        sandbox.write(
            "small.toml",
            "[model]\nfeatures = 'kp'\nnetwork = { kind = 'sfnn', width = 16 }",
        );
        let command =
            "compare small.toml linear --data sample.pack --steps 1 --batch 64 --device cpu";
        let compared =
            sandbox.ok(&format!("{command} --games 2 --nodes 5 --movetime 1 --buckets hand4"));
        assert!(compared.stderr.contains("buckets hand4"), "{}", compared.stderr);
        assert!(!compared.stderr.contains("only an SFNN"), "{}", compared.stderr);
    }

    #[test]
    fn an_export_fits_its_scale_to_the_scores_of_some_data() {
        let sandbox = Sandbox::new();
        train(&sandbox, "--device cpu --steps 100 --set optimizer.learning_rate=0.02 --out run");
        sandbox.ok("export run --out eval --fv-scale 20");
        assert_eq!(sandbox.text("eval/eval_options.txt"), "FV_SCALE 20\n");
        let fitted = |factor: f64| {
            sandbox.ok(&format!(
                "convert sample.pack --score-factor {factor} --out scaled.psv --overwrite"
            ));
            number(
                &sandbox.json("export eval --out fitted --fit-fv-scale scaled.psv --overwrite")["fv_scale"],
            )
        };
        let ratio = fitted(0.5) / fitted(1.0);
        assert!((1.3..2.3).contains(&ratio), "{ratio}");
    }

    #[test]
    fn nets_are_compared_inside_an_engine_and_a_new_net_plays_anew() {
        let sandbox = Sandbox::new();
        train(&sandbox, "--device cpu --steps 0 --out run");
        sandbox.ok("export run --out eval");
        let engine = shell_words::quote(&format!("usi:{}", engine())).into_owned();
        let compare = || {
            let candidates =
                format!("{engine} --sweep EvalFile=eval,builtin --option 1:USI_Hash=1");
            let result = sandbox.json(&format!(
                "compare {candidates} --data sample.pack --games 6 --nodes 200 --movetime 5"
            ));
            let cache: serde_json::Value =
                serde_json::from_str(&sandbox.text("checkpoints/compare/progress.json")).unwrap();
            (result, cache["matches"].as_object().unwrap().len())
        };
        let (result, matches) = compare();
        let rows = result["rows"].as_array().unwrap();
        let builtin =
            rows.iter().find(|row| row["name"].as_str().unwrap().ends_with("EvalFile=builtin"));
        assert!(number(&builtin.unwrap()["elo_equal_nodes"]) > 100.0, "{result}");
        assert_eq!([matches, compare().1], [2, 2]);
        sandbox.ok("export run --out eval --fv-scale 9");
        assert_eq!(compare().1, 4);
        sandbox.run("compare material builtin --option 2:Threads=1").refused(&["candidate 2"]);
    }
}
