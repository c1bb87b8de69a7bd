//! A tuning run as a table and a page of plots.

use std::path::Path;

use super::chart::{Axes, Series, chart};
use super::page::Page;
use crate::play::tune::{PLOT_FILE, Parameter, Spsa, Trajectory};
use crate::support::Result;
use crate::support::text::whole;

/// Each plot has about this many points.
const POINTS: usize = 200;

/// The cells of the run's table: the header, then a row for each parameter.
pub fn table(spsa: &Spsa, values: &[f64]) -> Vec<Vec<String>> {
    let header = ["Option", "Range", "Start", "Tuned"].map(String::from).to_vec();
    let row = |(Parameter { name, low, high, start }, &value): (&Parameter, &f64)| {
        vec![name.clone(), format!("{low}..{high}"), start.to_string(), whole(value).to_string()]
    };
    [header].into_iter().chain(spsa.parameters.iter().zip(values).map(row)).collect()
}

/// Writes the run's page into its folder `out`.
pub fn write(spsa: &Spsa, trajectory: &Trajectory, out: &Path, command: &str) -> Result<()> {
    let played = trajectory.pairs();
    let shown = (0..played).step_by(played / POINTS + 1).chain([played]);
    let points: Vec<_> =
        shown.map(|pairs| (2.0 * pairs as f64, trajectory.values(pairs))).collect();
    let plot = |(index, parameter): (usize, &Parameter)| {
        let level = |value: i64| [0.0, 2.0 * spsa.pairs as f64].map(|games| (games, value as f64));
        let series = vec![
            Series::new("", points.iter().map(|(games, values)| (*games, values[index]))),
            Series::reference("", level(parameter.low)),
            Series::reference("", level(parameter.high)),
        ];
        chart(&parameter.name, Axes { x: "games", y: "value" }, "", series)
    };
    let page = Page {
        title: "Tuning".into(),
        summary: format!(
            "{} of {} games. The grey lines are the ends of each range.",
            2 * played,
            2 * spsa.pairs
        ),
        table: table(spsa, &trajectory.values(played)),
        figures: spsa.parameters.iter().enumerate().filter_map(plot).collect(),
        listings: Vec::new(),
        command: command.into(),
    };
    page.write(&out.join(PLOT_FILE))
}
