//! The files behind the paths that a user names, and reading through them.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use walkdir::WalkDir;

use super::format::{Compression, extension};
use super::formats::{self, Damage, Found, Input, fixed};
use super::{DEFAULT_MAX_SKIPPED, Format, Record, Sample, Tally};
use crate::model::nnbin::NET_FILE;
use crate::support::{Error, IoContext, Monitor, Result};

const BUFFER_BYTES: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    /// Overrides what the files' names say.
    pub format: Option<Format>,
    pub max_skipped: f64,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self { format: None, max_skipped: DEFAULT_MAX_SKIPPED }
    }
}

#[derive(Clone, Debug)]
pub struct Source {
    pub path: PathBuf,
    pub format: Format,
    pub compression: Option<Compression>,
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Dataset {
    pub sources: Vec<Source>,
    max_skipped: f64,
}

impl Dataset {
    /// Takes files, folders and glob patterns. A file that is named twice is read once.
    pub fn open(paths: &[PathBuf], options: ReadOptions, monitor: &dyn Monitor) -> Result<Self> {
        let mut sources = Vec::new();
        let mut seen = std::collections::HashSet::new();
        for path in paths {
            for file in expand(path, options.format, monitor)? {
                if seen.insert(fs::canonicalize(&file).at("read", &file)?) {
                    sources.push(Source::open(file, options.format)?);
                }
            }
        }
        Ok(Self { sources, max_skipped: options.max_skipped })
    }

    pub fn bytes(&self) -> u64 {
        self.sources.iter().map(|source| source.bytes).sum()
    }

    pub fn tally(&self) -> Tally {
        Tally::new(self.max_skipped)
    }

    /// The samples among about the first `positions`.
    pub fn first_samples(
        &self,
        mut positions: usize,
        monitor: &dyn Monitor,
    ) -> Result<Vec<Sample>> {
        let mut samples = Vec::new();
        for record in self.records(&mut self.tally(), monitor) {
            let record = record?;
            positions = positions.saturating_sub(record.len());
            samples.extend(record.into_samples());
            if positions == 0 {
                break;
            }
        }
        Ok(samples)
    }

    /// Every readable record in order, with progress in bytes. Stop at the first error.
    pub fn records<'a>(
        &'a self,
        tally: &'a mut Tally,
        monitor: &'a dyn Monitor,
    ) -> impl Iterator<Item = Result<Record>> + 'a {
        let mut sources = self.sources.iter();
        let mut current: Option<(&Source, Reader)> = None;
        let mut next = move || loop {
            monitor.check_interrupt()?;
            let Some((source, reader)) = &mut current else {
                let Some(source) = sources.next() else { return tally.check().map(|()| None) };
                current = Some((source, source.read(0..u64::MAX)?));
                continue;
            };
            let found = reader.found.next();
            monitor.advance(reader.take_bytes_read());
            match found {
                Some(Ok(record)) => {
                    tally.read += formats::stored_records(&record);
                    return Ok(Some(record));
                }
                Some(Err(damage)) => tally.count_damage(&source.path, &damage, monitor)?,
                None => current = None,
            }
        };
        std::iter::from_fn(move || next().transpose())
    }
}

/// The data files at `path`, sorted by name.
fn expand(path: &Path, format: Option<Format>, monitor: &dyn Monitor) -> Result<Vec<PathBuf>> {
    let pattern = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists());
    let roots: Vec<PathBuf> = match pattern {
        None if !path.is_dir() => return Ok(vec![path.to_owned()]),
        None => vec![path.to_owned()],
        Some(pattern) => {
            glob::glob(pattern).map_err(|cause| Error::file(path, cause))?.flatten().collect()
        }
    };
    let (mut files, mut strangers) = (Vec::new(), Vec::new());
    for root in roots {
        let entries = WalkDir::new(&root).follow_links(true).sort_by_file_name().into_iter();
        for entry in entries.filter_entry(|entry| {
            entry.depth() == 0 || !entry.file_name().to_string_lossy().starts_with('.')
        }) {
            let entry = entry.map_err(io::Error::from).at("list", &root)?;
            let is_ours = entry.file_name() == NET_FILE
                || matches!(&*extension(entry.path()), "toml" | "unfinished");
            if entry.file_type().is_file() && !is_ours {
                let is_data = format.or(Format::of(entry.path())).is_some();
                if is_data { &mut files } else { &mut strangers }.push(entry.into_path());
            }
        }
    }
    if let Some(first) = strangers.first() {
        monitor.note(&format!(
            "passed over {} files whose names show no known format, such as {}",
            strangers.len(),
            first.display()
        ));
    }
    if files.is_empty() {
        return Err(Error::file(
            path,
            format!(
                "has no data files; they end in .{}, or take --format",
                Format::names().join(", .")
            ),
        ));
    }
    Ok(files)
}

