//! One data file: its format and compression, and how far a reader has come in it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::format::{Compression, extension};
use super::formats::{self, Damage, Found, Input, Parser, fixed};
use super::{Format, ReadOptions, ScoreUnit};
use crate::support::{Error, IoContext, Result};

const BUFFER_BYTES: usize = 1 << 16;

#[derive(Clone, Debug)]
pub struct Source {
    pub path: PathBuf,
    pub format: Format,
    pub compression: Option<Compression>,
    pub bytes: u64,
    /// It is a PSV or HCPE file with scores, in which a lone 0 is a score too.
    pub is_scored: bool,
    options: ReadOptions,
}

impl Source {
    pub fn open(path: PathBuf, options: ReadOptions) -> Result<Self> {
        let metadata = fs::metadata(&path).at("read", &path)?;
        if !metadata.is_file() {
            return Err(Error::file(&path, "is not a regular file; save the data to one first"));
        }
        let extension = extension(&path);
        let format = match (options.format.or(Format::of(&path)), &*extension) {
            (Some(format), _) => format,
            (None, "txt" | "db") => Format::Usi,
            (None, "tar" | "tgz" | "txz" | "zip" | "7z") => {
                return Err(Error::file(&path, "is an archive; unpack it and name the folder"));
            }
            (None, _) => {
                let names = Format::names().join(", ");
                let problem =
                    format!("its name does not show its format; pass --format with one of {names}");
                return Err(Error::file(&path, problem));
            }
        };
        let compression = Compression::of(&path);
        let mut source =
            Self { path, format, compression, bytes: metadata.len(), is_scored: false, options };
        let input = source.bytes_from(0, &Meter::default())?;
        if format.record_bytes().is_some() {
            let probe = fixed::Probe::of(format, input);
            if options.format.is_none() && !probe.fits(extension == "bin") {
                let problem = format!(
                    "its records do not read as {}; if it holds something else, pass --format (such as --format {})",
                    format.name(),
                    if format == Format::Psv { "hcpe" } else { "psv" }
                );
                return Err(Error::file(&source.path, problem));
            }
            source.is_scored = probe.is_scored();
        }
        Ok(source)
    }

    /// Whether reading can start anywhere.
    pub fn is_seekable(&self) -> bool {
        self.compression.is_none() && self.format.record_bytes().is_some()
    }

    fn bytes_from(&self, offset: u64, meter: &Meter) -> Result<Input> {
        let open = || {
            let mut file = File::open(&self.path)?;
            file.seek(SeekFrom::Start(offset))?;
            let file = BufReader::with_capacity(BUFFER_BYTES, meter.fetched.around(file));
            let Some(compression) = self.compression else {
                return io::Result::<Input>::Ok(Box::new(meter.delivered.around(file)));
            };
            let file = meter.packed.around(file);
            let decoder: Box<dyn Read + Send> = match compression {
                Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
                Compression::Zstd => Box::new(zstd::Decoder::with_buffer(file)?),
                Compression::Xz => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(file)),
            };
            let unpacked = BufReader::with_capacity(BUFFER_BYTES, meter.unpacked.around(decoder));
            Ok(Box::new(meter.delivered.around(unpacked)))
        };
        open().at("read", &self.path)
    }

    /// Reads the games that start within `bytes`. A file that is not seekable is read whole.
    pub fn read(&self, bytes: Range<u64>) -> Result<Reader> {
        let meter = Meter::default();
        // The record before the range shows whether the first game started earlier.
        let offset = bytes.start.saturating_sub(self.format.record_bytes().unwrap_or(0) as u64);
        let input = self.bytes_from(offset, &meter)?;
        let parser = if self.bytes == 0 {
            Parser::text([Err(Damage::at_byte(0, "the file is empty"))].into_iter())
        } else if self.format.record_bytes().is_some() {
            Parser::Fixed(fixed::Reader::new(self.format, input, offset, bytes, self.is_scored))
        } else {
            formats::read_as(self.format, input, self.options.purpose)
        };
        Ok(Reader {
            source: self.clone(),
            parser,
            meter,
            records: 0,
            has_ended: false,
            reported: Bytes::default(),
        })
    }
}

/// Two measures of how much of a file has been read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bytes {
    /// What the records so far take in the file.
    pub used: u64,
    /// What has come from the disk, with all that waits in buffers.
    pub fetched: u64,
}

impl std::ops::AddAssign for Bytes {
    fn add_assign(&mut self, more: Self) {
        self.used += more.used;
        self.fetched += more.fetched;
    }
}

pub struct Reader {
    source: Source,
    parser: Parser,
    meter: Meter,
    /// Handed out so far, damaged ones included.
    records: u64,
    has_ended: bool,
    reported: Bytes,
}

impl Iterator for Reader {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let Some(mut found) = self.parser.next() else {
            self.has_ended = true;
            return None;
        };
        let unit = self.source.options.unit;
        if let Ok(record) = &mut found
            && unit != ScoreUnit::default()
        {
            record.map_scores(|score| unit.read(score));
        }
        self.records += found.as_ref().map_or(1, formats::stored_records);
        Some(found)
    }
}

impl Reader {
    /// How much has been read since the last call.
    pub fn take_bytes(&mut self) -> Bytes {
        let now =
            Bytes { used: self.used().max(self.reported.used), fetched: self.meter.fetched.get() };
        let before = std::mem::replace(&mut self.reported, now);
        Bytes { used: now.used - before.used, fetched: now.fetched - before.fetched }
    }

    /// Exact for plain binary files. In a compressed one it assumes an even ratio.
    fn used(&self) -> u64 {
        let parsed = self.meter.delivered.get() - self.parser.read_ahead();
        match (self.source.compression, self.source.format.record_bytes()) {
            (None, Some(size)) => self.records * size as u64,
            _ if self.has_ended => self.source.bytes,
            (None, None) => parsed,
            (Some(compression), _) => {
                // A decoder has unpacked about this much more than it has handed over.
                let held_back = match compression {
                    Compression::Gzip => 32 << 10,
                    Compression::Zstd => 96 << 10,
                    Compression::Xz => 0,
                };
                let unpacked = (self.meter.unpacked.get() + held_back).max(1);
                (parsed as f64 * self.meter.packed.get() as f64 / unpacked as f64) as u64
            }
        }
    }
}

/// The bytes that have passed each point between the disk and a parser.
#[derive(Default)]
struct Meter {
    fetched: Counter,
    /// Into a decoder.
    packed: Counter,
    /// Out of a decoder.
    unpacked: Counter,
    delivered: Counter,
}

#[derive(Clone, Default)]
struct Counter(Arc<AtomicU64>);

impl Counter {
    fn around<R>(&self, inner: R) -> Counted<R> {
        Counted { inner, counter: self.clone() }
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Only one thread adds, so the cost of an atomic addition is spared.
    fn add(&self, bytes: usize) {
        self.0.store(self.get() + bytes as u64, Relaxed);
    }
}

struct Counted<R> {
    inner: R,
    counter: Counter,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).inspect(|&length| self.counter.add(length))
    }
}

impl<R: BufRead> BufRead for Counted<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.inner.fill_buf()
    }

    fn consume(&mut self, length: usize) {
        self.counter.add(length);
        self.inner.consume(length);
    }
}
