//! An opening book in YaneuraOu's text format: an `sfen` line, and then a line for each of its moves.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_128;

use crate::search::Line;
use crate::shogi::{
    Color, Move, Position, PositionState, Score, Square, parse_usi_move, setup, state_of,
};
use crate::support::text::{self, Lines, excerpt};
use crate::support::{Error, IoContext, Result};

#[derive(Clone, Copy)]
struct BookMove {
    mv: Move,
    reply: Option<Move>,
    score: i16,
    depth: u8,
}

#[derive(Default)]
pub struct Book {
    moves: Vec<BookMove>,
    /// Each position's part of `moves`. Both are as the side to move sees them.
    positions: HashMap<u128, Range<usize>>,
    /// How many lines could not be read, and what was wrong with the first.
    pub skipped: Option<(usize, String)>,
}

impl Book {
    pub fn open(path: &Path) -> Result<Self> {
        let book = File::open(path).and_then(Self::read).at("read", path)?;
        if book.positions.is_empty() {
            let cause = book.skipped.map(|(_, first)| format!(" ({first})")).unwrap_or_default();
            let problem =
                format!("holds no book moves{cause}; name a book in YaneuraOu's .db format");
            return Err(Error::file(path, problem));
        }
        Ok(book)
    }

    pub fn read(input: impl Read + Send) -> std::io::Result<Self> {
        let mut book = Self::default();
        let mut state = None;
        for line in Lines::new(input)? {
            let line = line?;
            let text = line.bytes.as_deref().map(text::decode).ok_or_else(text::too_long);
            if let Err(problem) = text.and_then(|text| book.add_line(text.trim(), &mut state)) {
                let first = format!("line {}: {problem}", line.number);
                book.skipped.get_or_insert((0, first)).0 += 1;
            }
        }
        Ok(book)
    }

    pub fn positions(&self) -> usize {
        self.positions.len()
    }

    /// `state` is that of the last `sfen` line, if it could be read.
    fn add_line(&mut self, line: &str, state: &mut Option<PositionState>) -> Result<(), String> {
        if line.is_empty() || line.starts_with('#') || line.starts_with("//") {
            return Ok(());
        }
        if let Some(sfen) = line.strip_prefix("sfen") {
            *state = None;
            *state = Some(setup::parse_sfen(sfen)?);
            return Ok(());
        }
        let state = state.as_ref().ok_or("no sound `sfen` line comes before it")?;
        let Some(book_move) = parse_move(line)? else { return Ok(()) };
        let end = self.moves.len();
        let own = self.positions.entry(key_for_mover(state)).or_insert(end..end);
        // A position may come again, with another move number or turned round.
        if own.end != end {
            self.moves.extend_from_within(own.clone());
            own.start = end;
        }
        self.moves.push(book_move.for_mover(state));
        own.end = self.moves.len();
        Ok(())
    }

    /// The legal moves for `position` that score at most `max_loss` below the best of them, the best first.
    pub fn lines(&self, position: &Position, max_loss: i32) -> Vec<Line> {
        let state = state_of(position);
        let own = self.positions.get(&key_for_mover(&state)).cloned().unwrap_or_default();
        let mut lines: Vec<Line> = Vec::new();
        for book_move in self.moves[own].iter().map(|book_move| book_move.for_mover(&state)) {
            let is_new = lines.iter().all(|line| line.moves[0] != book_move.mv);
            if is_new && position.is_legal_move(book_move.mv) {
                lines.push(book_move.line(position));
            }
        }
        lines.sort_by_key(|line| -line.score);
        let least = lines.first().map(|best| best.score - max_loss);
        lines.retain(|line| Some(line.score) >= least);
        lines
    }
}

impl BookMove {
    /// Converts between the real board and the one that the mover of `state` sees, in either direction.
    fn for_mover(self, state: &PositionState) -> Self {
        let seen = |mv: Move| if state.side_to_move == Color::BLACK { mv } else { mv.flip() };
        Self { mv: seen(self.mv), reply: self.reply.map(seen), ..self }
    }

    fn line(self, position: &Position) -> Line {
        let mut after = position.clone_for_search();
        after.apply_move(self.mv);
        let reply = self.reply.filter(|&reply| after.is_legal_move(reply));
        Line {
            score: Score(self.score.into()),
            moves: [self.mv].into_iter().chain(reply).collect(),
            depth: self.depth.into(),
            ..Line::default()
        }
    }
}

