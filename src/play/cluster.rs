//! Self-play on a Slurm cluster: each share of the games is a task, until the folder lacks none.
//!
//! Only the files in the folder say what is done, so it never matters how a task ended.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::shards::{self, Share};
use super::slurm::{Failure, FailureKind, Jobs, SbatchOptions, Task};
use crate::support::files::create_folder;
use crate::support::{Error, IoContext, Monitor, Result, random};

/// A task that ends this often in a row without adding a game will never add one.
const FRUITLESS_ATTEMPTS: u32 = 4;
/// A controller that has not answered for this long is down, not busy.
const MAX_OUTAGE: Duration = Duration::from_secs(300);
/// Slurm kills a cancelled task after 30 seconds, by default.
const TIME_TO_CANCEL: Duration = Duration::from_secs(60);
/// For tasks to leave the queue once they have stored their last game.
const TIME_TO_EXIT: Duration = Duration::from_secs(10);
/// Slurm's manual asks for few queries. The pause between two is a fifth of the run so far, within these.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(30);
const LOOKS_AT_FOLDER_PER_PAUSE: u32 = 8;

pub struct Cluster {
    tasks: u64,
    options: SbatchOptions,
    /// The `keiko` that tasks run.
    worker: PathBuf,
    start: Instant,
    /// The folder whose tasks were left in the queue, to keep their place.
    left_queued: Mutex<Option<PathBuf>>,
}

/// Games to be played into a folder that all nodes share.
pub struct Order<'a> {
    pub folder: &'a Path,
    pub games: u64,
    /// For `keiko selfplay`, beside the games, the folder and the share.
    pub arguments: Vec<String>,
    pub logs: &'a Path,
    /// If it is interrupted, its tasks stay in the queue for the next order of the same folder.
    pub is_ahead: bool,
}

#[derive(Clone, Default)]
struct Attempts {
    lacking_before: Option<u64>,
    fruitless: u32,
}

impl Cluster {
    /// `options` are for sbatch.
    pub fn new(mut tasks: u64, options: &[String], worker: PathBuf, monitor: &dyn Monitor) -> Self {
        let options = SbatchOptions::new(options);
        for option in &options.overruled {
            monitor.warn(&format!(
                "--sbatch: {option} has no effect, since keiko names and numbers its tasks"
            ));
        }
        if let Some(most) = options.max_array_size().filter(|most| (1..tasks).contains(most)) {
            monitor.warn(&format!(
                "--slurm {tasks} is over the cluster's MaxArraySize; using {most} tasks"
            ));
            tasks = most;
        }
        Self { tasks, options, worker, start: Instant::now(), left_queued: Mutex::default() }
    }

    /// However this ends, no task of the folder is left in the queue, unless the order [is ahead](Order::is_ahead).
    pub fn fill(&self, order: &Order, monitor: &dyn Monitor) -> Result<()> {
        let jobs = self.jobs_of(order.folder)?;
        create_folder(order.logs)?;
        let outcome = self.supervise(&jobs, order, monitor);
        *self.left_queued() = None;
        match outcome {
            Ok(()) if leave_queue(&jobs, TIME_TO_EXIT, monitor).is_ok() => {}
            Err(Error::Interrupted) if order.is_ahead => {
                *self.left_queued() = Some(order.folder.to_owned())
            }
            Ok(()) => cancel(&jobs, monitor)?,
            Err(_) => {
                cancel(&jobs, monitor).unwrap_or_else(|error| monitor.warn(&error.to_string()))
            }
        }
        outcome
    }

    /// Whether tasks that this process submitted still work on `folder`.
    pub fn is_working_on(&self, folder: &Path) -> bool {
        self.left_queued().as_deref() == Some(folder)
    }

    /// Cancels the tasks that write to `folder`, and waits until they have saved and gone.
    pub fn vacate(&self, folder: &Path, monitor: &dyn Monitor) -> Result<()> {
        let jobs = self.jobs_of(folder)?;
        let queued = retry(MAX_OUTAGE, monitor, || monitor.interrupted(), || jobs.queued())?;
        if queued.is_empty() { Ok(()) } else { cancel(&jobs, monitor) }
    }

    /// Cancels the tasks of an order that was ahead and will not be taken up.
    pub fn cancel_leftovers(&self, monitor: &dyn Monitor) {
        let Some(folder) = self.left_queued().take() else { return };
        let cancelled = self.jobs_of(&folder).and_then(|jobs| cancel(&jobs, monitor));
        cancelled.unwrap_or_else(|error| monitor.warn(&error.to_string()));
    }

