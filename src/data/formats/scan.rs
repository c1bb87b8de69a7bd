//! Reads binary games that lie back to back, and finds the next one after damage.

use std::io::{self, Read};

use super::{Damage, Found, Input};
use crate::data::{GameRecord, Record};

const READ_AHEAD: usize = 1 << 16;
/// To put a number of games on a damaged stretch, where the file has no sound game to go by.
const TYPICAL_GAME_BYTES: u64 = 1000;

pub const CUT_OFF: &str = "the game is cut off";

/// The unread part of a stream.
pub struct Ahead {
    input: Input,
    buffer: Vec<u8>,
    start: usize,
    offset: u64,
    has_ended: bool,
    failure: Option<io::Error>,
}

impl Ahead {
    /// The next `length` bytes, or as many as there are.
    pub fn peek(&mut self, length: usize) -> &[u8] {
        if self.buffer.len() - self.start < length && !self.has_ended {
            self.buffer.drain(..std::mem::take(&mut self.start));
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
pub struct Flaw {
    pub problem: String,
    /// In bytes, if the game has a proper start and end, and only what is between is wrong.
    pub length: Option<usize>,
}

impl<Problem: Into<String>> From<Problem> for Flaw {
    fn from(problem: Problem) -> Self {
        Self { problem: problem.into(), length: None }
    }
}

/// Reads one game without consuming it, and tells its length in bytes.
type Parse = fn(&mut Ahead) -> Result<(GameRecord, usize), Flaw>;

pub struct Scanner {
    ahead: Ahead,
    parse: Parse,
    sound_games: u64,
    sound_bytes: u64,
}

impl Scanner {
    pub fn new(input: Input, parse: Parse) -> Self {
        Self {
            ahead: Ahead {
                input,
                buffer: Vec::new(),
                start: 0,
                offset: 0,
                has_ended: false,
                failure: None,
            },
            parse,
            sound_games: 0,
            sound_bytes: 0,
        }
    }

    pub fn read_ahead(&self) -> u64 {
        (self.ahead.buffer.len() - self.ahead.start) as u64
    }

    /// Goes to the next game after a flawed one, and returns how many games lay in between.
    fn skip_damage(&mut self, length: Option<usize>) -> u64 {
        let start = self.ahead.offset;
        let stated_end = length.map(|length| start + length as u64);
        let mut next_length = None;
        self.ahead.skip(1);
        while !self.ahead.peek(1).is_empty() {
            // Chance does not make a legal position with legal moves and a proper end.
            next_length = match (self.parse)(&mut self.ahead) {
                Ok((game, length)) => (!game.plies.is_empty()).then_some(length),
                Err(flaw) => flaw.length.filter(|_| Some(self.ahead.offset) == stated_end),
            };
            if next_length.is_some() {
                break;
            }
            self.ahead.skip(1);
        }
        if Some(self.ahead.offset) == stated_end {
            return 1;
        }
        let typical = self
            .sound_bytes
            .checked_div(self.sound_games)
            .or(next_length.map(|length| length as u64));
        ((self.ahead.offset - start) / typical.unwrap_or(TYPICAL_GAME_BYTES)).max(1)
    }
}

impl Iterator for Scanner {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let offset = self.ahead.offset;
        if self.ahead.peek(1).is_empty() {
            return self
                .ahead
                .failure
                .take()
                .map(|cause| Err(Damage::at_byte(offset, "").broken_by(&cause)));
        }
        Some(match (self.parse)(&mut self.ahead) {
            Ok((game, length)) => {
                self.ahead.skip(length);
                self.sound_games += 1;
                self.sound_bytes += length as u64;
                let has_moves = !game.plies.is_empty();
                has_moves
                    .then_some(Record::Game(game))
                    .ok_or_else(|| Damage::at_byte(offset, "the game has no moves"))
            }
            Err(Flaw { problem, length }) => Err(Damage {
                records: self.skip_damage(length),
                ..Damage::at_byte(offset, problem)
            }),
        })
    }
}
