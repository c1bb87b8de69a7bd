//! The one page layout. The template escapes all text; only charts go in as markup.

use std::path::Path;

use serde::Serialize;

use crate::support::Result;
use crate::support::files::write_atomically;

#[derive(Default, Serialize)]
pub struct Page {
    pub title: String,
    pub summary: String,
    /// The cells of the page's table, the header first.
    pub table: Vec<Vec<String>>,
    pub figures: Vec<Figure>,
    /// A heading and its text, such as a recipe.
    pub listings: Vec<(String, String)>,
    pub command: String,
}

#[derive(Clone, Default, Serialize)]
pub struct Figure {
    pub title: String,
    pub caption: String,
    pub svg: String,
    /// The name and the colour of each series.
    pub legend: Vec<(String, String)>,
    /// The cells of a heat map, as text and background. Labels have no background.
    pub cells: Vec<Vec<(String, String)>>,
}

impl Figure {
    /// A heat map labelled by `rows` and `columns`: blue for values above 0, red for those below.
    pub fn heat_map(
        title: &str,
        caption: &str,
        rows: &[String],
        columns: &[String],
        values: &[Vec<Option<f64>>],
    ) -> Self {
        let largest =
            values.iter().flatten().flatten().fold(1.0_f64, |max, value| max.max(value.abs()));
        let label = |text: &String| (text.clone(), String::new());
        let cell = |value: &Option<f64>| match *value {
            None => (String::new(), "transparent".to_owned()),
            Some(value) => {
                let colour = if value > 0.0 { "50 130 230" } else { "230 80 60" };
                (
                    format!("{}", value.round() as i64),
                    format!("rgb({colour} / {:.2})", 0.7 * value.abs() / largest),
                )
            }
        };
        let head = columns.iter().chain([&String::new()]).map(label).collect();
        let body = values
            .iter()
            .zip(rows)
            .map(|(values, name)| values.iter().map(cell).chain([label(name)]).collect());
        Self {
            title: title.into(),
            caption: caption.into(),
            cells: [head].into_iter().chain(body).collect(),
            ..Self::default()
        }
    }
}

impl Page {
    /// Writes the page over `path`, which the caller must own.
    pub fn write(&self, path: &Path) -> Result<()> {
        write_atomically(path, self.html())
    }

    pub fn html(&self) -> String {
        // The name's extension turns escaping on.
        let html = minijinja::Environment::new().render_named_str(
            "page.html",
            include_str!("page.html"),
            self,
        );
        html.expect("the template is sound")
    }
}
