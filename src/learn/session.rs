//! A student in its folder: training with validation, logging and saving around it.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use serde_json::json;

use super::Recipe;
use super::episodes::Episodes;
use super::folder::{Folder, Progress};
use super::objective::Objective;
use super::recipe::{GoalKind, Keep};
use super::student::Student;
use super::teach::{Course, Stretch};
use super::value::{Validation, Value};
use crate::data::loader::{Split, Survey};
use crate::data::{Dataset, sample};
use crate::eval;
use crate::nn::{Hardware, Plan};
use crate::shogi::PositionState;
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result, random};

const VALIDATIONS_PER_COURSE: u64 = 10;
const MOST_STEPS_BETWEEN_VALIDATIONS: u64 = 2500;
const LOG_LINES_PER_VALIDATION: u64 = 5;
/// Saving may take one part in this many of the time.
const SAVING_SHARE: u32 = 20;

static PIECE_VALUE_STATES: LazyLock<Vec<PositionState>> =
    LazyLock::new(|| sample::positions(60).iter().map(|sample| sample.state).collect());

pub struct Session<'a> {
    pub recipe: &'a Recipe,
    pub folder: Folder,
    pub student: Student,
    pub progress: Progress,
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
        source: String,
        start: Option<&Path>,
        score_scale: f32,
        hardware: &Hardware,
    ) -> Result<Self> {
        let plan = Arc::new(Plan::new(
            &recipe.model,
            recipe.training.factorize,
            recipe.positions_per_step(),
            hardware,
        )?);
        let mut folder = Folder::open(out, recipe)?;
        let Some((arrays, enrolment, progress)) = folder.rewind()? else {
            let (student, mut progress) =
                (Student::new(recipe, start, plan, score_scale, hardware)?, Progress::default());
            progress.source = source;
            return Ok(Self { recipe, folder, student, progress });
        };
        if progress.source != source {
            let cure = "choose another --out, and pass --init to start from its model";
            return Err(Error::file(
                out,
                format!(
                    "holds a run that learns from {}, not from {source}; {cure}",
                    progress.source
                ),
            ));
        }
        let student = Student::restore(plan, arrays, enrolment, hardware);
        let student = student.ok_or_else(|| {
            Error::file(&folder.state(), "does not fit the recipe beside it; choose another --out")
        })?;
        Ok(Self { recipe, folder, student, progress })
    }

    /// Goes on with the current course over `dataset`.
    pub fn study(&mut self, dataset: &Dataset, terms: &Terms, monitor: &dyn Monitor) -> Result<()> {
        let (recipe, score_scale) = (self.recipe, self.student.enrolment.score_scale);
        if recipe.objective.kind == GoalKind::Value {
            return self.study_by(Value::new(recipe, score_scale), dataset, terms, monitor);
        }
        let episodes = Episodes::new(
            recipe,
            score_scale,
            self.progress.generations + 1,
            self.student.evaluator(recipe)?,
        );
        self.study_by(episodes, dataset, terms, monitor)
    }

    fn study_by<O: Objective>(
        &mut self,
        objective: O,
        dataset: &Dataset,
        terms: &Terms,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let Self { recipe, folder, student, progress } = self;
        let (batch, value) =
            (recipe.optimizer.batch as u64, Value::new(recipe, student.enrolment.score_scale));
        let (split, survey) = survey(recipe, &objective, dataset, monitor)?;
        let total_steps = terms
            .steps
            .unwrap_or((terms.epochs * survey.training as f64 / batch as f64).ceil() as u64);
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
        let course = Course {
            recipe,
            objective: Arc::new(objective),
            total_steps,
            log_every: validate_every / lines,
        };
        let validation = Validation::new(
            &value,
            survey.held_out,
            &student.net.plan,
            recipe.positions_per_step(),
        );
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
        }
        if clerk.progress.done == 0 && !(terms.stands_alone && clerk.folder.model().exists()) {
            clerk.validate(student, None)?;
            clerk.progress.starting_loss = clerk.progress.validation_loss;
        }
        let steps = clerk.progress.done..total_steps.min(terms.stop_after.unwrap_or(u64::MAX));
        if steps.is_empty() {
            return Ok(());
        }
        let seed = random::derive(recipe.training.seed, "data order", clerk.progress.generations);
        let mut loader = course.loader(dataset, split, seed, clerk.progress.cursor.clone())?;
        monitor.begin(
            "training",
            if O::SEARCHES { "games" } else { "positions" },
            steps.start * batch,
            steps.end * batch,
        );
        // In a run, such an objective must search under the weights that played, and a state from
        // the middle of a generation would have lost them.
        let may_save = terms.stands_alone || !O::SEARCHES;
        let steps_per_refresh =
            if terms.stands_alone && O::SEARCHES { validate_every } else { u64::MAX };
        let mut teach_all = || {
            while clerk.progress.done < steps.end {
                let first = clerk.progress.done;
                if O::SEARCHES {
                    course.objective.refresh(student.evaluator(recipe)?);
                }
                let stretch = first..steps.end.min(first.saturating_add(steps_per_refresh));
                course.teach(student, &mut loader, stretch, monitor, |student, stretch| {
                    let (done, loss) = (stretch.done, stretch.loss);
                    clerk.log(student, stretch)?;
                    if done == total_steps
                        || (terms.stands_alone && done.is_multiple_of(validate_every))
                    {
                        clerk.validate(student, Some(loss))?;
                    }
                    let is_due = may_save && done < steps.end && Instant::now() >= clerk.next_save;
                    if is_due { clerk.save(student) } else { Ok(()) }
                })?;
            }
            Ok(())
        };
        match teach_all() {
            outcome @ (Ok(()) | Err(Error::Interrupted)) if may_save => {
                clerk.save(student).and(outcome)
            }
            outcome => outcome,
        }
    }
}

