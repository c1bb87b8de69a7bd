//! Files that appear whole or not at all, and locks that die with their process.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use tracing::warn;

use super::busy::when_free;
use super::{Error, Hint, IoContext, Result};

const UNFINISHED_PREFIX: &str = ".tmp";
const UNFINISHED_SUFFIX: &str = ".unfinished";
pub const BACKUP_EXTENSION: &str = "bak";

/// What becomes of a file that has the name of a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existing {
    /// The old file becomes `NAME.1.bak`, or the next free number, unless the new file is the same.
    #[default]
    BackUp,
    /// The old file is lost. This is for a run's own files, and where the user asks for it.
    Replace,
}

impl Existing {
    /// Frees the name `path`, if a file has it.
    pub fn make_way(self, path: &Path) -> Result<()> {
        if !path.is_file() {
            return Ok(());
        }
        if self == Self::Replace {
            return when_free(|| fs::remove_file(path)).at("replace", path);
        }
        let mut names =
            (1_u64..).map(|number| with_suffix(path, &format!(".{number}.{BACKUP_EXTENSION}")));
        let backup = names.find(|name| !name.exists()).expect("the numbers never end");
        when_free(|| fs::rename(path, &backup)).at("keep a copy of", path)?;
        warn!("{} was there already, and is kept as {}", path.display(), backup.display());
        Ok(())
    }
}

/// A file that takes its name only on [`commit`](Self::commit).
pub struct AtomicFile {
    writer: BufWriter<NamedTempFile>,
    path: PathBuf,
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        if path.is_dir() {
            return Err(Error::file(path, "is a folder; name a file to write"));
        }
        let folder = parent(path);
        create_folder(folder)?;
        // `File::create_new` honours the umask, where tempfile's own files are private.
        let file = tempfile::Builder::new()
            .prefix(UNFINISHED_PREFIX)
            .suffix(UNFINISHED_SUFFIX)
            .make_in(folder, |name| File::create_new(name))
            .at("write", path)?;
        Ok(Self { writer: BufWriter::with_capacity(1 << 16, file), path: path.to_owned() })
    }

    pub fn commit(self, existing: Existing) -> Result<()> {
        let path = &self.path;
        let file = self.writer.into_inner().map_err(io::Error::from).at("write", path)?;
        sync(file.as_file()).at("write", path)?;
        let mut finished = file.into_temp_path();
        if existing == Existing::BackUp && !have_same_content(&finished, path).unwrap_or(false) {
            existing.make_way(path)?;
        }
        // On Windows, this can replace a file that is being read, and tempfile's `persist` cannot.
        when_free(|| fs::rename(&finished, path)).at("write", path)?;
        finished.disable_cleanup(true);
        Ok(())
    }
}

/// Waits until `file` is on its disk, where the file system can tell. A network share on macOS cannot.
fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        #[cfg(unix)]
        Err(cause) if cause.raw_os_error() == Some(nix::libc::ENOTSUP) => Ok(()),
        outcome => outcome,
    }
}

fn have_same_content(one: &Path, other: &Path) -> io::Result<bool> {
    if fs::metadata(one)?.len() != fs::metadata(other)?.len() {
        return Ok(false);
    }
    let mut one = BufReader::new(File::open(one)?);
    let mut other = BufReader::new(File::open(other)?);
    loop {
        let length = one.fill_buf()?.len().min(other.fill_buf()?.len());
        if length == 0 || one.buffer()[..length] != other.buffer()[..length] {
            return Ok(length == 0);
        }
        one.consume(length);
        other.consume(length);
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// Replaces a file that the caller owns. For a name that the user chose, see [`write_output`].
pub fn write_atomically(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    write_output(path, bytes, Existing::Replace)
}

/// Writes a file whose name may be taken by somebody else's.
pub fn write_output(path: &Path, bytes: impl AsRef<[u8]>, existing: Existing) -> Result<()> {
    let mut file = AtomicFile::create(path)?;
    file.write_all(bytes.as_ref()).at("write", path)?;
    file.commit(existing)
}

/// Fails now, and not after some long work, if no file can be written to `path`.
pub fn require_writable(path: &Path) -> Result<()> {
    AtomicFile::create(path).map(drop)
}

/// Fails if `folder` holds anything under one of `names`, which the caller is about to write.
pub fn require_unused(folder: &Path, names: &[&str]) -> Result<()> {
    let has_content = |name: &&&str| {
        let path = folder.join(name);
        match fs::read_dir(&path) {
            Ok(mut entries) => entries.next().is_some(),
            Err(_) => fs::metadata(&path).is_ok_and(|file| file.len() > 0),
        }
    };
    match names.iter().find(has_content) {
        Some(name) => Err(Error::file(
            folder,
            format!("holds a {name} that is not from this run and would be overwritten; move it"),
        )
        .or_hint(Hint::OtherFolder)),
        None => Ok(()),
    }
}

/// Deletes what killed writers left in `folder`. The caller must be its only writer.
pub fn remove_unfinished(folder: &Path) -> Result<()> {
    for path in list_folder(folder)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.starts_with(UNFINISHED_PREFIX) && name.ends_with(UNFINISHED_SUFFIX) {
            remove_file(&path)?;
        }
    }
    Ok(())
}

pub fn remove_file(path: &Path) -> Result<()> {
    when_free(|| fs::remove_file(path)).at("remove", path)
}

/// Deletes a folder with all that it holds.
pub fn remove_folder(path: &Path) -> Result<()> {
    when_free(|| fs::remove_dir_all(path)).at("remove", path)
}

/// Gives the folder `from` the name `to`, which must be free or that of an empty folder.
pub fn move_folder(from: &Path, to: &Path) -> Result<()> {
    // Windows renames nothing onto a folder.
    if to.is_dir() {
        when_free(|| fs::remove_dir(to)).at("write", to)?;
    }
    when_free(|| fs::rename(from, to)).at("write", to)
}

/// The entries of `folder`, sorted by name.
pub fn list_folder(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).at("list", folder)?;
    let paths: io::Result<Vec<PathBuf>> = entries.map(|entry| Ok(entry?.path())).collect();
    let mut paths = paths.at("list", folder)?;
    paths.sort();
    Ok(paths)
}

