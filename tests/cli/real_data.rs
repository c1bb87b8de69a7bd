//! Files that other programs wrote. Their made-up twins are in `exporting`, `records` and here.

use serde_json::json;

use crate::common::{Sandbox, in_repository, number};

/// The positions of expected.tsv, and YaneuraOu's scores for them.
fn published_scores(sandbox: &Sandbox) -> (String, Vec<i32>) {
    let text = sandbox.text("data/nets/expected.tsv");
    let scores: Vec<i32> =
        text.lines().map(|line| line.split('\t').nth(1).unwrap().parse().unwrap()).collect();
    assert_eq!(scores.len(), 1000);
    (text, scores)
}

#[test]
fn a_published_net_scores_as_in_yaneuraou_and_exports_unchanged() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let (positions, scores) = published_scores(&sandbox);
    assert_eq!(sandbox.evaluate("data/nets/kp256/nn.bin", &positions), scores);
    assert_eq!(
        sandbox.json("export data/nets/kp256 --to yaneuraou --out eval")["edition"],
        "YANEURAOU_ENGINE_NNUE_KP256"
    );
    assert!(sandbox.read("eval/nn.bin") == sandbox.read("data/nets/kp256/nn.bin"));
}

#[test]
fn the_oracle_of_the_other_tests_scores_as_yaneuraou_does() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let (positions, scores) = published_scores(&sandbox);
    let net = sandbox.read("data/nets/kp256/nn.bin");
    // The last ten have a handicap, which the oracle does not know.
    for (sfen, score) in positions.lines().zip(scores).take(990) {
        assert_eq!(crate::nnbin_oracle::score(&net, 256, 16, sfen), score, "{sfen}");
    }
}

#[cfg(feature = "train")]
#[test]
fn a_published_net_is_a_start_for_training() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    sandbox.ok("train kp256 --device cpu --data data/teacher/twin.psv --init data/nets/kp256 --steps 0 --out run");
    let (positions, scores) = published_scores(&sandbox);
    assert_eq!(sandbox.evaluate("run", &positions), scores);
}

#[cfg(feature = "train")]
#[test]
fn our_exports_score_as_the_reference_implementation_says() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    if !crate::common::has_python_module("numpy") {
        return;
    }
    let reference = std::path::Path::new(&std::env::var_os("KEIKO_TEST_DATA").unwrap())
        .join("../tools/nnbin_reference.py")
        .canonicalize()
        .unwrap();
    let positions: String = published_scores(&sandbox)
        .0
        .lines()
        .map(|line| format!("{}\n", line.split('\t').next().unwrap()))
        .collect();
    let train = "--data data/teacher/twin.psv --steps 30 --set training.validate_every=30";
    let run = "--generations 1 --set selfplay.games=8 --set selfplay.nodes=20 --set selfplay.test_games=0";
    for (command, recipe, brief) in
        [("train", "kp256", train), ("train", "halfkp256", train), ("run", "workstation", run)]
    {
        sandbox.ok(&format!("{command} {recipe} --device cpu --batch 256 {brief} --out {recipe}"));
        let scale = sandbox.json(&format!("export {recipe} --out eval --overwrite"))["fv_scale"]
            .to_string();
        let mut python = std::process::Command::new("python3");
        python.arg(&reference).arg(sandbox.path("eval/nn.bin")).arg(scale);
        let printed = crate::common::run_to_end(python, &positions).succeeded().stdout;
        let expected: Vec<i32> = printed.lines().map(|score| score.parse().unwrap()).collect();
        assert_eq!(sandbox.evaluate(recipe, &positions), expected);
        assert_eq!(sandbox.evaluate("eval/nn.bin", &positions), expected);
    }
}

/// `stem` names the same positions in each of `formats`, of which the first two are PSV and HCPE.
fn check_twins(sandbox: &Sandbox, stem: &str, formats: &[&str]) {
    let without_ply = |name: &str| {
        sandbox
            .read(name)
            .chunks(40)
            .map(|record| [&record[..36], &record[38..]].concat())
            .collect::<Vec<_>>()
    };
    for format in formats {
        sandbox.ok(&format!("convert {stem}.{format} --out ours.psv"));
        assert!(without_ply("ours.psv") == without_ply(&format!("{stem}.psv")), "{format}");
    }
    sandbox.write("twin.bin", sandbox.read(&format!("{stem}.hcpe")));
    sandbox.run("inspect twin.bin").refused(&["twin.bin", "--format hcpe"]);
    assert_eq!(
        sandbox.json("inspect twin.bin --format hcpe")["positions"],
        without_ply("ours.psv").len()
    );
}

