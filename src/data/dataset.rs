//! A set of data files, and reading through it in order.

use std::borrow::BorrowMut;
use std::collections::HashSet;
use std::path::Path;
use std::slice;

use tracing::info;

use super::calibration::Calibration;
use super::formats::Purpose;
use super::paths::data_files;
use super::source::{Source, SourceReader};
use super::{DEFAULT_MAX_SKIPPED, Format, Record, Sample, ScoreUnit, SkipCounter};
use crate::shogi::Score;
use crate::support::files::identity;
use crate::support::{Error, ProgressMonitor, Result, Silent};

/// How a [`Dataset`] is read. Start from the default, and set the fields that should differ.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format of every file, whatever its name says. By default each file's extension decides.
    pub format: Option<Format>,
    /// The fraction of the records that may be unreadable and skipped before reading fails.
    ///
    /// The default is 0.2. With 0 the first such record is an error. With 1 even a compressed file
    /// that breaks off is used as far as it goes.
    pub max_skipped: f64,
    /// The unit of the scores in the files.
    pub(crate) unit: ScoreUnit,
    pub(crate) purpose: Purpose,
    /// Whether the user can change these options, so that an error may hint at `max_skipped`.
    pub(crate) is_adjustable: bool,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            format: None,
            max_skipped: DEFAULT_MAX_SKIPPED,
            unit: ScoreUnit::default(),
            purpose: Purpose::Games,
            is_adjustable: false,
        }
    }
}

/// Files of games or positions, in any mix of formats. They are streamed, so any size will do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dataset {
    pub(crate) sources: Vec<Source>,
    pub(crate) options: ReadOptions,
}

impl Dataset {
    /// Finds the data at `paths`, which name files, folders or glob patterns.
    ///
    /// Folders are searched to any depth. A file may be compressed as `.gz`, `.zst` or `.xz`, and
    /// one that is named twice is read once.
    ///
    /// # Errors
    ///
    /// Fails if a path has no data files, or if a file cannot be opened or is of no known format.
    pub fn open(paths: &[impl AsRef<Path>], options: ReadOptions) -> Result<Self> {
        Self::open_without(paths, None, options)
    }

    /// Like [`open`](Self::open), with a weight for each path: how many times training takes each of
    /// its records in one pass. A fraction is drawn anew in each pass. [`read`](Self::read) ignores them.
    ///
    /// # Errors
    ///
    /// Also fails if a weight is not from 0.001 to 1000, or if two paths share a file.
    pub fn open_weighted(paths: &[(impl AsRef<Path>, f64)], options: ReadOptions) -> Result<Self> {
        let all: Vec<&Path> = paths.iter().map(|(path, _)| path.as_ref()).collect();
        if paths.iter().all(|&(_, weight)| weight == 1.0) {
            return Self::open(&all, options);
        }
        let mut mixed = Self { sources: Vec::new(), options };
        for (path, &(_, weight)) in all.into_iter().zip(paths) {
            if !(0.001..=1000.0).contains(&weight) {
                return Err(Error::file(
                    path,
                    format!("has the weight {weight}; use 0.001 to 1000"),
                ));
            }
            let part = Self::open(&[path], options)?;
            if let Some(file) = part.file_shared_with(&mixed) {
                return Err(Error::file(file, "is given two weights; name it in one path only"));
            }
            mixed.sources.extend(part.sources.into_iter().map(|source| source.with_weight(weight)));
        }
        Ok(mixed)
    }

