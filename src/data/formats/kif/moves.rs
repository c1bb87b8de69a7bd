//! Reads the moves and the ending of a KIF or KI2 record.

use super::diagram::parse_number;
use super::ending;
use super::line::{Line, ki2_words};
use crate::data::formats::builder::{BadMove, GameBuilder};
use crate::data::formats::notation::{MoveText, Origin};
use crate::data::formats::{ParseError, ParseResult, Purpose};
use crate::shogi::{Color, Ending, Move, Reason};
use crate::support::text::excerpt;

fn not_kif(text: &str) -> String {
    format!("`{}` is neither a header, a move nor a comment", excerpt(text))
}

/// What a move with neither an origin nor a 打 means, by the habits of its record.
fn unstated_origin(body: &[(u64, Line)]) -> Origin {
    let moves = body.iter().filter_map(|(_, line)| match line {
        Line::Numbered(_, text) => MoveText::parse(text).ok(),
        _ => None,
    });
    let origins: Vec<Origin> = moves.map(|mv| mv.origin).collect();
    let squares = origins.iter().filter(|origin| matches!(origin, Origin::Square(_))).count();
    if 2 * squares <= origins.len() {
        Origin::Unstated
    } else if origins.contains(&Origin::Hand) {
        Origin::Lost
    } else {
        Origin::LikelyHand
    }
}

pub struct MoveReader {
    builder: GameBuilder,
    unstated_origin: Origin,
    next_number: Option<u32>,
    /// The ending that the lines so far state.
    stated: Option<Ending>,
    /// Whether a line has closed the game, so that no move may follow.
    is_over: bool,
}

impl MoveReader {
    /// A reader for the lines of `body`, which it will play on `builder`.
    pub fn new(builder: GameBuilder, body: &[(u64, Line)]) -> Self {
        let unstated_origin = unstated_origin(body);
        Self { builder, unstated_origin, next_number: None, stated: None, is_over: false }
    }

    /// The finished record, which begins on line `first_line`.
    pub fn finish(self, purpose: Purpose, first_line: u64) -> ParseResult {
        self.builder.finish(self.stated.unwrap_or(Ending::UNFINISHED), purpose, first_line)
    }

    pub fn read(&mut self, line_number: u64, line: Line) -> Result<(), ParseError> {
        let turn = self.turn();
        let at_line = |problem| ParseError::at_line(line_number, problem);
        match line {
            Line::Numbered(number, text) => self.read_numbered(number, text, line_number)?,
            Line::Marked(text) => {
                for word in ki2_words(text) {
                    self.read_ki2_word(word, line_number)?;
                }
            }
            Line::Summary(text) => self.read_summary(text).map_err(at_line)?,
            // 81Dojo states some endings in a comment alone.
            Line::Comment(text) if text.ends_with("にて終局") => {
                if let Some(ending) = ending::named_in(text, turn) {
                    self.stated = Some(ending::combine(self.stated, ending));
                }
            }
            Line::Comment(text) if !self.is_over => self.builder.comment(text),
            Line::Other(text) if !self.is_over => match ending::of_word(text, turn) {
                Some(ending) => self.close(ending),
                None => return Err(at_line(not_kif(text))),
            },
            // A garbled move, whose time has the colon.
            Line::Header { key, .. } if !self.is_over && key.contains('(') => {
                return Err(at_line(not_kif(key)));
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a KIF move, or a word for the ending, that has the number `number`.
    fn read_numbered(&mut self, number: u32, text: &str, line: u64) -> Result<(), ParseError> {
        if let Some(ending) = ending::of_word(text, self.turn()) {
            if let Some(expected) = self.next_number
                && number > expected
                && !self.is_over
            {
                let problem =
                    format!("the game ends at move {number}, but move {expected} is missing");
                return Err(ParseError::at_line(line, problem));
            }
            self.close(ending);
            return Ok(());
        }
        let expected = self.next_number.unwrap_or(number.min(self.first_number()).max(1));
        if number != expected && !self.is_over {
            let problem = format!("move {number} stands where move {expected} should");
            return Err(ParseError::at_line(line, problem));
        }
        self.next_number = Some(number.saturating_add(1));
        self.play(text, line)
    }

    fn turn(&self) -> Color {
        self.builder.game().turn()
    }

    fn first_number(&self) -> u32 {
        self.builder.game().start().ply.into()
    }

    /// Takes a move, a word for the ending, or a move that such a word or a closing line follows.
    fn read_ki2_word(&mut self, word: &str, line: u64) -> Result<(), ParseError> {
        if let Some(ending) = ending::of_word(word, self.turn()) {
            self.close(ending);
            return Ok(());
        }
        let word = word.trim_end_matches("(封じ手)").trim_end_matches("（封じ手）");
        if let Some((mv, summary)) = word.split_once("まで") {
            self.play(mv.trim_end(), line)?;
            return self
                .read_summary(summary)
                .map_err(|problem| ParseError::at_line(line, problem));
        }
        if let Some((mv, last)) = word.rsplit_once(char::is_whitespace)
            && let Some(ending) = ending::of_word(last, self.turn().flip())
        {
            self.play(mv.trim_end(), line)?;
            self.close(ending);
            return Ok(());
        }
        self.play(word, line)
    }

    /// Takes a closing line. Fails if it counts more moves than the record has, unless a numbered
    /// ending has shown that none is missing.
    fn read_summary(&mut self, text: &str) -> Result<(), String> {
        let turn = self.turn();
        let ending = ending::of_summary(text, turn).unwrap_or(Ending::UNFINISHED);
        let digits = text.trim_start_matches(['、', ' ']).split('手').next();
        let count = digits.and_then(parse_number).unwrap_or(0);
        let shown = self.builder.moves_shown() as u32;
        // Some count the closing word too. But a plain win for the side to move lacks its last move.
        let slack = u32::from(
            ending != Ending::win(turn, Reason::Resignation) && ending.reason != Reason::Mate,
        );
        if shown > 0 && !self.is_over && count >= self.first_number() + shown + slack {
            return Err(format!(
                "the game ends after move {count}, but the record has only {shown} moves"
            ));
        }
        self.close(ending);
        Ok(())
    }

    fn close(&mut self, ending: Ending) {
        self.stated = Some(ending::combine(self.stated, ending));
        self.is_over = true;
    }

    fn play(&mut self, text: &str, line: u64) -> Result<(), ParseError> {
        if self.is_over {
            return Err(ParseError::at_line(
                line,
                format!("`{}` follows the end of the game", excerpt(text)),
            ));
        }
        // A comment that spoke of an ending was about some other game.
        self.stated = None;
        self.builder.play(self.resolve(text), line, text)
    }

    fn resolve(&self, text: &str) -> Result<Move, BadMove> {
        let mut parsed = MoveText::parse(text)?;
        if parsed.origin == Origin::Unstated {
            parsed.origin = self.unstated_origin;
        }
        parsed.resolve(self.builder.game())
    }
}
