//! A comparison as a table, a page, JSON and CSV.

use std::path::Path;

use serde_json::json;

use super::REPORT_FILE;
use super::chart::{Series, chart};
use super::page::Page;
use super::run::{Metrics, calibration_chart};
use crate::study::compare::{CSV_FILE, Comparison, JSON_FILE, Row};
use crate::support::Result;
use crate::support::files::{parent, write_atomically};
use crate::support::text::grouped;

const VERSION: u32 = 1;

/// Each column's JSON key, heading, and decimals.
const COLUMNS: [(&str, &str, usize); 9] = [
    ("elo_equal_time", "Elo, equal time", 0),
    ("elo_equal_nodes", "Elo, equal nodes", 0),
    ("nodes_per_second", "Nodes/s", 0),
    ("validation_loss", "Loss", 4),
    ("move_agreement", "Agreement", 3),
    ("calibration_error", "Calibration", 3),
    ("quantisation_error", "Quantisation", 1),
    ("parameters", "Parameters", 0),
    ("positions_per_second", "Trained/s", 0),
];

/// The head, then a row for each candidate.
pub fn table(comparison: &Comparison) -> Vec<Vec<String>> {
    let row = |row: &Row| {
        let fields = json!(row);
        let cell = |(key, _, decimals): (&str, &str, usize)| match (
            fields[key].as_f64(),
            fields[&format!("{key}_error")].as_f64(),
        ) {
            (None, _) => if row.error.is_some() { "failed" } else { "-" }.into(),
            (Some(value), Some(error)) => format!("{value:+.0} ± {error:.0}"),
            (Some(value), None) if decimals == 0 => grouped(value as u64),
            (Some(value), None) => format!("{value:.decimals$}"),
        };
        [row.name.clone()].into_iter().chain(COLUMNS.map(cell)).collect()
    };
    let head =
        ["Name"].into_iter().chain(COLUMNS.map(|column| column.1)).map(String::from).collect();
    [head].into_iter().chain(comparison.rows.iter().map(row)).collect()
}

fn csv(comparison: &Comparison) -> csv::Result<Vec<u8>> {
    let extra = ["elo_equal_time_error", "elo_equal_nodes_error", "error"];
    let keys: Vec<&str> =
        ["name"].into_iter().chain(COLUMNS.map(|column| column.0)).chain(extra).collect();
    // The byte-order mark tells spreadsheets that this is UTF-8, where that matters.
    let is_ascii = json!(comparison.rows).to_string().is_ascii();
    let mut writer = csv::Writer::from_writer(Vec::from(if is_ascii { "" } else { "\u{feff}" }));
    writer.write_record(&keys)?;
    for row in comparison.rows.iter().map(|row| json!(row)) {
        writer.write_record(keys.iter().map(|&key| match row[key].as_str() {
            // A spreadsheet would run this as a formula.
            Some(text) if text.starts_with(['=', '+', '-', '@', '\t', '\r']) => format!("'{text}"),
            Some(text) => text.into(),
            None => row[key].as_f64().map_or(String::new(), |number| number.to_string()),
        }))?;
    }
    writer.into_inner().map_err(|cause| cause.into_error().into())
}

pub fn write(comparison: &Comparison, out: &Path, command: &str) -> Result<()> {
    let results = json!({"version": VERSION, "rows": comparison.rows, "verdict": comparison.verdict, "command": command});
    write_atomically(&out.join(JSON_FILE), format!("{results:#}\n"))?;
    write_atomically(&out.join(CSV_FILE), csv(comparison).expect("memory takes any write"))?;

    // Charts have a series for every row, so that each keeps its colour.
    let rows: Vec<_> =
        comparison.rows.iter().filter_map(|row| Some((row, row.measures.as_ref()?))).collect();
    let against_speed = |title: &str, elo: fn(&Row) -> Option<(f64, f64)>| {
        let series = rows.iter().map(|(row, measures)| {
            Series::with_errors(
                &row.name,
                elo(row).map(|(elo, error)| [measures.nodes_per_second, elo, error]),
            )
        });
        chart(
            title,
            ["nodes a second", "Elo against the field's mean"],
            "With 95% intervals.",
            series.collect(),
        )
    };
    let curve = |row: &Row| {
        let metrics = row
            .recipe
            .as_ref()
            .and_then(|_| Metrics::read(parent(&row.models[0])).ok())
            .unwrap_or(Metrics(Vec::new()));
        metrics.series(&row.name, "validation", "positions", "/result_loss")
    };
    let charts = [
        against_speed("Strength at equal time, against speed", |row| {
            row.elo_equal_time.zip(row.elo_equal_time_error)
        }),
        against_speed("Strength at equal nodes, against speed", |row| {
            row.elo_equal_nodes.zip(row.elo_equal_nodes_error)
        }),
        chart(
            "Validation loss in training",
            ["positions trained on", "mean squared error"],
            "Against results, for the first seed, on the held-out positions that each recipe's filter keeps.",
            rows.iter().map(|(row, _)| curve(row)).collect(),
        ),
        calibration_chart(
            rows.iter()
                .map(|(row, measures)| (row.name.as_str(), &measures.calibration[..]))
                .collect(),
        ),
    ];
    let listing = |row: &Row| match (&row.error, &row.recipe) {
        (Some(error), _) => Some((format!("Why {} failed", row.name), error.clone())),
        (None, recipe) => Some((format!("Recipe of {}", row.name), recipe.clone()?)),
    };
    let page = Page {
        title: "Comparison".into(),
        summary: comparison.verdict.clone(),
        table: table(comparison),
        figures: charts.into_iter().flatten().collect(),
        listings: comparison.rows.iter().filter_map(listing).collect(),
        command: command.into(),
    };
    page.write(&out.join(REPORT_FILE))
}
