//! Lets a GPU go on with the steps while the hooks validate and save.
//!
//! The steps move to a thread of their own. The hooks see the same events and the same states as if
//! the steps had waited for them, only later: for a validation or a save they get a copy of the weights,
//! which stays on the device. There is one such copy at a time.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::Builder;
use std::time::Instant;

use burn::tensor::StreamId;

use super::state::Snapshot;
use super::{Hook, StepMetrics, TrainState};
use crate::support::{Error, Hint, Result};

/// What is called after some steps.
pub type Log<'a> = &'a mut dyn FnMut(&StepMetrics, &mut TrainState) -> Result<()>;

/// Calls `train` with the weights of `state`, and passes what it logs on to the `hooks`.
/// `reads_weights` tells after how many steps of the schedule a hook does that, apart from saves by the clock.
pub fn run_ahead(
    state: &mut TrainState,
    hooks: &mut dyn Hook,
    reads_weights: impl Fn(u64) -> bool + Send,
    train: impl FnOnce(&mut TrainState, Log) -> Result<()> + Send,
) -> Result<()> {
    let (events, received) = mpsc::channel();
    let (permit, permits) = mpsc::channel();
    let mut reporter = Reporter { events, permits, next_save: Some(state.next_save()) };
    let mut ahead = state.lend();
    // CubeCL keeps memory and an order of work for each stream, so both threads use one.
    let stream = StreamId::current();
    let outcome = std::thread::scope(|scope| {
        let ahead = &mut ahead;
        let take_steps = move || {
            let mut log = |metrics: &StepMetrics, state: &mut TrainState| {
                reporter.report(metrics, state, reads_weights(state.progress.done))
            };
            stream.executes(|| ahead.device.clone().guard(|| train(ahead, &mut log)))
        };
        let steps = Builder::new().name("steps".into()).spawn_scoped(scope, take_steps);
        let steps = steps.map_err(|cause| {
            Error::Failed(format!("cannot start a thread: {cause}")).hint(Hint::FewerThreads)
        })?;
        let of_hooks = follow(state, hooks, received, permit);
        let of_steps = steps.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        of_hooks.and(of_steps)
    });
    state.follow(ahead.into_snapshot());
    outcome
}

/// Calls the `hooks` for each event, until the steps end or a hook fails.
fn follow(
    state: &mut TrainState,
    hooks: &mut dyn Hook,
    events: Receiver<(StepMetrics, Snapshot)>,
    permit: Sender<Instant>,
) -> Result<()> {
    for (metrics, snapshot) in events {
        state.follow(snapshot);
        hooks.on_steps(&metrics, state)?;
        if state.drop_weights() {
            // If the steps have ended, nobody needs it.
            let _ = permit.send(state.next_save());
        }
    }
    Ok(())
}

/// The end of the channels that the steps have.
struct Reporter {
    events: Sender<(StepMetrics, Snapshot)>,
    /// Each says that the hooks have freed their copy, and when they would save next.
    permits: Receiver<Instant>,
    /// The last permit, until it is used.
    next_save: Option<Instant>,
}

impl Reporter {
    fn report(&mut self, metrics: &StepMetrics, state: &TrainState, must_copy: bool) -> Result<()> {
        if self.next_save.is_none() {
            self.next_save =
                if must_copy { self.permits.recv().ok() } else { self.permits.try_recv().ok() };
        }
        let has_weights =
            self.next_save.take_if(|due| must_copy || *due <= Instant::now()).is_some();
        // The channel closes only if a hook has failed, and that error is the one that is returned.
        let event = (metrics.clone(), state.snapshot(has_weights));
        self.events.send(event).map_err(|_| Error::Interrupted)
    }
}