/// Raises the held-out share if the data is so small that it holds out nothing.
fn survey<O: Objective>(
    recipe: &Recipe,
    objective: &O,
    dataset: &Dataset,
    monitor: &dyn Monitor,
) -> Result<(Split, Survey)> {
    const TINY: u64 = 100_000;
    let with = |share: f64| {
        let survey = Survey::of(
            dataset,
            Split { share },
            recipe.data.validation_positions,
            &|record| objective.count(record),
            monitor,
        )?;
        Ok::<_, Error>((Split { share }, survey))
    };
    let (mut split, mut survey) = with(recipe.data.validation_share)?;
    while survey.held_out.is_empty()
        && (1..TINY).contains(&survey.training)
        && 0.0 < split.share
        && split.share < 0.5
    {
        (split, survey) = with((2.0 * split.share).min(0.5))?;
    }
    if survey.training == 0 {
        (split, survey) = with(0.0)?;
    }
    if survey.training == 0 {
        let problem = "has nothing to train on: no finished games or scored positions pass the recipe's filter; look at it with `keiko inspect`";
        return Err(Error::file(&dataset.sources[0].path, problem));
    }
    Ok((split, survey))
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
        let assessment = self.validation.assess(&student.net)?;
        let (step, loss) = (student.enrolment.step, assessment.validation_loss);
        if loss.is_some_and(|loss| !loss.is_finite()) {
            return Err(student.diverged("the validation loss"));
        }
        self.progress.validation_loss = loss;
        let (checkpoint, mut fields) = (student.checkpoint(self.recipe)?, json!(assessment));
        (fields["step"], fields["positions"]) =
            (step.into(), self.progress.trained_positions.into());
        fields["piece_values"] =
            json!(eval::piece_values(&mut eval::Float::new(&checkpoint), &PIECE_VALUE_STATES));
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
        if step == 0 {
            self.save(student)?;
        }
        checkpoint.save(&self.folder.model())
    }

    fn save(&mut self, student: &Student) -> Result<()> {
        let start = Instant::now();
        self.folder.save(student, self.progress)?;
        self.next_save =
            Instant::now() + (SAVING_SHARE * start.elapsed()).min(Duration::from_secs(600));
        Ok(())
    }
}
