//! Files that appear whole or not at all, and locks that die with their process.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::{Error, IoContext, Result};

const UNFINISHED_SUFFIX: &str = ".unfinished";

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
            .suffix(UNFINISHED_SUFFIX)
            .make_in(folder, |name| File::create_new(name))
            .at("write", path)?;
        Ok(Self { writer: BufWriter::with_capacity(1 << 16, file), path: path.to_owned() })
    }

    pub fn commit(self) -> Result<()> {
        let finish = || {
            let file = self.writer.into_inner()?;
            file.as_file().sync_all()?;
            file.persist(&self.path)?;
            io::Result::Ok(())
        };
        finish().at("write", &self.path)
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

pub fn write_atomically(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut file = AtomicFile::create(path)?;
    file.write_all(bytes.as_ref()).at("write", path)?;
    file.commit()
}

/// Deletes what killed writers left in `folder`. The caller must be its only writer.
pub fn remove_unfinished(folder: &Path) -> Result<()> {
    for path in list_folder(folder)? {
        if path.to_string_lossy().ends_with(UNFINISHED_SUFFIX) {
            fs::remove_file(&path).at("remove", &path)?;
        }
    }
    Ok(())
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
    pub fn acquire(folder: &Path, name: &str) -> Result<Self> {
        create_folder(folder)?;
        let path = folder.join(name);
        let file = File::options().create(true).append(true).open(&path).at("write", &path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => Err(Error::file(
                folder,
                "is in use by another keiko process; wait for it or choose another --out",
            )),
            Err(TryLockError::Error(cause)) => Err(cause).at("lock", &path),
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
    fn a_folder_has_one_holder() {
        let folder = tempfile::tempdir().unwrap();
        let _held = Lock::acquire(folder.path(), ".lock").unwrap();
        let refusal = Lock::acquire(folder.path(), ".lock").unwrap_err();
        assert!(refusal.to_string().contains("in use by another"));
    }
}
