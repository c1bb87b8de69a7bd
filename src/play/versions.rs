//! The two parts of Keiko that decide games and change between releases. Folders record them.

use std::path::Path;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use tracing::warn;
use xxhash_rust::xxh3::xxh3_64;

use crate::{model, search};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versions {
    /// The hash of the built-in net.
    pub builtin: String,
    /// See [`search::SIGNATURE`].
    pub search: u64,
}

/// The versions at the time of format version 1, whose folders do not record them.
impl Default for Versions {
    fn default() -> Self {
        Self { builtin: "0821c746e06ff5b5".into(), search: 123_726 }
    }
}

impl Versions {
    pub fn current() -> Self {
        static NET_HASH: LazyLock<u64> = LazyLock::new(|| xxh3_64(model::BUILT_IN));
        Self { builtin: format!("{:016x}", *NET_HASH), search: search::SIGNATURE }
    }

    /// Says which of the parts that the work in `folder` uses have changed since these were
    /// recorded.
    pub fn warn_of_changes(&self, folder: &Path, uses_builtin: bool, uses_search: bool) {
        let now = Self::current();
        let warn_of = |part: &str| {
            let folder = folder.display();
            warn!(
                "{part} has changed since {folder} was last worked on; going on with the new one"
            );
        };
        if uses_builtin && self.builtin != now.builtin {
            warn_of("the `builtin` net");
        }
        if uses_search && self.search != now.search {
            warn_of("the search");
        }
    }
}
