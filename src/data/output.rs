//! Writes records in any format that can be written. Nothing appears until all is there.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;

use super::format::{Compression, extension};
use super::formats::{csa, fixed, kifu, pack, usi};
use super::{Format, GameRecord, Record};
use crate::support::files::{AtomicFile, create_folder, parent, write_atomically};
use crate::support::{Error, IoContext, Result};

enum Sink {
    Plain(AtomicFile),
    Gzip(GzEncoder<AtomicFile>),
    Zstd(zstd::Encoder<'static, AtomicFile>),
    /// A KIF file holds one game, so several become a folder of numbered files.
    Folder(tempfile::TempDir),
}

pub struct Output {
    path: PathBuf,
    pub encoder: Encoder,
    sink: Sink,
    /// Games, or positions in the formats that store those.
    pub units: u64,
}

/// Turns records into the units of a file, which may then be written in any order.
#[derive(Clone, Copy)]
pub struct Encoder {
    pub format: Format,
    shift_jis: bool,
}

impl Encoder {
    /// Leaves out what the format cannot hold.
    pub fn encode(self, record: &Record) -> Vec<Vec<u8>> {
        let games = || record.clone().into_games().into_iter();
        match (self.format, record) {
            (Format::Psv | Format::Hcpe, Record::Positions(samples)) => {
                fixed::encode(self.format, samples).collect()
            }
            (Format::Psv | Format::Hcpe, Record::Game(_)) => {
                fixed::encode(self.format, &record.clone().into_samples()).collect()
            }
            (Format::Pack, _) => games().filter_map(|game| pack::encode(&game)).collect(),
            (Format::Csa, _) => games().map(|game| csa::encode(&game).into()).collect(),
            (Format::Usi, _) => usi::encode(record).into_iter().map(String::into_bytes).collect(),
            _ => {
                let texts = games().filter_map(|game| kifu::encode(&game).ok());
                texts
                    .map(|text| {
                        if self.shift_jis {
                            encoding_rs::SHIFT_JIS.encode(&text).0.into()
                        } else {
                            text.into()
                        }
                    })
                    .collect()
            }
        }
    }
}

impl Output {
    /// Without a `format`, the name decides.
    pub fn create(path: &Path, format: Option<Format>) -> Result<Self> {
        let format = format
            .or(Format::of(path))
            .filter(|format| !matches!(format, Format::Hcpe3 | Format::Ki2 | Format::Jkf));
        let format = format.ok_or_else(|| {
            Error::file(path, "keiko cannot write this format; end the name in .psv, .hcpe, .pack, .csa, .kif, .kifu or .sfen")
        })?;
        let sink = match (format, Compression::of(path)) {
            (Format::Kif, Some(_)) => {
                return Err(Error::file(
                    path,
                    "KIF is not written compressed; use .csa.gz for many games",
                ));
            }
            (Format::Kif, None) => {
                if fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some()) {
                    return Err(Error::file(
                        path,
                        "is a folder that holds files already; remove it or choose another name",
                    ));
                }
                create_folder(parent(path))?;
                Sink::Folder(
                    tempfile::Builder::new()
                        .prefix(".kif")
                        .tempdir_in(parent(path))
                        .at("write", path)?,
                )
            }
            (_, None) => Sink::Plain(AtomicFile::create(path)?),
            (_, Some(Compression::Gzip)) => {
                Sink::Gzip(GzEncoder::new(AtomicFile::create(path)?, Default::default()))
            }
            (_, Some(Compression::Zstd)) => {
                let mut encoder =
                    zstd::Encoder::new(AtomicFile::create(path)?, 0).at("write", path)?;
                encoder.include_checksum(true).at("write", path)?;
                Sink::Zstd(encoder)
            }
        };
        Ok(Self {
            path: path.to_owned(),
            encoder: Encoder { format, shift_jis: extension(path) != "kifu" },
            sink,
            units: 0,
        })
    }

    pub fn write_game(&mut self, game: &GameRecord) -> Result<()> {
        self.encoder
            .encode(&Record::Game(game.clone()))
            .iter()
            .try_for_each(|unit| self.write_unit(unit))
    }

    pub fn write_unit(&mut self, unit: &[u8]) -> Result<()> {
        self.units += 1;
        let name = matches!(self.sink, Sink::Folder(_))
            .then(|| self.numbered_name(self.units))
            .unwrap_or_default();
        let stream: &mut dyn Write = match &mut self.sink {
            Sink::Plain(file) => file,
            Sink::Gzip(encoder) => encoder,
            Sink::Zstd(encoder) => encoder,
            Sink::Folder(folder) => {
                return fs::write(folder.path().join(name), unit).at("write", &self.path);
            }
        };
        let separator: &[u8] =
            if self.encoder.format == Format::Csa && self.units > 1 { b"/\n" } else { b"" };
        stream.write_all(separator).and_then(|()| stream.write_all(unit)).at("write", &self.path)
    }

    fn numbered_name(&self, number: u64) -> String {
        format!("{number:07}.{}", if self.encoder.shift_jis { "kif" } else { "kifu" })
    }

    pub fn commit(self) -> Result<()> {
        let (first, path) = (self.numbered_name(1), &self.path);
        let file = match self.sink {
            Sink::Plain(file) => io::Result::Ok(file),
            Sink::Gzip(encoder) => encoder.finish(),
            Sink::Zstd(encoder) => encoder.finish(),
            Sink::Folder(folder) if self.units == 1 && !path.is_dir() => {
                return write_atomically(
                    path,
                    fs::read(folder.path().join(first)).at("write", path)?,
                );
            }
            Sink::Folder(folder) => {
                if path.is_file() {
                    fs::remove_file(path).at("replace", path)?;
                }
                return fs::rename(folder.path(), path).at("write", path);
            }
        };
        file.at("write", path)?.commit()
    }
}
