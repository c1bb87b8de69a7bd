//! The one training loop: other threads prepare batches, and this one takes the gradient steps.

use std::ops::{ControlFlow, Range};
use std::time::Instant;

use burn::tensor::Tensor;

use super::objective::{AddLoss, ItemStream, Prepare};
use super::{StepMetrics, TrainConfig, TrainState};
use crate::data::loader::Cursor;
use crate::eval::Evaluator;
use crate::nn::kernels::meter;
use crate::nn::{FeatureBatch, download, upload};
use crate::objective::{Batch, Needs, ObjectiveContext};
use crate::support::{Error, ProgressMonitor, Result, parallel, random};

/// Batches are large, so few wait at a time.
pub const BATCHES_AHEAD_PER_THREAD: usize = 2;

/// One pass of the learning-rate schedule over one stream of items.
pub struct TrainLoop<'a> {
    pub config: &'a TrainConfig,
    pub context: &'a ObjectiveContext,
    pub needs: Needs,
    pub items: Box<dyn ItemStream>,
    pub total_steps: u64,
    /// The device is waited for only after every this many steps.
    pub log_every: u64,
    /// When the speed was last taken. All time since then counts toward the next figure.
    pub last_log: Instant,
}

/// A step's items, before a builder thread has prepared them.
struct Job {
    /// The step's number in the schedule, from 0.
    index: u64,
    prepare: Prepare,
    /// The place in the data after this step.
    cursor: Cursor,
}

struct Prepared {
    index: u64,
    features: FeatureBatch,
    /// For a residual, its weight in each position.
    fading: Option<Vec<f32>>,
    add_loss: AddLoss,
    cursor: Cursor,
}

/// The steps since the loss was last read from the device.
#[derive(Default)]
struct Interval {
    /// The sum of their losses, without a gradient.
    loss: Option<Tensor<1>>,
    steps: u64,
    positions: u64,
}

impl Interval {
    /// Waits for the device, and records in `state` the interval, which began at `start`. The next begins now.
    fn finish(
        self,
        start: &mut Instant,
        learning_rate: f64,
        state: &mut TrainState,
    ) -> Result<StepMetrics> {
        let losses = download(self.loss.expect("an interval has a step"))?;
        let loss = losses.into_iter().map(f64::from).sum::<f64>() / self.steps as f64;
        if !loss.is_finite() {
            return Err(state.diverged("the loss"));
        }
        let time = std::mem::replace(start, Instant::now()).elapsed();
        let positions_per_second = state.progress.add_training(self.positions, time);
        let positions = state.progress.trained_positions;
        Ok(StepMetrics { step: state.step(), positions, loss, learning_rate, positions_per_second })
    }
}

impl TrainLoop<'_> {
    /// Takes `steps` of the schedule. An objective that searches does so with `evaluator`.
    ///
    /// `log` is called every `log_every` steps, for each checkpoint to keep, and after the last step taken, even after an
    /// interruption. Only then does `state` say exactly where training stands.
    pub fn run_steps(
        &mut self,
        state: &mut TrainState,
        steps: Range<u64>,
        evaluator: Option<&dyn Evaluator>,
        monitor: &dyn ProgressMonitor,
        mut log: impl FnMut(&StepMetrics, &mut TrainState) -> Result<()>,
    ) -> Result<()> {
        let Self { config, context, total_steps, log_every, .. } = *self;
        let batch_size = config.optimizer.batch;
        let is_gpu = state.device.is_gpu();
        let builders = vec![(); self.builder_threads(is_gpu)];
        let inputs = state.inputs;
        let steps_before = state.step() - steps.start;
        let progress = |index: u64| index as f64 / total_steps as f64;
        let can_round = state.is_nnue_or_sfnn();
        let rounds_at = |index| can_round && config.rounds_at(index, total_steps);
        let fade = state.base.as_ref().map(|base| base.fade);

        let items = &mut self.items;
        let jobs = steps.clone().map(|index| {
            let prepare = items.take(batch_size)?;
            Ok(Job { index, prepare, cursor: items.cursor().clone() })
        });
        let build = |(): &mut (), Job { index, prepare, cursor }: Job| {
            if is_gpu {
                parallel::lower_priority();
            }
            let random = random::stream(config.seed, "batch", steps_before + index);
            let mut batch =
                Batch::new(inputs, batch_size, context, progress(index), evaluator, random);
            batch.fading = fade.map(|fade| (fade, Vec::new()));
            let add_loss = prepare(&mut batch);
            let fading = batch.fading.take().map(|(_, weights)| weights);
            let mut features = batch.finish();
            if features.positions() == 0 {
                return Err(Error::invalid("the objective pushed no position onto a batch"));
            }
            if rounds_at(index) {
                features.gather_weights_first();
            }
            features.precision = config.precision;
            features.make_ready(is_gpu);
            Ok(Prepared { index, features, fading, add_loss, cursor })
        };

        let mut interval = Interval::default();
        let last_log = &mut self.last_log;
        let mut idle_since = Instant::now();
        let train = |Prepared { index, mut features, fading, add_loss, cursor }| {
            meter::record(|counts| counts.waiting += idle_since.elapsed());
            let step = state.own_steps() + 1;
            let learning_rate = config.optimizer.rate_at(step, progress(index));
            if state.layout().is_none() {
                // A user's network may draw random numbers, as dropout does, and a resumed run must draw the same.
                state.device.inner.seed(random::derive(config.seed, "network", step));
            }
            state.set_rounding(rounds_at(index))?;
            state.round_weights_for(&mut features);
            let total = interval.loss.take().map(Tensor::from_inner);
            let mut outputs = state.network().forward(&features);
            if let Some(weights) = fading {
                let weights = upload(weights, [features.positions(), 1], &outputs.device());
                outputs = outputs * weights;
            }
            let loss = add_loss(total, outputs);
            state.apply(
                loss.backward(),
                &features,
                config.optimizer.step_settings(step, learning_rate),
            );
            interval.loss = Some(loss.inner());
            interval.steps += 1;
            interval.positions += features.positions() as u64;
            monitor.advance(batch_size as u64);

            let done = index + 1;
            let interruption = monitor.check_interrupt();
            let is_due =
                done.is_multiple_of(log_every) || config.keeps_checkpoint_at(done, total_steps);
            if is_due || done == steps.end || interruption.is_err() {
                let metrics =
                    std::mem::take(&mut interval).finish(last_log, learning_rate, state)?;
                state.progress.done = done;
                state.progress.cursor = cursor;
                log(&metrics, state)?;
            }
            idle_since = Instant::now();
            interruption.map(ControlFlow::Continue)
        };
        parallel::in_order_within(BATCHES_AHEAD_PER_THREAD, builders, jobs, build, train)
    }

    /// On the CPU the kernels need most of the cores, unless preparing a batch is the larger part.
    fn builder_threads(&self, is_gpu: bool) -> usize {
        let threads = rayon::current_num_threads();
        if is_gpu || self.needs.search || self.needs.whole_games {
            threads
        } else {
            threads.div_ceil(4)
        }
    }
}
