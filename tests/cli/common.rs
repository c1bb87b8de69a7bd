//! Runs the programs in a temporary folder, and checks what they print.

// Without the feature, or outside Unix, some helpers have no user.
#![cfg_attr(not(all(unix, feature = "train")), allow(dead_code))]

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Only a hang takes this long, however busy the machine is.
const TIMEOUT: Duration = Duration::from_secs(600);

/// `KEIKO_TEST_BINARIES` names a folder with another build, to see that a test fails without its fix.
fn program(built: &str) -> String {
    let other = |folder| Path::new(&folder).join(Path::new(built).file_name().unwrap());
    let path = std::env::var_os("KEIKO_TEST_BINARIES").map_or(built.into(), other);
    // Under Wine, the path that Cargo gives lacks a drive.
    std::path::absolute(path).unwrap().display().to_string()
}

pub fn keiko() -> String {
    program(env!("CARGO_BIN_EXE_keiko"))
}

pub fn engine() -> String {
    program(env!("CARGO_BIN_EXE_keiko-engine"))
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Runs `command` to its end, with `input` on its standard input.
pub fn run_to_end(command: Command, input: &str) -> Finished {
    let description = format!("{command:?}");
    let start = Instant::now();
    let output = assert_cmd::Command::from_std(command)
        .write_stdin(input)
        .timeout(TIMEOUT)
        .output()
        .unwrap();
    // A timeout would otherwise pass for the end by a signal that some tests expect.
    assert!(start.elapsed() < TIMEOUT, "waited in vain until the end of {description}");
    Finished {
        code: output.status.code(),
        command: description,
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// A process for a test to watch, signal or kill. It does not outlive this value.
pub struct Running {
    pub child: Child,
    command: String,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let stdout = tempfile::tempfile().unwrap();
        let stderr = tempfile::tempfile().unwrap();
        command
            .stdin(Stdio::null())
            .stdout(stdout.try_clone().unwrap())
            .stderr(stderr.try_clone().unwrap());
        Self { child: command.spawn().unwrap(), command: format!("{command:?}"), stdout, stderr }
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Like [`wait_until`], but fails at once if the process ends first.
    pub fn wait_until(&mut self, what: &str, holds: impl Fn() -> bool) {
        wait_until(what, || holds() || self.has_ended());
        assert!(holds(), "it ended before {what}\n{}", text_of(&mut self.stderr));
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: nix::sys::signal::Signal) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn finish(mut self) -> Finished {
        wait_until(&format!("the end of {}", self.command), || self.has_ended());
        Finished {
            code: self.child.wait().unwrap().code(),
            command: self.command.clone(),
            stdout: text_of(&mut self.stdout),
            stderr: text_of(&mut self.stderr),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

fn text_of(file: &mut File) -> String {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into()
}

/// What a process left when it ended.
pub struct Finished {
    /// The exit code, or `None` if a signal ended the process.
    pub code: Option<i32>,
    command: String,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, Some(0), "{}\n{}", self.command, self.stderr);
        self
    }

    /// Asserts that the process failed with one message, which has each of `words`.
    #[track_caller]
    pub fn refused(self, words: &[&str]) {
        let errors: Vec<&str> =
            self.stderr.lines().filter(|line| line.starts_with("error: ")).collect();
        let has_words = errors.len() == 1 && words.iter().all(|word| errors[0].contains(word));
        assert!(matches!(self.code, Some(1 | 2)) && has_words, "{}\n{}", self.command, self.stderr);
    }

    /// Asserts that the process succeeded, with a warning that has each of `words`.
    #[track_caller]
    pub fn warned(self, words: &[&str]) -> Self {
        let has_words = |line: &str| {
            line.starts_with("warning: ") && words.iter().all(|word| line.contains(word))
        };
        assert!(self.stderr.lines().any(has_words), "{}\n{}", self.command, self.stderr);
        self.succeeded()
    }

    #[track_caller]
    pub fn did_not_warn(self) -> Self {
        assert!(!self.stderr.contains("warning: "), "{}\n{}", self.command, self.stderr);
        self.succeeded()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.succeeded().stdout).unwrap()
    }
}

/// A working folder that holds the built-in sample as `sample.pack`. Its name has Japanese letters and a
/// space, as users' folders do.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self::named("将棋 の")
    }

    /// A sandbox for other programs that take no space in a path, such as Slurm's daemons and the linker.
    pub fn plain() -> Self {
        Self::named("keiko")
    }

    fn named(prefix: &str) -> Self {
        let sandbox = Self(tempfile::TempDir::with_prefix(prefix).unwrap());
        sandbox.copy(&in_repository("datasets/sample.pack"), "sample.pack");
        sandbox
    }

    /// A sandbox with the real files as `data`, or `None` if there are none. They cannot be shipped,
    /// so each test that wants them has a twin on made-up files.
    pub fn with_real_data() -> Option<Self> {
        let Some(data) = std::env::var_os("KEIKO_TEST_DATA") else {
            say_skipped("KEIKO_TEST_DATA is not set");
            return None;
        };
        let sandbox = Self::new();
        sandbox.copy(Path::new(&data), "data");
        Some(sandbox)
    }

    /// Copies a file or a folder in.
    pub fn copy(&self, from: &Path, name: &str) {
        if !from.is_dir() {
            return self.write(name, fs::read(from).unwrap());
        }
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            self.copy(&entry.path(), &format!("{name}/{}", entry.file_name().display()));
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    #[cfg(unix)]
    pub fn write_script(&self, name: &str, body: &str) {
        // Written by another process, since a file that this one has open cannot be run.
        self.write(&format!("{name}.text"), format!("#!/bin/sh\n{body}\n"));
        self.tool("install", &[&format!("{name}.text"), name]).succeeded();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// `keiko` with `arguments`, which are split as a shell would.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(keiko());
        command.args(shell_words::split(arguments).unwrap()).current_dir(&self.0);
        command
    }

    pub fn start(&self, arguments: &str) -> Running {
        Running::start(&mut self.command(arguments))
    }

    pub fn run(&self, arguments: &str) -> Finished {
        self.run_on("", arguments)
    }

    pub fn run_on(&self, input: &str, arguments: &str) -> Finished {
        run_to_end(self.command(arguments), input)
    }

    /// Runs another program.
    pub fn tool(&self, program: &str, arguments: &[&str]) -> Finished {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&self.0);
        run_to_end(command, "")
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Finished {
        self.run(arguments).succeeded()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        self.run(&format!("{arguments} --json")).json()
    }

    /// What `model` makes of each line of `positions`.
    #[track_caller]
    pub fn evaluate(&self, model: &str, positions: &str) -> Vec<i32> {
        let printed = self.run_on(positions, &format!("eval {model}")).succeeded().stdout;
        printed.lines().map(|score| score.parse().unwrap()).collect()
    }

    /// The scores in a PSV file.
    pub fn psv_scores(&self, name: &str) -> Vec<i16> {
        self.read(name)
            .chunks(40)
            .map(|record| i16::from_le_bytes([record[32], record[33]]))
            .collect()
    }

    /// The values of `key` in a run folder's lines about `event`.
    pub fn metrics(&self, folder: &str, event: &str, key: &str) -> Vec<f64> {
        let text =
            fs::read_to_string(self.path(&format!("{folder}/metrics.jsonl"))).unwrap_or_default();
        // The last line of a run that is going on may be half written.
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let lines = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.filter(|line| line["event"] == event).map(|line| number(&line[key])).collect()
    }

    /// The values in a safetensors file, without its header.
    pub fn tensors(&self, name: &str) -> Vec<u8> {
        let bytes = self.read(name);
        bytes[8 + u64::from_le_bytes(*bytes.first_chunk().unwrap()) as usize..].to_vec()
    }
}

/// Fails on a missing key, which would otherwise compare as less than any number.
#[track_caller]
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// Unlike `eprintln!`, this gets past the test harness.
fn say_skipped(reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}

/// Whether something that CI installs is there. In CI it must be.
pub fn is_there(what: &str, found: bool) -> bool {
    if !found {
        assert!(std::env::var_os("KEIKO_REQUIRE_ALL").is_none(), "{what} is missing");
        say_skipped(&format!("{what} is missing"));
    }
    found
}

pub fn has_program(name: &str) -> bool {
    is_there(name, which::which(name).is_ok())
}

pub fn has_python_module(name: &str) -> bool {
    let import = Command::new("python3").args(["-c", &format!("import {name}")]).output();
    is_there(name, import.is_ok_and(|output| output.status.success()))
}

/// The devices to test on.
#[cfg(feature = "train")]
pub fn devices() -> Vec<&'static str> {
    let listed = Sandbox::new().json("devices")["devices"].as_array().unwrap().len();
    if is_there("a wgpu adapter", listed > 1) { vec!["cpu", "wgpu"] } else { vec!["cpu"] }
}
