//! The hook that keeps a run folder's report up to date.

use std::path::Path;
use std::time::Instant;

use tracing::warn;

use crate::support::Result;
use crate::train::Hook;

/// Reports may take one part in this many of the time.
const TIME_RATIO: u32 = 50;

/// Writes `report.html` and TensorBoard's events into the run folder, as training goes on.
///
/// [`Run`](crate::Run) has one already. Pass one to [`Trainer::fit_in`](crate::train::Trainer::fit_in)
/// to get the same there.
#[derive(Debug, Default)]
pub struct Report {
    command: String,
    next_due: Option<Instant>,
}

impl Report {
    /// A report that shows `command` as the way to repeat the run.
    pub fn with_command(command: impl Into<String>) -> Self {
        Self { command: command.into(), next_due: None }
    }
}

impl Hook for Report {
    fn on_folder_change(&mut self, folder: &Path, is_last: bool) -> Result<()> {
        let start = Instant::now();
        if is_last || self.next_due.is_none_or(|due| start >= due) {
            // A report is never worth a run.
            if let Err(error) = super::run::write(folder, &self.command) {
                warn!("no report: {error}");
            }
            self.next_due = Some(start + TIME_RATIO * start.elapsed());
        }
        Ok(())
    }
}
