//! Counts what could not be read, and decides when that is too much.

use std::path::{Path, PathBuf};

use super::ReadOptions;
use super::formats::Damage;
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result};

/// The share of records that may be skipped before a command stops.
pub const DEFAULT_MAX_SKIPPED: f64 = 0.2;
/// So few are forgiven whatever their share, if anything else is readable.
const ALWAYS_FORGIVEN: u64 = 2;
/// The share is judged this often before the end.
const RECORDS_BETWEEN_CHECKS: u64 = 100_000;
const MOST_REPORTED: u64 = 20;

#[derive(Clone, Debug)]
pub struct Tally {
    max_share: f64,
    has_flags: bool,
    /// Games, or the fixed-size records of PSV and HCPE.
    pub read: u64,
    pub skipped: u64,
    reported: u64,
    next_check: u64,
    first_damage: Option<(PathBuf, String)>,
}

impl Tally {
    pub fn new(options: ReadOptions) -> Self {
        Self {
            max_share: options.max_skipped,
            has_flags: options.has_flags,
            read: 0,
            skipped: 0,
            reported: 0,
            next_check: RECORDS_BETWEEN_CHECKS,
            first_damage: None,
        }
    }

    pub fn count_damage(
        &mut self,
        path: &Path,
        damage: &Damage,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let description = format!("{}: {}", damage.place, damage.problem);
        if damage.loses_the_rest && self.max_share < 1.0 {
            let flag = self.advice(", or pass --max-skipped 1 to use what comes before");
            return Err(Error::file(path, format!("{description}; copy it again{flag}")));
        }
        if self.max_share == 0.0 {
            let flag = self.advice(", or let it be skipped with --max-skipped 0.2 and no --strict");
            return Err(Error::file(path, format!("{description}; mend it{flag}")));
        }
        self.skipped += damage.records;
        self.reported += 1;
        if self.reported <= MOST_REPORTED {
            monitor.note(&format!("skipped {}: {description}", path.display()));
        } else if self.reported == MOST_REPORTED + 1 {
            monitor.note("further skipped records are counted but not listed");
        }
        self.first_damage.get_or_insert_with(|| (path.to_owned(), description));
        if self.read + self.skipped >= self.next_check {
            self.next_check = self.read + self.skipped + RECORDS_BETWEEN_CHECKS;
            return self.check();
        }
        Ok(())
    }

    fn advice(&self, about_flags: &'static str) -> &'static str {
        if self.has_flags { about_flags } else { "" }
    }

    /// Fails if too much has been skipped so far.
    pub fn check(&self) -> Result<()> {
        let total = self.read + self.skipped;
        let too_many =
            self.skipped > ALWAYS_FORGIVEN && self.skipped as f64 > self.max_share * total as f64;
        match &self.first_damage {
            Some((path, first)) if self.read == 0 && self.skipped == 1 => {
                Err(Error::file(path, format!("{first}; nothing else is there to read")))
            }
            Some((path, first)) if too_many || (self.read == 0 && self.max_share < 1.0) => {
                Err(Error::file(
                    path,
                    format!(
                        "{first}. In all, {} of {} records are unreadable, over the limit of {}%; mend them{}",
                        grouped(self.skipped),
                        grouped(total),
                        100.0 * self.max_share,
                        self.advice(", check --format, or raise --max-skipped")
                    ),
                ))
            }
            _ => Ok(()),
        }
    }
}
