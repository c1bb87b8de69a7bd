//! Files that other programs wrote.

use serde_json::json;

use crate::common::Sandbox;

#[test]
fn a_published_net_scores_as_in_yaneuraou_and_exports_unchanged() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let scores = sandbox.stdout("keiko eval data/nets/kp256/nn.bin < data/nets/expected.tsv");
    assert_eq!(
        (scores.lines().count(), scores),
        (1000, sandbox.stdout("cut -f2 data/nets/expected.tsv | tr -d '\\r'"))
    );
    assert_eq!(
        sandbox.json("export data/nets/kp256 --to yaneuraou --out eval")["edition"],
        "YANEURAOU_ENGINE_NNUE_KP256"
    );
    assert!(sandbox.read("eval/nn.bin") == sandbox.read("data/nets/kp256/nn.bin"));
}

#[test]
fn teacher_formats_convert_into_each_other_byte_for_byte() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let without_ply = |name: &str| {
        sandbox
            .read(name)
            .chunks(40)
            .map(|record| [&record[..36], &record[38..]].concat())
            .collect::<Vec<_>>()
    };
    sandbox.stdout("keiko convert data/teacher/twin.psv --out twin.hcpe; keiko convert data/teacher/twin.hcpe --out twin.psv");
    assert!(sandbox.read("twin.hcpe") == sandbox.read("data/teacher/twin.hcpe"));
    assert!(without_ply("twin.psv") == without_ply("data/teacher/twin.psv"));
    for format in ["psv", "hcpe", "hcpe3"] {
        sandbox.stdout(&format!("keiko convert data/teacher/thirty.{format} --out thirty.psv"));
        assert!(without_ply("thirty.psv") == without_ply("data/teacher/thirty.psv"), "{format}");
    }
    sandbox.stdout("keiko convert data/teacher/unscored.hcpe --out unscored.hcpe");
    let scores = sandbox.read("unscored.hcpe");
    assert!(scores.len() == 38 * 5998 && scores.chunks(38).all(|record| record[32..34] == [0, 0]));
    sandbox.refuses(
        "cp data/teacher/twin.hcpe twin.bin; keiko inspect twin.bin",
        &["twin.bin", "--format hcpe"],
    );
    assert_eq!(sandbox.json("inspect twin.bin --format hcpe")["positions"], 2000);
}

#[test]
fn collections_of_games_give_their_known_counts() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    sandbox.stdout("keiko convert data/games/real.csa.gz --out real.pack.zst");
    for name in ["data/games/real.csa.gz", "real.pack.zst"] {
        let real = sandbox.json(&format!("inspect {name}"));
        assert_eq!((&real["games"], &real["positions"]), (&json!(3551), &json!(381_277)));
        assert_eq!(
            real["results"],
            json!({"black": 1837, "white": 1698, "draw": 16, "unfinished": 0})
        );
    }
    sandbox.stdout("mkdir pro gps; tar xzf data/games/shogidb2-pro.tar.gz -C pro; tar xzf data/games/gpsshogi-wcsc.tar.gz -C gps");
    assert!(sandbox.json("convert pro --out pro.psv")["games"].as_u64().unwrap() >= 148);
    assert!(
        sandbox.json("convert gps --min-moves 20 --out gps.psv")["games"].as_u64().unwrap() >= 131
    );
    assert!(sandbox.json("inspect gps.psv")["sign_agreement"].as_f64().unwrap() > 0.8);
    let teacher = sandbox.json("inspect data/teacher/yaneuraou.psv.gz");
    assert_eq!(
        (&teacher["games"], (teacher["sign_agreement"].as_f64().unwrap() * 1000.0).round()),
        (&json!(1975), 784.0)
    );
}

#[test]
fn records_are_refused_only_for_what_is_in_them() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let output = sandbox.shell("keiko inspect data/records/");
    let stderr = String::from_utf8_lossy(&output.stderr);
    let skipped: Vec<&str> = stderr.lines().filter(|line| line.starts_with("skipped")).collect();
    assert!(output.status.success() && skipped.len() == 12, "{stderr}");
    assert!(
        skipped.iter().all(|line| ["has no moves", "two pawns on a file", "move 1 is illegal"]
            .iter()
            .any(|reason| line.ends_with(reason))),
        "{stderr}"
    );
}

#[test]
fn each_kif_and_csa_has_the_moves_of_its_jkf_twin() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    let compared = sandbox.stdout(
        r#"moves() { keiko convert "$1" --out a.usi >/dev/null && sed 's/ [a-z_]*$//' a.usi; }
        for twin in data/records/shogi-kifu-converter/*/*.json; do
          expected=$(moves "$twin") || continue
          for file in "${twin%.json}".*; do test "$(moves "$file")" = "$expected" && echo same || echo "$file"; done
        done"#,
    );
    assert!(
        compared.lines().count() > 40 && compared.lines().all(|line| line == "same"),
        "{compared}"
    );
}

#[cfg(feature = "train")]
#[test]
fn our_exports_score_as_the_reference_implementation_says() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    if !crate::common::is_there(
        "numpy",
        sandbox.shell("python3 -c 'import numpy'").status.success(),
    ) {
        return;
    }
    for recipe in ["kp256", "halfkp256"] {
        let scale = &sandbox.stdout(&format!(
            "keiko train {recipe} --device cpu --data data/teacher/twin.psv --steps 30 --batch 256 --set training.validate_every=30 --out {recipe} >&2
             keiko export {recipe} --to yaneuraou --out eval >&2
             cut -f1 data/nets/expected.tsv > sfens; cut -d' ' -f2 eval/eval_options.txt"
        ));
        let expected = sandbox.stdout(&format!(
            "python3 data/../tools/nnbin_reference.py eval/nn.bin {} < sfens",
            scale.trim()
        ));
        assert_eq!(sandbox.stdout(&format!("keiko eval {recipe} < sfens")), expected);
        assert_eq!(sandbox.stdout("keiko eval eval/nn.bin < sfens"), expected);
    }
}

#[cfg(feature = "train")]
#[test]
fn a_published_net_is_a_start_for_training() {
    let Some(sandbox) = Sandbox::with_real_data() else { return };
    sandbox.stdout("keiko train kp256 --device cpu --data data/teacher/twin.psv --init data/nets/kp256 --steps 0 --out run");
    assert_eq!(
        sandbox.stdout("keiko eval run < data/nets/expected.tsv"),
        sandbox.stdout("cut -f2 data/nets/expected.tsv | tr -d '\\r'")
    );
}
