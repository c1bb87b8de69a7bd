//! Parallel work whose results arrive in order, so that they never depend on the thread count.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::{Mutex, mpsc};

use super::{Error, Result};

/// How far, per thread, work may run ahead of a slow job.
const JOBS_AHEAD: usize = 32;

/// Runs `work` on each job and hands the results to `consume` in the order of the jobs.
///
/// Each thread owns one of `workers`. The pool is private, so long jobs never hold up the training
/// kernels on rayon's global one. The first error, or a `Break`, drops the jobs not yet started.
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
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(|cause| {
        Error::Failed(format!("cannot start {threads} threads: {cause}; lower --threads"))
    })?;
    let queue = Mutex::new(VecDeque::new());
    let workers: Vec<_> = workers.into_iter().map(Mutex::new).collect();
    let run_oldest_job = || {
        let Some((job, reply)) = queue.lock().expect("never poisoned").pop_front() else { return };
        let thread = rayon::current_thread_index().expect("runs in the pool");
        if let Ok(mut worker) = workers[thread].lock() {
            // The receiver is gone once the consumer has stopped.
            let _ = mpsc::Sender::send(&reply, work(&mut worker, job));
        }
    };
    pool.in_place_scope(|scope| {
        let mut jobs = jobs.into_iter().fuse();
        let mut replies = VecDeque::new();
        let mut feed_and_consume = || loop {
            for job in jobs.by_ref().take(ahead * threads - replies.len()) {
                let (reply, receiver) = mpsc::channel();
                let job = job?;
                queue.lock().expect("never poisoned").push_back((job, reply));
                replies.push_back(receiver);
                scope.spawn(|_| run_oldest_job());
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
        queue.lock().expect("never poisoned").clear();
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
