//! Finds the data files behind a path, which may name a file, a folder or a glob pattern.

use std::io;
use std::path::{Path, PathBuf};

use tracing::info;
use walkdir::{DirEntry, WalkDir};

use super::Format;
use super::compression::inner_extension;
use crate::model::nnbin::NET_FILE;
use crate::support::files::BACKUP_EXTENSION;
use crate::support::{Error, Hint, IoContext, Result, wildcards};

/// The extensions of the files that Keiko leaves beside data.
const SIDE_FILE_EXTENSIONS: [&str; 3] = ["toml", "unfinished", BACKUP_EXTENSION];

/// The data files at `path`, sorted by name. With a `format`, any name will do.
pub fn data_files(path: &Path, format: Option<Format>) -> Result<Vec<PathBuf>> {
    let roots = match wildcards::expand(path)? {
        Some(matches) => matches,
        None if path.is_dir() => vec![path.to_owned()],
        None => return Ok(vec![path.to_owned()]),
    };
    let mut candidates = Vec::new();
    for root in roots {
        candidates.extend(files_under(&root).at("list", &root)?);
    }
    let (files, unknown): (Vec<_>, Vec<_>) =
        candidates.into_iter().partition(|file| format.or(Format::of(file)).is_some());
    if let Some(first) = unknown.first() {
        info!(
            "passed over {} files whose names show no known format, such as {}",
            unknown.len(),
            first.display()
        );
    }
    if files.is_empty() {
        let extensions = Format::names().collect::<Vec<_>>().join(", .");
        let problem = format!("has no data files; they end in .{extensions}");
        return Err(Error::file(path, problem).or_hint(Hint::NameFormat));
    }
    Ok(files)
}

/// The files at any depth under `root`, but for hidden ones and those known to hold no data.
fn files_under(root: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
    let mut files = Vec::new();
    for entry in entries.filter_entry(|entry| entry.depth() == 0 || !is_hidden(entry)) {
        let entry = entry?;
        if entry.file_type().is_file() && !is_side_file(&entry) {
            files.push(entry.into_path());
        }
    }
    Ok(files)
}

fn is_hidden(entry: &DirEntry) -> bool {
    entry.file_name().to_string_lossy().starts_with('.')
}

fn is_side_file(entry: &DirEntry) -> bool {
    let extension = inner_extension(entry.path());
    entry.file_name() == NET_FILE || SIDE_FILE_EXTENSIONS.contains(&extension.as_str())
}
