//! A first look at the data: how much there is, and which games are held out for validation.

use super::interleave::InterleavedReader;
use crate::data::source::BytesRead;
use crate::data::{Contents, Dataset, Record};
use crate::support::{ProgressMonitor, Result, random};

const POSITIONS_PER_READ: u64 = 1 << 18;
/// How many positions are enough to estimate the size of the data.
const MIN_POSITIONS_TO_READ: u64 = 1 << 21;
/// How many positions to read at most, if little or nothing is held out.
const MAX_POSITIONS_TO_READ: u64 = 1 << 24;

/// Holds out games by their content, so that all copies of a game fall on the same side.
#[derive(Clone, Copy, Debug)]
pub struct ValidationSplit {
    /// The fraction of the games that is held out.
    pub fraction: f64,
}

impl ValidationSplit {
    /// Holds out every game.
    pub const ALL: Self = Self { fraction: f64::INFINITY };

    pub fn holds_out(self, record: &Record) -> bool {
        let hash = random::derive(0, "validation", record.fingerprint());
        (hash as f64) < self.fraction * u64::MAX as f64
    }
}

/// The records of a dataset that are held out, and the size of the rest.
pub struct DatasetSplit {
    pub held_out: Vec<Record>,
    /// How much training can take from the rest. It is an estimate unless all the data was read.
    pub training: u64,
    /// The lower estimate that runs of format version 1 planned their steps by. It took the bytes
    /// in buffers as read.
    pub training_v1: u64,
    /// What the records that were read lack.
    pub contents: Contents,
}

/// What a reading thread keeps of one record.
struct Measured {
    size: u64,
    contents: Contents,
    /// The record itself, if it is held out.
    held_out: Option<Record>,
}

impl DatasetSplit {
    /// Reads all over the data until `wanted` positions are held out. `measure` tells how much
    /// training can take from a record.
    pub fn of(
        dataset: &Dataset,
        split: ValidationSplit,
        wanted: u64,
        measure: &(dyn Fn(&Record) -> u64 + Sync),
        monitor: &dyn ProgressMonitor,
    ) -> Result<Self> {
        let extract = |record: Record, out: &mut Vec<Measured>| {
            out.push(Measured {
                size: measure(&record),
                contents: Contents::of(&record),
                held_out: split.holds_out(&record).then_some(record),
            });
        };
        let mut reader = InterleavedReader::new(dataset)?;
        reader.restart(0, &[]);
        let mut skips = dataset.skip_counter();
        // The loader will list the same errors.
        skips.stop_listing();

        let mut totals = Totals { wanted, ..Totals::default() };
        monitor.begin("surveying the data", "bytes", 0, dataset.bytes_per_pass());
        while !reader.is_finished() && !totals.has_read_enough() {
            monitor.check_interrupt()?;
            for chunk in reader.read(POSITIONS_PER_READ, &extract)? {
                chunk.report.count(&mut skips)?;
                monitor.advance(chunk.report.bytes.parsed);
                totals.positions += chunk.report.positions;
                totals.bytes += chunk.report.bytes;
                for measured in chunk.segments.into_iter().flatten() {
                    totals.add(measured);
                }
            }
        }
        skips.check()?;

        let extrapolate = |bytes_read: u64| {
            let factor = if reader.is_finished() {
                1.0
            } else {
                dataset.bytes_per_pass() as f64 / bytes_read as f64
            };
            (totals.training as f64 * factor.max(1.0)) as u64
        };
        Ok(Self {
            training: extrapolate(totals.bytes.parsed),
            training_v1: extrapolate(totals.bytes.fetched),
            held_out: totals.held_out,
            contents: totals.contents,
        })
    }
}

/// What has been read so far for a [`DatasetSplit`].
#[derive(Default)]
struct Totals {
    /// How many positions to hold out.
    wanted: u64,
    held_out: Vec<Record>,
    held_out_positions: u64,
    training: u64,
    contents: Contents,
    positions: u64,
    bytes: BytesRead,
}

impl Totals {
    fn wants_more(&self) -> bool {
        self.held_out_positions < self.wanted
    }

    fn has_read_enough(&self) -> bool {
        let limit = if self.wants_more() { MAX_POSITIONS_TO_READ } else { MIN_POSITIONS_TO_READ };
        self.positions >= limit
    }

    fn add(&mut self, measured: Measured) {
        self.contents += measured.contents;
        match measured.held_out {
            None => self.training += measured.size,
            Some(record) if self.wants_more() && measured.size > 0 => {
                self.held_out_positions += record.len() as u64;
                self.held_out.push(record);
            }
            Some(_) => {}
        }
    }
}
