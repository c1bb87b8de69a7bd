//! Another program on two pipes. Neither it nor its children outlive the handle.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::command::EngineCommand;
use crate::shogi::Reason;
use crate::support::text::{self, Lines};

/// How many lines may wait unread, so that a chatty engine cannot fill the memory.
const BACKLOG: usize = 256;
/// As in ShogiHome. Some engines save a book or a log on `quit`.
const TIME_TO_QUIT: Duration = Duration::from_secs(5);
const KEPT_ERROR_LINES: usize = 3;
const POLL: Duration = Duration::from_millis(2);

static RUNNING: Mutex<Vec<u32>> = Mutex::new(Vec::new());

fn running() -> std::sync::MutexGuard<'static, Vec<u32>> {
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a signal handler: engines have their own process groups, so Ctrl-C does not reach them.
pub fn kill_all_engines() {
    running().iter().copied().for_each(kill_group);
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
    /// `None` once it has been closed.
    input: Option<ChildStdin>,
    lines: Receiver<String>,
    /// The latest lines of its standard error, and the thread that reads them.
    errors: Arc<Mutex<VecDeque<String>>>,
    error_reader: Option<JoinHandle<()>>,
    has_hung: bool,
}

fn decoded_lines(input: impl Read + Send + 'static) -> impl Iterator<Item = String> {
    let lines = Lines::new(input).into_iter().flatten().map_while(Result::ok);
    lines.filter_map(|line| line.bytes).map(|bytes| text::decode(&bytes))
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
        process.error_reader = Some(thread::Builder::new().spawn(move || {
            for line in decoded_lines(error_output).filter(|line| !line.is_empty()) {
                let mut errors = errors.lock().unwrap_or_else(PoisonError::into_inner);
                errors.push_back(text::excerpt(line.trim()));
                if errors.len() > KEPT_ERROR_LINES {
                    errors.pop_front();
                }
            }
        })?);
        Ok(process)
    }

    pub fn send(&mut self, line: &str) -> Result<(), Reason> {
        let input = self.input.as_mut().ok_or(Reason::Crash)?;
        input.write_all(format!("{line}\n").as_bytes()).or(Err(Reason::Crash))
    }

    pub fn receive(&mut self, deadline: Instant) -> Result<String, Reason> {
        let wait = deadline.checked_duration_since(Instant::now()).ok_or(RecvTimeoutError::Timeout);
        let line = wait.and_then(|wait| self.lines.recv_timeout(wait));
        self.has_hung = line == Err(RecvTimeoutError::Timeout);
        line.or(Err(if self.has_hung { Reason::Hang } else { Reason::Crash }))
    }

    /// The end of what it wrote to standard error, if it wrote anything.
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
                self.lines.try_iter().take(BACKLOG).for_each(drop);
                thread::sleep(POLL);
            }
        }
        // While a child of the engine lives, the group's number cannot pass to another process.
        kill_group(self.child.id());
        running().retain(|&id| id != self.child.id());
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