impl Source {
    fn open(path: PathBuf, stated: Option<Format>) -> Result<Self> {
        let metadata = fs::metadata(&path).at("read", &path)?;
        if !metadata.is_file() {
            return Err(Error::file(&path, "is not a regular file; save the data to one first"));
        }
        let guess = Format::of(&path).or((extension(&path) == "txt").then_some(Format::Usi));
        let format = stated.or(guess).ok_or_else(|| match &*extension(&path) {
            "tar" | "tgz" | "zip" | "7z" | "xz" => {
                Error::file(&path, "is an archive; unpack it and name the folder")
            }
            _ => Error::file(
                &path,
                format!(
                    "its name does not show its format; pass --format with one of {}",
                    Format::names().join(", ")
                ),
            ),
        })?;
        let source =
            Self { compression: Compression::of(&path), path, format, bytes: metadata.len() };
        let input = source.bytes_from(0, Arc::default())?;
        if stated.is_none() && !fixed::fits(format, input, extension(&source.path) == "bin") {
            let problem = format!(
                "its records do not read as {}; if it holds something else, pass --format (such as --format {})",
                format.name(),
                if format == Format::Psv { "hcpe" } else { "psv" }
            );
            return Err(Error::file(&source.path, problem));
        }
        Ok(source)
    }

    /// Whether reading can start anywhere.
    pub fn is_seekable(&self) -> bool {
        self.compression.is_none() && self.format.record_bytes().is_some()
    }

    fn bytes_from(&self, offset: u64, count: Arc<AtomicU64>) -> Result<Input> {
        let open = || {
            let mut file = File::open(&self.path)?;
            file.seek(SeekFrom::Start(offset))?;
            let file = BufReader::with_capacity(BUFFER_BYTES, Counted { file, count });
            io::Result::<Input>::Ok(match self.compression {
                None => Box::new(file),
                Some(Compression::Gzip) => Box::new(BufReader::with_capacity(
                    BUFFER_BYTES,
                    flate2::bufread::MultiGzDecoder::new(file),
                )),
                Some(Compression::Zstd) => Box::new(BufReader::with_capacity(
                    BUFFER_BYTES,
                    zstd::Decoder::with_buffer(file)?,
                )),
            })
        };
        open().at("read", &self.path)
    }

    /// Reads the games that start within `bytes`. A file that is not seekable is read whole.
    pub fn read(&self, bytes: Range<u64>) -> Result<Reader> {
        let bytes_read = Arc::new(AtomicU64::new(0));
        // The record before the range shows whether the first game started earlier.
        let offset = bytes.start.saturating_sub(self.format.record_bytes().unwrap_or(0) as u64);
        let input = self.bytes_from(offset, Arc::clone(&bytes_read))?;
        let found = match self.bytes {
            0 => Box::new(std::iter::once(Err(Damage::at_byte(0, "the file is empty")))),
            _ => formats::read(self.format, input, offset, bytes),
        };
        Ok(Reader { found, bytes_read })
    }
}

pub struct Reader {
    pub found: Box<dyn Iterator<Item = Found> + Send>,
    bytes_read: Arc<AtomicU64>,
}

impl Reader {
    /// How much of the file has been read since the last call.
    pub fn take_bytes_read(&self) -> u64 {
        self.bytes_read.swap(0, Ordering::Relaxed)
    }
}

struct Counted {
    file: File,
    count: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file
            .read(buffer)
            .inspect(|&length| _ = self.count.fetch_add(length as u64, Ordering::Relaxed))
    }
}
