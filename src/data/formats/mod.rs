//! One reader, and for some a writer, for each format. No reader trusts its input, and each takes a
//! game whole or reports it as [`Damage`].

mod builder;
mod comments;
pub mod csa;
pub mod fixed;
mod hcpe3;
mod jkf;
pub mod kif;
mod notation;
pub mod pack;
mod scan;
pub mod usi;

use std::fmt::Display;
use std::io::{self, BufRead};

use super::{Format, Record};
use crate::shogi::Score;
use crate::support::text::{self, Line, Lines, MAX_TEXT_BYTES};

pub type Input = Box<dyn BufRead + Send>;
pub type Found = Result<Record, Damage>;

/// Something that a reader had to leave out.
#[derive(Clone, Debug, PartialEq)]
pub struct Damage {
    pub place: String,
    pub problem: String,
    pub records: u64,
    /// Nothing after it can be read, and nobody knows how much that is.
    pub loses_the_rest: bool,
}

impl Damage {
    fn at(place: String, problem: impl Display) -> Self {
        Self { place, problem: problem.to_string(), records: 1, loses_the_rest: false }
    }

    pub fn at_byte(offset: u64, problem: impl Display) -> Self {
        Self::at(format!("offset {offset}"), problem)
    }

    fn at_line(number: u64, problem: impl Display) -> Self {
        Self::at(format!("line {number}"), problem)
    }

    /// Turns a place into the end of what can be read.
    fn broken_by(self, cause: &io::Error) -> Self {
        Self {
            problem: format!("the file is cut off or damaged ({cause})"),
            loses_the_rest: true,
            ..self
        }
    }
}

/// What a text record is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Games,
    /// Each record comes as a game, which may lack moves and a king.
    Problems,
}

pub enum Parser {
    Fixed(fixed::Reader),
    Binary(scan::Scanner),
    Text(Box<dyn Iterator<Item = Found> + Send>),
}

impl Parser {
    pub fn text(found: impl Iterator<Item = Found> + Send + 'static) -> Self {
        Self::Text(Box::new(found))
    }

    /// Bytes that it has taken from its input and not yet parsed, where they are many.
    pub fn read_ahead(&self) -> u64 {
        match self {
            Self::Binary(scanner) => scanner.read_ahead(),
            Self::Fixed(_) | Self::Text(_) => 0,
        }
    }
}

impl Iterator for Parser {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        match self {
            Self::Fixed(reader) => reader.next(),
            Self::Binary(scanner) => scanner.next(),
            Self::Text(found) => found.next(),
        }
    }
}

/// Reads all the games of `input`.
pub fn read(format: Format, input: Input) -> Parser {
    read_as(format, input, Purpose::Games)
}

pub fn read_as(format: Format, input: Input, purpose: Purpose) -> Parser {
    let whole_file = |input, parse: fn(&str, Purpose) -> Vec<Found>| {
        let found =
            whole_text(input).map_or_else(|damage| vec![Err(damage)], |text| parse(&text, purpose));
        Parser::text(found.into_iter())
    };
    match format {
        Format::Psv | Format::Hcpe => {
            Parser::Fixed(fixed::Reader::new(format, input, 0, 0..u64::MAX, false))
        }
        Format::Hcpe3 => Parser::Binary(scan::Scanner::new(input, hcpe3::parse)),
        Format::Pack => Parser::Binary(scan::Scanner::new(input, pack::parse)),
        Format::Csa => Parser::text(csa::read(input, purpose)),
        Format::Kif | Format::Ki2 => whole_file(input, kif::read),
        Format::Jkf => whole_file(input, jkf::read),
        Format::Usi => Parser::text(usi::read(input, purpose)),
    }
}

/// How many of its file's records `record` took.
pub fn stored_records(record: &Record) -> u64 {
    match record {
        Record::Game(_) => 1,
        Record::Positions(samples) => samples.len() as u64,
    }
}

/// The lines of a text format. The first error is the last item.
fn lines(input: Input) -> impl Iterator<Item = Result<Line, Damage>> + Send {
    let mut lines = Some(Lines::new(input));
    let mut count = 0;
    std::iter::from_fn(move || {
        count += 1;
        let line = lines
            .take()?
            .and_then(|mut rest| rest.next().transpose().inspect(|_| lines = Some(Ok(rest))));
        line.map_err(|cause| Damage::at_line(count, "").broken_by(&cause)).transpose()
    })
}

/// Decoded as one, since a short line may not show its encoding.
fn whole_text(input: Input) -> Result<String, Damage> {
    let mut all = Vec::new();
    for line in lines(input) {
        let Line { number, bytes } = line?;
        match bytes {
            Some(bytes) if bytes.contains(&0) => {
                return Err(Damage::at_line(number, "the line holds zero bytes"));
            }
            Some(bytes) if all.len() + bytes.len() <= MAX_TEXT_BYTES => all.extend(bytes),
            _ => return Err(Damage::at_line(number, format!("the file {}", text::too_long()))),
        }
        all.push(b'\n');
    }
    // Text that was copied from a web page has spaces that do not break.
    Ok(text::decode(&all).replace('\u{a0}', " "))
}

/// Binary formats have no way to say "unscored" but to write 0 throughout.
fn forget_zero_scores<T>(items: &mut [T], score: impl Fn(&mut T) -> &mut Option<Score>) {
    if items.iter_mut().all(|item| *score(item) == Some(Score::DRAW)) {
        items.iter_mut().for_each(|item| *score(item) = None);
    }
}

#[cfg(test)]
mod dialect_tests;
#[cfg(test)]
mod tests;
