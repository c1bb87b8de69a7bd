//! Self-play on a Slurm cluster: each task plays a part of the games, until none is missing.
//!
//! Only the files in the folder say what is done, so it never matters how a task ended.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::SelfPlayJob;
use super::shards::{self, ShardSpec};
use super::slurm::{Failure, FailureKind, Jobs, SbatchOptions, Task};
use crate::support::files::create_folder;
use crate::support::{Error, IoContext, ProgressMonitor, Result, random};

/// A task that ends this often in a row without adding a game will never add one.
const MAX_FAILED_ATTEMPTS: u32 = 4;
/// A controller that has not answered for this long is down, not busy.
const MAX_OUTAGE: Duration = Duration::from_secs(300);
/// How long a cancellation may take. Slurm kills a cancelled task after 30 seconds, by default.
const TIME_TO_CANCEL: Duration = Duration::from_secs(60);
/// How long tasks may take to leave the queue once they have stored their last game.
const TIME_TO_EXIT: Duration = Duration::from_secs(10);
/// The shortest pause between two queries. Slurm's manual asks for few of them, so the pause grows
/// with the run, up to [`MAX_PAUSE`].
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(30);
const FOLDER_POLLS_PER_PAUSE: u32 = 8;

/// Runs self-play as Slurm job arrays, and submits again the tasks that end early.
pub struct Cluster {
    tasks: u64,
    options: SbatchOptions,
    command: WorkerCommand,
    start: Instant,
    /// The folder whose tasks were left in the queue, to keep their place.
    left_queued: Mutex<Option<PathBuf>>,
}

/// Makes the shell command that plays one shard of a job. Its other two arguments are shell words,
/// which give the shard as `I/N` and the number of threads.
pub type WorkerCommand = Box<dyn Fn(&SelfPlayJob, &str, &str) -> Result<String> + Send + Sync>;

/// A job for the cluster. All nodes must share its folder.
pub struct Submission<'a> {
    pub job: &'a SelfPlayJob,
    /// The folder for each task's output.
    pub logs: &'a Path,
    /// Whether the games are played ahead of need. If so, an interruption leaves the tasks in the
    /// queue, for the next submission of the same folder.
    pub is_ahead: bool,
}

/// The history of one task.
#[derive(Clone, Default)]
struct Attempts {
    /// How many of its games were missing when it entered the queue, if it has.
    missing_before: Option<u64>,
    /// How many times in a row it has ended without adding a game.
    failed: u32,
}

impl Cluster {
    /// A cluster that splits each job among `tasks` tasks, and passes `options` to sbatch.
    pub fn new(mut tasks: u64, options: &[String], command: WorkerCommand) -> Self {
        let options = SbatchOptions::new(options);
        for option in &options.overridden {
            warn!("for sbatch, {option} has no effect, since keiko names and numbers its tasks");
        }
        if let Some(max_size) =
            options.max_array_size().filter(|max_size| (1..tasks).contains(max_size))
        {
            warn!("{tasks} tasks are over the cluster's MaxArraySize; using {max_size} tasks");
            tasks = max_size;
        }
        Self { tasks, options, command, start: Instant::now(), left_queued: Mutex::default() }
    }

    /// Has the cluster play the job's missing games. However this ends, none of its tasks is left
    /// in the queue, unless the submission [is ahead](Submission::is_ahead).
    pub fn generate_missing(
        &self,
        submission: &Submission,
        monitor: &dyn ProgressMonitor,
    ) -> Result<()> {
        let jobs = self.jobs_of(&submission.job.folder)?;
        create_folder(submission.logs)?;
        let outcome = self.supervise(&jobs, submission, monitor);
        *self.left_queued() = None;
        match outcome {
            Ok(()) if wait_for_empty_queue(&jobs, TIME_TO_EXIT).is_ok() => {}
            Err(Error::Interrupted) if submission.is_ahead => {
                *self.left_queued() = Some(submission.job.folder.clone())
            }
            Ok(()) => cancel(&jobs)?,
            Err(_) => warn_on_error(cancel(&jobs)),
        }
        outcome
    }

    /// Whether tasks that this process submitted still work on `folder`.
    pub fn is_working_on(&self, folder: &Path) -> bool {
        self.left_queued().as_deref() == Some(folder)
    }

    /// Cancels the tasks that write to `folder`, and waits until they have saved and gone.
    pub fn cancel_jobs(&self, folder: &Path, monitor: &dyn ProgressMonitor) -> Result<()> {
        let jobs = self.jobs_of(folder)?;
        let queued = retry(MAX_OUTAGE, || monitor.interrupted(), || jobs.queued())?;
        if queued.is_empty() { Ok(()) } else { cancel(&jobs) }
    }

    /// Cancels the tasks of a submission that was ahead and will not be taken up.
    pub fn cancel_leftovers(&self) {
        let Some(folder) = self.left_queued().take() else { return };
        warn_on_error(self.jobs_of(&folder).and_then(|jobs| cancel(&jobs)));
    }

