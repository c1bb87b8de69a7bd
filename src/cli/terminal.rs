//! Results on stdout; progress and notes on stderr, as a bar or, in a log, as occasional lines.

use std::io::{self, Write};
use std::sync::Mutex;

use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};
use serde_json::Value;

use crate::support::Monitor;
use crate::support::text::grouped;

const TIME_BETWEEN_LOG_LINES: Duration = Duration::from_secs(15);

pub struct Terminal {
    pub json: bool,
    bar: ProgressBar,
    last_log_line: Mutex<Instant>,
    next_report: Mutex<Instant>,
}

impl Terminal {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            bar: ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr()),
            last_log_line: Instant::now().into(),
            next_report: Instant::now().into(),
        }
    }

    /// Prints one or the other, as the user asked.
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

    pub fn complain(&self, message: &str) {
        let _ = writeln!(io::stderr(), "{message}");
    }
}

/// As the user would type it again.
pub fn command_line() -> String {
    let arguments =
        std::env::args_os().skip(1).map(|argument| argument.to_string_lossy().into_owned());
    format!("keiko {}", shell_words::join(arguments))
}

/// The first column to the left and the others to the right.
pub fn aligned(rows: &[Vec<String>]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let cell = |(column, text): (usize, &String)| match width(column) {
        width if column == 0 => format!("{text:<width$}"),
        width => format!("  {text:>width$}"),
    };
    rows.iter().map(|row| row.iter().enumerate().map(cell).collect::<String>() + "\n").collect()
}

fn pace(done: u64, total: u64, rate: f64, left: Duration, unit: &str) -> String {
    let rate = if rate < 100.0 { format!("{rate:.1}") } else { grouped(rate as u64) };
    format!(
        "{} of {} {unit}, {rate}/s, {:#} left",
        grouped(done),
        grouped(total),
        HumanDuration(left)
    )
}

impl Monitor for Terminal {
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
            self.note(&format!("{}: {pace}", bar.prefix()));
        }
    }

    fn note(&self, message: &str) {
        self.bar.suspend(|| self.complain(message));
        if let Ok(mut last) = self.last_log_line.lock() {
            *last = Instant::now();
        }
    }

    #[cfg(feature = "train")]
    fn folder_changed(&self, folder: &std::path::Path, is_last: bool) {
        /// Reports may take one part in this many of the time.
        const REPORTING_SHARE: u32 = 50;
        let (mut next, start) =
            (self.next_report.lock().expect("no holder panics"), Instant::now());
        if is_last || start >= *next {
            // A report is never worth a run.
            crate::report::run::write(folder, &command_line())
                .unwrap_or_else(|error| self.warn(&format!("no report: {error}")));
            *next = start + REPORTING_SHARE * start.elapsed();
        }
    }

    fn interrupted(&self) -> bool {
        super::signals::interrupted()
    }
}
