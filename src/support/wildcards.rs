//! Expands `*`, `?` and `[..]` in paths. The shells of Windows leave that to the program, and so does
//! any shell for a quoted pattern.

use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use super::{Error, Result};

/// What macOS puts before a file's name, for its attributes on a disk that cannot hold them.
const APPLE_DOUBLE_PREFIX: &str = "._";

/// The paths that match `path`, sorted. `None` if it is no pattern, or exists as it is.
pub fn expand(path: &Path) -> Result<Option<Vec<PathBuf>>> {
    let is_pattern = |text: &&str| text.contains(['*', '?', '[']) && !path.exists();
    let Some(text) = path.to_str().filter(is_pattern) else { return Ok(None) };
    // Brackets in the name of a folder that exists are part of that name.
    let folder = path.ancestors().find(|folder| folder.is_dir()).and_then(Path::to_str);
    let rest = folder.and_then(|folder| text.strip_prefix(folder)).unwrap_or(text);
    let pattern = Pattern::escape(&text[..text.len() - rest.len()]) + rest;
    let options = MatchOptions { case_sensitive: !cfg!(windows), ..MatchOptions::new() };
    let matches = glob::glob_with(&pattern, options).map_err(|cause| Error::file(path, cause))?;
    let is_wanted = |path: &PathBuf| {
        !path.file_name().unwrap_or_default().to_string_lossy().starts_with(APPLE_DOUBLE_PREFIX)
    };
    Ok(Some(matches.flatten().filter(is_wanted).collect()))
}

/// `names`, with each pattern replaced by its matches if it has any.
pub fn expand_names(names: &[impl AsRef<Path>]) -> Vec<PathBuf> {
    let matches = |name: &Path| expand(name).ok().flatten().filter(|paths| !paths.is_empty());
    names
        .iter()
        .map(AsRef::as_ref)
        .flat_map(|name| matches(name).unwrap_or_else(|| vec![name.into()]))
        .collect()
}

/// [`expand_names`] for names that need not be paths.
pub fn expand_texts(names: &[String]) -> Vec<String> {
    expand_names(names).iter().map(|name| name.to_string_lossy().into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_does_not_exist_is_a_pattern() {
        let base = tempfile::tempdir().unwrap();
        let folder = base.path().join("棋譜 [2024]");
        std::fs::create_dir(&folder).unwrap();
        for name in ["g[1].pack", "g1.pack", "H.PACK", "._g1.pack"] {
            std::fs::write(folder.join(name), "").unwrap();
        }
        let found = |pattern: &str| -> Vec<String> {
            let paths = expand_names(&[folder.join(pattern)]);
            paths.iter().map(|path| path.file_name().unwrap().to_string_lossy().into()).collect()
        };
        assert_eq!(found("g[1].pack"), ["g[1].pack"]);
        assert_eq!(found("g[0-9].pack"), ["g1.pack"]);
        assert_eq!(found("*.csa"), ["*.csa"]);
        let packs = ["H.PACK", "g1.pack", "g[1].pack"];
        assert_eq!(found("*.pack"), packs[usize::from(!cfg!(windows))..]);
    }
}
