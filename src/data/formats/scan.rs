//! Reads binary games that lie back to back, and finds the next one after damage.

use std::io::{self, Read};

use super::{Damage, Found, Input, forget_zero_scores};
use crate::data::{GameRecord, Ply, Record};
use crate::shogi::{Ending, Game, PositionState};

const READ_AHEAD: usize = 1 << 16;
/// To put a number of games on a damaged stretch.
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

/// Reads one game without consuming it, and tells its length in bytes.
type Parse = fn(&mut Ahead) -> Result<(GameRecord, usize), String>;

pub struct Scanner {
    ahead: Ahead,
    parse: Parse,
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
        }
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
        let problem = match (self.parse)(&mut self.ahead) {
            Ok((game, length)) => {
                self.ahead.skip(length);
                let has_moves = !game.plies.is_empty();
                return Some(
                    has_moves
                        .then_some(Record::Game(game))
                        .ok_or_else(|| Damage::at_byte(offset, "the game has no moves")),
                );
            }
            Err(problem) => problem,
        };
        // Chance does not make a legal position with legal moves and a proper end.
        self.ahead.skip(1);
        while !self.ahead.peek(1).is_empty()
            && !(self.parse)(&mut self.ahead).is_ok_and(|(game, _)| !game.plies.is_empty())
        {
            self.ahead.skip(1);
        }
        let records = ((self.ahead.offset - offset) / TYPICAL_GAME_BYTES).max(1);
        Some(Err(Damage { records, ..Damage::at_byte(offset, problem) }))
    }
}

/// Replays the moves to see that they are legal.
pub fn checked_game(
    start: PositionState,
    mut plies: Vec<Ply>,
    ending: Ending,
) -> Result<GameRecord, String> {
    let mut game = Game::new(&start);
    plies.iter().try_for_each(|ply| game.play(ply.mv))?;
    forget_zero_scores(&mut plies, |ply| &mut ply.score);
    Ok(GameRecord { start, plies, ending, names: Default::default() })
}
