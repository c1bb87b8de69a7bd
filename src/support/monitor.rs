//! How long work reports progress and learns that it should stop. The library never prints.

use super::{Error, Result};

pub trait Monitor: Sync {
    /// Starts a task of which `done` of `total` units are already finished.
    fn begin(&self, _task: &str, _unit: &str, _done: u64, _total: u64) {}

    fn advance(&self, _units: u64) {}

    /// A line that the user should see.
    fn note(&self, _message: &str) {}

    /// Something that the user asked for and does not get, or may not expect.
    fn warn(&self, message: &str) {
        self.note(&format!("warning: {message}"));
    }

    /// A run folder has news; `is_last` if no more is coming.
    fn folder_changed(&self, _folder: &std::path::Path, _is_last: bool) {}

    fn interrupted(&self) -> bool {
        false
    }

    fn check_interrupt(&self) -> Result<()> {
        if self.interrupted() { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// Shows nothing and never interrupts.
pub struct Silent;

impl Monitor for Silent {}
