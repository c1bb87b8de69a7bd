//! Times the real training loop, from a file on disk to the updated weights, and counts its shape.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use cubecl::logging::{LaunchObservation, LaunchObserver};
use serde::Serialize;

use super::folder;
use super::start::Start;
use crate::data::loader::{Cursor, ValidationSplit};
use crate::data::{Dataset, Output, ReadOptions, Record, sample};
use crate::model::DEFAULT_SCORE_SCALE;
use crate::nn::kernels::meter;
use crate::nn::stock_trainer::StockTrainer;
use crate::nn::{Device, DeviceChoice, FeatureBatch, InputSpec, Network};
use crate::objective::{Batch, ObjectiveContext};
use crate::recipe::{Method, Recipe};
use crate::support::files::Existing;
use crate::support::{Error, IoContext, ProgressMonitor, Result, parallel, random};
use crate::train::data::{StreamOrder, TrainData};
use crate::train::steps::{BATCHES_AHEAD_PER_THREAD, TrainLoop};
use crate::train::{AnyObjective, ItemStream, Prepare, TrainState};

const WARM_UP_STEPS: u64 = 2;
/// Each shuffle window is too small for the data, which is therefore read and decoded again in every
/// epoch. A CPU's is so small that a short measurement takes many.
const CPU_WINDOW_MB: u64 = 8;
const GPU_WINDOW_MB: u64 = 64;
/// The built-in sample is repeated so often that every reading thread has a part of it.
const SAMPLE_COPIES: usize = 20;

/// How fast training is, and what a step asks of a GPU. The counts are 0 on the CPU.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct TrainSpeed {
    /// The device, as a [`DeviceChoice`] names it.
    pub device: String,
    /// The positions in each step.
    pub batch: usize,
    /// The steps that were timed.
    pub steps: u64,
    /// The speed, with the reading of the data.
    pub positions_per_second: f64,
    /// The fraction of the time in which the steps waited for their batches.
    pub waiting_fraction: f64,
    /// The kernel launches in a step, Burn's own included.
    pub launches_per_step: f64,
    /// What the host sends to the device.
    pub uploaded_bytes_per_position: f64,
    /// How often the host waited for the device, not counting the wait that ends the measurement.
    pub read_backs: u64,
    /// The fewest threads in a launch that works on the batch or on the feature transformer.
    #[serde(rename = "fewest_threads")]
    pub min_threads: usize,
    /// The longest loop of one thread in any launch.
    #[serde(rename = "most_loops")]
    pub max_loops: usize,
}

/// Which operations a benchmark trains with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operations {
    /// Keiko's kernels, in the real training loop.
    Kernels,
    /// Burn's ordinary operations, on one batch that is ready made.
    Stock,
}

#[derive(Default)]
struct Launches(AtomicU64);

