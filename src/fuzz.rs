//! What the targets in `fuzz/` call. Each function takes any bytes, and panics only on a defect.

use std::io::Cursor;

use crate::data::formats::{FORMATS, Purpose, psv};
use crate::data::{Format, GameRecord, Record, Sample};
use crate::eval::{self, Evaluator, Material};
use crate::mate::{Budget, Rule, Solver};
use crate::model::{Checkpoint, Model, nnbin};
use crate::search::{Limits, MovePolicy, Searcher};
use crate::shogi::{Action, Game, Move, Score, setup};
pub use crate::support::guard::silence_caught_panics;
use crate::usi::{Answer, Book, DeclaredOption, Go, Options, read_info};

/// Reads `bytes` in each text format for games.
pub fn records(bytes: &[u8]) {
    for &format in FORMATS.iter().filter(|format| format.is_text()) {
        check_reader(format, bytes);
    }
}

/// Reads `bytes` in each binary format for training data.
pub fn teacher(bytes: &[u8]) {
    for &format in FORMATS.iter().filter(|format| !format.is_text()) {
        check_reader(format, bytes);
    }
}

fn read(format: Format, bytes: &[u8], purpose: Purpose) -> impl Iterator<Item = Record> + use<> {
    format.parse(Box::new(Cursor::new(bytes.to_vec())), purpose).flatten()
}

/// Checks that whatever is read is legal, and comes back from the formats that can be written.
pub(crate) fn check_reader(format: Format, bytes: &[u8]) {
    for record in read(format, bytes, Purpose::Games) {
        for sample in record.clone().into_samples() {
            check_sample(&sample);
        }
        for game in record.into_games() {
            check_game(&game);
        }
    }
    if format.record_bytes().is_none() {
        for problem in read(format, bytes, Purpose::Problems).flat_map(Record::into_games) {
            assert_eq!(setup::check(&problem.start), Ok(()));
        }
    }
}

fn check_sample(sample: &Sample) {
    assert_eq!(setup::check(&sample.state), Ok(()));
    let stored = psv::encode(sample);
    let again = read(psv::FORMAT, &stored, Purpose::Games).flat_map(Record::into_samples).next();
    assert_eq!(again.map(|again| again.state), Some(sample.state));
}

fn check_game(game: &GameRecord) {
    let final_key = |game: &GameRecord| game.replay().position().key();
    let expected = final_key(game);
    for &format in FORMATS {
        for encode in format.writers().iter().filter_map(|writer| writer.encode_game) {
            let Some(encoded) = encode(game) else {
                assert!(!format.is_text(), "{format:?} should hold any game");
                continue;
            };
            let again = read(format, &encoded.bytes, Purpose::Games).flat_map(Record::into_games);
            let keys: Vec<_> = again.map(|game| final_key(&game)).collect();
            assert!(keys == [expected], "{format:?}\n{}", String::from_utf8_lossy(&encoded.bytes));
        }
    }
}

/// Loads `bytes` as YaneuraOu's `nn.bin`, and searches with it.
pub fn nnbin(bytes: &[u8]) {
    // No such folder holds the files that would go beside it.
    let path = std::path::Path::new("fuzzed/nn.bin");
    if let Ok(net) = nnbin::read(path, bytes, Default::default()) {
        play_with(&Model::Quantized(net));
    }
}

/// Loads `bytes` as a move policy, and as a checkpoint to search with.
pub fn checkpoint(bytes: &[u8]) {
    let _ = MovePolicy::from_bytes(bytes);
    if let Ok(checkpoint) = Checkpoint::from_bytes(bytes) {
        crate::mate::Predictor::of(&checkpoint);
        play_with(&Model::Checkpoint(checkpoint));
    }
}

fn play_with(model: &Model) {
    if let Ok(evaluator) = eval::from_model(model) {
        search(evaluator.as_ref(), &Game::new(&setup::START));
    }
}

fn search(evaluator: &dyn Evaluator, game: &Game) {
    let mut searcher =
        Searcher::new(evaluator, Searcher::hash_bytes_for(Some(1)), 1).expect("the table is small");
    let line = searcher.search(game.position(), &Limits::nodes(20)).line;
    assert!(line.score.0.abs() <= Score::MATE.0);
}

/// Reads `bytes` as an opening book, whose lines for the start position must be legal.
pub fn book(bytes: &[u8]) {
    let Ok(book) = Book::read(bytes) else { return };
    for line in book.lines(&setup::position_of(&setup::START), Score::MATE.0) {
        let mut game = Game::new(&setup::START);
        assert!(line.moves.iter().all(|&mv| game.play(mv).is_ok()));
    }
}

