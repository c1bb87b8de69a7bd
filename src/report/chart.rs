//! Line charts as SVG. Names go into an HTML legend, so no user's text reaches the markup.

use std::ops::Range;

use plotters::prelude::*;

use super::page::Figure;

const SIZE: (u32, u32) = (420, 280);
/// More points than this are averaged in groups.
const MOST_POINTS: usize = 300;
/// They can be told apart on white and on black.
const COLOURS: [RGBColor; 8] = [
    RGBColor(50, 130, 230),
    RGBColor(235, 130, 30),
    RGBColor(40, 170, 100),
    RGBColor(225, 70, 80),
    RGBColor(160, 110, 220),
    RGBColor(30, 180, 200),
    RGBColor(190, 170, 40),
    RGBColor(220, 110, 180),
];

pub struct Series {
    pub name: String,
    /// x, y, and half the interval of y.
    pub points: Vec<[f64; 3]>,
    is_reference: bool,
}

impl Series {
    pub fn new(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::with_errors(name, points.into_iter().map(|(x, y)| [x, y, 0.0]))
    }

    pub fn with_errors(name: &str, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        Self { name: name.into(), points: points.into_iter().collect(), is_reference: false }
    }

    /// A grey line to compare with.
    pub fn reference(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { is_reference: true, ..Self::new(name, points) }
    }

    fn colour(&self, index: usize) -> RGBColor {
        if self.is_reference { RGBColor(140, 140, 140) } else { COLOURS[index % COLOURS.len()] }
    }

    fn thinned(&self) -> Vec<[f64; 3]> {
        let groups = self.points.chunks(self.points.len().div_ceil(MOST_POINTS).max(1));
        groups
            .map(|group| {
                [0, 1, 2].map(|axis| {
                    group.iter().map(|point| point[axis]).sum::<f64>() / group.len() as f64
                })
            })
            .collect()
    }
}

/// `None` if there is nothing to draw. `axes` are our own words.
pub fn chart(
    title: &str,
    axes: [&'static str; 2],
    caption: &str,
    mut series: Vec<Series>,
) -> Option<Figure> {
    series.iter_mut().for_each(|series| {
        series.points.retain(|point| point.iter().all(|value| value.is_finite()))
    });
    let mut svg = String::new();
    draw(
        &mut svg,
        axes,
        &series
            .iter()
            .enumerate()
            .map(|(index, series)| (series.thinned(), series.colour(index)))
            .collect::<Vec<_>>(),
    )?;
    let legend = series
        .iter()
        .enumerate()
        .map(|(index, series)| (series, series.colour(index)))
        .filter(|(series, _)| !series.name.is_empty() && !series.points.is_empty());
    Some(Figure {
        title: title.into(),
        caption: caption.into(),
        // Axes and labels then follow the page into dark mode.
        svg: svg.replace("#000000", "currentColor"),
        legend: legend
            .map(|(series, RGBColor(red, green, blue))| {
                (series.name.clone(), format!("rgb({red} {green} {blue})"))
            })
            .collect(),
        cells: Vec::new(),
    })
}

fn span(values: impl Iterator<Item = f64> + Clone) -> Option<Range<f64>> {
    let (least, most) = (values.clone().reduce(f64::min)?, values.reduce(f64::max)?);
    let margin = if most - least > 1e-9 * most.abs() {
        0.05 * (most - least)
    } else {
        (0.1 * most.abs()).max(1e-6)
    };
    Some(least - margin..most + margin)
}

fn short(value: &f64) -> String {
    let (divisor, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(size, _)| value.abs() >= *size)
        .unwrap_or((1.0, ""));
    format!("{}{suffix}", (value / divisor * 1e7).round() / 1e7 + 0.0)
}

fn draw(
    svg: &mut String,
    [x_label, y_label]: [&str; 2],
    series: &[(Vec<[f64; 3]>, RGBColor)],
) -> Option<()> {
    let points = series.iter().flat_map(|(points, _)| points);
    let (xs, ys) = (
        span(points.clone().map(|[x, ..]| *x))?,
        span(points.flat_map(|[_, y, error]| [y - error, y + error]))?,
    );
    let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size(66)
        .build_cartesian_2d(xs, ys)
        .ok()?;
    let mut mesh = chart.configure_mesh();
    mesh.x_labels(6)
        .y_labels(6)
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.12))
        .label_style(("sans-serif", 15));
    mesh.x_desc(x_label)
        .y_desc(y_label)
        .x_label_formatter(&short)
        .y_label_formatter(&short)
        .draw()
        .ok()?;
    for (points, colour) in series {
        chart
            .draw_series(LineSeries::new(
                points.iter().map(|&[x, y, _]| (x, y)),
                colour.stroke_width(2),
            ))
            .ok()?;
        let bars = points.iter().filter(|[.., error]| *error > 0.0);
        chart
            .draw_series(bars.map(|&[x, y, error]| {
                PathElement::new([(x, y - error), (x, y + error)], colour.mix(0.6))
            }))
            .ok()?;
        let radius = match points.len() {
            1 => 5,
            2..=30 => 2,
            _ => continue,
        };
        chart
            .draw_series(
                points.iter().map(|&[x, y, _]| Circle::new((x, y), radius, colour.filled())),
            )
            .ok()?;
    }
    area.present().ok()
}
