//! Reads many parts of the data side by side, so that every window draws on all of it.
//!
//! The files are cut into parts, and the parts are dealt out to streams of about equal length.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use rand::seq::SliceRandom;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::shuffled::Segments;
use crate::data::formats::ParseError;
use crate::data::source::{BytesRead, Source, SourceReader};
use crate::data::{Dataset, Record, SkipCounter};
use crate::support::{Error, Hint, Result, parallel, random};

const MAX_STREAMS: usize = 32;
/// Seekable files are cut into parts of at least this many records.
const MIN_PART_RECORDS: u64 = 8192;
/// Seekable files are cut into not many more parts than this in all.
const MAX_PARTS: u64 = 1 << 16;
/// Beyond this many in a chunk, errors are counted without their descriptions.
const MAX_DESCRIBED_ERRORS: usize = 32;

/// A range of bytes in one file.
#[derive(Clone)]
struct Part {
    /// The index of the file in the dataset.
    source: usize,
    bytes: Range<u64>,
    estimated_positions: f64,
    /// The fraction of its records that is taken.
    fraction: f64,
}

impl Part {
    /// Whether the record number `index` is taken, in the pass that `seed` stands for.
    fn takes(&self, index: u64, seed: u64) -> bool {
        if self.fraction == 1.0 {
            return true;
        }
        let of_source = random::derive(seed, "source", self.source as u64);
        let of_part = random::derive(of_source, "part", self.bytes.start);
        (random::derive(of_part, "record", index) as f64) < self.fraction * u64::MAX as f64
    }
}

/// Cuts the files of `dataset` into parts. A file that is not seekable is a single part. Each is
/// listed once for each begun unit of its file's weight.
fn cut_into_parts(dataset: &Dataset) -> Vec<Part> {
    let total_bytes = dataset.bytes();
    let mut parts = Vec::new();
    for (index, source) in dataset.sources.iter().enumerate() {
        let positions_per_byte =
            source.format.bytes_per_position(source.compression.is_some()).recip();
        let part_bytes = match source.format.record_bytes() {
            Some(size) if source.is_seekable() => {
                let size = size as u64;
                size * MIN_PART_RECORDS.max(total_bytes / size / MAX_PARTS)
            }
            _ => u64::MAX,
        };
        let step = usize::try_from(part_bytes).unwrap_or(usize::MAX);
        for start in (0..source.bytes.max(1)).step_by(step) {
            let length = part_bytes.min(source.bytes - start);
            for copy in 0..source.weight.ceil() as u32 {
                let fraction = (source.weight - f64::from(copy)).min(1.0);
                parts.push(Part {
                    source: index,
                    bytes: start..start.saturating_add(part_bytes),
                    estimated_positions: 1.0 + fraction * positions_per_byte * length as f64,
                    fraction,
                });
            }
        }
    }
    parts
}

/// How far one stream has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadPosition {
    /// The index of the stream's current part.
    part: usize,
    /// How many records and errors have been read from that part.
    #[serde(rename = "found")]
    results: u64,
}

/// What one stream gave in one read.
pub struct Chunk<T> {
    pub segments: Segments<T>,
    pub report: ReadReport,
}

/// How much was read for a [`Chunk`], and what had to be skipped.
#[derive(Default)]
pub struct ReadReport {
    /// Positions read, where each error counts as one.
    pub positions: u64,
    pub bytes: BytesRead,
    records: u64,
    errors: Vec<(PathBuf, ParseError)>,
}

impl ReadReport {
    /// Adds the records and errors to `skips`, which may find them too many.
    pub fn count(&self, skips: &mut SkipCounter) -> Result<()> {
        skips.read += self.records;
        for (path, error) in &self.errors {
            skips.count_error(path, error)?;
        }
        Ok(())
    }

    fn add_record(&mut self, record: &Record) {
        self.positions += record.len() as u64;
        self.records += record.stored_records();
    }

