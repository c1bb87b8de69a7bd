//! The file formats. Each describes itself with a [`Spec`] in its own module.
//!
//! To add a format, write a module with a `FORMAT` constant and list that in [`FORMATS`].
//!
//! No reader trusts its input. Each takes a game whole, or reports it as a [`ParseError`].

// One module for each format.
mod csa;
mod hcpe;
mod hcpe3;
mod jkf;
mod ki2;
mod kif;
pub mod pack;
pub mod psv;
mod usi;

// What the formats share.
mod builder;
mod comments;
pub mod fixed;
mod lines;
mod notation;
mod parser;
mod sample_reader;
mod scan;
mod spec;

use std::fmt;
use std::path::Path;
use std::str::FromStr;

pub use parser::{Input, ParseError, ParseResult, Parser, Purpose};
pub use spec::{EncodePosition, EncodedGame, Writer};
use spec::{Reader, Spec};

use super::compression::inner_extension;
use crate::support::suggestion;

/// Every format, in the order in which messages list them.
pub const FORMATS: &[Format] = &[
    psv::FORMAT,
    hcpe::FORMAT,
    hcpe3::FORMAT,
    pack::FORMAT,
    csa::FORMAT,
    kif::FORMAT,
    ki2::FORMAT,
    jkf::FORMAT,
    usi::FORMAT,
];

/// A file format for games or positions.
///
/// Parse one from its name or from any of its extensions, as in `"hcpe".parse()`.
#[derive(Clone, Copy)]
pub struct Format(&'static Spec);

impl Format {
    /// A USI position or an SFEN on each line.
    pub(crate) const USI: Self = usi::FORMAT;

    /// The format that the extension of `path` names, looking past `.gz`, `.zst` and `.xz`.
    pub fn of(path: &Path) -> Option<Self> {
        Self::with_extension(&inner_extension(path))
    }

    /// The format's name in lower case, which is also one of its extensions.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// The names of all formats.
    pub fn names() -> impl Iterator<Item = &'static str> {
        FORMATS.iter().map(|format| format.name())
    }

    fn with_extension(extension: &str) -> Option<Self> {
        Self::find(|spec| spec.name == extension || spec.other_extensions.contains(&extension))
    }

    /// The format to assume for a file with a general-purpose `extension`, such as `txt`.
    pub(crate) fn fallback_for(extension: &str) -> Option<Self> {
        Self::find(|spec| spec.fallback_extensions.contains(&extension))
    }

    fn find(is_wanted: impl Fn(&Spec) -> bool) -> Option<Self> {
        FORMATS.iter().copied().find(|format| is_wanted(format.0))
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_text(self) -> bool {
        matches!(self.0.reader, Reader::Lines(_) | Reader::WholeText(_))
    }

    /// The layout of the format's records, if they are positions of a fixed size.
    pub(crate) fn fixed_layout(self) -> Option<&'static fixed::Layout> {
        match self.0.reader {
            Reader::Fixed(layout) => Some(layout),
            _ => None,
        }
    }

    /// The size of a record, if all have the same.
    pub(crate) fn record_bytes(self) -> Option<usize> {
        self.fixed_layout().map(|layout| layout.record_bytes)
    }

    /// Roughly how much of a file one position takes.
    pub(crate) fn bytes_per_position(self, is_compressed: bool) -> f64 {
        if is_compressed { self.0.compressed_bytes_per_position } else { self.0.bytes_per_position }
    }

    /// Reads all the records of `input`.
    pub(crate) fn parse(self, input: Input, purpose: Purpose) -> Parser {
        match self.0.reader {
            Reader::Fixed(layout) => Parser::Fixed(fixed::RunReader::whole(layout, input)),
            Reader::Binary(parse) => Parser::Binary(scan::Scanner::new(input, parse)),
            Reader::Lines(read) => read(input, purpose),
            Reader::WholeText(read) => match lines::whole_text(input) {
                Ok(text) => Parser::boxed(read(&text, purpose).into_iter()),
                Err(error) => Parser::failed(error),
            },
        }
    }

    /// The ways to write the format, of which there may be none.
    pub(crate) fn writers(self) -> &'static [Writer] {
        self.0.writers
    }

    /// The writer for a file at `path`: the one for its extension, or else the format's first.
    pub(crate) fn writer_for(self, path: &Path) -> Option<&'static Writer> {
        let extension = inner_extension(path);
        let writers = self.writers();
        writers.iter().find(|writer| writer.extension == extension).or(writers.first())
    }
}

impl PartialEq for Format {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Format {}

impl fmt::Debug for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::with_extension(&name.to_ascii_lowercase())
            .ok_or_else(|| format!("`{name}` is not a format; {}", suggestion(name, Self::names())))
    }
}

/// The names of all formats for a message, as in `psv, hcpe or usi`.
pub fn list_names() -> String {
    alternatives(&Format::names().collect::<Vec<_>>())
}

/// The extensions of the wanted writers for a message, as in `.psv or .hcpe`.
pub fn list_writers(is_wanted: impl Fn(&Writer) -> bool) -> String {
    let extensions: Vec<String> = FORMATS
        .iter()
        .flat_map(|format| format.writers())
        .filter(|writer| is_wanted(writer))
        .map(|writer| format!(".{}", writer.extension))
        .collect();
    alternatives(&extensions)
}

fn alternatives(words: &[impl std::borrow::Borrow<str>]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => {
            format!("{} or {}", others.join(", "), last.borrow())
        }
        _ => words.concat(),
    }
}

#[cfg(test)]
mod dialect_tests;
#[cfg(test)]
mod tests;