#[test]
fn real_teacher_formats_convert_into_each_other_byte_for_byte() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    check_twins(&sandbox, "data/teacher/twin", &["psv", "hcpe"]);
    check_twins(&sandbox, "data/teacher/thirty", &["psv", "hcpe", "hcpe3"]);
    sandbox.ok("convert data/teacher/twin.psv --out twin.hcpe");
    assert!(sandbox.read("twin.hcpe") == sandbox.read("data/teacher/twin.hcpe"));
    sandbox.ok("convert data/teacher/unscored.hcpe --out unscored.hcpe");
    let scores = sandbox.read("unscored.hcpe");
    assert!(scores.len() == 38 * 5998 && scores.chunks(38).all(|record| record[32..34] == [0, 0]));
}

#[test]
fn made_up_teacher_formats_convert_into_each_other_byte_for_byte() {
    let sandbox = Sandbox::new();
    sandbox.copy(&in_repository("tests/cases"), "cases");
    check_twins(&sandbox, "cases/by-cshogi", &["psv", "hcpe"]);
    sandbox.ok("convert cases/by-cshogi.psv --out twin.hcpe");
    assert!(sandbox.read("twin.hcpe") == sandbox.read("cases/by-cshogi.hcpe"));
}

/// `file` must have these counts, and keep them as a compressed pack.
fn check_counts(sandbox: &Sandbox, file: &str, positions: u64, [black, white, draw]: [u64; 3]) {
    sandbox.ok(&format!("convert {file} --out again.pack.zst"));
    for name in [file, "again.pack.zst"] {
        let found = sandbox.json(&format!("inspect {name}"));
        assert_eq!([&found["games"], &found["positions"]], [black + white + draw, positions]);
        assert_eq!(
            found["results"],
            json!({"black": black, "white": white, "draw": draw, "unfinished": 0})
        );
    }
}

#[test]
fn a_real_collection_gives_its_known_counts() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    check_counts(&sandbox, "data/games/real.csa.gz", 381_277, [1837, 1698, 16]);
    let teacher = sandbox.json("inspect data/teacher/yaneuraou.psv.gz");
    assert_eq!(teacher["games"], 1975);
    assert_eq!((number(&teacher["sign_agreement"]) * 1000.0).round(), 784.0);
}

#[test]
fn a_made_up_collection_gives_its_known_counts() {
    let sandbox = Sandbox::new();
    let games = [
        "PI\n+\n+7776FU\n%TORYO\n",
        "PI\n+2726FU,T3\n-8384FU,T1\n#RESIGN\n",
        "PI\n+\n+5958OU\n%JISHOGI\n",
    ];
    sandbox
        .write("games.csa", [games[0].repeat(3), games[1].repeat(2), games[2].into()].join("/\n"));
    check_counts(&sandbox, "games.csa", 8, [3, 2, 1]);
}

#[test]
fn real_archives_of_games_give_their_known_counts() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    for (archive, folder) in [("shogidb2-pro", "pro"), ("gpsshogi-wcsc", "gps")] {
        std::fs::create_dir(sandbox.path(folder)).unwrap();
        sandbox
            .tool("tar", &["xzf", &format!("data/games/{archive}.tar.gz"), "-C", folder])
            .succeeded();
    }
    assert!(number(&sandbox.json("convert pro --out pro.psv")["games"]) >= 148.0);
    assert!(number(&sandbox.json("convert gps --min-moves 20 --out gps.psv")["games"]) >= 131.0);
    assert!(number(&sandbox.json("inspect gps.psv")["sign_agreement"]) > 0.8);
}

#[test]
fn real_records_are_skipped_only_for_what_is_in_them() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let stderr = sandbox.ok("inspect data/records/").stderr;
    let skipped: Vec<&str> = stderr.lines().filter(|line| line.starts_with("skipped")).collect();
    assert_eq!(skipped.len(), 11, "{stderr}");
    let reasons = ["has no moves", "two pawns on a file", "move 1 is illegal"];
    assert!(
        skipped.iter().all(|line| reasons.iter().any(|reason| line.ends_with(reason))),
        "{stderr}"
    );
}

#[test]
fn each_real_kif_and_csa_has_the_moves_of_its_jkf_twin() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let moves = |file: &std::path::Path| {
        let converted =
            sandbox.run(&format!("convert '{}' --out a.usi --overwrite", file.display()));
        let is_part_of_position = |word: &&str| {
            !word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') || word.len() == 1
        };
        (converted.code == Some(0)).then(|| {
            sandbox
                .text("a.usi")
                .split_whitespace()
                .filter(is_part_of_position)
                .collect::<Vec<_>>()
                .join(" ")
        })
    };
    let files = |pattern: &std::path::Path| {
        glob::glob(pattern.to_str().unwrap()).unwrap().map(Result::unwrap)
    };
    let mut compared = 0;
    for twin in files(&sandbox.path("data/records/shogi-kifu-converter/*/*.json")) {
        let Some(expected) = moves(&twin) else { continue };
        for file in files(&twin.with_extension("*")) {
            assert_eq!(moves(&file).as_ref(), Some(&expected), "{}", file.display());
            compared += 1;
        }
    }
    assert!(compared > 40, "{compared}");
}
