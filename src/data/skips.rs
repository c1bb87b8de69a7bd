//! Counts what could not be read, and decides when that is too much.

use std::path::{Path, PathBuf};

use indicatif::HumanCount;
use tracing::warn;

use super::ReadOptions;
use super::formats::ParseError;
use crate::support::{Error, Hint, Result};

/// The fraction of the records that may be skipped before reading fails.
pub const DEFAULT_MAX_SKIPPED: f64 = 0.2;
/// The `tracing` target of the warnings about skipped records.
pub const SKIPPED_TARGET: &str = "keiko::skipped";
/// This many records may be skipped whatever their fraction, if anything else is readable.
const ALWAYS_ALLOWED: u64 = 2;
/// How often the fraction of skipped records is checked before the end of the data.
const RECORDS_BETWEEN_CHECKS: u64 = 100_000;
const MAX_WARNINGS: u64 = 20;

/// Counts the records of one pass over a dataset: games, or the positions of PSV and HCPE.
#[derive(Clone, Debug)]
pub struct SkipCounter {
    options: ReadOptions,
    pub read: u64,
    pub skipped: u64,
    warnings: u64,
    next_check: u64,
    /// The file and the description of the first error.
    first_error: Option<(PathBuf, String)>,
}

impl SkipCounter {
    pub fn new(options: ReadOptions) -> Self {
        Self {
            options,
            read: 0,
            skipped: 0,
            warnings: 0,
            next_check: RECORDS_BETWEEN_CHECKS,
            first_error: None,
        }
    }

    /// From now on errors are counted but not listed, since another pass over the data lists them.
    pub fn stop_listing(&mut self) {
        self.warnings = self.warnings.max(MAX_WARNINGS + 1);
    }

    /// Counts `error` in the file at `path` as skipped, or fails if the options do not allow that.
    pub fn count_error(&mut self, path: &Path, error: &ParseError) -> Result<()> {
        let description = format!("{}: {}", error.location, error.problem);
        if error.is_fatal && self.options.max_skipped < 1.0 {
            let error = Error::file(path, format!("{description}; copy it again"));
            return Err(self.with_hint(error, Hint::SkipAllDamage));
        }
        if self.options.max_skipped == 0.0 {
            let error = Error::file(path, format!("{description}; mend it"));
            return Err(self.with_hint(error, Hint::SkipSomeDamage));
        }
        self.skipped += error.records;
        self.warnings += 1;
        if self.warnings <= MAX_WARNINGS {
            warn!(target: SKIPPED_TARGET, "skipped {}: {description}", path.display());
        } else if self.warnings == MAX_WARNINGS + 1 {
            warn!(target: SKIPPED_TARGET, "further skipped records are counted but not listed");
        }
        self.first_error.get_or_insert_with(|| (path.to_owned(), description));
        if self.total() >= self.next_check {
            self.next_check = self.total() + RECORDS_BETWEEN_CHECKS;
            self.check()?;
        }
        Ok(())
    }

    /// Fails if too much has been skipped so far.
    pub fn check(&self) -> Result<()> {
        let Some((path, first)) = &self.first_error else { return Ok(()) };
        if self.read == 0 && self.skipped == 1 {
            return Err(Error::file(path, format!("{first}; nothing else is there to read")));
        }
        if !self.is_over_limit() {
            return Ok(());
        }
        let problem = format!(
            "{first}. In all, {} of {} records are unreadable, over the limit of {}%; mend them",
            HumanCount(self.skipped),
            HumanCount(self.total()),
            100.0 * self.options.max_skipped,
        );
        Err(self.with_hint(Error::file(path, problem), Hint::SkipMoreDamage))
    }

    fn total(&self) -> u64 {
        self.read + self.skipped
    }

    fn is_over_limit(&self) -> bool {
        let max_fraction = self.options.max_skipped;
        let is_too_many = self.skipped > ALWAYS_ALLOWED
            && self.skipped as f64 > max_fraction * self.total() as f64;
        is_too_many || (self.read == 0 && max_fraction < 1.0)
    }

    /// Adds `hint` to `error`, if the user is able to follow it.
    fn with_hint(&self, error: Error, hint: Hint) -> Error {
        if self.options.is_adjustable { error.or_hint(hint) } else { error }
    }
}
