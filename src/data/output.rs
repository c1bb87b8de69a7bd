//! Writes records in any format that can be written. Nothing appears until all is there.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use liblzma::write::XzEncoder;

use super::format::{Compression, extension};
use super::formats::{csa, fixed, kif, pack, usi};
use super::{Format, GameRecord, Record, Sample};
use crate::support::files::{AtomicFile, Existing, create_folder, parent, write_output};
use crate::support::{Error, IoContext, Monitor, Result};

const XZ_LEVEL: u32 = 6;

enum Sink {
    Plain(AtomicFile),
    Gzip(GzEncoder<AtomicFile>),
    Zstd(zstd::Encoder<'static, AtomicFile>),
    Xz(XzEncoder<AtomicFile>),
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
    /// One position, in a format that [stores positions](Self::stores_positions) or in USI.
    pub fn sample(self, sample: &Sample) -> Vec<u8> {
        match self.format {
            Format::Usi => usi::encode_position(&sample.state).into(),
            format => fixed::encode(format, sample),
        }
    }

    /// A game, and how many positions a reader will find in it. `None` if the format cannot hold it.
    pub fn game(self, game: &GameRecord) -> Option<(Vec<u8>, usize)> {
        let bytes = match self.format {
            Format::Pack => return pack::encode(game),
            Format::Csa => csa::encode(game).into(),
            Format::Usi => usi::encode(game).into(),
            Format::Kif if self.shift_jis => {
                encoding_rs::SHIFT_JIS.encode(&kif::encode(game).ok()?).0.into()
            }
            Format::Kif => kif::encode(game).ok()?.into(),
            Format::Psv | Format::Hcpe | Format::Hcpe3 | Format::Ki2 | Format::Jkf => return None,
        };
        Some((bytes, game.plies.len()))
    }

    pub fn stores_positions(self) -> bool {
        self.format.record_bytes().is_some()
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
            (_, Some(Compression::Xz)) => {
                Sink::Xz(XzEncoder::new(AtomicFile::create(path)?, XZ_LEVEL))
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

    /// Returns how many of the game's samples were left out for want of a score. PSV and HCPE can
    /// say that a whole game has no scores, but not that some of its positions have none.
    pub fn write_game(&mut self, game: &GameRecord) -> Result<u64> {
        if !self.encoder.stores_positions() {
            if let Some((bytes, _)) = self.encoder.game(game) {
                self.write_unit(&bytes)?;
            }
            return Ok(0);
        }
        let record = Record::Game(game.clone());
        let has_scores = record.has_scores();
        let mut left_out = 0;
        for sample in record.into_samples() {
            if has_scores && sample.score.is_none() {
                left_out += 1;
            } else {
                self.write_unit(&self.encoder.sample(&sample))?;
            }
        }
        Ok(left_out)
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
            Sink::Xz(encoder) => encoder,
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

    pub fn commit(self, existing: Existing, monitor: &dyn Monitor) -> Result<()> {
        let (first, path) = (self.numbered_name(1), &self.path);
        let file = match self.sink {
            Sink::Plain(file) => io::Result::Ok(file),
            Sink::Gzip(encoder) => encoder.finish(),
            Sink::Zstd(encoder) => encoder.finish(),
            Sink::Xz(encoder) => encoder.finish(),
            Sink::Folder(folder) if self.units == 1 && !path.is_dir() => {
                let game = fs::read(folder.path().join(first)).at("write", path)?;
                return write_output(path, game, existing, monitor);
            }
            Sink::Folder(folder) => {
                existing.make_way(path, monitor)?;
                return fs::rename(folder.path(), path).at("write", path);
            }
        };
        file.at("write", path)?.commit(existing, monitor)
    }
}