pub fn create_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).at("create the folder", path)
}

/// The folder that holds `path`; `.` for a bare name.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// One name for the file at `path`, however that is written. Some RAM disks on Windows resolve no links.
pub fn identity(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into())
}

/// `path` with `suffix` added to its name.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Sole use of a folder. The system releases it however the process ends.
#[derive(Debug)]
pub struct Lock {
    _file: File,
}

impl Lock {
    /// Locks the whole of `folder`.
    pub fn of_folder(folder: &Path) -> Result<Self> {
        Self::acquire(folder, ".lock")
    }

    /// Locks the file `name` in `folder`. On a file system without locks, it warns and holds nothing.
    pub fn acquire(folder: &Path, name: &str) -> Result<Self> {
        create_folder(folder)?;
        let path = folder.join(name);
        // Windows refuses to lock a file that is open only for appending.
        let file = File::options()
            .create(true)
            .write(true)
            .truncate(false)
            .open(&path)
            .at("write", &path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => {
                Err(Error::file(folder, "is in use by another keiko process; wait for it")
                    .or_hint(Hint::OtherFolder))
            }
            Err(TryLockError::Error(cause)) => {
                warn!(
                    "cannot lock {}: {cause}; make sure that no other keiko uses this folder",
                    path.display()
                );
                Ok(Self { _file: file })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_abandoned_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("model");
        write_atomically(&path, "old").unwrap();
        AtomicFile::create(&path).unwrap().write_all(b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(list_folder(folder.path()).unwrap(), [path]);
    }

    #[test]
    fn each_earlier_file_is_kept_unless_it_is_the_same() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("net");
        for text in ["one", "two", "two", "three"] {
            write_output(&path, text, Existing::BackUp).unwrap();
        }
        let files = list_folder(folder.path()).unwrap();
        let texts: Vec<_> = files.iter().map(|file| fs::read_to_string(file).unwrap()).collect();
        assert_eq!(texts, ["three", "one", "two"]);
    }

    #[test]
    fn only_our_own_unfinished_files_are_removed() {
        let folder = tempfile::tempdir().unwrap();
        let theirs = folder.path().join("thesis.unfinished");
        fs::write(&theirs, "text").unwrap();
        // A killed writer leaves its file closed.
        let unfinished = AtomicFile::create(&folder.path().join("model")).unwrap();
        unfinished.writer.into_inner().unwrap().keep().unwrap();
        remove_unfinished(folder.path()).unwrap();
        assert_eq!(list_folder(folder.path()).unwrap(), [theirs]);
    }

    #[test]
    fn a_file_is_replaced_although_another_program_reads_it_for_a_moment() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("model");
        write_atomically(&path, "old").unwrap();
        let mut options = File::options();
        // As C's `fopen` does, it lets others read and write, but not delete.
        #[cfg(windows)]
        std::os::windows::fs::OpenOptionsExt::share_mode(&mut options, 3);
        let reader = options.read(true).open(&path).unwrap();
        std::thread::spawn(move || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            drop(reader);
        });
        write_atomically(&path, "new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }

    #[test]
    fn a_folder_has_one_holder() {
        let folder = tempfile::tempdir().unwrap();
        let _held = Lock::of_folder(folder.path()).unwrap();
        let refusal = Lock::of_folder(folder.path()).unwrap_err();
        assert!(refusal.to_string().contains("in use by another"));
    }
}