    /// Every record of every file, in order.
    ///
    /// Unreadable records are skipped with a `tracing` warning, as far as
    /// [`ReadOptions::max_skipped`] allows. The first error is the last item.
    pub fn read(&self) -> impl Iterator<Item = Result<Record>> + '_ {
        Records::new(self, self.skip_counter(), &Silent)
    }

    /// Finds the data at `paths`, where a folder or a pattern never brings in `output`.
    pub(crate) fn open_without(
        paths: &[impl AsRef<Path>],
        output: Option<&Path>,
        options: ReadOptions,
    ) -> Result<Self> {
        if paths.is_empty() {
            return Err(Error::invalid("a dataset needs at least one path"));
        }
        let output = output.map(identity);
        let mut sources = Vec::new();
        let mut seen = HashSet::new();
        for path in paths {
            let files = data_files(path.as_ref(), options.format)?;
            let has_others = files.len() > 1;
            for file in files {
                let canonical = identity(&file);
                if has_others && output.as_ref() == Some(&canonical) {
                    info!("passed over {}, which is the output", file.display());
                } else if seen.insert(canonical) {
                    sources.push(Source::open(file, options)?);
                }
            }
        }
        Ok(Self { sources, options })
    }

    /// A file of this dataset that `other` has too, under whatever name.
    pub(crate) fn file_shared_with(&self, other: &Self) -> Option<&Path> {
        let theirs: HashSet<_> =
            other.sources.iter().map(|source| identity(&source.path)).collect();
        let mut paths = self.sources.iter().map(|source| source.path.as_path());
        paths.find(|path| theirs.contains(&identity(path)))
    }

    /// The size of all the files on disk.
    pub(crate) fn bytes(&self) -> u64 {
        self.sources.iter().map(|source| source.bytes).sum()
    }

    /// The bytes that training reads in one pass. A file is read once for each begun unit of its weight.
    pub(crate) fn bytes_per_pass(&self) -> u64 {
        self.sources.iter().map(|source| source.bytes * source.weight.ceil() as u64).sum()
    }

    /// The length of a pass over that of as much unweighted data as is worth the same: Kish's effective
    /// sample size, judged by the sizes of the files. If all have one weight, it is that weight.
    pub(crate) fn repeats(&self) -> f64 {
        let weighted_bytes = |power: i32| -> f64 {
            let weighted = |source: &Source| source.bytes.max(1) as f64 * source.weight.powi(power);
            self.sources.iter().map(weighted).sum()
        };
        weighted_bytes(2) / weighted_bytes(1)
    }

    /// How the scores at the start of the data agree with the results.
    pub(crate) fn calibration(&self) -> Result<Calibration> {
        self.calibration_after(|score| score)
    }

    /// Like [`calibration`](Self::calibration), once each score has undergone `change`.
    pub(crate) fn calibration_after(&self, change: impl Fn(Score) -> Score) -> Result<Calibration> {
        const POSITIONS: usize = 300_000;
        let mut skips = self.skip_counter();
        skips.stop_listing();
        let mut calibration = Calibration::default();
        for sample in self.first_samples(POSITIONS, &mut skips, &Silent)? {
            calibration.add(&Sample { score: sample.score.map(&change), ..sample });
        }
        Ok(calibration)
    }

    pub(crate) fn skip_counter(&self) -> SkipCounter {
        SkipCounter::new(self.options)
    }

    /// The samples among about the first `positions` of the data.
    pub(crate) fn first_samples(
        &self,
        mut positions: usize,
        skips: &mut SkipCounter,
        monitor: &dyn ProgressMonitor,
    ) -> Result<Vec<Sample>> {
        let mut samples = Vec::new();
        for record in self.records(skips, monitor) {
            let record = record?;
            positions = positions.saturating_sub(record.len());
            samples.extend(record.into_samples());
            if positions == 0 {
                break;
            }
        }
        Ok(samples)
    }

    /// Every readable record in order, with progress in bytes. The first error is the last item.
    pub(crate) fn records<'a>(
        &'a self,
        skips: &'a mut SkipCounter,
        monitor: &'a dyn ProgressMonitor,
    ) -> impl Iterator<Item = Result<Record>> + 'a {
        Records::new(self, skips, monitor)
    }
}

/// Yields the records of a dataset. `Skips` is a [`SkipCounter`], owned or borrowed.
struct Records<'a, Skips> {
    unread: slice::Iter<'a, Source>,
    current: Option<(&'a Source, SourceReader)>,
    skips: Skips,
    monitor: &'a dyn ProgressMonitor,
    has_failed: bool,
}

impl<'a, Skips: BorrowMut<SkipCounter>> Records<'a, Skips> {
    fn new(dataset: &'a Dataset, skips: Skips, monitor: &'a dyn ProgressMonitor) -> Self {
        Self { unread: dataset.sources.iter(), current: None, skips, monitor, has_failed: false }
    }

    fn try_next(&mut self) -> Result<Option<Record>> {
        let skips = self.skips.borrow_mut();
        loop {
            self.monitor.check_interrupt()?;
            let Some((source, reader)) = &mut self.current else {
                let Some(source) = self.unread.next() else {
                    skips.check()?;
                    return Ok(None);
                };
                self.current = Some((source, source.read(0..u64::MAX)?));
                continue;
            };
            let result = reader.next();
            self.monitor.advance(reader.take_bytes().parsed);
            match result {
                Some(Ok(record)) => {
                    skips.read += record.stored_records();
                    return Ok(Some(record));
                }
                Some(Err(error)) => skips.count_error(&source.path, &error)?,
                None => self.current = None,
            }
        }
    }
}

impl<Skips: BorrowMut<SkipCounter>> Iterator for Records<'_, Skips> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Result<Record>> {
        if self.has_failed {
            return None;
        }
        let result = self.try_next();
        self.has_failed = result.is_err();
        result.transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::testing;

    #[test]
    fn reading_gives_every_file_in_order_and_ends_at_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let games = testing::games(4);
        testing::write(&folder.path().join("a.pack"), &games[..2]);
        testing::write(&folder.path().join("b.csa.gz"), &games[2..]);
        std::fs::write(folder.path().join("c.usi"), "not a game\nstartpos moves 7g7f\n").unwrap();
        let strict = ReadOptions { max_skipped: 0.0, ..ReadOptions::default() };
        let dataset = Dataset::open(&[folder.path()], strict).unwrap();

        let mut results: Vec<_> = dataset.read().collect();
        assert!(results.pop().unwrap().is_err());
        let lengths: Vec<_> = results.into_iter().map(|record| record.unwrap().len()).collect();
        assert_eq!(lengths, games.iter().map(|game| game.plies.len()).collect::<Vec<_>>());
    }
}
