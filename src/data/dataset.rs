//! The files behind the paths that a user names, and reading through them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use walkdir::WalkDir;

use super::format::extension;
use super::formats::{self, Purpose};
use super::source::{Reader, Source};
use super::{DEFAULT_MAX_SKIPPED, Format, Record, Sample, ScoreUnit, Tally};
use crate::model::nnbin::NET_FILE;
use crate::support::files::BACKUP_EXTENSION;
use crate::support::{Error, IoContext, Monitor, Result};

#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    /// Overrides what the files' names say.
    pub format: Option<Format>,
    pub max_skipped: f64,
    pub unit: ScoreUnit,
    pub purpose: Purpose,
    /// The command has flags for these options, which errors may then advise.
    pub has_flags: bool,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            format: None,
            max_skipped: DEFAULT_MAX_SKIPPED,
            unit: ScoreUnit::default(),
            purpose: Purpose::Games,
            has_flags: false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Dataset {
    pub sources: Vec<Source>,
    pub options: ReadOptions,
}

impl Dataset {
    /// Takes files, folders and glob patterns. A file that is named twice is read once.
    pub fn open(paths: &[PathBuf], options: ReadOptions, monitor: &dyn Monitor) -> Result<Self> {
        Self::open_without(paths, None, options, monitor)
    }

    /// Like [`open`](Self::open), but a folder or a pattern never brings in `output`.
    pub fn open_without(
        paths: &[PathBuf],
        output: Option<&Path>,
        options: ReadOptions,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let output = output.and_then(|output| output.canonicalize().ok());
        let mut sources = Vec::new();
        let mut seen = HashSet::new();
        for path in paths {
            let files = expand(path, options.format, monitor)?;
            let has_others = files.len() > 1;
            for file in files {
                let canonical = fs::canonicalize(&file).at("read", &file)?;
                if has_others && output.as_ref() == Some(&canonical) {
                    monitor.note(&format!("passed over {}, which is the output", file.display()));
                } else if seen.insert(canonical) {
                    sources.push(Source::open(file, options)?);
                }
            }
        }
        Ok(Self { sources, options })
    }

    pub fn bytes(&self) -> u64 {
        self.sources.iter().map(|source| source.bytes).sum()
    }

    pub fn tally(&self) -> Tally {
        Tally::new(self.options)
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
            let found = reader.next();
            monitor.advance(reader.take_bytes().used);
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
                || matches!(&*extension(entry.path()), "toml" | "unfinished" | BACKUP_EXTENSION);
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
