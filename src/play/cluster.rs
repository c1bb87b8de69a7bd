//! Self-play on a Slurm cluster: each share of the games is a task, until the folder lacks none.
//!
//! Only the files in the folder say what is done, so it never matters how a task ended.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::shards::{self, Share};
use super::slurm::Jobs;
use crate::support::files::create_folder;
use crate::support::{Error, IoContext, Monitor, Result, Silent, random};

/// A task that ends this often in a row without adding a game will never add one.
const FRUITLESS_ATTEMPTS: u32 = 4;
/// A busy controller times out now and then.
const UNANSWERED_QUERIES: u32 = 8;
/// The pause between looks at the queue is a twentieth of the time so far, within these.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(10)];

#[derive(Clone, Debug)]
pub struct Cluster {
    pub tasks: u64,
    /// For sbatch, as they are.
    pub options: Vec<String>,
    /// The `keiko` that tasks run.
    pub worker: PathBuf,
}

/// Games to be played into a folder that all nodes share.
pub struct Order<'a> {
    pub folder: &'a Path,
    pub games: u64,
    /// For `keiko selfplay`, beside the games, the folder and the share.
    pub arguments: Vec<String>,
    pub logs: &'a Path,
}

#[derive(Clone, Default)]
struct Attempts {
    lacking_before: Option<u64>,
    fruitless: u32,
}

impl Cluster {
    /// However this ends, no task of the folder is left in the queue.
    pub fn fill(&self, order: &Order, monitor: &dyn Monitor) -> Result<()> {
        let jobs = jobs_of(order.folder)?;
        create_folder(order.logs)?;
        let outcome = self.supervise(&jobs, order, monitor);
        let cleared = if outcome.is_err() { clear(&jobs) } else { Ok(()) };
        outcome.and(cleared)
    }

    /// Cancels the tasks that write to `folder`, and waits until they have saved and gone.
    pub fn vacate(&self, folder: &Path) -> Result<()> {
        let jobs = jobs_of(folder)?;
        if jobs.queued()?.is_empty() { Ok(()) } else { clear(&jobs) }
    }

    fn supervise(&self, jobs: &Jobs, order: &Order, monitor: &dyn Monitor) -> Result<()> {
        let (script, start) = (self.script(order)?, Instant::now());
        let mut attempts = vec![Attempts::default(); self.tasks as usize];
        let mut played = order.games - self.lacking(order)?.iter().sum::<u64>();
        monitor.begin("self-play on the cluster", "games", played, order.games);
        loop {
            // In this order, so that a task that has left the queue has all its games counted.
            let (queued, lacking) = (patiently_queued(jobs, monitor)?, self.lacking(order)?);
            let now_played = order.games - lacking.iter().sum::<u64>();
            monitor.advance(now_played.saturating_sub(std::mem::replace(&mut played, now_played)));
            let idle: Vec<u64> = (0..self.tasks)
                .filter(|task| lacking[*task as usize] > 0 && !queued.contains(task))
                .collect();
            if idle.is_empty() && queued.is_empty() {
                return Ok(());
            }
            for &task in &idle {
                let (record, lacking) = (&mut attempts[task as usize], lacking[task as usize]);
                let Some(before) = record.lacking_before.replace(lacking) else { continue };
                record.fruitless = if lacking < before { 0 } else { record.fruitless + 1 };
                if record.fruitless == FRUITLESS_ATTEMPTS {
                    return Err(given_up(&order.logs.join(format!("task-{task}.log"))));
                }
                monitor
                    .note(&format!("task {task} ended {lacking} games short; submitting it again"));
            }
            if !idle.is_empty() {
                jobs.submit(&idle, &self.options, &script)?;
            }
            pause((start.elapsed() / 20).clamp(PAUSES[0], PAUSES[1]), monitor)?;
        }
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

fn jobs_of(folder: &Path) -> Result<Jobs> {
    let folder = folder.canonicalize().at("find", folder)?;
    Ok(Jobs { name: format!("keiko-{:016x}", random::derive(0, &folder.to_string_lossy(), 0)) })
}

fn clear(jobs: &Jobs) -> Result<()> {
    jobs.cancel()?;
    while !patiently_queued(jobs, &Silent)?.is_empty() {
        std::thread::sleep(PAUSES[0]);
    }
    Ok(())
}

fn patiently_queued(jobs: &Jobs, monitor: &dyn Monitor) -> Result<std::collections::BTreeSet<u64>> {
    for _ in 1..UNANSWERED_QUERIES {
        match jobs.queued() {
            Ok(queued) => return Ok(queued),
            Err(problem) => monitor.note(&format!("warning: {problem}")),
        }
        pause(PAUSES[1], monitor)?;
    }
    jobs.queued()
}

fn pause(length: Duration, monitor: &dyn Monitor) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < length {
        monitor.check_interrupt()?;
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

fn given_up(log: &Path) -> Error {
    let text = std::fs::read(log).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let cause =
        match text.as_deref().ok().and_then(|text| text.lines().rfind(|line| !line.is_empty())) {
            Some(line) => format!("its last words were `{line}`"),
            None => "it wrote nothing, so check that the nodes share this folder".into(),
        };
    Error::file(
        log,
        format!("this task ended {FRUITLESS_ATTEMPTS} times without playing a game; {cause}"),
    )
}
