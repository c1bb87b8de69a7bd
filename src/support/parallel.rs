//! Parallel work whose results arrive in order, so that they never depend on the thread count.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};
use std::thread::Builder;

use super::{Error, Hint, Result};

/// The stack of a thread that may search: enough for the move lists of its longest line.
pub const STACK_BYTES: usize = 8 << 20;
/// How far, per thread, work may run ahead of a slow job.
const JOBS_AHEAD: usize = 32;

/// Lets the other threads of this process go first, for the rest of this thread's life.
///
/// A GPU idles whenever the threads that launch its kernels wait for a core. This acts only on Linux:
/// elsewhere a nice value belongs to the whole process.
pub fn lower_priority() {
    thread_local!(static IS_LOWERED: Cell<bool> = const { Cell::new(false) });
    if !IS_LOWERED.replace(true) {
        // A refusal costs only some speed.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
    }
}

/// Runs `work` on each job and hands the results to `consume` in the order of the jobs.
///
/// Each thread owns one of `workers`. They are not rayon's, so long jobs never hold up the training
/// kernels, and a job may itself use rayon. The first error, or a `Break`, drops the jobs not yet started.
pub fn in_order<Worker: Send, Job: Send, Output: Send>(
    workers: Vec<Worker>,
    jobs: impl IntoIterator<Item = Result<Job>>,
    work: impl Fn(&mut Worker, Job) -> Result<Output> + Sync,
    consume: impl FnMut(Output) -> Result<ControlFlow<()>>,
) -> Result<()> {
    in_order_within(JOBS_AHEAD, workers, jobs, work, consume)
}

/// Like [`in_order`], with at most `ahead` jobs for each thread started and not yet consumed.
pub fn in_order_within<Worker: Send, Job: Send, Output: Send>(
    ahead: usize,
    workers: Vec<Worker>,
    jobs: impl IntoIterator<Item = Result<Job>>,
    work: impl Fn(&mut Worker, Job) -> Result<Output> + Sync,
    mut consume: impl FnMut(Output) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let threads = workers.len();
    let (queue, waiting) = mpsc::channel::<(Job, mpsc::Sender<Result<Output>>)>();
    let waiting = Mutex::new(waiting);
    let has_stopped = AtomicBool::new(false);
    let next_job = || waiting.lock().expect("never poisoned").recv().ok();
    let serve = |mut worker: Worker| {
        while let Some((job, reply)) = next_job().filter(|_| !has_stopped.load(Relaxed)) {
            // The receiver is gone once the consumer has stopped.
            let _ = reply.send(work(&mut worker, job));
        }
    };
    std::thread::scope(|scope| {
        // Owned here, so that however this ends, the idle threads see it.
        let queue = queue;
        for worker in workers {
            Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || serve(worker)).map_err(
                |cause| {
                    Error::Failed(format!("cannot start {threads} threads: {cause}"))
                        .hint(Hint::FewerThreads)
                },
            )?;
        }
        let mut jobs = jobs.into_iter().fuse();
        let mut replies = VecDeque::new();
        let mut feed_and_consume = || loop {
            for job in jobs.by_ref().take(ahead * threads - replies.len()) {
                let (reply, receiver) = mpsc::channel();
                queue.send((job?, reply)).expect("the other end outlives the threads");
                replies.push_back(receiver);
            }
            // A worker that panicked sends nothing; the scope raises its panic on return.
            let Some(Ok(output)) = replies.pop_front().map(|reply| reply.recv()) else {
                return Ok(());
            };
            if consume(output?)?.is_break() {
                return Ok(());
            }
        };
        let outcome = feed_and_consume();
        has_stopped.store(true, Relaxed);
        outcome
    })
}

/// One worker for each thread that the user allows, but no more than there are `jobs`.
pub fn workers<W>(jobs: u64, make: impl Fn() -> Result<W>) -> Result<Vec<W>> {
    (0..jobs.clamp(1, rayon::current_num_threads() as u64)).map(|_| make()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_os = "linux")]
    fn only_the_calling_thread_loses_priority_and_only_once() {
        let nice = || rustix::process::getpriority_process(None).unwrap();
        let before = nice();
        let lower_twice = move || {
            lower_priority();
            lower_priority();
            nice()
        };
        assert_eq!(std::thread::spawn(lower_twice).join().unwrap(), (before + 10).min(19));
        assert_eq!(nice(), before);
    }

    #[test]
    fn a_job_may_use_rayon() {
        use rayon::prelude::*;
        let work = |(): &mut (), job: u64| Ok((0..=job).into_par_iter().sum::<u64>());
        let mut total = 0;
        let consume = |sum| {
            total += sum;
            Ok(ControlFlow::Continue(()))
        };
        in_order(vec![(); 3], (0..3000).map(Ok), work, consume).unwrap();
        assert_eq!(total, 2999 * 3000 * 3001 / 6);
    }

    #[test]
    fn results_keep_the_order_of_jobs_until_an_error() {
        let mut seen = Vec::new();
        let work = |(): &mut (), job: u64| {
            std::thread::sleep(std::time::Duration::from_micros(job % 7 * 100));
            if job == 300 { Err(Error::Interrupted) } else { Ok(job) }
        };
        let outcome = in_order(vec![(); 3], (0..1000).map(Ok), work, |job| {
            seen.push(job);
            Ok(ControlFlow::Continue(()))
        });
        assert!(matches!(outcome, Err(Error::Interrupted)));
        assert_eq!(seen, (0..300).collect::<Vec<_>>());
    }
}
