//! The feature transformer of a compact checkpoint: its integers as shared rows and what each feature
//! adds to them. What it adds is small, so it compresses well.

use std::io::{Read, Write};

use crate::features::{Factor, Factorization, VirtualFeatures};
use crate::model::quantize::ONE;
use crate::model::{Architecture, Array, Quantized};

/// The other factors of training are sums of these. Files depend on the choice.
const FACTORS: Factorization = Factorization::Chosen(enumset::enum_set!(
    Factor::Square | Factor::KingOffset | Factor::KingRank
));
/// Of backfitting. The shared rows are whole numbers, so they soon stop moving.
const FITTING_PASSES: usize = 8;
/// The values are like noise, on which the higher levels spend far more time for little.
const ZSTD_LEVEL: i32 = 1;

/// A feature's weights are its own row plus the shared rows of its virtual features, modulo 2¹⁶.
#[derive(Clone)]
pub struct CompactTable {
    width: usize,
    shared: Vec<i16>,
    own: Vec<i16>,
}

impl CompactTable {
    /// The very weights of `net`. Each shared row in turn takes the mean of the own rows that use it.
    pub fn of(net: &Quantized) -> Self {
        let width = net.width();
        let sharing = Sharing::of(&net.architecture);
        let users = sharing.users();
        let mut shared = vec![0_i16; users.len() * width];
        let mut own = net.transformer.clone();
        for _ in 0..FITTING_PASSES {
            for (row, users) in shared.chunks_mut(width).zip(&users) {
                let mean = mean_row(&own, width, users);
                combine(row, &mean, i16::wrapping_add);
                for &feature in users {
                    combine(&mut own[feature * width..], &mean, i16::wrapping_sub);
                }
            }
        }
        Self { width, shared, own }
    }

    pub fn has_shared_rows(&self) -> bool {
        !self.shared.is_empty()
    }

    /// The table in which `features` have only their shared rows.
    pub fn without_own_rows(&self, features: &[usize]) -> Self {
        let mut table = self.clone();
        for &feature in features {
            table.own[feature * self.width..][..self.width].fill(0);
        }
        table
    }

    /// One zstd frame: the low bytes of all values, and then their high bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let compress = || {
            let mut encoder = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?;
            encoder.include_checksum(true)?;
            for byte in 0..2 {
                let values = self.shared.iter().chain(&self.own);
                let bytes: Vec<u8> =
                    values.map(|&value| zigzag(value).to_le_bytes()[byte]).collect();
                encoder.write_all(&bytes)?;
            }
            encoder.finish()
        };
        compress().expect("writing to memory cannot fail")
    }
}

/// The features that have shared rows to fall back on, by their `uses`, rarest first.
pub fn rarest_first(architecture: &Architecture, uses: &[u64]) -> Vec<usize> {
    let mut features = Sharing::of(architecture).users().concat();
    features.sort_unstable_by_key(|&feature| (uses[feature], feature));
    features.dedup();
    features
}

/// The float weights that [`CompactTable::to_bytes`] stands for, in a net of `architecture`.
pub fn expand(bytes: &[u8], architecture: &Architecture) -> Result<Array, String> {
    let width = architecture.transformer_width().filter(|_| architecture.is_nnue_or_sfnn());
    let width = width.ok_or_else(|| format!("has no place in {architecture}"))?;
    let sharing = Sharing::of(architecture);
    let planes = decompress(bytes, 2 * (sharing.rows + sharing.features) * width)?;
    let (low, high) = planes.split_at(planes.len() / 2);
    let rows = low.chunks(width).zip(high.chunks(width));
    let mut rows = rows.map(|(low, high)| {
        low.iter().zip(high).map(|(&low, &high)| unzigzag(u16::from_le_bytes([low, high])))
    });
    let shared: Vec<i16> = rows.by_ref().take(sharing.rows).flatten().collect();
    let mut values = Vec::with_capacity(sharing.features * width);
    let mut sum = Vec::new();
    let mut indices = Vec::new();
    for (feature, own) in rows.enumerate() {
        sum.clear();
        sum.extend(own);
        for &index in sharing.of_feature(feature, &mut indices) {
            combine(&mut sum, &shared[index as usize * width..], i16::wrapping_add);
        }
        values.extend(sum.iter().map(|&weight| f32::from(weight) / ONE as f32));
    }
    Ok(Array { shape: vec![sharing.features, width], values })
}

/// Exactly `length` bytes.
fn decompress(bytes: &[u8], length: usize) -> Result<Vec<u8>, String> {
    let damaged =
        |cause: &dyn std::fmt::Display| format!("is damaged ({cause}); copy the file again");
    let mut planes = Vec::new();
    planes.try_reserve_exact(length + 1).map_err(|_| "is too large for this machine's memory")?;
    let decoder = zstd::Decoder::with_buffer(bytes).map_err(|cause| damaged(&cause))?;
    decoder.take(length as u64 + 1).read_to_end(&mut planes).map_err(|cause| damaged(&cause))?;
    if planes.len() != length {
        return Err(damaged(&"its length does not fit the architecture"));
    }
    Ok(planes)
}

/// Which shared rows each feature has. Only sets with a bucket for each king's square have all kinds.
struct Sharing {
    virtual_features: Option<VirtualFeatures>,
    rows: usize,
    features: usize,
}

impl Sharing {
    fn of(architecture: &Architecture) -> Self {
        // The virtual features of a user's own set are no part of its fingerprint, so they may change.
        let set = architecture.features.sparse().filter(|set| set.as_king_buckets().is_some());
        let virtual_features = set.and_then(|set| VirtualFeatures::of(set, FACTORS));
        let rows = virtual_features.map_or(0, |features| features.count());
        Self { virtual_features, rows, features: architecture.features.count() }
    }

    fn of_feature<'a>(&self, feature: usize, buffer: &'a mut Vec<u32>) -> &'a [u32] {
        buffer.clear();
        if let Some(virtual_features) = self.virtual_features {
            virtual_features.append(feature as u32, buffer);
        }
        buffer
    }

    /// For each shared row, the features that have it.
    fn users(&self) -> Vec<Vec<usize>> {
        let mut users = vec![Vec::new(); self.rows];
        let mut indices = Vec::new();
        for feature in 0..self.features {
            for &index in self.of_feature(feature, &mut indices) {
                users[index as usize].push(feature);
            }
        }
        users
    }
}

/// The rounded mean of these `rows` of `table`, or zeros if there are none.
fn mean_row(table: &[i16], width: usize, rows: &[usize]) -> Vec<i16> {
    let mut sums = vec![0_i32; width];
    for &row in rows {
        for (sum, &value) in sums.iter_mut().zip(&table[row * width..]) {
            *sum += i32::from(value);
        }
    }
    let count = rows.len().max(1) as f64;
    sums.iter().map(|&sum| (f64::from(sum) / count).round() as i16).collect()
}

fn combine(row: &mut [i16], other: &[i16], operation: impl Fn(i16, i16) -> i16) {
    for (value, &other) in row.iter_mut().zip(other) {
        *value = operation(*value, other);
    }
}

/// Maps 0, -1, 1, -2 to 0, 1, 2, 3, so that a small value of either sign has a high byte of zero.
fn zigzag(value: i16) -> u16 {
    ((value << 1) ^ (value >> 15)) as u16
}

fn unzigzag(code: u16) -> i16 {
    (code >> 1) as i16 ^ -((code & 1) as i16)
}
