//! The formats by name, and what a file's name says about its content.

use std::path::Path;
use std::str::FromStr;

use crate::support::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Psv,
    Hcpe,
    Hcpe3,
    Pack,
    Csa,
    Kif,
    Ki2,
    Jkf,
    /// A USI position or an SFEN on each line.
    Usi,
}

/// Each format's name comes first.
const EXTENSIONS: [(Format, &[&str]); 9] = [
    (Format::Psv, &["psv", "bin"]),
    (Format::Hcpe, &["hcpe", "hcpe2"]),
    (Format::Hcpe3, &["hcpe3"]),
    (Format::Pack, &["pack"]),
    (Format::Csa, &["csa"]),
    (Format::Kif, &["kif", "kifu"]),
    (Format::Ki2, &["ki2", "ki2u"]),
    (Format::Jkf, &["jkf", "json"]),
    (Format::Usi, &["usi", "sfen"]),
];

impl Format {
    pub fn names() -> [&'static str; 9] {
        EXTENSIONS.map(|(_, extensions)| extensions[0])
    }

    pub fn name(self) -> &'static str {
        Self::names()[self as usize]
    }

    pub fn of(path: &Path) -> Option<Self> {
        extension(path).parse().ok()
    }

    /// The size of a record, where all have the same.
    pub fn record_bytes(self) -> Option<usize> {
        match self {
            Self::Psv => Some(40),
            Self::Hcpe => Some(38),
            _ => None,
        }
    }

    /// Roughly, to draw on files of different kinds at a matching pace.
    pub fn bytes_per_position(self, compressed: bool) -> f64 {
        let (plain, packed) = match self {
            Self::Psv | Self::Hcpe | Self::Hcpe3 => (39.0, 18.0),
            Self::Pack => (4.3, 3.5),
            Self::Usi => (5.2, 2.0),
            Self::Csa | Self::Ki2 => (12.0, 2.5),
            Self::Kif => (45.0, 8.0),
            Self::Jkf => (200.0, 15.0),
        };
        if compressed { packed } else { plain }
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = EXTENSIONS
            .iter()
            .find(|(_, extensions)| extensions.contains(&&*name.to_ascii_lowercase()));
        known
            .map(|&(format, _)| format)
            .ok_or_else(|| format!("`{name}` is not a format; {}", suggestion(name, Self::names())))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
}

impl Compression {
    pub fn of(path: &Path) -> Option<Self> {
        match &*last_extension(path) {
            "gz" => Some(Self::Gzip),
            "zst" => Some(Self::Zstd),
            "xz" => Some(Self::Xz),
            _ => None,
        }
    }
}

fn last_extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

/// In lower case, looking past that of any compression.
pub fn extension(path: &Path) -> String {
    if Compression::of(path).is_some() {
        last_extension(&path.with_extension(""))
    } else {
        last_extension(path)
    }
}
