//! The feature transformer of a compact checkpoint: its integers as shared rows and what each feature
//! adds to them. What it adds is small, so it compresses well.

use std::io::{self, BufReader, Read, Write};

use crate::features::{Factor, Factorization, VirtualFeatures};
use crate::model::{Architecture, Quantized};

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

    /// Two zstd frames: the low bytes of all values, and their high bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let frame = |byte: usize| {
            let values = self.shared.iter().chain(&self.own);
            let bytes: Vec<u8> = values.map(|&value| zigzag(value).to_le_bytes()[byte]).collect();
            let mut encoder = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?;
            encoder.include_checksum(true)?;
            encoder.write_all(&bytes)?;
            encoder.finish()
        };
        [0, 1].map(|byte| frame(byte).expect("writing to memory cannot fail")).concat()
    }
}

/// The features that have shared rows to fall back on, by their `uses`, rarest first.
pub fn rarest_first(architecture: &Architecture, uses: &[u64]) -> Vec<usize> {
    let mut features = Sharing::of(architecture).users().concat();
    features.sort_unstable_by_key(|&feature| (uses[feature], feature));
    features.dedup();
    features
}

/// The integer weights that [`CompactTable::to_bytes`] stands for, in a net of `architecture`.
pub fn expand(bytes: &[u8], architecture: &Architecture) -> Result<Vec<i16>, String> {
    let width = architecture.transformer_width().filter(|_| architecture.is_nnue_or_sfnn());
    let width = width.ok_or_else(|| format!("has no place in {architecture}"))?;
    let sharing = Sharing::of(architecture);
    let mut weights = Vec::new();
    let reserved = weights.try_reserve_exact(sharing.features * width);
    reserved.map_err(|_| "is too large for this machine's memory")?;
    let mut read = || {
        let mut rows = RowReader::new(bytes, width)?;
        let mut shared = Vec::new();
        for _ in 0..sharing.rows {
            rows.append_to(&mut shared)?;
        }
        let mut indices = Vec::new();
        for feature in 0..sharing.features {
            rows.append_to(&mut weights)?;
            let row = &mut weights[feature * width..];
            for &index in sharing.of_feature(feature, &mut indices) {
                combine(row, &shared[index as usize * width..], i16::wrapping_add);
            }
        }
        rows.finish()
    };
    read()
        .map_err(|cause| format!("is damaged or of another net ({cause}); copy the file again"))?;
    Ok(weights)
}

/// Decodes both frames side by side, so that neither is ever in memory whole.
struct RowReader<'a> {
    frames: [BufReader<zstd::Decoder<'static, &'a [u8]>>; 2],
    rows: [Vec<u8>; 2],
}

impl<'a> RowReader<'a> {
    fn new(bytes: &'a [u8], width: usize) -> io::Result<Self> {
        let length = zstd::zstd_safe::find_frame_compressed_size(bytes);
        let frames = length.ok().and_then(|length| bytes.split_at_checked(length));
        let (low, high) = frames.ok_or_else(|| io::Error::other("it has no whole zstd frame"))?;
        let decoder = |frame| zstd::Decoder::with_buffer(frame).map(BufReader::new);
        Ok(Self { frames: [decoder(low)?, decoder(high)?], rows: [vec![0; width], vec![0; width]] })
    }

    fn append_to(&mut self, values: &mut Vec<i16>) -> io::Result<()> {
        for (frame, row) in self.frames.iter_mut().zip(&mut self.rows) {
            frame.read_exact(row)?;
        }
        let [low, high] = &self.rows;
        let value = |(&low, &high)| unzigzag(u16::from(low) | u16::from(high) << 8);
        values.extend(low.iter().zip(high).map(value));
        Ok(())
    }

    /// Reading to the end also checks the checksums.
    fn finish(self) -> io::Result<()> {
        for mut frame in self.frames {
            if frame.read(&mut [0])? > 0 {
                return Err(io::Error::other("it has too many rows"));
            }
        }
        Ok(())
    }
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