    fn left_queued(&self) -> std::sync::MutexGuard<'_, Option<PathBuf>> {
        self.left_queued.lock().expect("no holder panics")
    }

    fn jobs_of(&self, folder: &Path) -> Result<Jobs<'_>> {
        let folder = folder.canonicalize().at("find", folder)?;
        let name = format!("keiko-{:016x}", random::derive(0, &folder.to_string_lossy(), 0));
        Ok(Jobs { name, options: &self.options })
    }

    /// Keeps tasks in the queue until every game is stored.
    fn supervise(
        &self,
        jobs: &Jobs,
        submission: &Submission,
        monitor: &dyn ProgressMonitor,
    ) -> Result<()> {
        let mut submitter = Submitter {
            jobs,
            script: self.script(submission)?,
            logs: PathBuf::from(text_of(submission.logs)?),
            attempts: vec![Attempts::default(); self.tasks as usize],
            max_at_once: self.tasks as usize,
            silent_since: None,
        };
        let games = submission.job.games;
        let mut played = self.played_games(submission.job)?;
        let mut shown_status = None;
        monitor.begin("self-play on the cluster", "games", played, games);
        while played < games {
            // In this order, so that a task that has left the queue has all its games counted.
            let queued = retry(MAX_OUTAGE, || monitor.interrupted(), || jobs.queued())?;
            submitter.submit_idle(&queued, &self.missing_games(submission.job)?)?;

            let status = why_none_runs(&queued);
            if let Some(text) = &status
                && status != shown_status
            {
                info!("{text}");
            }
            shown_status = status;

            let pause = (self.start.elapsed() / 5).clamp(MIN_PAUSE, MAX_PAUSE);
            for _ in 0..FOLDER_POLLS_PER_PAUSE {
                sleep(pause / FOLDER_POLLS_PER_PAUSE, || monitor.interrupted())?;
                let played_now = self.played_games(submission.job)?;
                monitor.advance(played_now.saturating_sub(played));
                played = played_now;
                if played == games {
                    break;
                }
            }
        }
        Ok(())
    }

    fn played_games(&self, job: &SelfPlayJob) -> Result<u64> {
        let missing: u64 = self.missing_games(job)?.iter().sum();
        Ok(job.games - missing)
    }

    /// For each task, how many of its games are missing.
    fn missing_games(&self, job: &SelfPlayJob) -> Result<Vec<u64>> {
        let stored = shards::stored(&job.folder)?;
        let missing_of = |index| {
            let wanted = ShardSpec { index, count: self.tasks }.of(job.games);
            shards::count(&shards::missing(&stored, wanted))
        };
        Ok((0..self.tasks).map(missing_of).collect())
    }

    fn script(&self, submission: &Submission) -> Result<String> {
        let shard = format!("\"$SLURM_ARRAY_TASK_ID/{}\"", self.tasks);
        let command = (self.command)(submission.job, &shard, "\"${SLURM_CPUS_ON_NODE:-1}\"")?;
        let logs = text_of(submission.logs)?;
        let logs = shell_words::quote(&logs);
        Ok(format!("#!/bin/sh\nexec {command} >>{logs}/\"task-$SLURM_ARRAY_TASK_ID.log\" 2>&1\n"))
    }
}

/// A path as a task must be given it, wherever the task starts.
pub fn text_of(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).at("find", path)?.into_os_string().into_string();
    absolute.map_err(|_| Error::file(path, "is not UTF-8, so no job script can name it; rename it"))
}

/// If every task is waiting, Slurm's reason for the first.
fn why_none_runs(queued: &[Task]) -> Option<String> {
    let none_runs = queued.iter().all(|task| task.waiting.is_some());
    if none_runs { queued.first()?.waiting.clone() } else { None }
}

/// Keeps every task in the queue while some of its games are missing.
struct Submitter<'a> {
    jobs: &'a Jobs<'a>,
    script: String,
    logs: PathBuf,
    /// The history of each task.
    attempts: Vec<Attempts>,
    /// How many tasks to submit at a time. It is lowered when the user's limit of queued jobs is
    /// met.
    max_at_once: usize,
    /// Since when sbatch has had no answer.
    silent_since: Option<Instant>,
}

