//! One data file: its format and compression, and how far a reader has come in it.

use std::fs::{self, File};
use std::io::{self, BufReader, Seek, SeekFrom};
use std::ops::{AddAssign, Range};
use std::path::{Path, PathBuf};

use indicatif::HumanCount;
use tracing::debug;

use super::compression::{Compression, inner_extension};
use super::formats::{FORMATS, Input, ParseError, ParseResult, Parser, fixed};
use super::meter::Meter;
use super::{Format, ReadOptions, Record, ScoreUnit};
use crate::support::{Error, Hint, IoContext, Result};

const BUFFER_BYTES: usize = 1 << 16;
const ARCHIVE_EXTENSIONS: [&str; 5] = ["tar", "tgz", "txz", "zip", "7z"];

/// One file of a dataset.
#[derive(Clone, Debug)]
pub struct Source {
    pub path: PathBuf,
    pub format: Format,
    pub compression: Option<Compression>,
    /// The size of the file on disk.
    pub bytes: u64,
    /// Whether this is a file of fixed-size records with scores, in which a lone 0 is a score too.
    pub is_scored: bool,
    /// How many times training takes each of its records in one pass over the dataset.
    pub weight: f64,
    options: ReadOptions,
}

impl Source {
    pub fn open(path: PathBuf, options: ReadOptions) -> Result<Self> {
        let metadata = fs::metadata(&path).at("read", &path)?;
        if !metadata.is_file() {
            return Err(Error::file(&path, "is not a regular file; save the data to one first"));
        }
        let format = match options.format {
            Some(format) => format,
            None => format_from_name(&path)?,
        };
        let compression = Compression::of(&path);
        let bytes = metadata.len();
        let mut source =
            Self { path, format, compression, bytes, is_scored: false, weight: 1.0, options };

        // Opened whatever the format, so that an unreadable file fails before any work starts.
        let input = source.input_at(0, &Meter::default()).at("read", &source.path)?;
        if let Some(layout) = format.fixed_layout() {
            let probe = fixed::Probe::of(layout, input);
            let extension = inner_extension(&source.path);
            let is_ambiguous = layout.ambiguous_extensions.contains(&extension.as_str());
            if options.format.is_none() && !probe.fits(is_ambiguous) {
                return Err(source.wrong_format());
            }
            source.is_scored = probe.is_scored();
        }
        debug!("opened {}: {}, {} bytes", source.path.display(), format.name(), HumanCount(bytes));
        Ok(source)
    }

    pub fn with_weight(self, weight: f64) -> Self {
        Self { weight, ..self }
    }

    /// The error for fixed-size records that are not of the format that the file's name shows.
    fn wrong_format(&self) -> Error {
        let is_alike = |other: &&Format| **other != self.format && other.fixed_layout().is_some();
        let other = FORMATS.iter().find(is_alike);
        let hint = other.map_or(Hint::NameFormat, |other| Hint::TryFormat(other.name()));
        let problem = format!("its records do not read as {}", self.format.name());
        Error::file(&self.path, problem).hint(hint)
    }

    /// Whether reading can start anywhere in the file.
    pub fn is_seekable(&self) -> bool {
        self.compression.is_none() && self.format.record_bytes().is_some()
    }

    fn input_at(&self, offset: u64, meter: &Meter) -> io::Result<Input> {
        let mut file = File::open(&self.path)?;
        file.seek(SeekFrom::Start(offset))?;
        let file = BufReader::with_capacity(BUFFER_BYTES, meter.from_disk.wrap(file));
        let Some(compression) = self.compression else {
            return Ok(Box::new(meter.into_parser.wrap(file)));
        };
        let decoder = compression.decoder(meter.into_decoder.wrap(file))?;
        let decoded = BufReader::with_capacity(BUFFER_BYTES, meter.from_decoder.wrap(decoder));
        Ok(Box::new(meter.into_parser.wrap(decoded)))
    }

