//! Tests that go through several formats.

use std::{fs, io};

use proptest::prelude::*;

use super::*;
use crate::data::testing::{games, read, write};
use crate::data::{GameRecord, Output, Record, Sample};
use crate::shogi::packed::HCP;
use crate::shogi::testing::random_game;
use crate::shogi::{Color, Ending, Outcome, PositionState, Reason, Score, setup};
use crate::support::text::tests::as_people_save;
use crate::support::{Error, Hint};

fn samples(records: impl IntoIterator<Item = Record>) -> Vec<Sample> {
    records.into_iter().flat_map(Record::into_samples).collect()
}

pub fn parse(format: Format, bytes: impl Into<Vec<u8>>) -> Vec<ParseResult> {
    format.parse(Box::new(io::Cursor::new(bytes.into())), Purpose::Games).collect()
}

pub fn only_game(format: Format, text: &str) -> GameRecord {
    match &parse(format, text)[..] {
        [Ok(Record::Game(game))] => game.clone(),
        other => panic!("{other:?}"),
    }
}

fn encode_hcpe3(game: &GameRecord) -> Vec<u8> {
    let mut bytes = HCP.encode(&game.start).unwrap().to_vec();
    bytes.extend((game.plies.len() as u16).to_le_bytes());
    bytes.extend([game.ending.winner.map_or(0, |winner| 1 + winner.to_index() as u8), 0]);
    for ply in &game.plies {
        let mv = ply.mv.to_apery().raw();
        let score = ply.score.unwrap().stored() as u16;
        // The move is its own only candidate, with 100 visits.
        for word in [mv, score, 1, mv, 100] {
            bytes.extend(word.to_le_bytes());
        }
    }
    bytes
}

const KI2: &str = "先手：甲\n後手：乙\n▲７六歩    △３四歩\n**評価値=-40\n▲２二角成  △同　銀\nまで4手で後手の勝ち\n";
const JKF: &str = r#"{"header": {"先手": "甲"}, "moves": [{},
    {"move": {"from": {"x": 7, "y": 7}, "to": {"x": 7, "y": 6}, "color": 0, "piece": "FU"}},
    {"special": "TORYO"}]}"#;

/// A valid file of each format.
fn valid_files() -> Vec<(Format, Vec<u8>)> {
    let folder = tempfile::tempdir().unwrap();
    let written = |name: &str, count| {
        let path = write(&folder.path().join(name), &games(count));
        (Format::of(&path).unwrap(), fs::read(path).unwrap())
    };
    vec![
        written("a.psv", 3),
        written("a.hcpe", 3),
        written("a.pack", 3),
        written("a.csa", 3),
        written("a.usi", 3),
        written("a.kifu", 1),
        (hcpe3::FORMAT, games(3).iter().flat_map(encode_hcpe3).collect()),
        (ki2::FORMAT, KI2.into()),
        (jkf::FORMAT, JKF.into()),
    ]
}

#[test]
fn each_extension_leads_back_to_its_format() {
    for &format in FORMATS {
        let mut extensions = vec![format.name()];
        extensions.extend(format.0.other_extensions);
        extensions.extend(format.writers().iter().map(|writer| writer.extension));
        for extension in extensions {
            assert_eq!(extension.parse(), Ok(format));
        }
    }
}

#[test]
fn samples_keep_their_meaning_through_every_format() {
    let folder = tempfile::tempdir().unwrap();
    let games = games(6);
    let without_ply = |samples: Vec<Sample>| -> Vec<Sample> {
        samples
            .into_iter()
            .map(|sample| Sample { state: PositionState { ply: 0, ..sample.state }, ..sample })
            .collect()
    };
    let expected = samples(games.iter().cloned().map(Record::Game));
    let round_trip = |name: &str| {
        let path = write(&folder.path().join(name), &games);
        let (records, _) = read(&path, 0.0).unwrap();
        samples(records)
    };
    for name in ["a.psv", "a.BIN", "a.pack.gz", "a.csa.zst", "a.csa.xz", "棋譜 1.kif", "a.kifu"] {
        assert!(round_trip(name) == expected, "{name}");
    }
    let from_hcpe = round_trip("a.hcpe");
    assert_eq!(from_hcpe, without_ply(expected));
    let from_hcpe3 = parse(hcpe3::FORMAT, games.iter().flat_map(encode_hcpe3).collect::<Vec<_>>());
    assert_eq!(without_ply(samples(from_hcpe3.into_iter().flatten())), from_hcpe);
}

#[test]
fn whites_score_and_result_are_stored_as_each_format_defines_them() {
    let game = only_game(csa::FORMAT, "PI\n+\n+7776FU\n-3334FU\n'** -120 +2726FU\n%TORYO");
    let white = game.positions().nth(1).unwrap();
    assert_eq!(white.score, Some(Score(120)));
    assert_eq!(white.outcome, Some(Outcome::Win));
    assert_eq!(psv::encode(&white)[32..], [120, 0, 0x15, 0x0A, 2, 0, 1, 0]);
    assert_eq!(hcpe::encode(&white)[32..], [120, 0, 0x15, 0x0A, 2, 0]);
    assert_eq!(only_game(ki2::FORMAT, KI2).plies[1].score, Some(Score(40)));
}

