use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub const KEIKO: &str = env!("CARGO_BIN_EXE_keiko");
pub const ENGINE: &str = env!("CARGO_BIN_EXE_keiko-engine");

/// A working folder that holds the built-in sample as `sample.pack`.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        sandbox.write("sample.pack", include_bytes!("../../datasets/sample.pack"));
        sandbox
    }

    /// With the real files as `data`, or `None` if there are none.
    pub fn with_real_data() -> Option<Self> {
        let Some(data) = std::env::var_os("KEIKO_TEST_DATA") else {
            say_skipped("KEIKO_TEST_DATA is not set");
            return None;
        };
        let sandbox = Self::new();
        std::os::unix::fs::symlink(Path::new(&data).canonicalize().unwrap(), sandbox.path("data"))
            .unwrap();
        Some(sandbox)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    #[cfg(feature = "train")]
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(KEIKO);
        command.args(shell_words::split(arguments).unwrap()).current_dir(&self.0);
        command
    }

    /// Runs a shell script in which `keiko` is the program under test, and returns its output.
    pub fn shell(&self, script: &str) -> Output {
        let script = format!("keiko() {{ '{KEIKO}' \"$@\"; }}\n{script}");
        Command::new("sh")
            .args(["-ec", &script])
            .current_dir(&self.0)
            .stdin(Stdio::null())
            .output()
            .unwrap()
    }

    pub fn stdout(&self, script: &str) -> String {
        let output = self.shell(script);
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.stdout(&format!("keiko {arguments} --json"))).unwrap()
    }

    /// The script must fail with one message, which has each of `words`.
    pub fn refuses(&self, script: &str, words: &[&str]) {
        let output = self.shell(script);
        let stderr = String::from_utf8_lossy(&output.stderr);
        let errors: Vec<&str> = stderr.lines().filter(|line| line.starts_with("error: ")).collect();
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && errors.len() == 1,
            "{script}\n{stderr}"
        );
        assert!(words.iter().all(|word| errors[0].contains(word)), "{script}\n{stderr}");
    }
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

/// The devices to test on.
#[cfg(feature = "train")]
pub fn devices() -> Vec<&'static str> {
    let listed = Sandbox::new().json("devices")["devices"].as_array().unwrap().len();
    if is_there("a wgpu adapter", listed > 1) { vec!["cpu", "wgpu"] } else { vec!["cpu"] }
}
