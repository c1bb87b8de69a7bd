//! The CPU time that a run has cost. It has a small file of its own, so that a kill loses little of it.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use cpu_time::ProcessTime;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::Result;
use crate::support::files::write_atomically;

pub const CPU_TIME_FILE: &str = "cpu-time.json";
const VERSION: u32 = 1;
const TIME_BETWEEN_SAVES: Duration = Duration::from_secs(20);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    seconds: f64,
}

pub struct CpuMeter {
    path: PathBuf,
    earlier_seconds: f64,
    start: ProcessTime,
}

impl CpuMeter {
    /// Counts on from what the run in `folder` has cost so far, as far as that is known.
    pub fn start(folder: &Path) -> Self {
        let path = folder.join(CPU_TIME_FILE);
        let stored = std::fs::read(&path).ok();
        let stored = stored.and_then(|bytes| serde_json::from_slice::<Stored>(&bytes).ok());
        let earlier_seconds = stored.map_or(0.0, |stored| stored.seconds);
        Self { path, earlier_seconds, start: ProcessTime::now() }
    }

    pub fn seconds(&self) -> f64 {
        self.earlier_seconds + self.start.elapsed().as_secs_f64()
    }

    /// Does `work`, and keeps the file up to date meanwhile.
    pub fn saving_during<T>(&self, work: impl FnOnce() -> T) -> T {
        let (is_working, end) = channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut goes_on = true;
                while goes_on {
                    goes_on =
                        end.recv_timeout(TIME_BETWEEN_SAVES) == Err(RecvTimeoutError::Timeout);
                    // A figure for the report is never worth a run.
                    let _ = self.save();
                }
            });
            let _is_working = is_working;
            work()
        })
    }

    fn save(&self) -> Result<()> {
        let stored = Stored { version: VERSION, seconds: self.seconds() };
        write_atomically(&self.path, json!(stored).to_string())
    }
}
