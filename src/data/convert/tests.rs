use std::collections::HashSet;

use super::*;
use crate::data::record::position_hash;
use crate::data::{ReadOptions, testing};
use crate::support::Silent;

/// Converts two copies of some games to PSV, and returns the hash of each position written.
fn converted(options: Options) -> (Vec<u64>, Summary) {
    let folder = tempfile::tempdir().unwrap();
    let games = testing::games(12);
    let inputs = ["a.pack", "b.csa"].map(|name| testing::write(&folder.path().join(name), &games));
    let dataset = Dataset::open(&inputs, ReadOptions::default()).unwrap();
    let out = folder.path().join("out.psv");
    let summary = convert(&dataset, &out, &options, Vec::new(), &Silent).unwrap();
    let (records, _) = testing::read(&out, 0.0).unwrap();
    let samples = records.into_iter().flat_map(Record::into_samples);
    (samples.map(|sample| position_hash(&sample.state)).collect(), summary)
}

#[test]
fn deduplicating_keeps_the_first_of_each_in_order() {
    let (mut expected, _) = converted(Options::default());
    let total = expected.len();
    let mut seen = HashSet::new();
    expected.retain(|&hash| seen.insert(hash));

    let options = Options { deduplicate: true, memory_bytes: 20_000, ..Options::default() };
    let (hashes, summary) = converted(options);
    assert_eq!(hashes, expected);
    assert_eq!(summary.positions as usize, expected.len());
    assert_eq!(summary.duplicates as usize, total - expected.len());
}

#[test]
fn a_shuffle_follows_from_the_seed_whatever_the_memory() {
    let shuffle = |seed, memory_bytes| {
        converted(Options { shuffle: Some(seed), memory_bytes, ..Options::default() }).0
    };
    let mut shuffled = shuffle(1, 20_000);
    assert_eq!(shuffled, shuffle(1, 1 << 30));
    assert_ne!(shuffled, shuffle(2, 20_000));

    let (mut plain, _) = converted(Options::default());
    let still_neighbours =
        shuffled.windows(2).filter(|pair| plain.windows(2).any(|old| old == *pair)).count();
    assert!(still_neighbours < shuffled.len() / 50);
    shuffled.sort_unstable();
    plain.sort_unstable();
    assert_eq!(shuffled, plain);
}