/// Loads `bytes` as a recipe, in which each line that starts with `--set ` is an override.
#[cfg(feature = "train")]
pub fn recipe(bytes: &[u8]) {
    use crate::recipe::{BuiltIn, DEFAULT_RECIPE, Job, Recipe, Request, Setting};
    let text = String::from_utf8_lossy(bytes);
    let (flags, lines): (Vec<&str>, Vec<&str>) =
        text.lines().partition(|line| line.starts_with("--set "));
    let setting = |line: &&str| {
        let (key, value) = line["--set ".len()..].split_once('=')?;
        Some(Setting { key: key.into(), value: value.into(), given_as: Some(key.into()) })
    };
    let request = Request::new(DEFAULT_RECIPE, flags.iter().filter_map(setting).collect())
        .expect("it is built in");
    let request = request.with_builtin(BuiltIn { name: String::new(), text: lines.join("\n") });
    if let Ok(recipe) = request.recipe() {
        request.warnings(&recipe, Job::Run);
        let stored = recipe.to_toml();
        assert_eq!(Recipe::parse(&stored).expect("a stored recipe loads").to_toml(), stored);
    }
}

/// Reads `bytes` as USI lines: from a GUI to our engine, and from another engine to us.
pub fn usi(bytes: &[u8]) {
    for line in String::from_utf8_lossy(bytes).lines() {
        let (command, rest) = line.split_once(' ').unwrap_or((line, ""));
        match command {
            "go" => {
                if let Some(clocks) = Go::parse(rest, drop).clocks {
                    clocks[0].budget(Default::default());
                }
            }
            "setoption" => {
                let _ = Options::default().set(rest);
            }
            "option" => {
                if let Some(option) = DeclaredOption::parse(line) {
                    option.fair_value(&[]);
                }
            }
            "info" => {
                read_info(line, &mut Answer { action: Action::Resign, score: None, nodes: 0 })
            }
            "bestmove" => {
                if let Some(mv) = Move::from_usi(rest) {
                    let _ = Game::new(&setup::START).play(mv);
                }
            }
            _ => {
                if let Ok(game) = Game::from_usi(line) {
                    solve_and_search(&game);
                }
            }
        }
    }
}

fn solve_and_search(game: &Game) {
    Solver::new(Rule::default(), 1 << 16, None).solve(game.position(), Budget::nodes(50));
    if setup::require_kings(game.start()).is_ok() {
        search(&Material::default(), game);
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    /// Runs `target` on `seed`, and on copies with a few bytes changed among the first `span`.
    fn mutate(target: fn(&[u8]), seed: &[u8], span: usize) {
        let mut random = crate::support::random::stream(1, "test", 0);
        target(seed);
        for _ in 0..300 {
            let mut bytes = seed.to_vec();
            for _ in 0..random.random_range(1..4) {
                let byte = seed[random.random_range(0..seed.len())];
                bytes[random.random_range(0..span.min(seed.len()))] = byte;
            }
            target(&bytes);
        }
    }

    #[test]
    fn every_target_survives_small_changes_to_a_valid_input() {
        let model = include_bytes!("../tests/fixtures/run-v1/model.safetensors");
        mutate(checkpoint, model, 2000);
        let net = crate::model::Quantized::of(&Checkpoint::from_bytes(model).unwrap()).unwrap();
        mutate(nnbin, &nnbin::encode(&net).unwrap().0, 300);
        let sfnn =
            crate::model::testing::architecture("kp", "kind = 'sfnn', width = 2, hidden = [7, 8]");
        let sfnn = crate::model::Quantized::of(&crate::model::testing::random_checkpoint(&sfnn));
        mutate(nnbin, &nnbin::encode(&sfnn.unwrap()).unwrap().0, usize::MAX);
        mutate(teacher, &include_bytes!("../datasets/sample.pack")[..600], 600);
        mutate(records, include_bytes!("../tests/cases/kif-diagram-move-number.kifu"), 900);
        mutate(checkpoint, include_bytes!("../checkpoints/move-policy.safetensors"), 1200);
        mutate(book, include_bytes!("../tests/cases/openings-book.db"), usize::MAX);
        let lines = "position sfen 4k4/9/4P4/9/9/9/9/9/4K4 b G 1 moves 5i5h\ngo btime 1 wtime 2 byoyomi 3\ninfo score mate -3 pv 7g7f";
        mutate(usi, lines.as_bytes(), lines.len());
        #[cfg(feature = "train")]
        mutate(recipe, include_bytes!("../models/curriculum.toml"), 2000);
    }
}
