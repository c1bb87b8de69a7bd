//! Slurm's three commands, for the job arrays that go by one name.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::{Error, Result};

/// A name, unlike a job's number, also finds what a killed process left in the queue.
pub struct Jobs {
    pub name: String,
}

impl Jobs {
    /// `options` come first, so they cannot rename the job or reshape the array.
    pub fn submit(&self, tasks: &[u64], options: &[String], script: &str) -> Result<()> {
        let ranges = tasks.chunk_by(|task, next| task + 1 == *next);
        let ranges: Vec<String> =
            ranges.map(|range| format!("{}-{}", range[0], range[range.len() - 1])).collect();
        let own = [format!("--job-name={}", self.name), format!("--array={}", ranges.join(","))];
        let defaults = ["--output=/dev/null".to_owned()];
        call("sbatch", defaults.iter().chain(options).chain(&own), script).map(drop)
    }

    /// The tasks that wait, run or are ending.
    pub fn queued(&self) -> Result<BTreeSet<u64>> {
        let name = format!("--name={}", self.name);
        let listing = call("squeue", ["--noheader", "--all", "--array", "--format=%K", &name], "")?;
        Ok(listing.lines().filter_map(|task| task.trim().parse().ok()).collect())
    }

    pub fn cancel(&self) -> Result<()> {
        call("scancel", [format!("--name={}", self.name)], "").map(drop)
    }
}

fn call(
    program: &str,
    arguments: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>,
    input: &str,
) -> Result<String> {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // Ctrl-C must not kill an sbatch halfway, or the scancel that answers it.
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    let output = command.spawn().and_then(|mut child| {
        // A command that refuses its options reads nothing, and says why below.
        let _ = child.stdin.take().expect("it is piped").write_all(input.as_bytes());
        child.wait_with_output()
    });
    let output = output.map_err(|cause| {
        Error::Failed(format!(
            "cannot run {program}: {cause}; start keiko on a machine that can submit Slurm jobs"
        ))
    })?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
        return Err(Error::Failed(format!("{program} failed: {complaint}")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
