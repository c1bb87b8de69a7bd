//! Plans a schedule over some data, and runs the loop through it with hooks around.

use std::time::Instant;

use indicatif::HumanCount;
use tracing::{debug, info};

use super::data::{StreamOrder, TrainData};
use super::hooks::HookList;
use super::overlap::{Log, run_ahead};
use super::steps::TrainLoop;
use super::{AnyObjective, Hook, TrainConfig, TrainState};
use crate::data::Record;
use crate::data::loader::DatasetSplit;
use crate::nn::StepShape;
use crate::objective::ObjectiveContext;
use crate::support::{Error, ProgressMonitor, Result, random};

const VALIDATIONS_PER_SCHEDULE: u64 = 10;
const MAX_STEPS_BETWEEN_VALIDATIONS: u64 = 2500;
const LOG_LINES_PER_VALIDATION: u64 = 5;

/// What a call of [`Trainer::fit`](super::Trainer::fit) is about to do.
#[non_exhaustive]
pub struct FitPlan<'a> {
    /// The length of the schedule.
    pub total_steps: u64,
    /// How many of its steps were taken before this call.
    pub done_steps: u64,
    /// How many passes over the data the whole schedule makes.
    pub epochs: f64,
    /// The steps between two validations.
    pub validate_every: u64,
    /// The records that training does not see.
    pub held_out: &'a [Record],
    /// The settings that the objective gets.
    pub context: &'a ObjectiveContext,
    pub(crate) split: &'a DatasetSplit,
    /// How often a pass takes a position on average.
    pub(crate) repeats: f64,
    /// Says which of the held-out positions are measured.
    pub(crate) validation_context: &'a ObjectiveContext,
    /// About the most positions that one step scores.
    pub(crate) positions_per_step: usize,
}

/// Goes on with the schedule that `state` is in, until it ends or `config` says to pause. Offline
/// training and a generation of self-play differ in their `hooks`.
pub fn fit(
    state: &mut TrainState,
    config: &TrainConfig,
    objective: &dyn AnyObjective,
    data: &TrainData,
    hooks: &mut HookList,
    monitor: &dyn ProgressMonitor,
) -> Result<()> {
    let needs = objective.needs();
    let batch = config.optimizer.batch as u64;
    let positions_per_step = config.optimizer.batch * needs.positions_per_item;
    let context = config.objective_context(state.score_scale());
    let split = data.split(&config.data, &|record| objective.count(record, &context), monitor)?;
    state.progress.validate_on(split.validation_data.as_ref());
    let items = state.progress.plan_epoch(&split.found);
    debug!(
        "{} items to train on, {} games held out",
        HumanCount(items),
        split.found.held_out.len()
    );

    let total_steps =
        config.steps.unwrap_or((config.epochs * items as f64 / batch as f64).ceil() as u64);
    let validate_every = config.validate_every.unwrap_or(default_validation_interval(total_steps));
    let steps = state.progress.done..total_steps.min(config.stop_after.unwrap_or(u64::MAX));
    state.is_paused = steps.end < total_steps;
    let plan = FitPlan {
        total_steps,
        done_steps: steps.start,
        epochs: (total_steps * batch) as f64 / split.found.training as f64,
        validate_every,
        held_out: &split.found.held_out,
        context: &context,
        split: &split.found,
        repeats: data.dataset.repeats(),
        validation_context: &split.validation_context(&context),
        positions_per_step,
    };
    hooks.on_begin(&plan, state)?;
    if steps.is_empty() {
        return hooks.on_end(state);
    }

    let order = StreamOrder {
        memory_mb: config.data.memory_mb,
        seed: random::derive(config.seed, "data order", state.progress.generations),
        cursor: state.progress.cursor.clone(),
    };
    let mut train_loop = TrainLoop {
        config,
        context: &context,
        needs,
        items: objective.stream(data, split.rule, &context, order)?,
        total_steps,
        log_every: log_interval(validate_every),
        last_log: Instant::now(),
    };
    let unit = if needs.whole_games { "games" } else { "positions" };
    monitor.begin("training", unit, steps.start * batch, steps.end * batch);
    let refresh_every =
        if needs.search && config.refreshes_search_weights { validate_every } else { u64::MAX };
    let mut train = |state: &mut TrainState, log: Log| {
        run(&mut train_loop, state, steps.end, refresh_every, log, monitor)
    };
    let step = config.step_shape(positions_per_step);
    let outcome = if can_run_ahead(state, hooks, step) {
        let reads_weights = |done: u64| {
            done == total_steps
                || done.is_multiple_of(validate_every)
                || config.keeps_checkpoint_at(done, total_steps)
        };
        run_ahead(state, hooks, reads_weights, train)
    } else {
        train(state, &mut |metrics, state| hooks.on_steps(metrics, state))
    };
    match outcome {
        Ok(()) => hooks.on_end(state),
        Err(Error::Interrupted) => hooks.on_end(state).and(Err(Error::Interrupted)),
        Err(error) => Err(error),
    }
}

/// On a CPU, hooks would only take their time from the steps.
fn can_run_ahead(state: &TrainState, hooks: &HookList, step: StepShape) -> bool {
    let device = &state.device;
    let Some(layout) = state.layout().filter(|_| device.is_gpu() && !hooks.has_user_code()) else {
        return false;
    };
    let has_room = layout.has_room_for_copy(step, device);
    if !has_room {
        info!("the GPU has no room for a copy of the net, so it waits for validation and saving");
    }
    has_room
}

/// Trains up to the step `end`. Batches are prepared ahead, so the loop stops for new search weights.
fn run(
    train_loop: &mut TrainLoop,
    state: &mut TrainState,
    end: u64,
    refresh_every: u64,
    log: Log,
    monitor: &dyn ProgressMonitor,
) -> Result<()> {
    while state.progress.done < end {
        let first = state.progress.done;
        if first.is_multiple_of(refresh_every) {
            state.forget_search_weights();
        }
        let evaluator = train_loop.needs.search.then(|| state.search_evaluator()).transpose()?;
        let steps = first..end.min((first + 1).next_multiple_of(refresh_every));
        train_loop.run_steps(state, steps, evaluator.as_deref(), monitor, &mut *log)?;
    }
    Ok(())
}

fn default_validation_interval(total_steps: u64) -> u64 {
    let steps =
        total_steps.div_ceil(VALIDATIONS_PER_SCHEDULE).clamp(1, MAX_STEPS_BETWEEN_VALIDATIONS);
    steps.next_multiple_of(LOG_LINES_PER_VALIDATION)
}

/// The steps between two log lines, so that every validation falls on one.
fn log_interval(validate_every: u64) -> u64 {
    let lines = (1..=LOG_LINES_PER_VALIDATION).rfind(|&lines| validate_every.is_multiple_of(lines));
    validate_every / lines.unwrap_or(1)
}
