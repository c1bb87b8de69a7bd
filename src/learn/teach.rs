//! The one training loop.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::Instant;

use burn::tensor::Tensor;

use super::objective::Objective;
use super::student::Student;
use crate::data::Dataset;
use crate::data::loader::{Cursor, Loader, Split};
use crate::nn::{Hyper, download};
use crate::recipe::Recipe;
use crate::support::{Monitor, Result, parallel, random};

/// Batches are large, so few wait at a time.
const BATCHES_AHEAD_PER_THREAD: usize = 2;

/// One pass of the schedule over one set of data.
pub struct Course<'a, O: Objective> {
    pub recipe: &'a Recipe,
    pub objective: Arc<O>,
    pub total_steps: u64,
    /// The device is waited for only after every this many steps.
    pub log_every: u64,
}

/// The steps since the last log line.
pub struct Stretch {
    /// Steps of the course that are behind.
    pub done: u64,
    pub loss: f64,
    pub learning_rate: f64,
    pub positions: u64,
    pub seconds: f64,
    pub cursor: Cursor,
}

/// Streams what `split` does not hold out.
pub fn loader<O: Objective>(
    recipe: &Recipe,
    objective: &Arc<O>,
    dataset: &Dataset,
    split: Split,
    seed: u64,
    cursor: Cursor,
) -> Result<Loader<O::Item>> {
    // One window is trained on while the next is read, with a round of reading beside it.
    let window = (recipe.data.memory_mb << 20) * 2 / 5 / O::BYTES_PER_POSITION as u64;
    let objective = Arc::clone(objective);
    let extract = move |record, items: &mut Vec<O::Item>| {
        if !split.holds_out(&record) {
            objective.extract(record, items);
        }
    };
    Loader::start(dataset, Arc::new(extract), window, seed, cursor)
}

impl<O: Objective> Course<'_, O> {
    /// Takes `steps` of the course. `log` always hears of the last step taken, even after an
    /// interruption.
    pub fn teach(
        &self,
        student: &mut Student,
        loader: &mut Loader<O::Item>,
        steps: Range<u64>,
        monitor: &dyn Monitor,
        mut log: impl FnMut(&Student, Stretch) -> Result<()>,
    ) -> Result<()> {
        let (plan, optimizer) = (Arc::clone(&student.net.plan), &self.recipe.optimizer);
        let steps_before = student.enrolment.step - steps.start;
        let progress = |step: u64| step as f64 / self.total_steps as f64;
        let jobs = steps.clone().map(|step| {
            Ok((step, loader.take(optimizer.batch, monitor)?, loader.cursor().clone()))
        });
        let prepare = |(): &mut (), (step, items, cursor): (u64, Vec<O::Item>, Cursor)| {
            let mut random =
                random::stream(self.recipe.training.seed, "batch", steps_before + step);
            Ok((step, self.objective.prepare(&items, &plan, progress(step), &mut random), cursor))
        };
        // On the CPU, the kernels need most of the cores.
        let builders = vec![
            ();
            rayon::current_num_threads().div_ceil(
                if plan.is_for_gpu || self.objective.searches() { 1 } else { 4 }
            )
        ];

        let (mut total, mut logged, mut positions, mut start) =
            (None, steps.start, 0, Instant::now());
        parallel::in_order_within(
            BATCHES_AHEAD_PER_THREAD,
            builders,
            jobs,
            prepare,
            |(step, (inputs, targets), cursor)| {
                student.enrolment.step += 1;
                let learning_rate = optimizer.rate_at(student.enrolment.step, progress(step));
                let hyper = Hyper {
                    learning_rate: learning_rate as f32,
                    beta1: optimizer.beta1 as f32,
                    beta2: optimizer.beta2 as f32,
                    weight_decay: optimizer.weight_decay as f32,
                    feature_rate: optimizer.feature_rate as f32,
                    step: student.enrolment.step,
                };
                let loss = self.objective.add_loss(
                    total.take().map(Tensor::from_inner),
                    student.net.forward(&inputs),
                    &targets,
                );
                student.optimizer.step(&mut student.net, loss.backward(), &inputs, hyper);
                positions += inputs.len() as u64;
                monitor.advance(optimizer.batch as u64);

                let (done, interruption) = (step + 1, monitor.check_interrupt());
                if !done.is_multiple_of(self.log_every) && done < steps.end && interruption.is_ok()
                {
                    total = Some(loss.inner());
                    return Ok(ControlFlow::Continue(()));
                }
                let loss = download(loss.inner())?.into_iter().map(f64::from).sum::<f64>()
                    / (done - logged) as f64;
                if !loss.is_finite() {
                    return Err(student.diverged("the loss"));
                }
                log(
                    student,
                    Stretch {
                        done,
                        loss,
                        learning_rate,
                        positions,
                        seconds: start.elapsed().as_secs_f64(),
                        cursor,
                    },
                )?;
                (logged, positions, start) = (done, 0, Instant::now());
                interruption.map(ControlFlow::Continue)
            },
        )
    }
}
