//! The nonlinearity study as a table and a page.

use std::path::Path;

use super::REPORT_FILE;
use super::chart::{Series, chart};
use super::page::{Figure, Page};
use crate::study::nonlinearity::{Nonlinearity, Surface, Sweep};
use crate::support::files::{Existing, write_output};
use crate::support::{Monitor, Result};

/// The head, then a row for each kind of fit.
pub fn table(study: &Nonlinearity) -> Vec<Vec<String>> {
    let show = |r2: Option<f64>| r2.map_or("-".into(), |r2| format!("{r2:.2}"));
    let pairs = study.mean_r2_pairs.iter().map(|(kind, &r2)| {
        (
            format!("two inputs: {}", kind.replace('_', " ")),
            Some(r2),
            study.mean_r2_pairs_probability.get(kind).copied(),
        )
    });
    let fits = [
        ("one input".to_owned(), study.mean_r2_single, study.mean_r2_single_probability),
        ("best linear model, on real positions".to_owned(), study.r2_linear_fit, None),
    ];
    let rows = fits
        .into_iter()
        .chain(pairs)
        .filter(|fit| fit.1.is_some())
        .map(|(name, score, chance)| vec![name, show(score), show(chance)]);
    [["Fit", "R² of the score", "R² of the chance of winning"].map(String::from).into()]
        .into_iter()
        .chain(rows)
        .collect()
}

pub fn write(
    study: &Nonlinearity,
    out: &Path,
    command: &str,
    existing: Existing,
    monitor: &dyn Monitor,
) -> Result<()> {
    let hands = study
        .hand_values
        .iter()
        .map(|curve| Series::new(&curve.input, curve.by_ply.iter().copied()))
        .collect();
    let hands = chart(
        "Pieces in hand against the ply",
        ["ply", "score for one more piece"],
        "All other inputs are 0.",
        hands,
    );
    let surfaces =
        study.surfaces.iter().map(|Surface { inputs: [first, second], r2, axes, scores }| {
            let [rows, columns] =
                axes.each_ref().map(|values| values.iter().map(f64::to_string).collect::<Vec<_>>());
            let scores: Vec<Vec<_>> =
                scores.iter().map(|row| row.iter().copied().map(Some).collect()).collect();
            let caption = format!("Black's score; R² {r2:.2}, among the least linear pairs.");
            Figure::heat_map(
                &format!("{first} (down) and {second} (across)"),
                &caption,
                &rows,
                &columns,
                &scores,
            )
        });
    let sweeps = study.sweeps.iter().filter_map(|Sweep { input, r2, curve }| {
        chart(
            input,
            ["value of the input", "score for Black"],
            &format!("R² {r2:.2}"),
            vec![Series::new("", curve.iter().copied())],
        )
    });
    let page = Page {
        title: format!("Nonlinearity of {}", study.architecture),
        summary: format!(
            "Means over {} models. An R² of 1 is a straight line or a plane.",
            study.models
        ),
        table: table(study),
        figures: hands.into_iter().chain(surfaces).chain(sweeps).collect(),
        listings: Vec::new(),
        command: command.into(),
    };
    write_output(&out.join(REPORT_FILE), page.html(), existing, monitor)
}
