//! The kinds of compression, which a file's last extension names.

use std::io::{self, BufRead, Read};
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
}

impl Compression {
    pub fn of(path: &Path) -> Option<Self> {
        match last_extension(path).as_str() {
            "gz" => Some(Self::Gzip),
            "zst" => Some(Self::Zstd),
            "xz" => Some(Self::Xz),
            _ => None,
        }
    }

    pub fn decoder(self, input: impl BufRead + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(input)?),
            Self::Xz => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(input)),
        })
    }

    /// About how many decompressed bytes a decoder holds that it has not yet handed over.
    pub fn buffered_bytes(self) -> u64 {
        match self {
            Self::Gzip => 32 << 10,
            Self::Zstd => 96 << 10,
            Self::Xz => 0,
        }
    }
}

/// The extension of `path` before that of any compression, in lower case: `psv` for `a.PSV.gz`.
pub fn inner_extension(path: &Path) -> String {
    if Compression::of(path).is_some() {
        last_extension(&path.with_extension(""))
    } else {
        last_extension(path)
    }
}

fn last_extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}
