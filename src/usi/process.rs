//! Another program on two pipes. Neither it nor its children outlive the handle.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::{debug, trace};

use super::command::EngineCommand;
use super::process_group;
use crate::shogi::Reason;
use crate::support::text::{self, Lines, TextEncoding};

/// How many lines may wait unread, so that a chatty engine cannot fill the memory.
const BACKLOG: usize = 256;
/// How long an engine may take to exit, as in ShogiHome. Some engines save a book or a log on
/// `quit`.
const TIME_TO_QUIT: Duration = Duration::from_secs(5);
const KEPT_ERROR_LINES: usize = 3;
const POLL: Duration = Duration::from_millis(2);

pub struct Process {
    child: Child,
    /// Its standard input, until that is closed.
    input: Option<ChildStdin>,
    lines: Receiver<String>,
    /// The latest lines of its standard error.
    errors: Arc<Mutex<VecDeque<String>>>,
    error_reader: Option<JoinHandle<()>>,
    encoding: TextEncoding,
    has_hung: bool,
}

fn decoded_lines(input: impl Read + Send + 'static) -> impl Iterator<Item = String> {
    let lines = Lines::new(input).into_iter().flatten().map_while(Result::ok);
    lines.filter_map(|line| line.bytes).map(|bytes| text::decode(&bytes))
}

fn keep_last_lines(input: impl Read + Send + 'static, kept: &Mutex<VecDeque<String>>) {
    for line in decoded_lines(input).filter(|line| !line.is_empty()) {
        let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
        kept.push_back(text::excerpt(line.trim()));
        if kept.len() > KEPT_ERROR_LINES {
            kept.pop_front();
        }
    }
}

impl Process {
    /// Starts `engine`, which reads its input in this `encoding`.
    pub fn start(engine: &EngineCommand, encoding: TextEncoding) -> io::Result<Self> {
        let mut command = Command::new(&engine.program);
        command
            .args(&engine.arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        if let Some(folder) = &engine.folder {
            command.current_dir(folder);
        }
        let mut child = process_group::spawn(&mut command)?;
        debug!("started {} as engine {}", engine.program.display(), child.id());
        let input = child.stdin.take();
        let output = child.stdout.take().expect("it is piped");
        let error_output = child.stderr.take().expect("it is piped");
        let (sender, lines) = mpsc::sync_channel(BACKLOG);
        let mut process = Self {
            child,
            input,
            lines,
            errors: Arc::default(),
            error_reader: None,
            encoding,
            has_hung: false,
        };
        thread::Builder::new()
            .spawn(move || decoded_lines(output).try_for_each(|line| sender.send(line)))?;
        let errors = Arc::clone(&process.errors);
        let error_reader =
            thread::Builder::new().spawn(move || keep_last_lines(error_output, &errors))?;
        process.error_reader = Some(error_reader);
        Ok(process)
    }

    /// Sends one or more lines.
    pub fn send(&mut self, text: &str) -> Result<(), Reason> {
        let input = self.input.as_mut().ok_or(Reason::Crash)?;
        for line in text.lines() {
            trace!("to engine {}: {line}", self.child.id());
        }
        input.write_all(&self.encoding.encode(&format!("{text}\n"))).map_err(|_| Reason::Crash)
    }

    /// The next line of output. It is a hang if none comes before `deadline`.
    pub fn receive(&mut self, deadline: Instant) -> Result<String, Reason> {
        let received = match deadline.checked_duration_since(Instant::now()) {
            Some(timeout) => self.lines.recv_timeout(timeout),
            None => Err(RecvTimeoutError::Timeout),
        };
        self.has_hung = received == Err(RecvTimeoutError::Timeout);
        let line =
            received.map_err(|_| if self.has_hung { Reason::Hang } else { Reason::Crash })?;
        trace!("from engine {}: {line}", self.child.id());
        Ok(line)
    }

    /// The end of what the program wrote to standard error, if it wrote anything.
    pub fn error_output(&self) -> Option<String> {
        // The last lines of an engine that has just died may still be in the pipe.
        let deadline = Instant::now() + 100 * POLL;
        while self.error_reader.as_ref().is_some_and(|reader| !reader.is_finished())
            && Instant::now() < deadline
        {
            thread::sleep(POLL);
        }
        let mut errors = self.errors.lock().unwrap_or_else(PoisonError::into_inner);
        (!errors.is_empty()).then(|| errors.make_contiguous().join(" | "))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let deadline = Instant::now() + TIME_TO_QUIT;
        if !self.has_hung && self.send("quit").is_ok() {
            // An engine that does not know `quit` ends with its input.
            self.input = None;
            while self.child.try_wait().is_ok_and(|status| status.is_none())
                && Instant::now() < deadline
            {
                // It must not block on a full pipe.
                for line in self.lines.try_iter().take(BACKLOG) {
                    trace!("from engine {}: {line}", self.child.id());
                }
                thread::sleep(POLL);
            }
        }
        process_group::kill(&self.child);
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}
