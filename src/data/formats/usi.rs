//! A USI position or an SFEN on each line, perhaps closed by a word for the ending. YaneuraOu's books
//! are read too, as their positions.

use super::builder::final_ending;
use super::lines::lines;
use super::{EncodedGame, Format, Input, ParseError, Parser, Purpose, Reader, Spec, Writer};
use crate::data::{GameRecord, Record, Sample};
use crate::shogi::{Color, Ending, Game, Move, Reason, setup};
use crate::support::text::{self, Line};

pub const FORMAT: Format = Format(&Spec {
    name: "usi",
    other_extensions: &["sfen"],
    fallback_extensions: &["txt", "db"],
    bytes_per_position: 5.2,
    compressed_bytes_per_position: 2.0,
    reader: Reader::Lines(read),
    writers: &[Writer {
        encode_position: Some(encode_position),
        stores_scores: false,
        ..Writer::of_games("sfen", encode_game)
    }],
});

/// The closing words, and the ending that each means when `turn` is to move.
fn closing_words(turn: Color) -> [(&'static str, Ending); 8] {
    [
        ("resign", Ending::loss(turn, Reason::Resignation)),
        ("win", Ending::win(turn, Reason::Declaration)),
        ("timeout", Ending::loss(turn, Reason::TimeLoss)),
        ("foul", Ending::loss(turn, Reason::IllegalMove)),
        ("draw", Ending::draw(Reason::Impasse)),
        ("rep_draw", Ending::draw(Reason::Repetition)),
        ("max_moves", Ending::draw(Reason::MoveLimit)),
        ("break", Ending::UNFINISHED),
    ]
}

/// The ending that `word` means when `turn` is to move, if it is a closing word.
fn ending_of(word: &str, turn: Color) -> Option<Ending> {
    let (_, ending) = closing_words(turn).into_iter().find(|&(known, _)| known == word)?;
    Some(ending)
}

fn read(input: Input, purpose: Purpose) -> Parser {
    let mut reader = LineReader { purpose, may_be_book: false };
    let results = lines(input).map(move |line| reader.read(line?));
    Parser::boxed(results.filter_map(Result::transpose))
}

struct LineReader {
    purpose: Purpose,
    /// Whether the last record was a bare SFEN, which a book's moves may follow.
    may_be_book: bool,
}

impl LineReader {
    /// The record on `line`, unless that is blank, a comment or a book's move.
    fn read(&mut self, line: Line) -> Result<Option<Record>, ParseError> {
        let at_line = |problem| ParseError::at_line(line.number, problem);
        let Some(bytes) = &line.bytes else {
            return Err(at_line(format!("the line {}", text::too_long())));
        };
        let text = text::decode(bytes);
        let text = text.trim();
        let is_comment = text.starts_with('#') || text.starts_with("//");
        if text.is_empty() || is_comment || (self.may_be_book && is_book_move(text)) {
            return Ok(None);
        }
        self.may_be_book = text.starts_with("sfen ") && !text.contains(" moves");
        parse(text, self.purpose).map(Some).map_err(at_line)
    }
}

/// Whether `line` is a move of a book.
///
/// A book follows each position with lines of `MOVE REPLY SCORE DEPTH COUNT`, of which only the move
/// and the reply are sure to be there.
fn is_book_move(line: &str) -> bool {
    let is_move =
        |word: &str| Move::from_usi(word).is_some() || ["none", "None", "resign"].contains(&word);
    let mut words = line.split_whitespace();
    words.next().is_some_and(is_move)
        && words.next().is_some_and(is_move)
        && words.next().is_none_or(|word| !is_move(word))
}

fn parse(line: &str, purpose: Purpose) -> Result<Record, String> {
    let (before, last) = line.rsplit_once(char::is_whitespace).unwrap_or((line, ""));
    let is_closed = ending_of(last, Color::BLACK).is_some();
    let game = match Game::from_usi(if is_closed { before } else { line }) {
        // The move that lost a game by a foul may stand in its record.
        Err(problem) if last == "foul" => {
            let (before_foul, _) = before.rsplit_once(char::is_whitespace).unwrap_or_default();
            Game::from_usi(before_foul).or(Err(problem))?
        }
        game => game?,
    };
    if purpose == Purpose::Problems {
        // As everywhere in USI, a line stands for the position after its moves.
        return Ok(Record::Game(GameRecord::of(&Game::new(&game.state()), Ending::UNFINISHED)));
    }
    if game.moves().is_empty() {
        return Record::bare(*game.start());
    }
    let stated = ending_of(last, game.turn()).unwrap_or(Ending::UNFINISHED);
    Ok(Record::Game(GameRecord::of(&game, final_ending(&game, stated))))
}

fn encode_position(sample: &Sample) -> Vec<u8> {
    format!("sfen {}\n", setup::to_sfen(&sample.state)).into()
}

fn encode_game(record: &GameRecord) -> Option<EncodedGame> {
    let game = record.replay();
    let reason = match record.ending.reason {
        Reason::Mate | Reason::NoLegalMove => Reason::Resignation,
        Reason::Crash | Reason::Hang => Reason::TimeLoss,
        reason => reason,
    };
    let ending = Ending { reason, ..record.ending };
    let closing = closing_words(game.turn())
        .into_iter()
        .find(|&(word, meant)| meant == ending && word != "break");
    let line = match closing {
        Some((word, _)) => format!("{} {word}\n", game.to_usi()),
        None => format!("{}\n", game.to_usi()),
    };
    Some(EncodedGame::whole(record, line))
}