impl LaunchObserver for Launches {
    fn launched(&self, _kernel: &'static str) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

/// Trains for about `time`. Without a `dataset`, it reads the built-in sample as a PSV file.
pub fn measure(
    recipe: &Recipe,
    dataset: Option<&Dataset>,
    time: Duration,
    operations: Operations,
    device: &Device,
    monitor: &dyn ProgressMonitor,
) -> Result<TrainSpeed> {
    let objective = position_objective(recipe)?;
    let scratch = tempfile::tempdir().at("write in", &std::env::temp_dir())?;
    let dataset = match dataset {
        Some(dataset) => dataset,
        None => &repeated_sample(&scratch.path().join("sample.psv"))?,
    };
    let config = recipe.train_config(DEFAULT_SCORE_SCALE);
    let context = config.objective_context(DEFAULT_SCORE_SCALE);
    let batch = config.optimizer.batch;
    device.guard(|| {
        let layout = folder::layout(recipe, device)?;
        let model = recipe.training.init.as_deref();
        let start = Start { model, score_scale: DEFAULT_SCORE_SCALE, dataset: None, monitor };
        let network = start.network(recipe, layout, device)?;
        let inputs = network.inputs();
        let window_mb = if device.is_gpu() { GPU_WINDOW_MB } else { CPU_WINDOW_MB };
        let mut items = stream_all(objective, dataset, &context, window_mb)?;
        if operations == Operations::Stock {
            let mut trainer = StockTrainer::new(
                network,
                build_batch(items.take(batch)?, batch, inputs, &context),
            );
            return time_steps(|steps| trainer.train(steps), batch, time, device);
        }
        let mut state = TrainState::new(network, DEFAULT_SCORE_SCALE, device)?;
        let needs = objective.needs();
        let evaluator = needs.search.then(|| state.evaluator()).transpose()?;
        let mut train_loop = TrainLoop {
            config: &config,
            context: &context,
            needs,
            items,
            total_steps: u64::MAX,
            log_every: u64::MAX,
            last_log: Instant::now(),
        };
        let take_steps = |count: u64| {
            monitor.begin("training", "positions", 0, count * batch as u64);
            let steps = state.step()..state.step() + count;
            train_loop.run_steps(&mut state, steps, evaluator.as_deref(), monitor, |_, _| Ok(()))
        };
        time_steps(take_steps, batch, time, device)
    })
}

/// Warms up, and then times as many steps as take about `time`.
fn time_steps(
    mut take_steps: impl FnMut(u64) -> Result<()>,
    batch: usize,
    time: Duration,
    device: &Device,
) -> Result<TrainSpeed> {
    let mut seconds_for = |steps: u64| -> Result<f64> {
        let start = Instant::now();
        take_steps(steps)?;
        Ok(start.elapsed().as_secs_f64())
    };
    // The first step compiles the kernels.
    seconds_for(1)?;
    let seconds_per_step = seconds_for(WARM_UP_STEPS)? / WARM_UP_STEPS as f64;
    let steps = (time.as_secs_f64() / seconds_per_step).ceil().max(1.0) as u64;
    let launches = Arc::new(Launches::default());
    let observation = LaunchObservation::new(launches.clone());
    let (seconds, counts) = meter::measure(|| seconds_for(steps));
    drop(observation);

    let seconds = seconds?;
    let positions = (steps * batch as u64) as f64;
    let speed = TrainSpeed {
        device: device.name.clone(),
        batch,
        steps,
        positions_per_second: (positions / seconds).round(),
        waiting_fraction: counts.waiting.as_secs_f64() / seconds,
        ..TrainSpeed::default()
    };
    if !device.is_gpu() {
        return Ok(speed);
    }
    let bulk = counts.launches.iter().filter(|launch| launch.is_bulk);
    Ok(TrainSpeed {
        launches_per_step: launches.0.load(Ordering::Relaxed) as f64 / steps as f64,
        uploaded_bytes_per_position: (counts.uploaded_bytes as f64 / positions).ceil(),
        read_backs: counts.read_backs - 1,
        min_threads: bulk.map(|launch| launch.threads).min().unwrap_or(0),
        max_loops: counts.launches.iter().map(|launch| launch.loops).max().unwrap_or(0),
        ..speed
    })
}

/// Reads `dataset` once into batches that are ready for a GPU, on all threads. Returns the positions and the time.
pub fn measure_loading(
    recipe: &Recipe,
    dataset: &Dataset,
    monitor: &dyn ProgressMonitor,
) -> Result<(u64, Duration)> {
    let inputs = folder::layout(recipe, &Device::open(DeviceChoice::Cpu)?)?.inputs;
    let context = recipe.train_config(DEFAULT_SCORE_SCALE).objective_context(DEFAULT_SCORE_SCALE);
    // Single positions are what the loader is timed on, whatever the recipe trains.
    let objective = <dyn AnyObjective>::shared(recipe.objective.value_targets());
    let start = Instant::now();
    let mut items = stream_all(&*objective, dataset, &context, recipe.data.memory_mb)?;
    let size = recipe.optimizer.batch;
    let jobs = std::iter::from_fn(|| (items.cursor().epoch == 0).then(|| items.take(size)));
    let build = |(): &mut (), prepare| {
        let batch = build_batch(prepare, size, inputs, &context);
        batch.make_ready(true);
        Ok(batch.positions() as u64)
    };
    let mut positions = 0;
    let count = |more| {
        positions += more;
        monitor.check_interrupt().map(ControlFlow::Continue)
    };
    let builders = vec![(); rayon::current_num_threads()];
    parallel::in_order_within(BATCHES_AHEAD_PER_THREAD, builders, jobs, build, count)?;
    Ok((positions, start.elapsed()))
}

/// Whether [`measure`] takes `recipe`.
pub(super) fn can_measure(recipe: &Recipe) -> bool {
    position_objective(recipe).is_ok()
}

fn position_objective(recipe: &Recipe) -> Result<&dyn AnyObjective> {
    let config = &recipe.objective;
    let objective = config
        .objective()
        .filter(|_| config.method() == Method::Gradient && !config.needs().whole_games);
    objective.ok_or_else(|| {
        Error::invalid("only an objective on single positions is timed; set objective.kind=value, and a batch in positions")
    })
}

/// The items of all of `dataset`, with nothing held out.
fn stream_all(
    objective: &dyn AnyObjective,
    dataset: &Dataset,
    context: &ObjectiveContext,
    memory_mb: u64,
) -> Result<Box<dyn ItemStream>> {
    let order = StreamOrder { memory_mb, seed: 0, cursor: Cursor::default() };
    objective.stream(&TrainData::of(dataset), ValidationSplit { fraction: 0.0 }, context, order)
}

fn build_batch(
    prepare: Prepare,
    size: usize,
    inputs: InputSpec,
    context: &ObjectiveContext,
) -> FeatureBatch {
    let mut batch = Batch::new(inputs, size, context, 0.0, None, random::stream(0, "bench", 0));
    drop(prepare(&mut batch));
    batch.finish()
}

/// Writes the built-in games to the PSV file `path` several times over, and opens that.
fn repeated_sample(path: &Path) -> Result<Dataset> {
    sample_file(path)?;
    let once = std::fs::read(path).at("read", path)?;
    std::fs::write(path, once.repeat(SAMPLE_COPIES)).at("write", path)?;
    Dataset::open(&[path], ReadOptions::default())
}

/// Writes the built-in games to `path`, and opens that.
pub fn sample_file(path: &Path) -> Result<Dataset> {
    let mut output = Output::create(path, None)?;
    for game in sample::games().flat_map(Record::into_games) {
        output.write_game(&game)?;
    }
    output.commit(Existing::Replace)?;
    Dataset::open(&[path.to_owned()], ReadOptions::default())
}
