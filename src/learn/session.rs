//! A student in its folder: training with validation, logging and saving around it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;

use super::episodes::Episodes;
use super::folder::{Folder, Progress};
use super::labels::Labels;
use super::objective::Objective;
use super::student::Student;
use super::teach::{Course, Stretch, loader};
use super::validation::{Validation, survey};
use super::value::Value;
use crate::data::{DataIdentity, Dataset};
use crate::eval::Material;
use crate::nn::{Hardware, Plan};
use crate::recipe::Keep;
use crate::recipe::Recipe;
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result, random};

const VALIDATIONS_PER_COURSE: u64 = 10;
const MOST_STEPS_BETWEEN_VALIDATIONS: u64 = 2500;
const LOG_LINES_PER_VALIDATION: u64 = 5;
/// Saving may take one part in this many of the time.
const SAVING_SHARE: u32 = 20;

pub struct Session<'a> {
    pub recipe: &'a Recipe,
    pub folder: Folder,
    pub student: Student,
    pub progress: Progress,
    /// What a mate predictor learns from.
    pub labels: Option<Arc<Labels>>,
}

/// How one course is to go.
pub struct Terms {
    pub epochs: f64,
    /// Overrides `epochs`.
    pub steps: Option<u64>,
    /// Leaves the course unfinished after this many of its steps.
    pub stop_after: Option<u64>,
    /// The course is the whole run: it validates as it goes, shows that, and writes the model.
    pub stands_alone: bool,
}

impl<'a> Session<'a> {
    /// Continues the run in `out`, or starts one from `start`. `source` says what it learns from.
    pub fn open(
        recipe: &'a Recipe,
        out: &Path,
        source: &DataIdentity,
        start: Option<&Path>,
        score_scale: f32,
        hardware: &Hardware,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let plan = Plan::new(
            &recipe.model,
            recipe.training.factorize,
            recipe.positions_per_step(),
            hardware,
        )?;
        let plan = Arc::new(Plan { score_scale, ..plan });
        let (folder, mut progress, saved) = Folder::open(out, recipe, source, monitor)?;
        let Some(saved) = saved else {
            let student = Student::new(recipe, start, plan, score_scale, hardware)?;
            return Ok(Self { recipe, folder, student, progress, labels: None });
        };
        let student = Student::restore(recipe, plan, saved.arrays, saved.own, hardware);
        let student = student.ok_or_else(|| {
            Error::file(&folder.state(), "does not fit the recipe beside it; choose another --out")
        })?;
        if std::mem::take(&mut progress.owes_model) {
            student.checkpoint(recipe)?.save(&folder.model())?;
            student.save(&folder, &progress)?;
        }
        Ok(Self { recipe, folder, student, progress, labels: None })
    }

    /// Goes on with the current course over `dataset`.
    pub fn study(&mut self, dataset: &Dataset, terms: &Terms, monitor: &dyn Monitor) -> Result<()> {
        let (recipe, score_scale) = (self.recipe, self.student.enrolment.score_scale);
        if !recipe.objective.kind.takes_whole_games() {
            return self.study_by(self.value(), dataset, terms, monitor);
        }
        let episodes = Episodes::new(
            recipe,
            score_scale,
            self.progress.generations + 1,
            Box::new(Material::default()),
        );
        self.study_by(episodes, dataset, terms, monitor)
    }

    fn value(&self) -> Value {
        Value::new(self.recipe, self.student.enrolment.score_scale).with_labels(self.labels.clone())
    }

