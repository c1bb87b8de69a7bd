//! Results on stdout; progress and notes on stderr, as a bar or, in a log, as occasional lines.

use std::io::{self, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{
    HumanCount, HumanDuration, ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle,
};
use serde_json::Value;
use tracing::info;

use crate::support::ProgressMonitor;
use crate::support::shell;

const TIME_BETWEEN_LOG_LINES: Duration = Duration::from_secs(15);

pub struct Terminal {
    pub json: bool,
    bar: ProgressBar,
    last_log_line: Mutex<Instant>,
}

impl Terminal {
    pub fn new(json: bool, shows_progress: bool) -> Self {
        let target = if shows_progress {
            ProgressDrawTarget::stderr()
        } else {
            ProgressDrawTarget::hidden()
        };
        Self {
            json,
            bar: ProgressBar::with_draw_target(None, target),
            last_log_line: Instant::now().into(),
        }
    }

    /// Prints a command's result as `json` or as `text`, as the user asked.
    pub fn result(&self, json: &Value, text: &str) {
        self.clear();
        // A reader that has closed the pipe has seen all that it wants.
        let _ = if self.json {
            writeln!(io::stdout(), "{json}")
        } else {
            writeln!(io::stdout(), "{}", text.trim_end())
        };
    }

    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }

    /// Prints `line` on stderr, above the progress bar.
    pub fn log_line(&self, line: &str) {
        // With stderr closed there is nobody to tell.
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "{line}"));
        if let Ok(mut last) = self.last_log_line.lock() {
            *last = Instant::now();
        }
    }
}

/// This process's command, as the user would type it again.
pub fn command_line() -> String {
    let arguments =
        std::env::args_os().skip(1).map(|argument| argument.to_string_lossy().into_owned());
    format!("keiko {}", shell::join(arguments))
}

/// A table without borders: the first column to the left and the others to the right.
pub fn aligned(rows: &[Vec<String>]) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        if index == 0 {
            column.set_padding((0, 0));
        } else {
            column.set_padding((2, 0)).set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

fn pace(done: u64, total: u64, rate: f64, left: Duration, unit: &str) -> String {
    let rate =
        if rate < 100.0 { format!("{rate:.1}") } else { HumanCount(rate as u64).to_string() };
    format!(
        "{} of {} {unit}, {rate}/s, {:#} left",
        HumanCount(done),
        HumanCount(total),
        HumanDuration(left)
    )
}

impl ProgressMonitor for Terminal {
    fn begin(&self, task: &str, unit: &str, done: u64, total: u64) {
        let own_unit = unit.to_owned();
        let write_pace = move |state: &ProgressState, out: &mut dyn std::fmt::Write| {
            let _ = out.write_str(&pace(
                state.pos(),
                state.len().unwrap_or(0),
                state.per_sec(),
                state.eta(),
                &own_unit,
            ));
        };
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {pace}")
            .expect("the template is sound");
        self.bar.set_style(style.with_key("pace", write_pace));
        self.bar.reset();
        self.bar.set_prefix(task.to_owned());
        self.bar.set_message(unit.to_owned());
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar.reset_eta();
    }

    fn advance(&self, units: u64) {
        if units == 0 {
            return;
        }
        let bar = &self.bar;
        bar.inc(units);
        if bar.is_hidden()
            && self.last_log_line.lock().is_ok_and(|last| last.elapsed() >= TIME_BETWEEN_LOG_LINES)
        {
            let pace = pace(
                bar.position(),
                bar.length().unwrap_or(0),
                bar.per_sec(),
                bar.eta(),
                &bar.message(),
            );
            info!("{}: {pace}", bar.prefix());
        }
    }

    fn interrupted(&self) -> bool {
        super::signals::interrupted()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_with_japanese_names_is_aligned() {
        let rows = [["Name", "Elo"], ["水匠改", "+120"], ["kp256", "-5"]];
        let table = aligned(&rows.map(|row| row.map(String::from).to_vec()));
        // Each of these kanji takes two columns.
        assert_eq!(table, "Name     Elo\n水匠改  +120\nkp256     -5\n");
    }
}
