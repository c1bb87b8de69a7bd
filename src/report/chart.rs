//! Line charts as SVG. Names go into an HTML legend, so no user's text reaches the markup.

use std::ops::Range;

use plotters::prelude::*;

use super::page::Figure;

const SIZE: (u32, u32) = (420, 280);
/// More points than this are averaged in groups.
const MAX_POINTS: usize = 300;
/// Colours that can be told apart on white and on black.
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

/// The labels of a chart's axes. They are static, since they go into the markup.
pub struct Axes {
    pub x: &'static str,
    pub y: &'static str,
}

pub struct Point {
    pub x: f64,
    pub y: f64,
    /// Half the interval of `y`, or 0 for no error bar.
    pub error: f64,
}

/// One line of a chart. An empty name keeps it out of the legend.
pub struct Series {
    pub name: String,
    pub points: Vec<Point>,
    is_reference: bool,
}

impl Series {
    pub fn new(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::with_errors(name, points.into_iter().map(|(x, y)| Point { x, y, error: 0.0 }))
    }

    pub fn with_errors(name: &str, points: impl IntoIterator<Item = Point>) -> Self {
        Self { name: name.into(), points: points.into_iter().collect(), is_reference: false }
    }

    /// A grey line to compare with.
    pub fn reference(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { is_reference: true, ..Self::new(name, points) }
    }

    fn colour(&self, index: usize) -> RGBColor {
        if self.is_reference { RGBColor(140, 140, 140) } else { COLOURS[index % COLOURS.len()] }
    }

    /// At most [`MAX_POINTS`] points, each the mean of a group of neighbours.
    fn thinned(&self) -> Vec<Point> {
        let group_size = self.points.len().div_ceil(MAX_POINTS).max(1);
        self.points.chunks(group_size).map(Point::mean).collect()
    }
}

impl Point {
    fn mean(points: &[Self]) -> Self {
        let mean =
            |field: fn(&Self) -> f64| points.iter().map(field).sum::<f64>() / points.len() as f64;
        Self {
            x: mean(|point| point.x),
            y: mean(|point| point.y),
            error: mean(|point| point.error),
        }
    }

    fn is_finite(&self) -> bool {
        self.x.is_finite() && self.y.is_finite() && self.error.is_finite()
    }
}

/// A line chart of `series`, or `None` if there is nothing to draw.
pub fn chart(title: &str, axes: Axes, caption: &str, series: Vec<Series>) -> Option<Figure> {
    let mut lines = Vec::new();
    let mut legend = Vec::new();
    for (index, mut series) in series.into_iter().enumerate() {
        series.points.retain(Point::is_finite);
        let colour = series.colour(index);
        lines.push((series.thinned(), colour));
        if !series.name.is_empty() && !series.points.is_empty() {
            let RGBColor(red, green, blue) = colour;
            legend.push((series.name, format!("rgb({red} {green} {blue})")));
        }
    }
    let mut svg = String::new();
    draw(&mut svg, axes, &lines)?;
    Some(Figure {
        title: title.into(),
        caption: caption.into(),
        // Axes and labels then follow the page into dark mode.
        svg: svg.replace("#000000", "currentColor"),
        legend,
        cells: Vec::new(),
    })
}

/// The range of `values` with a margin, or `None` if there are none.
fn axis_range(values: impl Iterator<Item = f64> + Clone) -> Option<Range<f64>> {
    let min = values.clone().reduce(f64::min)?;
    let max = values.reduce(f64::max)?;
    let margin =
        if max - min > 1e-9 * max.abs() { 0.05 * (max - min) } else { (0.1 * max.abs()).max(1e-6) };
    Some(min - margin..max + margin)
}

fn tick_label(value: &f64) -> String {
    let (divisor, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(size, _)| value.abs() >= *size)
        .unwrap_or((1.0, ""));
    // Adding 0 turns -0 into 0.
    format!("{}{suffix}", (value / divisor * 1e7).round() / 1e7 + 0.0)
}

fn draw(svg: &mut String, axes: Axes, series: &[(Vec<Point>, RGBColor)]) -> Option<()> {
    let points = series.iter().flat_map(|(points, _)| points);
    let xs = axis_range(points.clone().map(|point| point.x))?;
    let ys = axis_range(points.flat_map(|point| [point.y - point.error, point.y + point.error]))?;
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
    mesh.x_desc(axes.x)
        .y_desc(axes.y)
        .x_label_formatter(&tick_label)
        .y_label_formatter(&tick_label)
        .draw()
        .ok()?;
    for (points, colour) in series {
        let centres = points.iter().map(|point| (point.x, point.y));
        chart.draw_series(LineSeries::new(centres.clone(), colour.stroke_width(2))).ok()?;
        let error_bar = |&Point { x, y, error }: &Point| {
            PathElement::new([(x, y - error), (x, y + error)], colour.mix(0.6))
        };
        chart.draw_series(points.iter().filter(|point| point.error > 0.0).map(error_bar)).ok()?;
        let radius = match points.len() {
            1 => 5,
            2..=30 => 2,
            _ => continue,
        };
        chart
            .draw_series(centres.map(|centre| Circle::new(centre, radius, colour.filled())))
            .ok()?;
    }
    area.present().ok()
}