    fn study_by<O: Objective>(
        &mut self,
        objective: O,
        dataset: &Dataset,
        terms: &Terms,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let (batch, value) = (self.recipe.optimizer.batch as u64, self.value());
        let Self { recipe, folder, student, progress, .. } = self;
        let (split, survey) = survey(recipe, &objective, dataset, monitor)?;
        // A course that has begun keeps the length that it was planned with.
        let items = match progress.done {
            0 => survey.training,
            _ => progress.epoch_items.unwrap_or(survey.training_v1),
        };
        progress.epoch_items = Some(items);
        let total_steps =
            terms.steps.unwrap_or((terms.epochs * items as f64 / batch as f64).ceil() as u64);
        let validate_every = recipe.training.validate_every.unwrap_or_else(|| {
            total_steps
                .div_ceil(VALIDATIONS_PER_COURSE)
                .clamp(1, MOST_STEPS_BETWEEN_VALIDATIONS)
                .next_multiple_of(LOG_LINES_PER_VALIDATION)
        });
        let lines = (1..=LOG_LINES_PER_VALIDATION)
            .rev()
            .find(|&lines| validate_every.is_multiple_of(lines))
            .unwrap_or(1);
        let searches = objective.searches();
        let course = Course {
            recipe,
            objective: Arc::new(objective),
            total_steps,
            log_every: validate_every / lines,
        };
        let validation = Validation::new(&value, survey.held_out);
        let mut clerk = Clerk {
            recipe,
            folder,
            progress,
            validation,
            terms,
            monitor,
            next_save: Instant::now(),
        };

        if terms.stands_alone {
            let epochs = (total_steps * batch) as f64 / survey.training as f64;
            monitor.note(&format!(
                "{}: {} steps of {}, {epochs:.1} passes over the data",
                recipe.model,
                grouped(total_steps),
                grouped(batch)
            ));
            recipe.warn_about_data(&survey.contents, monitor);
        }
        if clerk.progress.done == 0 && !(terms.stands_alone && clerk.folder.model().exists()) {
            clerk.validate(student, None)?;
            clerk.progress.starting_loss = clerk.progress.validation_loss;
        }
        let steps = clerk.progress.done..total_steps.min(terms.stop_after.unwrap_or(u64::MAX));
        if steps.is_empty() {
            if terms.stands_alone && steps.start > 0 {
                monitor.note("no steps are left; raise --epochs, --steps or --stop-after to go on");
            }
            return Ok(());
        }
        let seed = random::derive(recipe.training.seed, "data order", clerk.progress.generations);
        let mut loader =
            loader(recipe, &course.objective, dataset, split, seed, clerk.progress.cursor.clone())?;
        monitor.begin("training", O::UNIT, steps.start * batch, steps.end * batch);
        // In a run, searches keep the weights that played the generation's games.
        let steps_per_refresh =
            if terms.stands_alone && searches { validate_every } else { u64::MAX };
        let mut teach_all = || {
            while clerk.progress.done < steps.end {
                let first = clerk.progress.done;
                if searches {
                    let is_due = first.is_multiple_of(steps_per_refresh);
                    course.objective.refresh(student.search_evaluator(recipe, is_due)?);
                }
                let stretch = first..steps.end.min((first + 1).next_multiple_of(steps_per_refresh));
                course.teach(student, &mut loader, stretch, monitor, |student, stretch| {
                    let (done, loss) = (stretch.done, stretch.loss);
                    clerk.log(student, stretch)?;
                    if done == total_steps
                        || (terms.stands_alone && done.is_multiple_of(validate_every))
                    {
                        clerk.validate(student, Some(loss))?;
                    }
                    let is_due = done < steps.end && Instant::now() >= clerk.next_save;
                    if is_due { clerk.save(student) } else { Ok(()) }
                })?;
            }
            Ok(())
        };
        match teach_all() {
            outcome @ (Ok(()) | Err(Error::Interrupted)) => clerk.save(student).and(outcome),
            outcome => outcome,
        }
    }
}

/// Keeps the folder up to date during a course.
struct Clerk<'a> {
    recipe: &'a Recipe,
    folder: &'a mut Folder,
    progress: &'a mut Progress,
    validation: Validation,
    terms: &'a Terms,
    monitor: &'a dyn Monitor,
    next_save: Instant,
}

impl Clerk<'_> {
    fn log(&mut self, student: &Student, stretch: Stretch) -> Result<()> {
        let Stretch { done, loss, learning_rate, positions, seconds, cursor } = stretch;
        (self.progress.done, self.progress.cursor) = (done, cursor);
        self.progress.trained_positions += positions;
        self.progress.training_seconds += seconds;
        let fields = json!({
            "step": student.enrolment.step, "positions": self.progress.trained_positions, "loss": loss,
            "learning_rate": learning_rate, "positions_per_second": (positions as f64 / seconds).round(),
        });
        self.folder.log("train", fields)
    }

    fn validate(&mut self, student: &Student, training_loss: Option<f64>) -> Result<()> {
        let checkpoint = student.checkpoint(self.recipe)?;
        let assessment = self.validation.assess_net(
            &student.net,
            &checkpoint,
            self.recipe.positions_per_step(),
        )?;
        let (step, loss) = (student.enrolment.step, assessment.validation_loss);
        if loss.is_some_and(|loss| !loss.is_finite()) {
            return Err(student.diverged("the validation loss"));
        }
        self.progress.validation_loss = loss;
        let fields = assessment.fields(&checkpoint, step, self.progress.trained_positions);
        self.folder.log("validation", fields)?;
        self.monitor.folder_changed(&self.folder.path, false);
        if !self.terms.stands_alone {
            return Ok(());
        }
        let show = |loss: Option<f64>| loss.map_or("      -".into(), |loss| format!("{loss:.5}"));
        self.monitor.note(&format!(
            "step {:>9}  loss {}  validation {}",
            grouped(step),
            show(training_loss),
            show(loss)
        ));
        let is_worse = loss.zip(self.progress.kept_loss).is_some_and(|(loss, kept)| loss > kept);
        if is_worse && self.recipe.training.keep == Keep::Best {
            return Ok(());
        }
        // The start does not compete: a net from `init` has often seen the held-out games.
        self.progress.kept_loss = loss.filter(|_| step > 0);
        // The state goes first. Were it older than the model, a resumed run would write earlier ones again.
        self.progress.owes_model = true;
        self.save(student)?;
        checkpoint.save(&self.folder.model())?;
        self.progress.owes_model = false;
        Ok(())
    }

    fn save(&mut self, student: &Student) -> Result<()> {
        let start = Instant::now();
        student.save(self.folder, self.progress)?;
        self.next_save =
            Instant::now() + (SAVING_SHARE * start.elapsed()).min(Duration::from_secs(600));
        Ok(())
    }
}