#[test]
fn every_ending_keeps_its_label_in_every_game_format() {
    use Reason::*;
    let folder = tempfile::tempdir().unwrap();
    let decisive =
        [Resignation, Mate, Declaration, PerpetualCheck, IllegalMove, TimeLoss, Crash, Hang];
    let wins = decisive
        .into_iter()
        .flat_map(|reason| [Color::BLACK, Color::WHITE].map(|winner| Ending::win(winner, reason)));
    for ending in wins.chain([Repetition, MoveLimit, Impasse, Unfinished].map(Ending::draw)) {
        for name in ["a.pack", "a.csa", "a.kif"] {
            // KIF files a perpetual check under fouls, and this game has none to tell it by.
            if name == "a.kif" && ending.reason == PerpetualCheck {
                continue;
            }
            let path =
                write(&folder.path().join(name), &[GameRecord { ending, ..games(1).remove(0) }]);
            let [Record::Game(game)] = &read(&path, 0.0).unwrap().0[..] else { panic!() };
            assert_eq!(game.ending.winner, ending.winner, "{name} {ending:?}");
            let label = game.ending.label(Color::BLACK);
            assert_eq!(label, ending.label(Color::BLACK), "{name} {ending:?}");
        }
    }
}

#[test]
fn text_reads_the_same_however_it_was_saved() {
    for (format, bytes) in valid_files().into_iter().filter(|(format, _)| format.is_text()) {
        let text = String::from_utf8(bytes.clone()).unwrap();
        let expected = parse(format, bytes);
        assert!(expected.iter().all(Result::is_ok), "{format:?} {expected:?}");
        let with_blank_lines = format!("\n{}", text.replace('\n', "\n\n"));
        for variant in as_people_save(&text).into_iter().chain([with_blank_lines.into()]) {
            assert!(parse(format, variant) == expected, "{format:?}");
        }
    }
}

#[test]
fn kif_is_written_in_the_encoding_that_its_name_promises() {
    let folder = tempfile::tempdir().unwrap();
    let is_utf8 = |name: &str| {
        String::from_utf8(fs::read(write(&folder.path().join(name), &games(1))).unwrap()).is_ok()
    };
    assert!(!is_utf8("a.kif"));
    assert!(is_utf8("a.kifu"));
    assert!(Output::create(&folder.path().join("a.ki2"), None).is_err());
}

#[test]
fn csa_dialects_are_understood() {
    let game = only_game(csa::FORMAT, "N+a,b\nPI82HI\n-3334FU,T1\n+7776FU,T2\n#RESIGN\n#LOSE");
    assert_eq!(game.start.side_to_move, Color::WHITE);
    assert_eq!(game.ending.winner, Some(Color::BLACK));
    assert_eq!(game.names[0], "a,b");
    let foul = only_game(csa::FORMAT, "PI\n+\n+7776FU\n-8286HI\n%ILLEGAL_MOVE");
    assert_eq!(foul.plies.len(), 1);
    assert_eq!(foul.ending, Ending::win(Color::BLACK, Reason::IllegalMove));
    let problem = only_game(csa::FORMAT, "P-11OU\nP+13FU00KI\nP-00AL\n+\n+0012KI");
    assert_eq!(setup::to_sfen(&problem.start), "8k/9/8P/9/9/9/9/9/9 b G2r2b3g4s4n4l17p 1");
    assert_eq!(problem.ending.reason, Reason::Mate);
    let results = parse(
        csa::FORMAT,
        "PI\n+\n+7776FU\n-8286HI\n%TORYO\n/\nPI\n+\n%TORYO\n/\nPI\n+7776FU\n%TORYO\nPI\n+2726FU\n-83",
    );
    let locations: Vec<_> =
        results.iter().map(|result| result.as_ref().err().map(|error| &*error.location)).collect();
    assert_eq!(locations, [Some("line 4"), Some("line 7"), None, Some("line 16")]);
}

