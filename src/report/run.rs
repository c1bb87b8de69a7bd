//! The report of a run folder, from nothing but the files in it.

use std::path::{Path, PathBuf};

use indicatif::HumanCount;

use super::chart::{Axes, Point, Series, chart};
use super::page::{Figure, Page};
use super::{REPORT_FILE, tensorboard};
use crate::data::sample;
use crate::data::statistics::Bin;
use crate::pipeline::{staged_run_around, stored_recipe};
use crate::shogi::PieceType as P;
use crate::support::Result;
use crate::train::metrics::{GenerationMetrics, Metric, MetricLine, RoundMetrics, TrainMetrics};
use crate::train::{StepMetrics, ValidationMetrics};
use crate::{eval, model};

/// The lines of a metrics file, by their kind.
#[derive(Default)]
pub struct History {
    pub steps: Vec<StepMetrics>,
    pub rounds: Vec<RoundMetrics>,
    pub validations: Vec<ValidationMetrics>,
    pub generations: Vec<GenerationMetrics>,
    /// Each iteration of regression, and the fraction of its constraints that are satisfied.
    pub satisfied: Vec<(f64, f64)>,
}

impl History {
    pub fn of(lines: Vec<MetricLine>) -> Self {
        let mut history = Self::default();
        for line in lines {
            match line.metric {
                Metric::Train(TrainMetrics::Steps(steps)) => history.steps.push(steps),
                Metric::Train(TrainMetrics::Round(round)) => history.rounds.push(round),
                Metric::Validation(validation) => history.validations.push(validation),
                Metric::Generation(generation) => history.generations.push(generation),
                Metric::Order { step, satisfied } => {
                    history.satisfied.push((step as f64, satisfied))
                }
            }
        }
        history
    }

    /// The histories of `stages`, each counting on from the end of the one before.
    fn of_stages(stages: &[PathBuf]) -> Self {
        let mut whole = Self::default();
        for stage in stages {
            whole.append(Self::of(MetricLine::read_all(stage).unwrap_or_default()));
        }
        whole
    }

    fn append(&mut self, later: Self) {
        let (steps, positions) =
            self.steps.last().map(|last| (last.step, last.positions)).unwrap_or_default();
        self.steps.extend(later.steps.into_iter().map(|line| StepMetrics {
            step: steps + line.step,
            positions: positions + line.positions,
            ..line
        }));
        let validations = later.validations.into_iter();
        self.validations
            .extend(validations.map(|line| ValidationMetrics { step: steps + line.step, ..line }));
        let last = self.generations.last().cloned().unwrap_or_default();
        self.generations.extend(later.generations.into_iter().map(|line| GenerationMetrics {
            generation: last.generation + line.generation,
            cpu_seconds: line.cpu_seconds.map(|seconds| last.cpu_seconds.unwrap_or(0.0) + seconds),
            ..line
        }));
    }

    /// Elo by CPU time, or by generation if the run began before that was recorded.
    fn strength(&self) -> Option<Figure> {
        let is_timed = self.generations.iter().all(|line| line.cpu_seconds.is_some());
        let points = self.generations.iter().filter_map(|line| {
            let hours = line.cpu_seconds.filter(|_| is_timed).map(|seconds| seconds / 3600.0);
            let x = hours.unwrap_or(line.generation as f64);
            Some(Point { x, y: line.elo?, error: line.elo_error? })
        });
        chart(
            "Strength",
            Axes { x: if is_timed { "core-hours" } else { "generation" }, y: "Elo" },
            "Above the recipe's test opponent, chained through earlier nets once that is far behind. The 95% intervals include the errors of the whole chain.",
            vec![Series::with_errors("", points)],
        )
    }

    fn of_steps(&self, figure: fn(&StepMetrics) -> f64) -> Series {
        Series::new("", self.steps.iter().map(|steps| (steps.step as f64, figure(steps))))
    }

    fn of_validations(
        &self,
        name: &str,
        figure: impl Fn(&ValidationMetrics) -> Option<f64>,
    ) -> Series {
        Series::new(
            name,
            self.validations.iter().filter_map(|line| Some((line.step as f64, figure(line)?))),
        )
    }

    /// The training speed by step, or by round for a learner that takes no steps.
    fn speed(&self) -> Series {
        if self.steps.is_empty() {
            let points =
                self.rounds.iter().map(|round| (round.step as f64, round.positions_per_second));
            return Series::new("", points);
        }
        self.of_steps(|steps| steps.positions_per_second)
    }

