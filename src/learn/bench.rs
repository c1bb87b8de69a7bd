//! Times the real training loop, from a file on disk to the updated weights, and counts its shape.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use cubecl::logging::{LaunchObservation, LaunchObserver};
use serde::Serialize;

use super::objective::Objective;
use super::student::Student;
use super::teach::{Course, loader};
use super::value::Value;
use crate::data::loader::{Cursor, Split};
use crate::data::{Dataset, Output, ReadOptions, sample};
use crate::model::DEFAULT_SCORE_SCALE;
use crate::nn::kernels::meter;
use crate::nn::{DeviceChoice, Hardware, Plan, stock};
use crate::recipe::GoalKind;
use crate::recipe::Recipe;
use crate::support::files::Existing;
use crate::support::{Error, IoContext, Monitor, Result, Silent, random};

const WARM_UP_STEPS: u64 = 2;
/// Too small for the data, which is therefore read and decoded again in every epoch.
const WINDOW_MB: u64 = 8;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Speed {
    pub device: String,
    pub batch: usize,
    pub steps: u64,
    pub positions_per_second: f64,
    /// Burn's own launches included. This and all below are 0 on the CPU.
    pub launches_per_step: f64,
    pub uploaded_bytes_per_position: f64,
    /// Beside the one that ends the measurement.
    pub read_backs: u64,
    /// Among the launches that work on the batch or the table.
    pub fewest_threads: usize,
    pub most_loops: usize,
}

#[derive(Default)]
struct Launches(AtomicU64);

impl LaunchObserver for Launches {
    fn launched(&self, _kernel: &'static str) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

/// Without a `dataset`, uses the built-in sample as a PSV file. With `plain`, times Burn's stock
/// operations on batches that are ready made.
pub fn measure(
    recipe: &Recipe,
    dataset: Option<Dataset>,
    time: Duration,
    plain: bool,
    hardware: &Hardware,
    monitor: &dyn Monitor,
) -> Result<Speed> {
    if recipe.objective.kind != GoalKind::Value {
        return Err(Error::invalid(
            "only the value objective is timed; pass --set objective.kind=value and a --batch in positions",
        ));
    }
    let scratch = tempfile::tempdir().at("write in", &std::env::temp_dir())?;
    let dataset = dataset.map_or_else(|| sample_file(&scratch.path().join("sample.psv")), Ok)?;
    let mut recipe = recipe.clone();
    recipe.data.memory_mb = WINDOW_MB;
    let (batch, objective) =
        (recipe.optimizer.batch, Arc::new(Value::new(&recipe, DEFAULT_SCORE_SCALE)));
    let course = Course { recipe: &recipe, objective, total_steps: u64::MAX, log_every: u64::MAX };
    hardware.guard(|| {
        let plan = Arc::new(Plan::new(&recipe.model, recipe.training.factorize, batch, hardware)?);
        let mut student = Student::new(
            &recipe,
            recipe.training.init.as_deref(),
            Arc::clone(&plan),
            DEFAULT_SCORE_SCALE,
            hardware,
        )?;
        let mut loader = loader(
            &recipe,
            &course.objective,
            &dataset,
            Split { share: 0.0 },
            0,
            Cursor::default(),
        )?;
        let (inputs, targets) = course.objective.prepare(
            &loader.take(batch, monitor)?,
            &plan,
            0.0,
            &mut random::stream(0, "bench", 0),
        );
        let mut take_steps = |count: u64| {
            let (start, first) = (Instant::now(), student.enrolment.step);
            monitor.begin("training", "samples", 0, count * batch as u64);
            match plain {
                true => stock::train(&mut student.net, &inputs, &targets, count)?,
                false => course.teach(
                    &mut student,
                    &mut loader,
                    first..first + count,
                    monitor,
                    |_, _| Ok(()),
                )?,
            }
            Ok::<_, Error>(start.elapsed().as_secs_f64())
        };
        take_steps(1)?;
        let steps = (time.as_secs_f64() * WARM_UP_STEPS as f64 / take_steps(WARM_UP_STEPS)?)
            .ceil()
            .max(1.0) as u64;
        let launches = Arc::new(Launches::default());
        let observation = LaunchObservation::new(launches.clone());
        let (seconds, counts) = meter::measure(|| take_steps(steps));
        drop(observation);

        let positions = (steps * batch as u64) as f64;
        let speed = Speed {
            device: hardware.name.clone(),
            batch,
            steps,
            positions_per_second: (positions / seconds?).round(),
            ..Speed::default()
        };
        Ok(if hardware.gpu.is_none() {
            speed
        } else {
            Speed {
                launches_per_step: launches.0.load(Ordering::Relaxed) as f64 / steps as f64,
                uploaded_bytes_per_position: (counts.uploaded_bytes as f64 / positions).ceil(),
                read_backs: counts.read_backs - 1,
                fewest_threads: counts
                    .launches
                    .iter()
                    .filter(|launch| launch.is_bulk)
                    .map(|launch| launch.threads)
                    .min()
                    .unwrap_or(0),
                most_loops: counts.launches.iter().map(|launch| launch.loops).max().unwrap_or(0),
                ..speed
            }
        })
    })
}

/// Reads `dataset` once into batches that are ready for the CPU. Returns the
/// positions and the seconds.
pub fn measure_loading(
    recipe: &Recipe,
    dataset: &Dataset,
    monitor: &dyn Monitor,
) -> Result<(u64, f64)> {
    let (batch, objective) =
        (recipe.optimizer.batch, Arc::new(Value::new(recipe, DEFAULT_SCORE_SCALE)));
    let plan = Plan::new(
        &recipe.model,
        recipe.training.factorize,
        batch,
        &Hardware::open(DeviceChoice::Cpu)?,
    )?;
    let (course, start) =
        (Course { recipe, objective, total_steps: 1, log_every: 1 }, Instant::now());
    let mut loader =
        loader(recipe, &course.objective, dataset, Split { share: 0.0 }, 0, Cursor::default())?;
    let (mut positions, mut random) = (0, random::stream(0, "bench", 0));
    while loader.cursor().epoch == 0 {
        monitor.check_interrupt()?;
        positions += course
            .objective
            .prepare(&loader.take(batch, monitor)?, &plan, 0.0, &mut random)
            .0
            .len() as u64;
    }
    Ok((positions, start.elapsed().as_secs_f64()))
}

fn sample_file(path: &std::path::Path) -> Result<Dataset> {
    let mut output = Output::create(path, None)?;
    for game in sample::games().flat_map(crate::data::Record::into_games) {
        output.write_game(&game)?;
    }
    output.commit(Existing::Replace, &Silent)?;
    Dataset::open(&[path.to_owned()], ReadOptions::default(), &Silent)
}
