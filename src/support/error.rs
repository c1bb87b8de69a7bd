//! The library's one error type. Each message names the place, the cause and, if known, a hint.

use std::collections::HashSet;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use super::Hint;

/// A result whose error is ready to be shown to a user.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong in Keiko.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a file operation.
    #[error("cannot {action} {}: {cause}{}", path.display(), io_hint(cause))]
    #[non_exhaustive]
    Io {
        /// What was attempted, as a verb.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        cause: io::Error,
    },
    /// A file's content cannot be used.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// An argument, setting or position cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// Work that had started could not go on.
    #[error("{0}")]
    Failed(String),
    /// The caller asked to stop.
    #[error("interrupted")]
    Interrupted,
    /// Another error, with what the caller can do about it.
    #[error("{}", self.describe_with(&|hint| hint.to_string()))]
    #[non_exhaustive]
    WithHint {
        /// What went wrong.
        error: Box<Error>,
        /// What the caller can do about it.
        hint: Hint,
        /// Whether the error's own message already ends in other advice.
        is_alternative: bool,
    },
}

impl Error {
    pub(crate) fn file(path: &Path, problem: impl Display) -> Self {
        Self::File { path: absolute(path), problem: problem.to_string() }
    }

    pub(crate) fn invalid(problem: impl Display) -> Self {
        Self::Invalid(problem.to_string())
    }

    /// Adds `hint` to the message.
    pub(crate) fn hint(self, hint: Hint) -> Self {
        Self::WithHint { error: Box::new(self), hint, is_alternative: false }
    }

    /// Adds `hint` as an alternative to the advice that the message ends in.
    pub(crate) fn or_hint(self, hint: Hint) -> Self {
        Self::WithHint { error: Box::new(self), hint, is_alternative: true }
    }

    /// The error without its hint and the batch that this names, if it is the refusal of a larger one.
    #[cfg(feature = "train")]
    pub(crate) fn smaller_batch(&self) -> Option<(&Self, usize)> {
        match self {
            Self::WithHint { error, hint: Hint::Batch(batch) | Hint::TryBatch(batch), .. } => {
                Some((error, *batch))
            }
            _ => None,
        }
    }

    /// The message, with any hint as `wording` puts it.
    pub(crate) fn describe_with(&self, wording: &dyn Fn(Hint) -> String) -> String {
        let Self::WithHint { error, hint, is_alternative } = self else { return self.to_string() };
        let separator = if *is_alternative { ", or " } else { "; " };
        format!("{}{separator}{}", error.describe_with(wording), wording(*hint))
    }
}

/// GUIs and job scripts start programs in folders that the user never sees.
fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

fn io_hint(cause: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    match cause.kind() {
        NotFound => "; check the path",
        PermissionDenied | ReadOnlyFilesystem => "; check its permissions or choose another place",
        StorageFull | QuotaExceeded | FileTooLarge => "; free some space and repeat the command",
        _ => "",
    }
}

/// Attaches the action and the path to an I/O error.
pub trait IoContext<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { action, path: absolute(path), cause })
    }
}

/// The hint for a name that is not among `known`: the nearest one, or else all of them.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let mut seen = HashSet::new();
    let known: Vec<&str> = known.into_iter().filter(|&candidate| seen.insert(candidate)).collect();
    let name = name.to_lowercase();
    let nearest = known
        .iter()
        .map(|candidate| (strsim::jaro_winkler(&name, &candidate.to_lowercase()), candidate))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((likeness, candidate)) if likeness > 0.8 => format!("did you mean `{candidate}`?"),
        _ => format!("use one of {}", known.join(", ")),
    }
}