    fn left_queued(&self) -> std::sync::MutexGuard<'_, Option<PathBuf>> {
        self.left_queued.lock().expect("no holder panics")
    }

    fn jobs_of(&self, folder: &Path) -> Result<Jobs<'_>> {
        let folder = folder.canonicalize().at("find", folder)?;
        let name = format!("keiko-{:016x}", random::derive(0, &folder.to_string_lossy(), 0));
        Ok(Jobs { name, options: &self.options })
    }

    /// Returns once every game is stored.
    fn supervise(&self, jobs: &Jobs, order: &Order, monitor: &dyn Monitor) -> Result<()> {
        let mut submitter = Submitter {
            jobs,
            script: self.script(order)?,
            logs: PathBuf::from(text_of(order.logs)?),
            attempts: vec![Attempts::default(); self.tasks as usize],
            max_at_once: self.tasks as usize,
            silent_since: None,
        };
        let count_played =
            || Ok::<_, Error>(order.games - self.lacking(order)?.iter().sum::<u64>());
        let mut played = count_played()?;
        let mut explanation = None;
        monitor.begin("self-play on the cluster", "games", played, order.games);
        while played < order.games {
            // In this order, so that a task that has left the queue has all its games counted.
            let queued = retry(MAX_OUTAGE, monitor, || monitor.interrupted(), || jobs.queued())?;
            submitter.submit_idle(&queued, &self.lacking(order)?, monitor)?;
            let none_runs = queued.iter().all(|task| task.waiting.is_some());
            let waiting =
                queued.first().and_then(|task| task.waiting.clone()).filter(|_| none_runs);
            if let Some(text) = waiting.as_ref().filter(|_| waiting != explanation) {
                monitor.note(text);
            }
            explanation = waiting;

            let pause = (self.start.elapsed() / 5).clamp(MIN_PAUSE, MAX_PAUSE);
            for _ in 0..LOOKS_AT_FOLDER_PER_PAUSE {
                sleep(pause / LOOKS_AT_FOLDER_PER_PAUSE, || monitor.interrupted())?;
                let before = std::mem::replace(&mut played, count_played()?);
                monitor.advance(played.saturating_sub(before));
                if played == order.games {
                    break;
                }
            }
        }
        Ok(())
    }

    /// By task: how many of its games are missing.
    fn lacking(&self, order: &Order) -> Result<Vec<u64>> {
        let stored = shards::stored(order.folder)?;
        let lacking = |index| {
            let gaps = shards::missing(&stored, Share { index, count: self.tasks }.of(order.games));
            gaps.iter().map(|gap| gap.end - gap.start).sum()
        };
        Ok((0..self.tasks).map(lacking).collect())
    }

    fn script(&self, order: &Order) -> Result<String> {
        let (games, folder) = (order.games.to_string(), text_of(order.folder)?);
        let fixed = [
            text_of(&self.worker)?,
            "selfplay".into(),
            format!("--games={games}"),
            format!("--out={folder}"),
        ];
        Ok(format!(
            "#!/bin/sh\nexec {} --shard \"$SLURM_ARRAY_TASK_ID/{}\" --threads \"${{SLURM_CPUS_ON_NODE:-1}}\" \
             >>{}/\"task-$SLURM_ARRAY_TASK_ID.log\" 2>&1\n",
            shell_words::join(fixed.iter().chain(&order.arguments)),
            self.tasks,
            shell_words::quote(&text_of(order.logs)?),
        ))
    }
}

/// A path as a task must be given it, wherever the task starts.
pub fn text_of(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).at("find", path)?.into_os_string().into_string();
    absolute.map_err(|_| Error::file(path, "is not UTF-8, so no job script can name it; rename it"))
}

/// Keeps a task in the queue for each share that lacks games.
struct Submitter<'a> {
    jobs: &'a Jobs<'a>,
    script: String,
    logs: PathBuf,
    /// By task.
    attempts: Vec<Attempts>,
    /// Lowered when the user's limit of queued jobs is met.
    max_at_once: usize,
    /// Since when sbatch has had no answer.
    silent_since: Option<Instant>,
}

