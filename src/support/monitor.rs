//! How long work reports its progress and learns that it should stop.

use super::{Error, Result};

/// Follows long work, and may cancel it. Messages do not come this way: they are
/// [`tracing`](https://docs.rs/tracing) events.
pub trait ProgressMonitor: Sync {
    /// A task starts, of which `done` of `total` units are already finished.
    fn begin(&self, _task: &str, _unit: &str, _done: u64, _total: u64) {}

    /// More units of the current task are finished.
    fn advance(&self, _units: u64) {}

    /// Whether the work should save what it has and end with [`Error::Interrupted`].
    fn interrupted(&self) -> bool {
        false
    }

    /// Fails with [`Error::Interrupted`] if the work should stop.
    fn check_interrupt(&self) -> Result<()> {
        if self.interrupted() { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// A [`ProgressMonitor`] that shows nothing and never interrupts.
#[derive(Clone, Copy, Debug)]
pub struct Silent;

impl ProgressMonitor for Silent {}
