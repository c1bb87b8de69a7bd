//! Another program on two pipes. Neither it nor its children outlive the handle.

use std::io::{self, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::shogi::Reason;
use crate::support::text::{self, Lines};

/// How many lines may wait unread, so that a chatty engine cannot fill the memory.
const BACKLOG: usize = 256;
const TIME_TO_QUIT: Duration = Duration::from_millis(300);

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
    input: ChildStdin,
    lines: Receiver<String>,
}

impl Process {
    pub fn start(program: &str, arguments: &[String]) -> io::Result<Self> {
        let mut command = Command::new(program);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command.spawn()?;
        running().push(child.id());
        let (input, output) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let (sender, lines) = mpsc::sync_channel(BACKLOG);
        let process = Self { child, input, lines };
        thread::Builder::new().spawn(move || {
            let lines = Lines::new(output).into_iter().flatten().map_while(Result::ok);
            lines
                .filter_map(|line| line.bytes)
                .try_for_each(|bytes| sender.send(text::decode(&bytes)))
        })?;
        Ok(process)
    }

    pub fn send(&mut self, line: &str) -> Result<(), Reason> {
        self.input.write_all(format!("{line}\n").as_bytes()).or(Err(Reason::Crash))
    }

    pub fn receive(&mut self, deadline: Instant) -> Result<String, Reason> {
        let wait = deadline.checked_duration_since(Instant::now()).ok_or(Reason::Hang)?;
        self.lines.recv_timeout(wait).map_err(|cause| match cause {
            RecvTimeoutError::Timeout => Reason::Hang,
            RecvTimeoutError::Disconnected => Reason::Crash,
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let deadline = Instant::now() + TIME_TO_QUIT;
        if self.send("quit").is_ok() {
            while self.receive(deadline).is_ok() {}
        }
        // Before the wait, while the number cannot belong to another process.
        kill_group(self.child.id());
        running().retain(|&id| id != self.child.id());
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
