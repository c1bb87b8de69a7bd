//! A comparison as a table, a page, JSON and CSV.

use std::path::Path;

use indicatif::HumanCount;
use serde_json::json;

use super::REPORT_FILE;
use super::chart::{Axes, Point, Series, chart};
use super::page::{Figure, Page};
use super::run::{History, calibration_chart};
use crate::pipeline::compare::{CSV_FILE, Comparison, JSON_FILE, Measures, Row};
use crate::support::Result;
use crate::support::files::{parent, write_atomically};
use crate::support::text::whole;
use crate::train::metrics::MetricLine;

const VERSION: u32 = 1;

/// A figure that is reported for each candidate.
struct Column {
    /// The column's name in the CSV file, which is also the figure's JSON key.
    key: &'static str,
    heading: &'static str,
    value: fn(&Row) -> Option<f64>,
    style: Style,
}

/// How a table shows a figure.
enum Style {
    /// With its sign, and with the half interval that the function gives.
    Elo(fn(&Row) -> Option<f64>),
    Count,
    Decimals(usize),
}

const COLUMNS: [Column; 9] = [
    Column {
        key: "elo_equal_time",
        heading: "Elo, equal time",
        value: |row| row.elo_equal_time,
        style: Style::Elo(|row| row.elo_equal_time_error),
    },
    Column {
        key: "elo_equal_nodes",
        heading: "Elo, equal nodes",
        value: |row| row.elo_equal_nodes,
        style: Style::Elo(|row| row.elo_equal_nodes_error),
    },
    Column {
        key: "nodes_per_second",
        heading: "Nodes/s",
        value: |row| Some(row.measures.as_ref()?.nodes_per_second),
        style: Style::Count,
    },
    Column {
        key: "validation_loss",
        heading: "Loss",
        value: |row| Some(row.measures.as_ref()?.validation_loss),
        style: Style::Decimals(4),
    },
    Column {
        key: "move_agreement",
        heading: "Agreement",
        value: |row| Some(row.measures.as_ref()?.move_agreement),
        style: Style::Decimals(3),
    },
    Column {
        key: "calibration_error",
        heading: "Calibration",
        value: |row| Some(row.measures.as_ref()?.calibration_error),
        style: Style::Decimals(3),
    },
    Column {
        key: "quantisation_error",
        heading: "Quantisation",
        value: |row| Some(row.measures.as_ref()?.quantisation_error),
        style: Style::Decimals(1),
    },
    Column {
        key: "parameters",
        heading: "Parameters",
        value: |row| Some(row.measures.as_ref()?.parameters as f64),
        style: Style::Count,
    },
    Column {
        key: "positions_per_second",
        heading: "Trained/s",
        value: |row| row.positions_per_second,
        style: Style::Count,
    },
];

impl Column {
    fn cell(&self, row: &Row) -> String {
        let Some(value) = finite((self.value)(row)) else {
            return if row.error.is_some() { "failed" } else { "-" }.into();
        };
        match self.style {
            Style::Elo(error) => {
                format!("{:+} ± {:.0}", whole(value), error(row).unwrap_or_default())
            }
            Style::Count => HumanCount(value as u64).to_string(),
            Style::Decimals(decimals) => format!("{value:.decimals$}"),
        }
    }
}

/// Drops a figure that is not finite, as the JSON file does.
fn finite(value: Option<f64>) -> Option<f64> {
    value.filter(|value| value.is_finite())
}

/// The cells of the comparison's table: the header, then a row for each candidate.
pub fn table(comparison: &Comparison) -> Vec<Vec<String>> {
    let mut header = vec!["Name".to_owned()];
    header.extend(COLUMNS.map(|column| column.heading.to_owned()));
    let mut table = vec![header];
    for row in &comparison.rows {
        let mut cells = vec![row.name.clone()];
        cells.extend(COLUMNS.map(|column| column.cell(row)));
        table.push(cells);
    }
    table
}

/// Writes the comparison into `out` as JSON, as CSV and as a page.
pub fn write(comparison: &Comparison, out: &Path, command: &str) -> Result<()> {
    let results = json!({
        "version": VERSION,
        "rows": comparison.rows,
        "verdict": comparison.verdict,
        "command": command,
    });
    write_atomically(&out.join(JSON_FILE), format!("{results:#}\n"))?;
    write_atomically(&out.join(CSV_FILE), csv(comparison).expect("memory takes any write"))?;
    page(comparison, command).write(&out.join(REPORT_FILE))
}

