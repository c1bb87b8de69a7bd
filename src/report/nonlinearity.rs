//! The nonlinearity study as a table and a page.

use std::path::Path;

use super::REPORT_FILE;
use super::chart::{Axes, Series, chart};
use super::page::{Figure, Page};
use crate::research::nonlinearity::{Nonlinearity, Surface, Sweep};
use crate::support::Result;
use crate::support::files::{Existing, write_output};

/// The cells of the study's table: the header, then a row for each kind of fit.
pub fn table(study: &Nonlinearity) -> Vec<Vec<String>> {
    let header = ["Fit", "R² of the score", "R² of the win probability"];
    let mut table = vec![header.map(String::from).to_vec()];
    let mut add_row = |name: &str, of_score: Option<f64>, of_probability: Option<f64>| {
        let show = |r2: Option<f64>| r2.map_or("-".into(), |r2| format!("{r2:.2}"));
        if of_score.is_some() {
            table.push(vec![name.into(), show(of_score), show(of_probability)]);
        }
    };
    add_row("one input", study.mean_r2_single, study.mean_r2_single_probability);
    add_row("best linear model, on real positions", study.r2_linear_fit, None);
    for (kind, &r2) in &study.mean_r2_pairs {
        let name = format!("two inputs: {}", kind.replace('_', " "));
        add_row(&name, Some(r2), study.mean_r2_pairs_probability.get(kind).copied());
    }
    table
}

fn heat_map(surface: &Surface) -> Figure {
    let Surface { inputs: [first, second], r2, axes, scores } = surface;
    let [rows, columns] =
        axes.each_ref().map(|values| values.iter().map(f64::to_string).collect::<Vec<_>>());
    let scores: Vec<Vec<_>> =
        scores.iter().map(|row| row.iter().copied().map(Some).collect()).collect();
    let title = format!("{first} (down) and {second} (across)");
    let caption = format!("Black's score; R² {r2:.2}, among the least linear pairs.");
    Figure::heat_map(&title, &caption, &rows, &columns, &scores)
}

/// Writes the study's page into the folder `out`.
pub fn write(study: &Nonlinearity, out: &Path, command: &str, existing: Existing) -> Result<()> {
    let hands = study
        .hand_values
        .iter()
        .map(|curve| Series::new(&curve.input, curve.by_ply.iter().copied()))
        .collect();
    let hands = chart(
        "Pieces in hand against the ply",
        Axes { x: "ply", y: "score for one more piece" },
        "All other inputs are 0.",
        hands,
    );
    let surfaces = study.surfaces.iter().map(heat_map);
    let sweeps = study.sweeps.iter().filter_map(|Sweep { input, r2, curve }| {
        chart(
            input,
            Axes { x: "value of the input", y: "score for Black" },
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
    write_output(&out.join(REPORT_FILE), page.html(), existing)
}