#[test]
fn kif_and_jkf_dialects_are_understood() {
    let seven = only_game(ki2::FORMAT, "手合割：左七枚落ち\n△８二銀 ▲７六歩\n");
    assert!(
        setup::to_sfen(&seven.start)
            .starts_with("2sgkg3/9/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w")
    );
    assert_eq!(
        only_game(jkf::FORMAT, &JKF.replace("{},", r#"{"move": null},"#)),
        only_game(jkf::FORMAT, JKF)
    );
    assert_eq!(parse(ki2::FORMAT, KI2.repeat(2)).iter().flatten().count(), 2);
}

#[test]
fn damage_costs_only_the_records_that_it_touches() {
    // A multiple of the record sizes of PSV and HCPE.
    const ALIGNMENT: usize = 760;
    for (format, mut bytes) in valid_files() {
        if matches!(format.0.reader, Reader::WholeText(_)) {
            continue;
        }
        let whole = samples(parse(format, bytes.clone()).into_iter().flatten());
        let mut middle = bytes.len() / 2;
        if format.record_bytes().is_some() {
            middle -= middle % ALIGNMENT;
        }
        bytes[middle..middle + 32].fill(0);
        let results = parse(format, bytes);
        assert_eq!(results.iter().filter(|result| result.is_err()).count(), 1, "{format:?}");
        let rest = samples(results.into_iter().flatten());
        assert!(rest.iter().all(|sample| whole.contains(sample)), "{format:?}");
        assert!(rest.len() >= whole.len() - 61, "{format:?}");
    }
}

#[test]
fn too_much_damage_stops_the_reading_and_names_the_place() {
    let folder = tempfile::tempdir().unwrap();
    let path = write(&folder.path().join("a.psv"), &games(2));
    let mut bytes = fs::read(&path).unwrap();
    bytes[400..600].fill(0);
    fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();
    assert_eq!(read(&path, 0.2).unwrap().1.skipped, 6);
    for limit in [0.0, 0.01] {
        let message = read(&path, limit).unwrap_err().to_string();
        assert!(message.contains("a.psv: offset 400: the record is all zeros"));
    }
    let path = write(&folder.path().join("a.pack.gz"), &games(20));
    fs::write(&path, &fs::read(&path).unwrap()[..3000]).unwrap();
    assert!(read(&path, 0.9).unwrap_err().to_string().contains("cut off"));
    assert!(!read(&path, 1.0).unwrap().0.is_empty());
}

#[test]
fn hcpe_in_a_bin_is_refused_at_any_length() {
    let folder = tempfile::tempdir().unwrap();
    let hcpe = fs::read(write(&folder.path().join("a.hcpe"), &games(2))).unwrap();
    let path = folder.path().join("a.bin");
    for records in [1, 2, 3, 20, 100] {
        fs::write(&path, &hcpe[..38 * records]).unwrap();
        let error = read(&path, 1.0).unwrap_err();
        assert!(matches!(error, Error::WithHint { hint: Hint::TryFormat("hcpe"), .. }));
    }
}

#[test]
fn no_damage_makes_a_reader_panic_or_yield_an_illegal_record() {
    let valid_files = valid_files();
    let edit =
        (any::<prop::sample::Index>(), 0..50_usize, prop::collection::vec(any::<u8>(), 0..4));
    proptest!(seeded(3000), |(which in 0..valid_files.len(), edits in prop::collection::vec(edit, 1..4), overwrite: bool)| {
        let (format, mut bytes) = valid_files[which].clone();
        for (at, removed, inserted) in edits {
            let at = at.index(bytes.len() + 1);
            let removed = if overwrite { inserted.len() } else { removed };
            bytes.splice(at..(at + removed).min(bytes.len()), inserted);
        }
        crate::fuzz::check_reader(format, &bytes);
    });
}

#[test]
fn any_game_with_any_gaps_comes_back_from_each_format() {
    let gaps = prop::collection::vec(prop::option::weighted(0.7, -32_000..=32_000), 40);
    proptest!(seeded(300), |(seed in 0..1000_u64, length in 1..40_usize, scores in gaps, winner in 0..3_usize, is_excerpt: bool)| {
            let played = random_game(seed, length);
        prop_assume!(played.ending(usize::MAX).is_none());
        let winner = [None, Some(Color::BLACK), Some(Color::WHITE)][winner];
        let reason = match winner {
            _ if is_excerpt => Reason::Excerpt,
            Some(_) => Reason::Resignation,
            None => Reason::Impasse,
        };
        let mut game = GameRecord::of(&played, Ending { winner, reason });
        for (ply, score) in game.plies.iter_mut().zip(scores) {
            ply.score = score.map(Score);
        }
        assert_comes_back(game);
    });
}

fn assert_comes_back(mut game: GameRecord) {
    let text = |encoded: Option<EncodedGame>| String::from_utf8(encoded.unwrap().bytes).unwrap();
    assert_eq!(only_game(csa::FORMAT, &text(csa::encode(&game))), game);
    assert_eq!(only_game(kif::FORMAT, &text(kif::encode_utf8(&game))).plies, game.plies);

    let packed = pack::encode(&game).unwrap();
    if Record::Game(game.clone()).has_scores() {
        for ply in &mut game.plies {
            ply.is_sample = ply.score.is_some();
        }
    }
    assert_eq!(packed.positions, game.positions().count());
    assert_eq!(parse(pack::FORMAT, packed.bytes), [Ok(Record::Game(game))]);
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

#[test]
fn pack_keeps_the_moves_of_an_unscored_game_that_are_no_samples() {
    let patterns: [fn(usize) -> bool; 3] = [|index| index % 2 == 0, |index| index != 5, |_| false];
    for is_sample in patterns {
        let mut game = games(1).remove(0);
        for (index, ply) in game.plies.iter_mut().enumerate() {
            ply.score = None;
            ply.is_sample = is_sample(index);
        }
        let mut read = parse(pack::FORMAT, pack::encode(&game).unwrap().bytes);
        assert_eq!(read.remove(0).unwrap().into_games()[0].plies, game.plies);
    }
}
