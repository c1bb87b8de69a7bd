//! Writes records in any format that can be written. Nothing appears until all is there.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use liblzma::write::XzEncoder;
use tempfile::TempDir;

use super::compression::Compression;
use super::formats::{self, EncodePosition, Writer};
use super::{Format, GameRecord, Record};
use crate::support::files::{
    AtomicFile, Existing, create_folder, move_folder, parent, write_output,
};
use crate::support::{Error, IoContext, Result};

const XZ_LEVEL: u32 = 6;
/// Zstandard's number for its default level.
const ZSTD_LEVEL: i32 = 0;

/// A data file in the making, which [`commit`](Self::commit) puts in place.
pub struct Output {
    path: PathBuf,
    pub writer: &'static Writer,
    sink: Sink,
    /// How many games have been written, or positions if those are written singly.
    pub entries: u64,
}

enum Sink {
    Stream(Box<Stream>),
    /// A folder of numbered files, for a format whose files hold one game each.
    Folder(TempDir),
}

impl Output {
    /// Starts a file at `path`. Without a `format`, its name decides.
    pub fn create(path: &Path, format: Option<Format>) -> Result<Self> {
        let unwritable = || {
            let extensions = formats::list_writers(|_| true);
            Error::file(
                path,
                format!("keiko cannot write this format; end the name in {extensions}"),
            )
        };
        let format = format.or(Format::of(path)).ok_or_else(unwritable)?;
        let writer = format.writer_for(path).ok_or_else(unwritable)?;
        let sink = if writer.one_game_per_file {
            Sink::Folder(temporary_folder(path, format)?)
        } else {
            Sink::Stream(Box::new(Stream::create(path)?))
        };
        Ok(Self { path: path.to_owned(), writer, sink, entries: 0 })
    }

    /// Writes `game`, and returns how many of its samples were left out for want of a score.
    pub fn write_game(&mut self, game: &GameRecord) -> Result<u64> {
        if let Some(encode) = self.writer.encode_game {
            if let Some(encoded) = encode(game) {
                self.write_entry(&encoded.bytes)?;
            }
            let has_scores = game.plies.iter().any(|ply| ply.score.is_some());
            return Ok(if has_scores { self.writer.dropped_from(game) } else { 0 });
        }
        let encode = self.writer.encode_position.expect("a writer stores games or positions");
        self.write_positions(game, encode)
    }

    /// Writes the samples of `game` singly, and returns how many were left out. PSV and HCPE can say
    /// that a whole game has no scores, but not that some of its positions have none.
    fn write_positions(&mut self, game: &GameRecord, encode: EncodePosition) -> Result<u64> {
        let record = Record::Game(game.clone());
        let has_scores = record.has_scores();
        let mut left_out = 0;
        for sample in record.into_samples() {
            if has_scores && sample.score.is_none() {
                left_out += 1;
            } else {
                self.write_entry(&encode(&sample))?;
            }
        }
        Ok(left_out)
    }

    /// Writes one game or position that [`writer`](Self::writer) has encoded.
    pub fn write_entry(&mut self, bytes: &[u8]) -> Result<()> {
        self.entries += 1;
        match &mut self.sink {
            Sink::Stream(stream) => {
                let stream = stream.as_write();
                if self.entries > 1 {
                    stream.write_all(self.writer.separator).at("write", &self.path)?;
                }
                stream.write_all(bytes).at("write", &self.path)
            }
            Sink::Folder(folder) => {
                let file = numbered_file(folder, self.entries, self.writer);
                fs::write(file, bytes).at("write", &self.path)
            }
        }
    }

    /// Gives the finished output its name. A folder of one game becomes a plain file.
    pub fn commit(self, existing: Existing) -> Result<()> {
        let path = &self.path;
        match self.sink {
            Sink::Stream(stream) => stream.finish().at("write", path)?.commit(existing),
            Sink::Folder(folder) if self.entries == 1 && !path.is_dir() => {
                let game = fs::read(numbered_file(&folder, 1, self.writer)).at("write", path)?;
                write_output(path, game, existing)
            }
            Sink::Folder(folder) => {
                existing.make_way(path)?;
                move_folder(folder.path(), path)
            }
        }
    }
}

/// A hidden folder beside `path`, in which to collect files of one game each.
fn temporary_folder(path: &Path, format: Format) -> Result<TempDir> {
    if Compression::of(path).is_some() {
        let name = format.name().to_uppercase();
        let problem = format!("{name} is not written compressed; use .csa.gz for many games");
        return Err(Error::file(path, problem));
    }
    if fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some()) {
        let problem = "is a folder that holds files already; remove it or choose another name";
        return Err(Error::file(path, problem));
    }
    create_folder(parent(path))?;
    let prefix = format!(".{}", format.name());
    TempDir::with_prefix_in(prefix, parent(path)).at("write", path)
}

fn numbered_file(folder: &TempDir, number: u64, writer: &Writer) -> PathBuf {
    folder.path().join(format!("{number:07}.{}", writer.extension))
}

/// A file that is written with the compression that its name asks for.
enum Stream {
    Plain(AtomicFile),
    Gzip(GzEncoder<AtomicFile>),
    Zstd(zstd::Encoder<'static, AtomicFile>),
    Xz(XzEncoder<AtomicFile>),
}

impl Stream {
    fn create(path: &Path) -> Result<Self> {
        let file = AtomicFile::create(path)?;
        Ok(match Compression::of(path) {
            None => Self::Plain(file),
            Some(Compression::Gzip) => Self::Gzip(GzEncoder::new(file, Default::default())),
            Some(Compression::Xz) => Self::Xz(XzEncoder::new(file, XZ_LEVEL)),
            Some(Compression::Zstd) => {
                let mut encoder = zstd::Encoder::new(file, ZSTD_LEVEL).at("write", path)?;
                encoder.include_checksum(true).at("write", path)?;
                Self::Zstd(encoder)
            }
        })
    }

    fn as_write(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(file) => file,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Xz(encoder) => encoder,
        }
    }

    fn finish(self) -> std::io::Result<AtomicFile> {
        match self {
            Self::Plain(file) => Ok(file),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
            Self::Xz(encoder) => encoder.finish(),
        }
    }
}