    fn add_error(&mut self, path: &Path, error: ParseError) {
        self.positions += 1;
        match self.errors.get_mut(MAX_DESCRIBED_ERRORS) {
            Some((_, last)) if !error.is_fatal => last.records += error.records,
            _ => self.errors.push((path.to_owned(), error)),
        }
    }
}

pub struct InterleavedReader {
    sources: Vec<Source>,
    parts: Vec<Part>,
    streams: Vec<Stream>,
    /// The reader's own threads. In the global pool, a long read would hold up the training kernels.
    pool: rayon::ThreadPool,
    reads_ahead: bool,
}

impl InterleavedReader {
    /// A reader of `dataset`, which gives nothing before [`restart`](Self::restart).
    pub fn new(dataset: &Dataset) -> Result<Self> {
        let threads = rayon::current_num_threads().min(MAX_STREAMS);
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let pool = pool.start_handler(|_| parallel::lower_priority()).build().map_err(|cause| {
            Error::Failed(format!("cannot start reading: {cause}")).hint(Hint::FewerThreads)
        })?;
        let parts = cut_into_parts(dataset);
        Ok(Self {
            sources: dataset.sources.clone(),
            parts,
            streams: Vec::new(),
            pool,
            reads_ahead: false,
        })
    }

    /// Lets spare threads share the work on a file that cannot be cut into parts. The items stay the
    /// same, but the bytes that are reported as read run ahead of them.
    pub fn reading_ahead(self) -> Self {
        Self { reads_ahead: true, ..self }
    }

    pub fn estimated_positions(&self) -> f64 {
        self.parts.iter().map(|part| part.estimated_positions).sum()
    }

    /// Whether every pass takes the same records.
    pub fn repeats_exactly(&self) -> bool {
        self.parts.iter().all(|part| part.fraction == 1.0)
    }

    /// Deals the parts out in the order that `seed` gives, and goes to `read_positions`.
    pub fn restart(&mut self, seed: u64, read_positions: &[ReadPosition]) {
        let mut parts = self.parts.clone();
        parts.shuffle(&mut random::stream(seed, "parts", 0));
        let count = parts.len().min(MAX_STREAMS);
        let is_shared = self.reads_ahead && count < self.pool.current_num_threads();
        self.streams.clear();
        self.streams.resize_with(count, || Stream { seed, is_shared, ..Stream::default() });
        for part in parts {
            let shortest = self
                .streams
                .iter_mut()
                .min_by(|a, b| a.estimated_positions.total_cmp(&b.estimated_positions))
                .expect("there is a stream if there is a part");
            shortest.estimated_positions += part.estimated_positions;
            shortest.parts.push(part);
        }
        for (stream, &read_position) in self.streams.iter_mut().zip(read_positions) {
            stream.read_position = read_position;
        }
    }

    pub fn read_positions(&self) -> Vec<ReadPosition> {
        self.streams.iter().map(|stream| stream.read_position).collect()
    }

    pub fn is_finished(&self) -> bool {
        self.streams.iter().all(Stream::is_finished)
    }

    /// Reads about `positions`, from each stream in proportion to its size, so that all end together.
    pub fn read<T: Send>(
        &mut self,
        positions: u64,
        extract: &(dyn Fn(Record, &mut Vec<T>) + Sync),
    ) -> Result<Vec<Chunk<T>>> {
        let unfinished = self.streams.iter().filter(|stream| !stream.is_finished());
        let total: f64 = unfinished.map(|stream| stream.estimated_positions).sum();
        let read = |stream: &mut Stream| {
            let quota = (positions as f64 * stream.estimated_positions / total).ceil() as u64;
            stream.read(&self.sources, quota, extract)
        };
        // Collected in two steps, so that the error of the first stream wins whatever the timing.
        let chunks: Vec<_> = self.pool.install(|| self.streams.par_iter_mut().map(read).collect());
        chunks.into_iter().collect()
    }
}

/// Parts that are read one after another.
#[derive(Default)]
struct Stream {
    /// Decides which records are taken from a part that gives only a fraction.
    seed: u64,
    /// Whether other threads help to decode its records and to extract their items.
    is_shared: bool,
    parts: Vec<Part>,
    estimated_positions: f64,
    read_position: ReadPosition,
    /// The reader of the current part, once that is open.
    reader: Option<SourceReader>,
    /// How many items the last read gave. Growing the next step by step would copy it.
    last_items: usize,
}

