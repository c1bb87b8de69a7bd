//! Slurm's commands, for the job arrays that go by one name.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use tracing::debug;

use crate::support::{Error, Hint};

/// The user's options for sbatch, taken apart where Keiko must know of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SbatchOptions {
    passed_on: Vec<String>,
    /// The clusters to submit to, at which squeue and scancel must look too.
    clusters: Option<String>,
    /// The N of `--array=...%N`: how many tasks may run at once.
    throttle: Option<String>,
    /// The options that are dropped, since Keiko must set them itself.
    pub overridden: Vec<String>,
}

impl SbatchOptions {
    pub fn new(options: &[String]) -> Self {
        let mut parsed =
            Self { clusters: std::env::var("SBATCH_CLUSTERS").ok(), ..Self::default() };
        let mut options = options.iter();
        while let Some(option) = options.next() {
            let mut value_of = |long, short| option_value(option, &mut options, long, short);
            if let Some(clusters) = value_of("--clusters", "-M") {
                parsed.clusters = Some(clusters);
            } else if let Some(array) = value_of("--array", "-a") {
                let (tasks, throttle) = array.split_once('%').unzip();
                parsed.throttle = throttle.map(str::to_owned);
                if tasks != Some("") {
                    parsed.overridden.push(format!("the range of --array={array}"));
                }
            } else if let Some(name) = value_of("--job-name", "-J") {
                parsed.overridden.push(format!("--job-name={name}"));
            } else {
                parsed.passed_on.push(option.clone());
            }
        }
        parsed
    }

    fn cluster_option(&self) -> Option<String> {
        self.clusters.as_ref().map(|clusters| format!("--clusters={clusters}"))
    }

    /// The maximum number of tasks in an array, if the controller tells.
    pub fn max_array_size(&self) -> Option<u64> {
        let arguments = self.cluster_option().into_iter().chain(["show".into(), "config".into()]);
        let config = call("scontrol", arguments, "").ok()?;
        let line = config.lines().find(|line| line.starts_with("MaxArraySize"))?;
        line.split_once('=')?.1.trim().parse().ok()
    }
}

/// The value of `option`, if it is the one with this `long` and `short` name. A value that is a
/// word of its own is taken from `following`.
fn option_value(
    option: &str,
    following: &mut std::slice::Iter<String>,
    long: &str,
    short: &str,
) -> Option<String> {
    match option.strip_prefix(long).or(option.strip_prefix(short))? {
        "" => following.next().cloned(),
        rest if option.starts_with(long) => rest.strip_prefix('=').map(str::to_owned),
        rest => Some(rest.trim().to_owned()),
    }
}

/// A task that waits, runs or is ending.
pub struct Task {
    pub index: u64,
    /// For a task that has not started, a message with its job's number and the reason.
    pub waiting: Option<String>,
}

impl Task {
    /// The squeue option for the lines that [`parse`](Self::parse) reads.
    const FORMAT: &str = "--format=%K %T %F %r";

    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<&str> = line.trim().splitn(4, ' ').collect();
        let waiting = match fields[..] {
            [_, "PENDING", job, reason] => Some(format!("job {job} waits in the queue: {reason}")),
            _ => None,
        };
        Some(Self { index: fields.first()?.parse().ok()?, waiting })
    }
}

/// What a command said when it failed.
#[derive(Debug)]
pub struct Failure {
    pub message: String,
    pub kind: FailureKind,
    hint: Option<Hint>,
}

impl Failure {
    /// Classifies a failure of `program` by its standard error.
    fn from_stderr(program: &str, stderr: &[u8]) -> Self {
        const NO_ANSWER: [&str; 7] = [
            "timed out",
            "unable to contact",
            "connect",
            "temporar",
            "try again",
            "zero bytes",
            "standby",
        ];
        let stderr = String::from_utf8_lossy(stderr).trim().replace('\n', "; ");
        let lowercase = stderr.to_lowercase();
        let says = |phrase: &str| lowercase.contains(phrase);
        let kind = if says("maxsubmit") || says("submitjobs") {
            FailureKind::TooManyJobs
        } else if NO_ANSWER.into_iter().any(says) {
            FailureKind::NoAnswer
        } else if program == "sbatch" || says("unrecognized option") {
            FailureKind::Refusal
        } else {
            FailureKind::NoAnswer
        };
        let hint = says("job array specification").then_some(Hint::FewerTasks);
        Self { message: format!("{program} failed: {stderr}"), kind, hint }
    }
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
        let error = Self::Failed(failure.message);
        match failure.hint {
            Some(hint) => error.hint(hint),
            None => error,
        }
    }
}

/// The job arrays that have one name. A name, unlike a job's number, also finds what a killed
/// process left in the queue.
pub struct Jobs<'a> {
    pub name: String,
    pub options: &'a SbatchOptions,
}

impl Jobs<'_> {
    /// Submits `tasks` as one array. Slurm's own lines about a task, such as that it ran out of
    /// time, go to `task-N.log` in `logs`.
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
        let fixed = ["--noheader", "--me", "--all", "--array", Task::FORMAT].map(String::from);
        let listing = call("squeue", fixed.into_iter().chain(self.selection()), "")?;
        Ok(listing.lines().filter_map(Task::parse).collect())
    }

    pub fn cancel(&self) -> Result<(), Failure> {
        call("scancel", self.selection(), "").map(drop)
    }

    fn selection(&self) -> impl Iterator<Item = String> {
        self.options.cluster_option().into_iter().chain([format!("--name={}", self.name)])
    }
}

/// Runs one of Slurm's programs on `input`, and returns its standard output.
fn call(
    program: &str,
    arguments: impl Iterator<Item = String>,
    input: &str,
) -> Result<String, Failure> {
    let arguments: Vec<String> = arguments.collect();
    debug!("running {program} {}", shell_words::join(&arguments));
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // The user's preferences for squeue and scancel would hide our jobs, or show finished ones.
    for (name, _) in std::env::vars_os() {
        let text = name.to_str().unwrap_or_default();
        if text.starts_with("SQUEUE_") || text.starts_with("SCANCEL_") {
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
        hint: None,
    })?;
    if !output.status.success() {
        return Err(Failure::from_stderr(program, &output.stderr));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_that_is_too_large_is_refused_with_a_hint() {
        let failure = Failure::from_stderr("sbatch", b"error: Invalid job array specification\n");
        assert_eq!(failure.kind, FailureKind::Refusal);
        assert!(matches!(failure.into(), Error::WithHint { hint: Hint::FewerTasks, .. }));
    }

    #[test]
    fn options_are_recognised_in_each_spelling() {
        for spelling in ["--clusters=x --array=%4", "-Mx -a%4", "-M x --array %4"] {
            let text = format!("--cluster-constraint=y {spelling} -pcpu");
            let options =
                SbatchOptions::new(&text.split(' ').map(String::from).collect::<Vec<_>>());
            assert_eq!(options.passed_on, ["--cluster-constraint=y", "-pcpu"]);
            assert_eq!(options.clusters.as_deref(), Some("x"));
            assert_eq!(options.throttle.as_deref(), Some("4"));
            assert!(options.overridden.is_empty());
        }
    }
}
