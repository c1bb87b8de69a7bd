//! Keeps what was found out about this machine's devices, since finding it out takes seconds.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use serde::{Deserialize, Serialize};
use tracing::debug;

use crate::support::{Result, files};

const FORMAT_VERSION: u32 = 1;

/// Answers of yes or no, in a cache file. If that is missing, damaged or read-only, the questions
/// are only asked again.
pub struct Remembered {
    path: Option<PathBuf>,
}

#[derive(Deserialize, Serialize)]
struct Contents {
    version: u32,
    /// The [`build`] that gave the answers. Another may have other kernels.
    keiko: String,
    answers: BTreeMap<String, bool>,
}

impl Remembered {
    pub fn for_this_user() -> Self {
        match etcetera::choose_base_strategy() {
            Ok(folders) => Self::in_folder(&folders.cache_dir().join("keiko")),
            Err(_) => Self { path: None },
        }
    }

    pub fn in_folder(folder: &Path) -> Self {
        Self { path: Some(folder.join("devices.json")) }
    }

    pub fn answer(&self, question: &str) -> Option<bool> {
        self.read()?.get(question).copied()
    }

    pub fn keep(&self, question: &str, answer: bool) {
        let Some(path) = &self.path else { return };
        let mut answers = self.read().unwrap_or_default();
        answers.insert(question.into(), answer);
        if let Err(cause) = write(path, answers) {
            debug!("{cause}");
        }
    }

    fn read(&self) -> Option<BTreeMap<String, bool>> {
        let bytes = std::fs::read(self.path.as_ref()?).ok()?;
        let Contents { version, keiko, answers } = serde_json::from_slice(&bytes).ok()?;
        (version == FORMAT_VERSION && keiko == build()).then_some(answers)
    }
}

/// The version and the size of this program, since kernels also change within a version.
fn build() -> String {
    let program = std::env::current_exe().and_then(std::fs::metadata);
    format!("{} {}", env!("CARGO_PKG_VERSION"), program.map_or(0, |program| program.len()))
}

fn write(path: &Path, answers: BTreeMap<String, bool>) -> Result<()> {
    let contents = Contents { version: FORMAT_VERSION, keiko: build(), answers };
    files::create_folder(files::parent(path))?;
    files::write_atomically(path, serde_json::to_vec_pretty(&contents).expect("it is plain data"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_file_and_that_of_another_release_are_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let remembered = Remembered::in_folder(folder.path());
        for text in ["{\"vers", r#"{"version": 1, "keiko": "0.0.0", "answers": {"old": true}}"#] {
            std::fs::write(folder.path().join("devices.json"), text).unwrap();
            assert_eq!(remembered.answer("old"), None);
            remembered.keep("first", false);
            remembered.keep("second", true);
            let answers = ["old", "first", "second"].map(|question| remembered.answer(question));
            assert_eq!(answers, [None, Some(false), Some(true)]);
        }
    }
}
