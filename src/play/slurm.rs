//! Slurm's commands, for the job arrays that go by one name.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::Error;

/// The user's options for sbatch, taken apart where Keiko must know of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SbatchOptions {
    passed_on: Vec<String>,
    /// squeue and scancel must look at the same clusters.
    clusters: Option<String>,
    /// The N of `--array=...%N`: how many tasks may run at once.
    throttle: Option<String>,
    /// Those that Keiko must set itself.
    pub overruled: Vec<String>,
}

impl SbatchOptions {
    pub fn new(options: &[String]) -> Self {
        let mut parsed =
            Self { clusters: std::env::var("SBATCH_CLUSTERS").ok(), ..Self::default() };
        let mut options = options.iter();
        while let Some(option) = options.next() {
            let mut value_of = |long: &str, short: &str| match option
                .strip_prefix(long)
                .or(option.strip_prefix(short))?
            {
                "" => options.next().cloned(),
                rest if option.starts_with(long) => rest.strip_prefix('=').map(str::to_owned),
                rest => Some(rest.trim().to_owned()),
            };
            if let Some(clusters) = value_of("--clusters", "-M") {
                parsed.clusters = Some(clusters);
            } else if let Some(array) = value_of("--array", "-a") {
                let (tasks, throttle) = array.split_once('%').unzip();
                parsed.throttle = throttle.map(str::to_owned);
                if tasks != Some("") {
                    parsed.overruled.push(format!("the range of --array={array}"));
                }
            } else if let Some(name) = value_of("--job-name", "-J") {
                parsed.overruled.push(format!("--job-name={name}"));
            } else {
                parsed.passed_on.push(option.clone());
            }
        }
        parsed
    }

    fn cluster_option(&self) -> Option<String> {
        self.clusters.as_ref().map(|clusters| format!("--clusters={clusters}"))
    }

    /// The most tasks in an array, if the controller tells.
    pub fn max_array_size(&self) -> Option<u64> {
        let arguments = self.cluster_option().into_iter().chain(["show".into(), "config".into()]);
        let config = call("scontrol", arguments, "").ok()?;
        let line = config.lines().find(|line| line.starts_with("MaxArraySize"))?;
        line.split_once('=')?.1.trim().parse().ok()
    }
}

/// A task that waits, runs or is ending.
pub struct Task {
    pub index: u64,
    /// If it has not started: its job's number, and why not.
    pub waiting: Option<String>,
}

/// What a command said when it failed.
#[derive(Debug)]
pub struct Failure {
    pub message: String,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// The controller did not answer. It may have obeyed all the same.
    NoAnswer,
    /// The user may not have so many jobs in the queue.
    TooManyJobs,
    Refusal,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure.message)
    }
}

/// A name, unlike a job's number, also finds what a killed process left in the queue.
pub struct Jobs<'a> {
    pub name: String,
    pub options: &'a SbatchOptions,
}

impl Jobs<'_> {
    /// Slurm's own lines about a task, such as that it ran out of time, go to `task-N.log` in `logs`.
    pub fn submit(&self, tasks: &[u64], script: &str, logs: &Path) -> Result<(), Failure> {
        let ranges = tasks.chunk_by(|task, next| task + 1 == *next);
        let ranges: Vec<String> =
            ranges.map(|range| format!("{}-{}", range[0], range[range.len() - 1])).collect();
        let throttle =
            self.options.throttle.as_ref().map_or(String::new(), |count| format!("%{count}"));
        let logs = logs.to_string_lossy().replace('%', "%%");
        let defaults = [format!("--output={logs}/task-%a.log"), "--open-mode=append".into()];
        let own = [
            format!("--job-name={}", self.name),
            format!("--array={}{throttle}", ranges.join(",")),
        ];
        let arguments = defaults
            .into_iter()
            .chain(self.options.passed_on.clone())
            .chain(self.options.cluster_option())
            .chain(own);
        call("sbatch", arguments, script).map(drop)
    }

    pub fn queued(&self) -> Result<Vec<Task>, Failure> {
        let fixed =
            ["--noheader", "--me", "--all", "--array", "--format=%K %T %F %r"].map(String::from);
        let listing = call("squeue", fixed.into_iter().chain(self.selection()), "")?;
        let task = |line: &str| {
            let mut fields = line.trim().splitn(4, ' ');
            let index = fields.next()?.parse().ok()?;
            let is_waiting = fields.next() == Some("PENDING");
            let waiting = fields.next().zip(fields.next()).filter(|_| is_waiting);
            Some(Task {
                index,
                waiting: waiting
                    .map(|(job, reason)| format!("job {job} waits in the queue: {reason}")),
            })
        };
        Ok(listing.lines().filter_map(task).collect())
    }

    pub fn cancel(&self) -> Result<(), Failure> {
        call("scancel", self.selection(), "").map(drop)
    }

    fn selection(&self) -> impl Iterator<Item = String> {
        self.options.cluster_option().into_iter().chain([format!("--name={}", self.name)])
    }
}

fn call(
    program: &str,
    arguments: impl Iterator<Item = String>,
    input: &str,
) -> Result<String, Failure> {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // The user's preferences for these two would hide our jobs, or show finished ones.
    for (name, _) in std::env::vars_os() {
        if name
            .to_str()
            .is_some_and(|name| name.starts_with("SQUEUE_") || name.starts_with("SCANCEL_"))
        {
            command.env_remove(name);
        }
    }
    // Ctrl-C must not kill an sbatch halfway, or the scancel that answers it.
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    let output = command.spawn().and_then(|mut child| {
        // A command that refuses its options reads nothing, and says why below.
        let _ = child.stdin.take().expect("it is piped").write_all(input.as_bytes());
        child.wait_with_output()
    });
    let output = output.map_err(|cause| Failure {
        message: format!(
            "cannot run {program}: {cause}; start keiko on a machine that can submit Slurm jobs"
        ),
        kind: FailureKind::Refusal,
    })?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into());
    }
    let complaint = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    let says = |words: &[&str]| words.iter().any(|word| complaint.to_lowercase().contains(word));
    let kind = if says(&["maxsubmit", "submitjobs"]) {
        FailureKind::TooManyJobs
    } else if says(&[
        "timed out",
        "unable to contact",
        "connect",
        "temporar",
        "try again",
        "zero bytes",
        "standby",
    ]) {
        FailureKind::NoAnswer
    } else if program == "sbatch" || says(&["unrecognized option"]) {
        FailureKind::Refusal
    } else {
        FailureKind::NoAnswer
    };
    let cure = if says(&["job array specification"]) {
        "; lower --slurm to the cluster's MaxArraySize"
    } else {
        ""
    };
    Err(Failure { message: format!("{program} failed: {complaint}{cure}"), kind })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_recognised_in_each_spelling() {
        for spelling in ["--clusters=x --array=%4", "-Mx -a%4", "-M x --array %4"] {
            let text = format!("--cluster-constraint=y {spelling} -pcpu");
            let options =
                SbatchOptions::new(&text.split(' ').map(String::from).collect::<Vec<_>>());
            assert_eq!(options.passed_on, ["--cluster-constraint=y", "-pcpu"]);
            assert_eq!(options.clusters.as_deref(), Some("x"));
            assert_eq!(options.throttle.as_deref(), Some("4"));
            assert!(options.overruled.is_empty());
        }
    }
}