fn csv(comparison: &Comparison) -> csv::Result<Vec<u8>> {
    // The byte-order mark tells spreadsheets that this is UTF-8, where that matters.
    let is_ascii = json!(comparison.rows).to_string().is_ascii();
    let mut writer = csv::Writer::from_writer(Vec::from(if is_ascii { "" } else { "\u{feff}" }));
    let mut header = vec!["name"];
    header.extend(COLUMNS.map(|column| column.key));
    header.extend(["elo_equal_time_error", "elo_equal_nodes_error", "error"]);
    writer.write_record(header)?;
    for row in &comparison.rows {
        let mut fields = vec![csv_text(&row.name)];
        fields.extend(COLUMNS.map(|column| csv_number((column.value)(row))));
        fields.push(csv_number(row.elo_equal_time_error));
        fields.push(csv_number(row.elo_equal_nodes_error));
        fields.push(csv_text(row.error.as_deref().unwrap_or_default()));
        writer.write_record(fields)?;
    }
    writer.into_inner().map_err(|cause| cause.into_error().into())
}

/// `text`, escaped if a spreadsheet would run it as a formula.
fn csv_text(text: &str) -> String {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{text}")
    } else {
        text.into()
    }
}

fn csv_number(value: Option<f64>) -> String {
    finite(value).map_or(String::new(), |number| number.to_string())
}

fn charts(comparison: &Comparison) -> Vec<Figure> {
    // Each chart has a series for every measured row, so that a candidate keeps its colour.
    let rows: Vec<(&Row, &Measures)> =
        comparison.rows.iter().filter_map(|row| Some((row, row.measures.as_ref()?))).collect();
    let against_speed = |title: &str, elo: fn(&Row) -> Option<(f64, f64)>| {
        let series = rows.iter().map(|(row, measures)| {
            let point = elo(row).map(|(y, error)| Point { x: measures.nodes_per_second, y, error });
            Series::with_errors(&row.name, point)
        });
        let axes = Axes { x: "nodes a second", y: "Elo against the field's mean" };
        chart(title, axes, "With 95% intervals.", series.collect())
    };
    let calibrations =
        rows.iter().map(|(row, measures)| (row.name.as_str(), &measures.calibration[..]));
    let charts = [
        against_speed("Strength at equal time, against speed", |row| {
            row.elo_equal_time.zip(row.elo_equal_time_error)
        }),
        against_speed("Strength at equal nodes, against speed", |row| {
            row.elo_equal_nodes.zip(row.elo_equal_nodes_error)
        }),
        chart(
            "Validation loss in training",
            Axes { x: "positions trained on", y: "mean squared error" },
            "Against results, for the first seed, on the held-out positions that each recipe's filter keeps.",
            rows.iter().map(|(row, _)| learning_curve(row)).collect(),
        ),
        calibration_chart(calibrations.collect()),
    ];
    charts.into_iter().flatten().collect()
}

/// The validation losses of a candidate's first run. Empty if it was not trained here.
fn learning_curve(row: &Row) -> Series {
    let lines = match row.recipe {
        Some(_) => MetricLine::read_all(parent(&row.models[0])).unwrap_or_default(),
        None => Vec::new(),
    };
    let validations = History::of(lines).validations;
    let points =
        validations.iter().filter_map(|line| Some((line.positions as f64, line.result_loss?)));
    Series::new(&row.name, points)
}

fn page(comparison: &Comparison, command: &str) -> Page {
    let listing = |row: &Row| match (&row.error, &row.recipe) {
        (Some(error), _) => Some((format!("Why {} failed", row.name), error.clone())),
        (None, recipe) => Some((format!("Recipe of {}", row.name), recipe.clone()?)),
    };
    Page {
        title: "Comparison".into(),
        summary: comparison.verdict.clone(),
        table: table(comparison),
        figures: charts(comparison),
        listings: comparison.rows.iter().filter_map(listing).collect(),
        command: command.into(),
    }
}