    fn charts(&self) -> Vec<Figure> {
        let piece_values = ["P", "L", "N", "S", "G", "B", "R"].map(|letter| {
            self.of_validations(letter, |line| line.piece_values.get(letter).copied())
        });
        let calibration = self.validations.last().map_or(&[][..], |line| &line.calibration);
        let charts = [
            self.strength(),
            chart(
                "Satisfied constraints",
                Axes { x: "iteration", y: "share" },
                "Of the pairs of feature vectors that the games put in order.",
                vec![Series::new("", self.satisfied.iter().copied())],
            ),
            chart(
                "Training loss",
                Axes { x: "step", y: "loss of the objective" },
                "",
                vec![self.of_steps(|steps| steps.loss)],
            ),
            chart(
                "Validation loss",
                Axes { x: "step", y: "mean squared error" },
                "Of the predicted probability of winning, on held-out games. In self-play the targets change with each generation, so judge by the gap.",
                vec![
                    self.of_validations("model", |line| line.validation_loss),
                    self.of_validations("best constant guess", |line| line.base_loss),
                ],
            ),
            chart(
                "Sign accuracy",
                Axes { x: "step", y: "share" },
                "Of the validation positions from decisive games, those whose score names the winner.",
                vec![
                    self.of_validations("floats", |line| line.accuracy),
                    self.of_validations("integers", |line| line.integer_accuracy),
                ],
            ),
            chart(
                "Piece values",
                Axes { x: "step", y: "score (a standard pawn is 90)" },
                "What removing one piece from sample positions costs its owner.",
                piece_values.into(),
            ),
            calibration_chart(vec![("model", calibration)]),
            chart(
                "Learning rate",
                Axes { x: "step", y: "rate" },
                "",
                vec![self.of_steps(|steps| steps.learning_rate)],
            ),
            chart(
                "Training speed",
                Axes { x: "step", y: "positions a second" },
                "",
                vec![self.speed()],
            ),
        ];
        charts.into_iter().flatten().collect()
    }

    fn summary(&self) -> String {
        let of_steps = self.steps.last().map(|last| (last.step, last.positions));
        let of_rounds = self.rounds.last().map(|last| (last.step, last.positions));
        let (steps, positions) = of_steps.or(of_rounds).unwrap_or_default();
        let mut summary =
            format!("{} steps over {} positions.", HumanCount(steps), HumanCount(positions));
        if let Some(loss) = self.validations.last().and_then(|last| last.validation_loss) {
            summary += &format!(" The latest validation loss is {loss:.5}.");
        }
        summary
    }
}

/// Observed against predicted results for each named curve, or `None` if all are empty.
pub fn calibration_chart(curves: Vec<(&str, &[Bin])>) -> Option<Figure> {
    let curve = |(name, bins): (&str, &[Bin])| {
        Series::new(name, bins.iter().map(|bin| (bin.predicted, bin.observed)))
    };
    let mut series: Vec<Series> =
        curves.into_iter().map(curve).filter(|series| !series.points.is_empty()).collect();
    if series.is_empty() {
        return None;
    }
    series.push(Series::reference("ideal", [(0.0, 0.0), (1.0, 1.0)]));
    chart(
        "Calibration",
        Axes { x: "predicted probability of winning", y: "points scored" },
        "Held-out positions in ten bins.",
        series,
    )
}

/// Writes the page and the TensorBoard events. For a stage, it also writes the page of the whole run.
pub fn write(folder: &Path, command: &str) -> Result<()> {
    let lines = MetricLine::read_all(folder)?;
    tensorboard::write(folder, &lines)?;
    let heat_maps = square_heat_maps(&folder.join(model::MODEL_FILE));
    if let Some((whole, stages)) = staged_run_around(folder)? {
        write_page(whole, &History::of_stages(&stages), heat_maps.clone(), command)?;
    }
    write_page(folder, &History::of(lines), heat_maps, command)
}

fn write_page(
    folder: &Path,
    history: &History,
    heat_maps: Vec<Figure>,
    command: &str,
) -> Result<()> {
    let recipe = stored_recipe(folder)?.map(|recipe| ("Recipe".into(), recipe.to_toml()));
    let absolute = std::path::absolute(folder).unwrap_or_default();
    let mut figures = history.charts();
    figures.extend(heat_maps);
    let page = Page {
        title: absolute.file_name().unwrap_or_default().to_string_lossy().into(),
        summary: history.summary(),
        figures,
        listings: recipe.into_iter().collect(),
        command: command.into(),
        ..Page::default()
    };
    page.write(&folder.join(REPORT_FILE))
}

/// Heat maps of the model file, once there is one.
fn square_heat_maps(model: &Path) -> Vec<Figure> {
    let Ok(mut evaluator) = eval::open(model) else { return Vec::new() };
    let states: Vec<_> = sample::positions(40).iter().map(|sample| sample.state).collect();
    let ranks: Vec<String> = ('a'..='i').map(String::from).collect();
    let files: Vec<String> = ('1'..='9').rev().map(String::from).collect();
    let kinds = [
        ("King", P::KING),
        ("Rook", P::ROOK),
        ("Bishop", P::BISHOP),
        ("Gold", P::GOLD),
        ("Silver", P::SILVER),
        ("Knight", P::KNIGHT),
    ];
    let board = |(name, kind)| {
        let values = eval::square_values(evaluator.as_mut(), &states, kind);
        let rows: Vec<Vec<Option<f64>>> =
            (0..9).map(|rank| (0..9).rev().map(|file| values[9 * file + rank]).collect()).collect();
        // Some models do not see squares at all.
        if !values.iter().flatten().any(|value| value.abs() >= 0.5) {
            return None;
        }
        Some(Figure::heat_map(
            &format!("{name} by square"),
            "The score with Black's piece moved there, less its mean over the board.",
            &ranks,
            &files,
            &rows,
        ))
    };
    kinds.into_iter().filter_map(board).collect()
}
