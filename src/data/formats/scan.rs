//! Reads binary games that lie back to back, and finds the next one after damage.

use std::io::{self, Read};

use super::{Input, ParseError, ParseResult};
use crate::data::{GameRecord, Record};

const READ_AHEAD: usize = 1 << 16;
/// The size by which skipped bytes are counted as games, if the file has no valid game to go by.
const TYPICAL_GAME_BYTES: u64 = 1000;

pub const CUT_OFF: &str = "the game is cut off";

/// The unread part of a stream.
pub struct PeekBuffer {
    input: Input,
    buffer: Vec<u8>,
    /// Where in `buffer` the unread bytes start.
    start: usize,
    /// Where in the stream the unread bytes start.
    offset: u64,
    has_ended: bool,
    failure: Option<io::Error>,
}

impl PeekBuffer {
    fn new(input: Input) -> Self {
        Self { input, buffer: Vec::new(), start: 0, offset: 0, has_ended: false, failure: None }
    }

    fn is_at_end(&mut self) -> bool {
        self.peek(1).is_empty()
    }

    /// The next `length` bytes, or as many as there are.
    pub fn peek(&mut self, length: usize) -> &[u8] {
        if self.buffer.len() - self.start < length && !self.has_ended {
            self.buffer.drain(..self.start);
            self.start = 0;
            let wanted = length + READ_AHEAD;
            let outcome = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer);
            self.has_ended = !outcome.as_ref().is_ok_and(|&length| length == wanted);
            self.failure = outcome.err();
        }
        &self.buffer[self.start..self.buffer.len().min(self.start + length)]
    }

    fn skip(&mut self, length: usize) {
        self.start += length;
        self.offset += length as u64;
    }
}

/// Why no game could be read.
pub struct BadGame {
    pub problem: String,
    /// The game's length in bytes, if it has a proper start and end, and only what is between is wrong.
    pub length: Option<usize>,
}

impl<Problem: Into<String>> From<Problem> for BadGame {
    fn from(problem: Problem) -> Self {
        Self { problem: problem.into(), length: None }
    }
}

/// Reads one game without consuming it, and tells its length in bytes.
pub type Parse = fn(&mut PeekBuffer) -> Result<(GameRecord, usize), BadGame>;

/// Yields the games of a binary stream.
pub struct Scanner {
    input: PeekBuffer,
    parse: Parse,
    valid_games: u64,
    valid_bytes: u64,
}

impl Scanner {
    pub fn new(input: Input, parse: Parse) -> Self {
        Self { input: PeekBuffer::new(input), parse, valid_games: 0, valid_bytes: 0 }
    }

    pub fn buffered_bytes(&self) -> u64 {
        (self.input.buffer.len() - self.input.start) as u64
    }

    /// Goes to the next game after a bad one of `length` bytes, if that is known. Returns about how
    /// many games were skipped.
    fn resynchronize(&mut self, length: Option<usize>) -> u64 {
        let start = self.input.offset;
        let stated_end = length.map(|length| start + length as u64);
        let next_length = self.seek_game(stated_end);
        if Some(self.input.offset) == stated_end {
            return 1;
        }
        let mean_length = self.valid_bytes.checked_div(self.valid_games);
        let game_bytes = mean_length.or(next_length).unwrap_or(TYPICAL_GAME_BYTES);
        ((self.input.offset - start) / game_bytes).max(1)
    }

    /// Skips byte by byte until a game starts, and returns that game's length. A bad game will do
    /// if it starts at `stated_end`, where the previous one claims to end.
    fn seek_game(&mut self, stated_end: Option<u64>) -> Option<u64> {
        loop {
            self.input.skip(1);
            if self.input.is_at_end() {
                return None;
            }
            // Random bytes do not make a legal position with legal moves and a proper end.
            let length = match (self.parse)(&mut self.input) {
                Ok((game, length)) if !game.plies.is_empty() => Some(length),
                Err(bad_game) if Some(self.input.offset) == stated_end => bad_game.length,
                _ => None,
            };
            if let Some(length) = length {
                return Some(length as u64);
            }
        }
    }

    fn read_game(&mut self) -> ParseResult {
        let offset = self.input.offset;
        let (game, length) = match (self.parse)(&mut self.input) {
            Ok(parsed) => parsed,
            Err(BadGame { problem, length }) => {
                let records = self.resynchronize(length);
                return Err(ParseError { records, ..ParseError::at_byte(offset, problem) });
            }
        };
        self.input.skip(length);
        self.valid_games += 1;
        self.valid_bytes += length as u64;
        if game.plies.is_empty() {
            return Err(ParseError::at_byte(offset, "the game has no moves"));
        }
        Ok(Record::Game(game))
    }
}

impl Iterator for Scanner {
    type Item = ParseResult;

    fn next(&mut self) -> Option<ParseResult> {
        if self.input.is_at_end() {
            let cause = self.input.failure.take()?;
            return Some(Err(ParseError::io_at_byte(self.input.offset, &cause)));
        }
        Some(self.read_game())
    }
}