impl Submitter<'_> {
    /// A failure that may pass is left to the next call, which sees what the queue took all the same.
    fn submit_idle(
        &mut self,
        queued: &[Task],
        lacking: &[u64],
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let mut is_idle: Vec<bool> = lacking.iter().map(|&games| games > 0).collect();
        for task in queued.iter().filter(|task| task.index < lacking.len() as u64) {
            is_idle[task.index as usize] = false;
            self.attempts[task.index as usize]
                .lacking_before
                .get_or_insert(lacking[task.index as usize]);
        }
        let idle: Vec<u64> =
            (0..).zip(is_idle).filter_map(|(task, is_idle)| is_idle.then_some(task)).collect();
        for &task in &idle {
            self.note_end(task, lacking[task as usize], monitor)?;
        }
        let mut rest = &idle[..];
        while !rest.is_empty() {
            let (tasks, later) = rest.split_at(rest.len().min(self.max_at_once));
            let Err(failure) = self.jobs.submit(tasks, &self.script, &self.logs) else {
                self.silent_since = None;
                for &task in tasks {
                    self.attempts[task as usize].lacking_before = Some(lacking[task as usize]);
                }
                rest = later;
                continue;
            };
            match failure.kind {
                FailureKind::TooManyJobs if tasks.len() > 1 => self.max_at_once = tasks.len() / 2,
                FailureKind::TooManyJobs if !queued.is_empty() || rest.len() < idle.len() => break,
                FailureKind::NoAnswer
                    if self.silent_since.get_or_insert_with(Instant::now).elapsed()
                        > MAX_OUTAGE =>
                {
                    return Err(failure.into());
                }
                FailureKind::TooManyJobs | FailureKind::NoAnswer => {
                    monitor.warn(&format!("{}; trying again", failure.message));
                    break;
                }
                FailureKind::Refusal => return Err(failure.into()),
            }
        }
        Ok(())
    }

    /// Notes that `task`, if it was ever in the queue, has left it `lacking` games.
    fn note_end(&mut self, task: u64, lacking: u64, monitor: &dyn Monitor) -> Result<()> {
        let attempts = &mut self.attempts[task as usize];
        let Some(before) = attempts.lacking_before.take() else { return Ok(()) };
        attempts.fruitless = if lacking < before { 0 } else { attempts.fruitless + 1 };
        let log = self.logs.join(format!("task-{task}.log"));
        let last_words = last_line(&log).map(|line| format!("its last words were `{line}`"));
        if attempts.fruitless < FRUITLESS_ATTEMPTS {
            let words = last_words.map_or(String::new(), |words| format!(" ({words})"));
            monitor.warn(&format!(
                "task {task} ended {lacking} games short; submitting it again{words}"
            ));
            return Ok(());
        }
        let cause = last_words.unwrap_or_else(|| {
            format!("it wrote nothing, so Slurm could not start it or the nodes do not share this folder; see `sacct --name={}`", self.jobs.name)
        });
        Err(Error::file(
            &log,
            format!("this task ended {FRUITLESS_ATTEMPTS} times without playing a game; {cause}"),
        ))
    }
}

fn last_line(log: &Path) -> Option<String> {
    let bytes = std::fs::read(log).ok()?;
    String::from_utf8_lossy(&bytes).lines().rfind(|line| !line.is_empty()).map(str::to_owned)
}

/// Cancels the tasks and waits until they are gone. It is the answer to Ctrl-C, so it ignores that.
fn cancel(jobs: &Jobs, monitor: &dyn Monitor) -> Result<()> {
    let cancelled = retry(TIME_TO_CANCEL, monitor, || false, || jobs.cancel());
    cancelled.and_then(|()| leave_queue(jobs, TIME_TO_CANCEL, monitor)).map_err(|error| {
        Error::Failed(format!(
            "{error}; make sure that they end with `scancel --name={}`",
            jobs.name
        ))
    })
}

/// Waits, with ever longer pauses, until no task is in the queue.
fn leave_queue(jobs: &Jobs, patience: Duration, monitor: &dyn Monitor) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < patience {
        std::thread::sleep(start.elapsed().clamp(MIN_PAUSE / 4, MAX_PAUSE / 4));
        if retry(patience, monitor, || false, || jobs.queued())?.is_empty() {
            return Ok(());
        }
    }
    Err(Error::Failed("this run's tasks are still in the queue".into()))
}

/// Repeats a command that the controller did not answer, with ever longer pauses.
fn retry<T>(
    patience: Duration,
    monitor: &dyn Monitor,
    must_stop: impl Fn() -> bool,
    command: impl Fn() -> Result<T, Failure>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match command() {
            Err(failure) if failure.kind == FailureKind::NoAnswer && start.elapsed() < patience => {
                monitor.warn(&format!("{}; trying again", failure.message));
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