/// A key that is the same for a position and for its twin with the colours swapped.
fn key_for_mover(state: &PositionState) -> u128 {
    let us = state.side_to_move;
    let mut bytes = [0; Square::COUNT + 8];
    for (square, piece) in setup::pieces(state) {
        let seen = if us == Color::BLACK { square } else { square.flip() };
        bytes[seen.to_index()] =
            piece.piece_type().to_index() as u8 + 16 * u8::from(piece.color() != us);
    }
    let hands = [us, us.flip()].map(|side| state.hands[side.to_index()].bits().to_le_bytes());
    bytes[Square::COUNT..].copy_from_slice(hands.as_flattened());
    xxh3_128(&bytes)
}

/// Reads `MOVE [REPLY [SCORE [DEPTH]]]`, and ignores what follows. `None` if the book gives up there.
fn parse_move(line: &str) -> Result<Option<BookMove>, String> {
    let is_comment = |word: &str| word.starts_with('#') || word.starts_with("//");
    let mut words = line.split_whitespace().take_while(|word| !is_comment(word));
    let is_none =
        |word: &str| ["none", "resign", "win"].iter().any(|none| word.eq_ignore_ascii_case(none));
    let mut next_word = || words.next().filter(|word| !is_none(word));
    let Some(mv) = next_word().map(parse_usi_move).transpose()? else { return Ok(None) };
    let reply = next_word().map(parse_usi_move).transpose()?;
    let mut number = || {
        let parse =
            |word: &str| word.parse().or(Err(format!("`{}` is not a number", excerpt(word))));
        next_word().map_or(Ok(0_i64), parse)
    };
    let score = number()?.clamp((-Score::MATE.0).into(), Score::MATE.0.into()) as i16;
    let depth = number()?.clamp(0, u8::MAX.into()) as u8;
    Ok(Some(BookMove { mv, reply, score, depth }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::parse_position;
    use crate::support::text::tests::as_people_save;

    const BOOK: &str = "#YANEURAOU-DB2016 1.00
// 定跡
sfen lnsgkgsnl/1r5b1/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL b - 1
2g2f none 40 30 5
7g7f 3c3d 50 32 9 # 角道
1g1e none 900 1 1
sfen lnsgkgsnl/1r5b1/ppppppppp/9/9/2P6/PP1PPPPPP/1B5R1/LNSGKGSNL w - 2
8c8d 9a9b
sfen lnsgkgsnl/1r5b1/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL b - 5
9g9f None -100 None
";

    fn lines(book: &Book, position: &str, max_loss: i32) -> Vec<String> {
        let describe = |line: &Line| {
            let moves: Vec<String> = line.moves.iter().map(Move::to_string).collect();
            format!("{} {}", moves.join(" "), line.score)
        };
        book.lines(&parse_position(position).unwrap(), max_loss).iter().map(describe).collect()
    }

    #[test]
    fn only_legal_moves_near_the_best_come_out_however_the_book_was_saved() {
        for bytes in as_people_save(BOOK) {
            let book = Book::read(&bytes[..]).unwrap();
            assert_eq!((book.positions(), &book.skipped), (2, &None));
            assert_eq!(lines(&book, "startpos", 0), ["7g7f 3c3d 50"]);
            assert_eq!(lines(&book, "startpos", 150), ["7g7f 3c3d 50", "2g2f 40", "9g9f -100"]);
            assert_eq!(lines(&book, "startpos moves 7g7f", 0), ["8c8d 0"]);
            assert!(lines(&book, "startpos moves 2g2f", 0).is_empty());
        }
    }

    #[test]
    fn a_position_is_found_with_the_colours_swapped() {
        let book = Book::read(BOOK.as_bytes()).unwrap();
        let swapped = "lnsgkgsnl/1r5b1/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w - 1";
        assert_eq!(lines(&book, swapped, 0), ["3c3d 7g7f 50"]);
    }

    #[test]
    fn the_moves_of_a_damaged_position_go_to_no_other() {
        let book = Book::read(format!("{BOOK}sfen 9/9 b - 1\n5g5f none 999\n").as_bytes()).unwrap();
        assert_eq!(lines(&book, "startpos", 0), ["7g7f 3c3d 50"]);
        let (count, first) = book.skipped.unwrap();
        assert!(count == 2 && first.starts_with("line 11: "), "{count} {first}");
    }
}
