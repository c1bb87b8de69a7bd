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
use crate::shogi::Reason;
use crate::support::text::{self, Lines};

/// How many lines may wait unread, so that a chatty engine cannot fill the memory.
const BACKLOG: usize = 256;
/// How long an engine may take to exit, as in ShogiHome. Some engines save a book or a log on
/// `quit`.
const TIME_TO_QUIT: Duration = Duration::from_secs(5);
const KEPT_ERROR_LINES: usize = 3;
const POLL: Duration = Duration::from_millis(2);

/// The process ids of the engines that are running.
static RUNNING: Mutex<Vec<u32>> = Mutex::new(Vec::new());

fn running() -> std::sync::MutexGuard<'static, Vec<u32>> {
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Kills every engine, for a signal handler. Engines have their own process groups, so Ctrl-C does
/// not reach them.
pub fn kill_all_engines() {
    for &id in running().iter() {
        kill_group(id);
    }
}

#[cfg(unix)]
fn kill_group(leader: u32) {
    use nix::sys::signal::{Signal, killpg};
    // It fails only if the group is gone already.
    let _ = killpg(nix::unistd::Pid::from_raw(leader as i32), Signal::SIGKILL);
}

#[cfg(not(unix))]
fn kill_group(_leader: u32) {}

pub struct Process {
    child: Child,
    /// Its standard input, until that is closed.
    input: Option<ChildStdin>,
    lines: Receiver<String>,
    /// The latest lines of its standard error.
    errors: Arc<Mutex<VecDeque<String>>>,
    error_reader: Option<JoinHandle<()>>,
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
    pub fn start(engine: &EngineCommand) -> io::Result<Self> {
        let mut command = Command::new(&engine.program);
        command
            .args(&engine.arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        if let Some(folder) = &engine.folder {
            command.current_dir(folder);
        }
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command.spawn()?;
        running().push(child.id());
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
        input.write_all(format!("{text}\n").as_bytes()).map_err(|_| Reason::Crash)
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
        // While a child of the engine lives, the group's number cannot pass to another process.
        kill_group(self.child.id());
        running().retain(|&id| id != self.child.id());
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}
