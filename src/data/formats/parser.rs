//! What every format's reader takes and gives.

use std::fmt::Display;
use std::io::{self, BufRead};

use super::{fixed, scan};
use crate::data::Record;
use crate::shogi::Score;

/// The decompressed bytes of a file.
pub type Input = Box<dyn BufRead + Send>;
pub type ParseResult = Result<Record, ParseError>;

/// A part of a file that a reader had to skip.
#[derive(Clone, Debug, PartialEq)]
pub struct ParseError {
    /// The line or the offset, in words.
    pub location: String,
    pub problem: String,
    /// How many of the file's records were skipped.
    pub records: u64,
    /// Whether the rest of the file, of unknown length, is lost too.
    pub is_fatal: bool,
}

impl ParseError {
    fn at(location: String, problem: impl Display) -> Self {
        Self { location, problem: problem.to_string(), records: 1, is_fatal: false }
    }

    pub fn at_byte(offset: u64, problem: impl Display) -> Self {
        Self::at(format!("offset {offset}"), problem)
    }

    pub fn at_line(number: u64, problem: impl Display) -> Self {
        Self::at(format!("line {number}"), problem)
    }

    /// The error for a binary stream that fails at `offset`.
    pub fn io_at_byte(offset: u64, cause: &io::Error) -> Self {
        Self { is_fatal: true, ..Self::at_byte(offset, io_problem(cause)) }
    }

    /// The error for a text stream that fails on line `number`.
    pub fn io_at_line(number: u64, cause: &io::Error) -> Self {
        Self { is_fatal: true, ..Self::at_line(number, io_problem(cause)) }
    }
}

fn io_problem(cause: &io::Error) -> String {
    format!("the file is cut off or damaged ({cause})")
}

/// What a text record is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Games,
    /// Mate problems. Each record comes as a game, which may lack moves and a king.
    Problems,
}

/// The records of one file, in order.
pub enum Parser {
    Fixed(fixed::RunReader),
    Binary(scan::Scanner),
    Boxed(Box<dyn Iterator<Item = ParseResult> + Send>),
}

impl Parser {
    pub fn boxed(results: impl Iterator<Item = ParseResult> + Send + 'static) -> Self {
        Self::Boxed(Box::new(results))
    }

    /// A parser that gives `error` and nothing else.
    pub fn failed(error: ParseError) -> Self {
        Self::boxed(std::iter::once(Err(error)))
    }

    /// How many bytes the parser has taken from its input and not yet parsed, if they are many.
    pub fn buffered_bytes(&self) -> u64 {
        match self {
            Self::Binary(scanner) => scanner.buffered_bytes(),
            Self::Fixed(_) | Self::Boxed(_) => 0,
        }
    }
}

impl Iterator for Parser {
    type Item = ParseResult;

    fn next(&mut self) -> Option<ParseResult> {
        match self {
            Self::Fixed(reader) => reader.next(),
            Self::Binary(scanner) => scanner.next(),
            Self::Boxed(results) => results.next(),
        }
    }
}

/// Removes the scores of a game if all are 0, which is how binary formats store an unscored game.
pub fn forget_zero_scores<T>(items: &mut [T], score: impl Fn(&mut T) -> &mut Option<Score>) {
    if items.iter_mut().all(|item| *score(item) == Some(Score::DRAW)) {
        for item in items {
            *score(item) = None;
        }
    }
}

/// The little-endian 16-bit number at `offset` in `bytes`.
pub fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes([bytes[offset], bytes[offset + 1]])
}
