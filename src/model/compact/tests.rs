use rand::RngExt;

use super::*;
use crate::features::{Factorization, HALFKA, VirtualFeatures};
use crate::model::quantize::ONE;
use crate::model::testing::{architecture, architectures, random_checkpoint, random_trees};

const WIDTH: usize = 16;

/// A net as training with virtual features leaves it: large shared rows, and small own ones.
fn factorized() -> Checkpoint {
    let mut random = crate::support::random::stream(3, "test", 0);
    let mut checkpoint = random_checkpoint(&architecture("halfka", "width = 16, hidden = []"));
    let factors: Factorization = crate::features::tests::all_factors();
    let features = VirtualFeatures::of(&HALFKA, factors).unwrap();
    let shared: Vec<i32> =
        (0..features.count() * WIDTH).map(|_| random.random_range(-12..=12)).collect();
    let table = &mut checkpoint.arrays.get_mut("table.weight").unwrap().values;
    for (feature, row) in table.chunks_mut(WIDTH).enumerate() {
        let mut indices = Vec::new();
        features.append(feature as u32, &mut indices);
        for (column, weight) in row.iter_mut().enumerate() {
            let sum: i32 =
                indices.iter().map(|&index| shared[index as usize * WIDTH + column]).sum();
            *weight = (sum + random.random_range(-1..=1)) as f32 / ONE as f32;
        }
    }
    checkpoint
}

fn integers(file: &CompactFile) -> Quantized {
    Quantized::of(&Checkpoint::from_bytes(&file.bytes).unwrap()).unwrap()
}

fn without_floats(file: &CompactFile) -> Option<Quantized> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("net"), &file.bytes).unwrap();
    open_integers(&folder.path().join("net"))
}

#[test]
fn every_kind_of_net_keeps_its_integers() {
    for architecture in architectures() {
        let mut checkpoint = random_checkpoint(&architecture);
        let table = &mut checkpoint.arrays.get_mut("table.weight").unwrap().values;
        table[1000..1002].copy_from_slice(&[-3.0, 3.0]);
        let file = Compactor::new(&checkpoint).unwrap().whole();
        let expected = Quantized::of(&checkpoint).unwrap();
        assert!(integers(&file) == expected, "{architecture}");
        assert!(without_floats(&file) == Some(expected), "{architecture}");
    }
}

#[test]
fn all_but_the_table_comes_back_as_it_was() {
    let mut checkpoint = Checkpoint {
        trees: random_trees(2, 2),
        score_scale: 433.3,
        recipe: "# 稽古\n".into(),
        ..random_checkpoint(&architecture("kp", "width = 2, hidden = [3]"))
    };
    let file = Compactor::new(&checkpoint).unwrap().whole();
    assert!(without_floats(&file).is_none(), "the integers would lack the trees");
    let mut read = Checkpoint::from_bytes(&file.bytes).unwrap();
    checkpoint.arrays.remove("table.weight");
    read.arrays.remove("table.weight");
    assert_eq!(read, checkpoint);
}

#[test]
fn shared_rows_leave_few_bits_for_each_weight() {
    let checkpoint = factorized();
    let bytes = Compactor::new(&checkpoint).unwrap().whole().bytes.len();
    let bits = 8.0 * bytes as f64 / checkpoint.parameters() as f64;
    // The own rows alone have 1.6 bits, and the sums 6.6.
    assert!(bits < 2.8, "{bits}");
}

#[test]
fn a_size_limit_costs_only_the_rarest_features_their_own_rows() {
    let checkpoint = factorized();
    let compactor = Compactor::new(&checkpoint).unwrap();
    let whole = compactor.whole();
    let uses: Vec<u64> = (0..checkpoint.architecture.features.count() as u64).rev().collect();
    assert!(compactor.within(whole.bytes.len(), &uses).unwrap().dropped.is_empty());

    let limit = whole.bytes.len() * 2 / 3;
    let file = compactor.within(limit, &uses).unwrap();
    assert!((limit * 99 / 100..=limit).contains(&file.bytes.len()));
    let first_dropped = WIDTH * file.dropped.iter().min().unwrap();
    let [before, after] = [&whole, &file].map(|file| integers(file).transformer);
    assert!(first_dropped > before.len() / 3 && before[..first_dropped] == after[..first_dropped]);
    let errors = before.iter().zip(&after).skip(first_dropped).map(|(a, b)| f64::from(a - b).abs());
    let mean_error = errors.sum::<f64>() / (before.len() - first_dropped) as f64;
    assert!((0.1..1.0).contains(&mean_error), "{mean_error}");

    let smallest = compactor.within(1000, &uses).err().unwrap();
    assert!(smallest < limit && compactor.within(smallest, &uses).is_ok());
}

#[test]
fn a_damaged_or_misplaced_table_is_named() {
    let checkpoint = random_checkpoint(&architecture("kp", "width = 2, hidden = []"));
    let table = CompactTable::of(&Quantized::of(&checkpoint).unwrap()).to_bytes();
    let problem = |checkpoint: &Checkpoint, table: &[u8]| {
        Checkpoint::from_bytes(&checkpoint.to_compact_bytes(table)).unwrap_err()
    };
    let mut flipped = table.clone();
    flipped[table.len() / 2] ^= 1;
    for table in [&flipped[..], &table[..table.len() - 1], &[], &table.repeat(2)] {
        assert!(problem(&checkpoint, table).contains("table.compact is damaged"));
    }
    let wider = random_checkpoint(&architecture("kp", "width = 4, hidden = []"));
    assert!(problem(&wider, &table).contains("of another net"));
    let linear = random_checkpoint(&architecture("kp", "kind = 'linear'"));
    assert!(problem(&linear, &table).contains("has no place in"));
}