    /// Reads the games that start within `bytes`. A file that is not seekable is read whole.
    pub fn read(&self, bytes: Range<u64>) -> Result<SourceReader> {
        let meter = Meter::default();
        // The record before the range shows whether the first game started earlier.
        let offset = bytes.start.saturating_sub(self.format.record_bytes().unwrap_or(0) as u64);
        let input = self.input_at(offset, &meter).at("read", &self.path)?;
        let parser = if self.bytes == 0 {
            Parser::failed(ParseError::at_byte(0, "the file is empty"))
        } else if let Some(layout) = self.format.fixed_layout() {
            Parser::Fixed(fixed::RunReader::new(layout, input, offset, bytes, self.is_scored))
        } else {
            self.format.parse(input, self.options.purpose)
        };
        Ok(SourceReader {
            source: self.clone(),
            parser,
            meter,
            records: 0,
            has_ended: false,
            reported: BytesRead::default(),
        })
    }
}

fn format_from_name(path: &Path) -> Result<Format> {
    let extension = inner_extension(path);
    if let Some(format) = Format::of(path).or_else(|| Format::fallback_for(&extension)) {
        return Ok(format);
    }
    if ARCHIVE_EXTENSIONS.contains(&extension.as_str()) {
        return Err(Error::file(path, "is an archive; unpack it and name the folder"));
    }
    let names = super::formats::list_names();
    let problem = format!("its name does not show its format, which may be {names}");
    Err(Error::file(path, problem).hint(Hint::NameFormat))
}

/// Two measures of how much of a file has been read.
#[derive(Clone, Copy, Debug, Default)]
pub struct BytesRead {
    /// The bytes of the file that the records so far take.
    pub parsed: u64,
    /// The bytes that have come from the disk, with all that wait in buffers.
    pub fetched: u64,
}

impl AddAssign for BytesRead {
    fn add_assign(&mut self, more: Self) {
        self.parsed += more.parsed;
        self.fetched += more.fetched;
    }
}

/// Yields the records of a [`Source`], with their scores in Keiko's unit.
pub struct SourceReader {
    source: Source,
    parser: Parser,
    meter: Meter,
    /// How many of the file's records have been yielded, unreadable ones included.
    records: u64,
    has_ended: bool,
    /// The sum of what [`take_bytes`](Self::take_bytes) has returned.
    reported: BytesRead,
}

impl Iterator for SourceReader {
    type Item = ParseResult;

    fn next(&mut self) -> Option<ParseResult> {
        let Some(mut result) = self.parser.next() else {
            self.has_ended = true;
            return None;
        };
        let unit = self.source.options.unit;
        if let Ok(record) = &mut result
            && unit != ScoreUnit::default()
        {
            record.map_scores(|score| unit.read(score));
        }
        self.records += result.as_ref().map_or(1, Record::stored_records);
        Some(result)
    }
}

impl SourceReader {
    /// From now on, records of a fixed size are decoded in blocks, on all threads of the current pool.
    pub fn decode_ahead(&mut self) {
        if let Parser::Fixed(reader) = &mut self.parser {
            reader.decode_ahead();
        }
    }

    /// How much has been read since the last call.
    pub fn take_bytes(&mut self) -> BytesRead {
        let now = BytesRead {
            parsed: self.parsed_bytes().max(self.reported.parsed),
            fetched: self.meter.from_disk.get(),
        };
        let before = std::mem::replace(&mut self.reported, now);
        BytesRead { parsed: now.parsed - before.parsed, fetched: now.fetched - before.fetched }
    }

    /// How much of the file the records so far take. That is exact for plain binary files, and
    /// assumes an even ratio in compressed ones.
    fn parsed_bytes(&self) -> u64 {
        let parsed = self.meter.into_parser.get() - self.parser.buffered_bytes();
        match (self.source.compression, self.source.format.record_bytes()) {
            (None, Some(size)) => self.records * size as u64,
            _ if self.has_ended => self.source.bytes,
            (None, None) => parsed,
            (Some(compression), _) => {
                let compressed = self.meter.into_decoder.get();
                let decoded = self.meter.from_decoder.get() + compression.buffered_bytes();
                (parsed as f64 * compressed as f64 / decoded.max(1) as f64) as u64
            }
        }
    }
}
