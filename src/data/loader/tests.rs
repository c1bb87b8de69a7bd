use std::path::Path;

use super::*;
use crate::data::{ReadOptions, Sample, testing};
use crate::shogi::Score;
use crate::support::Silent;

/// Games in files of each kind. Every position has its own score.
fn dataset(folder: &Path, games: u64) -> (Dataset, Vec<i32>) {
    let mut games = testing::games(games);
    let mut scores = Vec::new();
    for (ply, score) in games.iter_mut().flat_map(|game| &mut game.plies).zip(1..) {
        ply.score = Some(Score(score));
        scores.push(score);
    }
    let (many, few) = games.split_at(games.len() * 3 / 4);
    testing::write(&folder.join("large.psv"), many);
    for (games, name) in few.chunks(few.len().div_ceil(3)).zip(["a.pack", "b.hcpe.gz", "c.csa.zst"])
    {
        testing::write(&folder.join(name), games);
    }
    (Dataset::open(&[folder], ReadOptions::default()).unwrap(), scores)
}

fn loader(dataset: &Dataset, window: u64, seed: u64, cursor: Cursor) -> Loader<i32> {
    let extract: Extract<i32> = Arc::new(|record, scores| {
        scores.extend(record.into_samples().iter().map(|sample| sample.score.unwrap().0))
    });
    Loader::start(dataset, extract, window, seed, cursor).unwrap()
}

#[test]
fn each_epoch_has_each_sample_once_whatever_the_window() {
    let folder = tempfile::tempdir().unwrap();
    let (dataset, scores) = dataset(folder.path(), 320);
    let total = scores.len() as u64;
    for window in [1, 1000, total - 1, total, total + 1, 10 * total] {
        let mut loader = loader(&dataset, window, 1, Cursor::default());
        let stream: Vec<i32> =
            (0..(2 * total).div_ceil(777)).flat_map(|_| loader.take(777).unwrap()).collect();
        let (first, rest) = stream.split_at(scores.len());
        let second = &rest[..scores.len()];
        assert_ne!(first, second);
        for mut epoch in [first.to_vec(), second.to_vec()] {
            epoch.sort_unstable();
            assert!(epoch == scores, "window {window}");
        }
    }
}

#[test]
fn a_cursor_resumes_the_order_that_the_seed_gives() {
    let folder = tempfile::tempdir().unwrap();
    let (dataset, scores) = dataset(folder.path(), 40);
    for window in [500, 100_000] {
        let expected = loader(&dataset, window, 1, Cursor::default()).take(9000).unwrap();
        assert_ne!(expected, loader(&dataset, window, 2, Cursor::default()).take(9000).unwrap());
        let mut cursor = Cursor::default();
        let mut resumed = Vec::new();
        for count in [scores.len(), 1, 700, 3000, 9000 - 3701 - scores.len()] {
            let mut loader = loader(&dataset, window, 1, cursor);
            resumed.extend(loader.take(count).unwrap());
            cursor = loader.cursor().clone();
        }
        assert!(resumed == expected, "window {window}");
    }
}

#[test]
fn weights_repeat_or_thin_each_file_anew_in_each_epoch_and_a_cursor_resumes_that() {
    let folder = tempfile::tempdir().unwrap();
    dataset(folder.path(), 320);
    let [thinned, repeated] = ["large.psv", "a.pack"].map(|name| folder.path().join(name));
    let count = |path| {
        Dataset::open(&[path], ReadOptions::default())
            .unwrap()
            .read()
            .map(|record| record.unwrap().len())
            .sum::<usize>()
    };
    let [in_thinned, in_repeated] = [&thinned, &repeated].map(count);
    let mixed =
        Dataset::open_weighted(&[(&thinned, 0.25), (&repeated, 2.5)], ReadOptions::default())
            .unwrap();
    let per_epoch = in_thinned / 4 + in_repeated * 5 / 2;
    for window in [3000, 1_000_000] {
        let mut whole = loader(&mixed, window, 1, Cursor::default());
        let mut stream = whole.take(5 * per_epoch).unwrap();
        let rest = loader(&mixed, window, 1, whole.cursor().clone()).take(15 * per_epoch).unwrap();
        assert!(rest == whole.take(15 * per_epoch).unwrap());

        stream.extend(rest);
        stream.retain(|&score| score as usize <= in_thinned);
        let per_position = stream.len() as f64 / (20 * in_thinned) as f64;
        assert!((per_position - 0.25).abs() < 0.02, "{per_position}");
        stream.sort_unstable();
        stream.dedup();
        assert!(stream.len() > in_thinned * 9 / 10);
    }
}

#[test]
fn a_small_window_draws_on_all_files_in_proportion() {
    let folder = tempfile::tempdir().unwrap();
    let (dataset, scores) = dataset(folder.path(), 320);
    let batch = loader(&dataset, 8000, 1, Cursor::default()).take(1000).unwrap();
    let from_small_files =
        batch.iter().filter(|&&score| score as usize > scores.len() * 3 / 4).count();
    assert!((150..400).contains(&from_small_files), "{from_small_files}");
    assert!(batch.windows(2).filter(|pair| pair[0].abs_diff(pair[1]) < 40).count() < 50);
}

#[test]
fn the_split_holds_out_whole_games_and_counts_the_rest() {
    let folder = tempfile::tempdir().unwrap();
    let (dataset, scores) = dataset(folder.path(), 320);
    let validation = ValidationSplit { fraction: 0.2 };
    let measure = |record: &Record| record.len() as u64;
    let split = DatasetSplit::of(&dataset, validation, u64::MAX, &measure, &Silent).unwrap();
    assert!((40..90).contains(&split.held_out.len()));
    assert!(split.held_out.iter().filter(|game| game.len() < 60).count() < 5);
    let held_out_positions: usize = split.held_out.iter().map(Record::len).sum();
    assert_eq!(split.training as usize + held_out_positions, scores.len());
}

#[test]
fn a_cursor_keeps_the_keys_that_run_folders_store() {
    let stored = r#"{"epoch":1,"window":2,"places":[{"part":3,"found":4}],"taken":5}"#;
    let cursor: Cursor = serde_json::from_str(stored).unwrap();
    assert_eq!(serde_json::to_string(&cursor).unwrap(), stored);
}

#[test]
fn threads_that_share_a_compressed_file_give_the_order_of_one() {
    let folder = tempfile::tempdir().unwrap();
    let plain = folder.path().join("games.psv");
    testing::write(&plain, &testing::games(300));
    let mut bytes = std::fs::read(&plain).unwrap();
    // A hole, and a last record that is cut off.
    bytes[400_000..400_040].fill(0);
    bytes.truncate(bytes.len() - 7);
    let path = folder.path().join("games.psv.zst");
    std::fs::write(&path, zstd::encode_all(&bytes[..], 1).unwrap()).unwrap();
    let dataset = Dataset::open(&[path], ReadOptions::default()).unwrap();
    let read_with = |threads| {
        let extract: Extract<Sample> = Arc::new(|record, all| all.extend(record.into_samples()));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let start = || Loader::start(&dataset, extract, 20_000, 1, Cursor::default()).unwrap();
        let mut loader = pool.install(start);
        (loader.take(bytes.len() / 25).unwrap(), loader.cursor().clone(), loader.skips.read)
    };
    let alone = read_with(1);
    assert_eq!(alone.1.epoch, 1);
    assert!(read_with(3) == alone);
}