impl Stream {
    fn is_finished(&self) -> bool {
        self.read_position.part >= self.parts.len()
    }

    /// Reads whole records until they have `quota` positions or the stream ends.
    fn read<T: Send>(
        &mut self,
        sources: &[Source],
        quota: u64,
        extract: &(dyn Fn(Record, &mut Vec<T>) + Sync),
    ) -> Result<Chunk<T>> {
        let mut chunk = Chunk { segments: Vec::new(), report: ReadReport::default() };
        if self.is_shared {
            self.read_shared(sources, quota, extract, &mut chunk)?;
            return Ok(chunk);
        }
        let mut items = Vec::with_capacity(self.last_items + self.last_items / 8);
        self.read_records(sources, quota, &mut chunk.report, |record| extract(record, &mut items))?;
        self.last_items = items.len();
        chunk.segments.push(items);
        Ok(chunk)
    }

    /// Reads some records while other threads extract the items of those before.
    fn read_shared<T: Send>(
        &mut self,
        sources: &[Source],
        quota: u64,
        extract: &(dyn Fn(Record, &mut Vec<T>) + Sync),
        Chunk { segments, report }: &mut Chunk<T>,
    ) -> Result<()> {
        const POSITIONS_PER_JOB: u64 = 2048;
        let (sender, receiver) = mpsc::channel();
        rayon::in_place_scope(|scope| {
            for number in 0.. {
                if report.positions >= quota || self.is_finished() {
                    break;
                }
                let mut records = Vec::new();
                let end = quota.min(report.positions + POSITIONS_PER_JOB);
                self.read_records(sources, end, report, |record| records.push(record))?;
                let sender = sender.clone();
                scope.spawn(move |_| {
                    let mut items = Vec::new();
                    records.into_iter().for_each(|record| extract(record, &mut items));
                    sender.send((number, items)).expect("the receiver outlives the scope");
                });
            }
            Ok::<_, Error>(())
        })?;
        let numbered: BTreeMap<u64, Vec<T>> = receiver.try_iter().collect();
        segments.extend(numbered.into_values());
        Ok(())
    }

    /// Hands whole records to `take` until `report` has `quota` positions or the stream ends.
    fn read_records(
        &mut self,
        sources: &[Source],
        quota: u64,
        report: &mut ReadReport,
        mut take: impl FnMut(Record),
    ) -> Result<()> {
        while report.positions < quota
            && let Some(part) = self.parts.get(self.read_position.part)
        {
            let source = &sources[part.source];
            let reader = match &mut self.reader {
                Some(reader) => reader,
                None => {
                    self.reader.insert(resume(source, part, self.read_position, self.is_shared)?)
                }
            };
            let result = reader.next();
            self.read_position.results += 1;
            report.bytes += reader.take_bytes();
            match result {
                Some(Ok(record)) if !part.takes(self.read_position.results, self.seed) => {
                    report.records += record.stored_records();
                }
                Some(Ok(record)) => {
                    report.add_record(&record);
                    take(record);
                }
                Some(Err(error)) => report.add_error(&source.path, error),
                None => self.next_part(),
            }
        }
        Ok(())
    }

    fn next_part(&mut self) {
        self.reader = None;
        self.read_position = ReadPosition { part: self.read_position.part + 1, results: 0 };
    }
}

/// Opens `part` of `source`, and skips what was read before `read_position`.
fn resume(
    source: &Source,
    part: &Part,
    read_position: ReadPosition,
    is_shared: bool,
) -> Result<SourceReader> {
    let mut reader = source.read(part.bytes.clone())?;
    if is_shared && !source.is_seekable() {
        reader.decode_ahead();
    }
    if let Some(last_read) = read_position.results.checked_sub(1) {
        reader.nth(last_read as usize);
    }
    Ok(reader)
}
