//! The engine's output, which its threads share.

use std::fmt::Display;
use std::io::Write;
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub struct Output(Arc<Mutex<dyn Write + Send>>);

impl Output {
    pub fn new(output: impl Write + Send + 'static) -> Self {
        Self(Arc::new(Mutex::new(output)))
    }

    pub fn send(&self, line: impl Display) {
        if let Ok(mut output) = self.0.lock() {
            // A GUI that has gone also closes our input, which ends the loop.
            let _ = output.write_all(format!("{line}\n").as_bytes());
            let _ = output.flush();
        }
    }

    pub fn report_error(&self, problem: impl Display) {
        self.send(format_args!("info string error: {}", problem.to_string().replace('\n', " ")));
    }
}
