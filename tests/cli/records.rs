//! The made-up records in `tests/cases`, each in the manner of some program of the field.

use serde_json::json;

use crate::common::{Sandbox, in_repository};

const GAME: &str = "startpos moves 7g7f 3c3d 8h2b+ 3a2b B*4e 6a5b 4e3d B*6e 3d5f 6e5f 5g5f";

fn with_cases() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.copy(&in_repository("tests/cases"), "cases");
    sandbox
}

fn as_usi(sandbox: &Sandbox, file: &str) -> String {
    sandbox.ok(&format!("convert cases/{file} --strict --out {file}.sfen"));
    sandbox.text(&format!("{file}.sfen")).trim_end().into()
}

#[test]
fn each_dialect_gives_the_whole_game() {
    let sandbox = with_cases();
    for file in [
        "kif-silent-cutoff.kifu",
        "kif-side-marks.kifu",
        "kif-move-count-header.kifu",
        "ki2-digits.ki2u",
        "csa-comment-with-commas.csa",
        "csa-player-info.csa",
        "jkf-plain.jkf",
    ] {
        assert_eq!(as_usi(&sandbox, file), format!("{GAME} resign"), "{file}");
    }
}

#[test]
fn a_diagram_from_mid_game_keeps_its_move_number() {
    assert_eq!(
        as_usi(&with_cases(), "kif-diagram-move-number.kifu"),
        "sfen lnsgkg1nl/1r5s1/pppppp1pp/6p2/5B3/2P6/PP1PPPPPP/7R1/LNSGKGSNL w b 6 moves 6a5b 4e3d B*6e 3d5f 6e5f 5g5f resign"
    );
}

#[test]
fn a_foul_ends_its_game_and_is_no_damage() {
    let sandbox = with_cases();
    let eight_moves = GAME.split(" 3d5f").next().unwrap();
    for file in ["kif-foul-move.kifu", "kif-foul-move-comment.kifu"] {
        assert_eq!(as_usi(&sandbox, file), format!("{eight_moves} foul"));
    }
}

#[test]
fn a_loss_on_time_has_a_winner_and_no_samples() {
    let sandbox = with_cases();
    for file in ["cases/kif-time-loss.kifu", "cases/kif-time-loss-summary.kifu"] {
        let found = sandbox.json(&format!("inspect {file}"));
        assert_eq!(found["endings"], json!({"time_loss": 1}));
        assert_eq!(found["results"]["black"], 1);
        sandbox
            .run(&format!("convert {file} --keep-unfinished --out o.psv"))
            .refused(&["left out"]);
    }
}

#[test]
fn analysis_rates_the_position_after_its_move() {
    let sandbox = with_cases();
    sandbox.ok("convert cases/kif-analysis-shift.kifu --out o.psv");
    assert_eq!(sandbox.psv_scores("o.psv"), [40, -50, 60, 1900, -1950, 2300]);
}

#[test]
fn signed_scores_and_mates_are_read() {
    let sandbox = with_cases();
    sandbox.ok("convert cases/kif-score-forms.kifu --out o.psv");
    assert_eq!(sandbox.psv_scores("o.psv"), [30, -45, -31_994, 31_995]);
}

#[test]
fn each_damaged_game_is_counted() {
    let sandbox = with_cases();
    sandbox.run("convert cases/hcpe3-skip-count.hcpe3 --out o.psv").refused(&["30 of 40"]);
    let found = sandbox.json("inspect cases/hcpe3-skip-count.hcpe3 --max-skipped 1");
    assert_eq!([&found["games"], &found["skipped"]], [10, 30]);
}

#[test]
fn an_unreadable_move_is_named_with_its_file_and_line() {
    let sandbox = with_cases();
    sandbox.write(
        "bad.kifu",
        sandbox.text("cases/kif-side-marks.kifu").replace("５二金(61)", "５二？"),
    );
    sandbox
        .run("convert bad.kifu --strict --out o.sfen")
        .refused(&["bad.kifu: line 10", "cannot be read"]);
}

#[test]
fn a_folder_of_records_is_skipped_only_for_what_is_in_it() {
    let sandbox = with_cases();
    std::fs::remove_file(sandbox.path("cases/hcpe3-skip-count.hcpe3")).unwrap();
    let finished = sandbox.ok("inspect 'cases/[cjkt]*' --json");
    let skipped: Vec<&str> =
        finished.stderr.lines().filter(|line| line.starts_with("skipped")).collect();
    assert!(skipped.len() == 1 && skipped[0].ends_with("lacks a king"), "{skipped:?}");
    assert_eq!(
        finished.json()["results"],
        json!({"black": 11, "white": 3, "draw": 0, "unfinished": 0})
    );
}

#[test]
fn xz_files_are_read() {
    let sandbox = with_cases();
    assert_eq!(as_usi(&sandbox, "floodgate.csa.xz"), format!("{GAME} resign"));
}

#[test]
fn a_match_plays_from_a_yaneuraou_book() {
    let sandbox = with_cases();
    sandbox.ok("match material material --openings cases/openings-book.db --games 6 --nodes 10 --max-moves 1 --out o.sfen");
    let text = sandbox.text("o.sfen");
    let starts: std::collections::BTreeSet<&str> =
        text.lines().map(|line| line.split(" moves").next().unwrap()).collect();
    assert_eq!(starts.len(), 3, "{text}");
}

#[test]
fn bad_openings_get_no_advice_about_flags_that_a_match_lacks() {
    let sandbox = Sandbox::new();
    sandbox.write("book", "a\nb\nc\n");
    let finished = sandbox.run("match material material --openings book");
    assert!(!finished.stderr.contains("--"), "{}", finished.stderr);
    finished.refused(&["book: line 1", "not an SFEN"]);
}
