//! The report of a run folder, from nothing but the files in it.

use std::path::Path;

use serde_json::Value;

use super::chart::{Series, chart};
use super::page::{Figure, Page};
use super::{REPORT_FILE, tensorboard};
use crate::data::sample;
use crate::data::statistics::Bin;
use crate::learn::{METRICS_FILE, stored_recipe};
use crate::shogi::PieceType as P;
use crate::support::text::grouped;
use crate::support::{IoContext, Result};
use crate::{eval, model};

pub struct Metrics(pub Vec<Value>);

impl Metrics {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(METRICS_FILE);
        let bytes = std::fs::read(&path).at("read", &path)?;
        Ok(Self(
            bytes
                .split(|&byte| byte == b'\n')
                .filter_map(|line| serde_json::from_slice(line).ok())
                .collect(),
        ))
    }

    fn events(&self, event: &str) -> impl DoubleEndedIterator<Item = &Value> {
        self.0.iter().filter(move |line| line["event"] == event)
    }

    /// `y` is a JSON pointer.
    pub fn series(&self, name: &str, event: &str, x: &str, y: &str) -> Series {
        Series::new(
            name,
            self.events(event).filter_map(|line| line[x].as_f64().zip(line.pointer(y)?.as_f64())),
        )
    }
}

pub fn calibration_chart(curves: Vec<(&str, &[Bin])>) -> Option<Figure> {
    let curve = |(name, bins): (&str, &[Bin])| {
        Series::new(name, bins.iter().map(|bin| (bin.predicted, bin.observed)))
    };
    let mut series: Vec<Series> =
        curves.into_iter().map(curve).filter(|series| !series.points.is_empty()).collect();
    series.first()?;
    series.push(Series::reference("ideal", [(0.0, 0.0), (1.0, 1.0)]));
    chart(
        "Calibration",
        ["predicted chance of winning", "points scored"],
        "Held-out positions in ten bins.",
        series,
    )
}

/// Writes the page and the TensorBoard events.
pub fn write(folder: &Path, command: &str) -> Result<()> {
    let metrics = Metrics::read(folder)?;
    tensorboard::write(folder, &metrics.0)?;
    let by_step = |name: &str, event: &str, y: &str| metrics.series(name, event, "step", y);
    let last = |event: &str, key: &str| {
        metrics.events(event).next_back().map_or(Value::Null, |line| line[key].clone())
    };
    let elo = metrics.events("generation").filter_map(|line| {
        Some([line["generation"].as_f64()?, line["elo"].as_f64()?, line["elo_error"].as_f64()?])
    });
    let bins: Vec<Bin> =
        serde_json::from_value(last("validation", "calibration")).unwrap_or_default();
    let values = ["P", "L", "N", "S", "G", "B", "R"]
        .map(|letter| by_step(letter, "validation", &format!("/piece_values/{letter}")));
    let charts = [
        chart(
            "Strength",
            ["generation", "Elo"],
            "Against the recipe's test opponent, with 95% intervals.",
            vec![Series::with_errors("", elo)],
        ),
        chart(
            "Satisfied constraints",
            ["iteration", "share"],
            "Of the pairs of feature vectors that the games put in order.",
            vec![by_step("", "order", "/satisfied")],
        ),
        chart(
            "Training loss",
            ["step", "loss of the objective"],
            "",
            vec![by_step("", "train", "/loss")],
        ),
        chart(
            "Validation loss",
            ["step", "mean squared error"],
            "Of the predicted chance of winning, on held-out games. In self-play the targets change with each generation, so judge by the gap.",
            vec![
                by_step("model", "validation", "/validation_loss"),
                by_step("best constant guess", "validation", "/base_loss"),
            ],
        ),
        chart(
            "Piece values",
            ["step", "score (a standard pawn is 90)"],
            "What removing one piece from sample positions costs its owner.",
            values.into(),
        ),
        calibration_chart(vec![("model", &bins)]),
        chart("Learning rate", ["step", "rate"], "", vec![by_step("", "train", "/learning_rate")]),
        chart(
            "Training speed",
            ["step", "positions a second"],
            "",
            vec![by_step("", "train", "/positions_per_second")],
        ),
    ];
    let count = |event, key| grouped(last(event, key).as_u64().unwrap_or(0));
    let loss = last("validation", "validation_loss")
        .as_f64()
        .map_or(String::new(), |loss| format!(" The latest validation loss is {loss:.5}."));
    let recipe = stored_recipe(folder)?.map(|recipe| recipe.to_toml()).unwrap_or_default();
    let page = Page {
        title: std::path::absolute(folder)
            .unwrap_or_default()
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into(),
        summary: format!(
            "{} steps over {} positions.{loss}",
            count("train", "step"),
            count("train", "positions")
        ),
        figures: charts
            .into_iter()
            .flatten()
            .chain(boards(&folder.join(model::MODEL_FILE)))
            .collect(),
        listings: vec![("Recipe".into(), recipe)],
        command: command.into(),
        ..Page::default()
    };
    page.write(&folder.join(REPORT_FILE))
}

/// Heat maps of the model file, once there is one.
fn boards(model: &Path) -> Vec<Figure> {
    let Ok(mut evaluator) = eval::open(model) else { return Vec::new() };
    let states: Vec<_> = sample::positions(40).iter().map(|sample| sample.state).collect();
    let (ranks, files): (Vec<String>, Vec<String>) =
        (('a'..='i').map(String::from).collect(), ('1'..='9').rev().map(String::from).collect());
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
        values.iter().flatten().find(|value| value.abs() >= 0.5)?;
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