impl Submitter<'_> {
    /// Submits the tasks that have games to play and are not `queued`. A failure that may pass is
    /// left to the next call, which sees what the queue took all the same.
    fn submit_idle(&mut self, queued: &[Task], missing_games: &[u64]) -> Result<()> {
        let idle = self.idle_tasks(queued, missing_games);
        for &task in &idle {
            self.record_exit(task, missing_games[task as usize])?;
        }
        let mut rest = &idle[..];
        while !rest.is_empty() {
            let (tasks, later) = rest.split_at(rest.len().min(self.max_at_once));
            let Err(failure) = self.jobs.submit(tasks, &self.script, &self.logs) else {
                self.silent_since = None;
                for &task in tasks {
                    self.attempts[task as usize].missing_before =
                        Some(missing_games[task as usize]);
                }
                rest = later;
                continue;
            };
            match failure.kind {
                FailureKind::TooManyJobs if tasks.len() > 1 => self.max_at_once = tasks.len() / 2,
                FailureKind::TooManyJobs if !queued.is_empty() || rest.len() < idle.len() => break,
                FailureKind::NoAnswer if self.outage() > MAX_OUTAGE => return Err(failure.into()),
                FailureKind::TooManyJobs | FailureKind::NoAnswer => {
                    warn!("{}; trying again", failure.message);
                    break;
                }
                FailureKind::Refusal => return Err(failure.into()),
            }
        }
        Ok(())
    }

    /// The tasks that have games to play and are not `queued`. A queued task that is new to this
    /// process, as after a restart, is noted as an attempt.
    fn idle_tasks(&mut self, queued: &[Task], missing_games: &[u64]) -> Vec<u64> {
        let mut is_idle: Vec<bool> = missing_games.iter().map(|&games| games > 0).collect();
        for task in queued.iter().filter(|task| task.index < missing_games.len() as u64) {
            let index = task.index as usize;
            is_idle[index] = false;
            self.attempts[index].missing_before.get_or_insert(missing_games[index]);
        }
        (0..is_idle.len() as u64).filter(|&task| is_idle[task as usize]).collect()
    }

    /// How long sbatch has had no answer, counted from the first such call.
    fn outage(&mut self) -> Duration {
        self.silent_since.get_or_insert_with(Instant::now).elapsed()
    }

    /// Notes that `task`, if it was ever in the queue, has left it with games `missing`.
    fn record_exit(&mut self, task: u64, missing: u64) -> Result<()> {
        let attempts = &mut self.attempts[task as usize];
        let Some(before) = attempts.missing_before.take() else { return Ok(()) };
        attempts.failed = if missing < before { 0 } else { attempts.failed + 1 };
        let log = self.logs.join(format!("task-{task}.log"));
        let last_output = last_line(&log).map(|line| format!("its last words were `{line}`"));
        if attempts.failed < MAX_FAILED_ATTEMPTS {
            let details = last_output.map_or(String::new(), |output| format!(" ({output})"));
            warn!("task {task} ended {missing} games short; submitting it again{details}");
            return Ok(());
        }
        let cause = last_output.unwrap_or_else(|| {
            format!(
                "it wrote nothing, so Slurm could not start it or the nodes do not share this \
                 folder; see `sacct --name={}`",
                self.jobs.name
            )
        });
        let problem =
            format!("this task ended {MAX_FAILED_ATTEMPTS} times without playing a game; {cause}");
        Err(Error::file(&log, problem))
    }
}

fn warn_on_error(result: Result<()>) {
    if let Err(error) = result {
        warn!("{error}");
    }
}

fn last_line(log: &Path) -> Option<String> {
    let bytes = std::fs::read(log).ok()?;
    String::from_utf8_lossy(&bytes).lines().rfind(|line| !line.is_empty()).map(str::to_owned)
}

/// Cancels the tasks and waits until they are gone. It is the answer to Ctrl-C, so it ignores that.
fn cancel(jobs: &Jobs) -> Result<()> {
    let with_cure = |error: Error| {
        let name = &jobs.name;
        Error::Failed(format!("{error}; make sure that they end with `scancel --name={name}`"))
    };
    retry(TIME_TO_CANCEL, || false, || jobs.cancel()).map_err(with_cure)?;
    wait_for_empty_queue(jobs, TIME_TO_CANCEL).map_err(with_cure)
}

/// Waits, with ever longer pauses, until no task is in the queue.
fn wait_for_empty_queue(jobs: &Jobs, timeout: Duration) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < timeout {
        std::thread::sleep(start.elapsed().clamp(MIN_PAUSE / 4, MAX_PAUSE / 4));
        if retry(timeout, || false, || jobs.queued())?.is_empty() {
            return Ok(());
        }
    }
    Err(Error::Failed("this run's tasks are still in the queue".into()))
}

/// Repeats a command that the controller did not answer, with ever longer pauses.
fn retry<T>(
    timeout: Duration,
    must_stop: impl Fn() -> bool,
    command: impl Fn() -> Result<T, Failure>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match command() {
            Err(failure) if failure.kind == FailureKind::NoAnswer && start.elapsed() < timeout => {
                warn!("{}; trying again", failure.message);
                sleep(start.elapsed().clamp(MIN_PAUSE / 2, MAX_PAUSE), &must_stop)?;
            }
            outcome => return Ok(outcome?),
        }
    }
}

fn sleep(length: Duration, must_stop: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < length {
        if must_stop() {
            return Err(Error::Interrupted);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
