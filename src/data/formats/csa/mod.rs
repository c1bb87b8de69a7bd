//! CSA, as servers and engines really write it.
//!
//! rsshogi reads diagrams and moves. The lines around them are handled here, for the sake of line
//! numbers, files of any length, and dialects that it refuses.

mod ending;
mod statement;
mod write;

use ending::Closing;
pub use ending::of_marker as ending_of;
use rsshogi::records::formats::csa::parse_csa_str;
use statement::{Statement, is_move, statements};
pub use write::encode;

use super::builder::{BadMove, GameBuilder};
use super::comments::{Subject, score_in};
use super::lines::lines;
use super::{Format, Input, ParseError, ParseResult, Parser, Purpose, Reader, Spec, Writer};
use crate::model::DEFAULT_SCORE_SCALE;
use crate::shogi::{Color, Game, Move, PieceType, PositionState, Score, setup};
use crate::support::guard::catch_panic;
use crate::support::text::{self, MAX_TEXT_BYTES, excerpt};

pub const FORMAT: Format = Format(&Spec {
    name: "csa",
    other_extensions: &[],
    fallback_extensions: &[],
    bytes_per_position: 12.0,
    compressed_bytes_per_position: 2.5,
    reader: Reader::Lines(read),
    writers: &[Writer { separator: b"/\n", ..Writer::of_games("csa", encode) }],
});

/// The names of the pieces, by `PieceType` index from 1.
const PIECES: [&str; 14] =
    ["FU", "KY", "KE", "GI", "KA", "HI", "KI", "OU", "TO", "NY", "NK", "NG", "UM", "RY"];

/// In a diagram, hands one side every piece that is not shown.
const ALL_OTHER_PIECES: &str = "00AL";

pub fn piece_named(name: &str) -> Option<PieceType> {
    PIECES.iter().position(|&known| known == name).map(|index| PieceType::new(index as i8 + 1))
}

/// The lines of one game, each with its number.
#[derive(Default)]
struct GameLines {
    lines: Vec<(u64, String)>,
    bytes: usize,
    /// Whether any line is more than a comment.
    has_content: bool,
    has_turn: bool,
    /// Whether any line is a move or an ending.
    has_body: bool,
}

impl GameLines {
    /// Adds a line, which is `None` if it was too long to read.
    fn push(&mut self, number: u64, line: Option<String>) {
        match line.as_deref() {
            Some(line) => {
                self.bytes = self.bytes.saturating_add(line.len() + 1);
                self.has_content |= !line.starts_with('\'');
                self.has_turn |= matches!(line, "+" | "-");
                self.has_body |= is_move(line) || line.starts_with('%');
            }
            None => {
                self.bytes = usize::MAX;
                self.has_content = true;
            }
        }
        if self.bytes <= MAX_TEXT_BYTES || self.lines.is_empty() {
            self.lines.push((number, line.unwrap_or_default()));
        }
    }

    /// Whether `line` starts another game. Files that were simply joined have no separator.
    fn is_ended_by(&self, line: &str) -> bool {
        let opens = |starts: &[&str]| starts.iter().any(|start| line.starts_with(start));
        (opens(&["V2", "V3", "PI", "P1", "P+", "P-"]) && (self.has_body || self.has_turn))
            || (opens(&["N+", "BEGIN Game_Summary"]) && self.has_body)
    }

    /// The game in these lines, unless they are only comments.
    fn finish(self, purpose: Purpose) -> Option<ParseResult> {
        if !self.has_content {
            return None;
        }
        let &(first, _) = self.lines.first()?;
        if self.bytes > MAX_TEXT_BYTES {
            return Some(Err(ParseError::at_line(first, format!("the game {}", text::too_long()))));
        }
        Some(parse(&self.lines, purpose))
    }
}

fn read(input: Input, purpose: Purpose) -> Parser {
    let mut lines = lines(input).fuse();
    let mut pending = GameLines::default();
    let games = std::iter::from_fn(move || {
        for line in lines.by_ref() {
            let line = match line {
                Ok(line) => line,
                Err(error) => {
                    pending = GameLines::default();
                    return Some(Err(error));
                }
            };
            let text = line.bytes.map(|bytes| text::decode(&bytes).trim().to_owned());
            let is_separator = text.as_deref() == Some("/");
            let is_over =
                is_separator || text.as_deref().is_some_and(|text| pending.is_ended_by(text));
            let finished = is_over.then(|| std::mem::take(&mut pending));
            if !is_separator && text.as_deref() != Some("") {
                pending.push(line.number, text);
            }
            if let Some(result) = finished.and_then(|lines| lines.finish(purpose)) {
                return Some(result);
            }
        }
        std::mem::take(&mut pending).finish(purpose)
    });
    Parser::boxed(games)
}

fn parse(lines: &[(u64, String)], purpose: Purpose) -> ParseResult {
    let first_line = lines[0].0;
    let statements = statements(lines);
    let start =
        start_position(&statements).map_err(|problem| ParseError::at_line(first_line, problem))?;
    let mut reader = GameReader {
        builder: GameBuilder::new(&start),
        closing: Closing::default(),
        scores_precede_moves: scores_precede_moves(&statements),
    };
    for &(line, statement) in &statements {
        reader.read(line, statement)?;
    }
    let ending = reader.closing.ending(reader.builder.game());
    reader.builder.finish(ending, purpose, first_line)
}

/// Reads the statements of one game, once its start is known.
struct GameReader {
    builder: GameBuilder,
    closing: Closing,
    scores_precede_moves: bool,
}

impl GameReader {
    fn read(&mut self, line: u64, statement: Statement) -> Result<(), ParseError> {
        let game = self.builder.game();
        let turn = game.turn();
        let has_moves = !game.moves().is_empty();
        let is_over = self.closing.has_begun();
        let refuse = |text, problem| {
            Err(ParseError::at_line(line, format!("`{}` {problem}", excerpt(text))))
        };
        match statement {
            Statement::Move(text) if is_over => return refuse(text, "follows the end of the game"),
            Statement::Move(text) => self.builder.play(read_move(text, game), line, text)?,
            Statement::Marker(marker) => self.closing.add_marker(marker, turn),
            Statement::Message(message) => self.closing.add_message(message, turn),
            Statement::Name(side, name) => self.builder.names[side.to_index()] = name.into(),
            Statement::Comment(text) => self.read_comment(text),
            Statement::Unknown(text) if !is_over => return refuse(text, "is not CSA"),
            Statement::Diagram(text) if !is_over && has_moves => return refuse(text, "is not CSA"),
            _ => {}
        }
        Ok(())
    }

    fn read_comment(&mut self, text: &str) {
        if self.closing.has_begun() || text.starts_with("summary:") {
            self.closing.add_comment(text, &self.builder.names);
        } else if let Some(text) = text.strip_prefix('*') {
            match score_in(text) {
                Some((Subject::BeforeMove, score)) if self.scores_precede_moves => {
                    self.builder.score_next_move(score);
                }
                _ => self.builder.comment(text),
            }
        } else if let Some(score) = win_rate_in(text) {
            let last_mover = self.builder.game().turn().flip();
            self.builder.score_last_move(score.flipped_for(last_mover));
        }
    }
}

fn read_move(text: &str, game: &Game) -> Result<Move, BadMove> {
    let is_whole = text.len() >= 7 && text.get(5..7).and_then(piece_named).is_some();
    if !is_whole {
        return Err(BadMove::Unclear("is cut off or garbled"));
    }
    let is_in_turn = text.starts_with('+') == (game.turn() == Color::BLACK);
    if is_in_turn {
        Ok(game.position().move_from_csa(text).to_move())
    } else {
        Err(BadMove::Illegal)
    }
}

/// The score for AobaZero's `v=0.512,...`, which is the mover's probability of winning.
fn win_rate_in(comment: &str) -> Option<Score> {
    let rate: f32 = comment.strip_prefix("v=")?.split(',').next()?.parse().ok()?;
    (0.0..=1.0).contains(&rate).then(|| Score::from_win_rate(rate, DEFAULT_SCORE_SCALE))
}

fn start_position(statements: &[(u64, Statement)]) -> Result<PositionState, String> {
    let mut diagram = Vec::new();
    let mut first_mover = None;
    for &(_, statement) in statements {
        match statement {
            Statement::Diagram(line) => diagram.push(line),
            Statement::Turn(side) => first_mover = first_mover.or(Some(side)),
            Statement::Move(text) => {
                let mover = if text.starts_with('-') { Color::WHITE } else { Color::BLACK };
                first_mover = first_mover.or(Some(mover));
                break;
            }
            _ => {}
        }
    }
    let mut state = read_diagram(&diagram)?;
    state.side_to_move = first_mover.unwrap_or(Color::BLACK);
    setup::check(&state)?;
    if let Some(line) = diagram.iter().find(|line| line.contains(ALL_OTHER_PIECES)) {
        let side = if line.starts_with("P-") { Color::WHITE } else { Color::BLACK };
        setup::give_remaining_pieces(&mut state, side);
    }
    Ok(state)
}

/// The board and the listed pieces in hand. They cannot be checked until the turn is known.
fn read_diagram(lines: &[&str]) -> Result<PositionState, String> {
    let rows: Vec<_> = lines.iter().filter(|line| line.as_bytes()[1].is_ascii_digit()).collect();
    let are_rows_whole = rows.iter().all(|row| row.matches(['*', '+', '-']).count() == 9);
    if !matches!(rows.len(), 0 | 9) || !are_rows_whole {
        return Err("the diagram does not have nine rows of nine squares".into());
    }
    if matches!(lines, [] | ["PI"]) {
        return Ok(*setup::START);
    }
    let text = lines.join("\n").replace(ALL_OTHER_PIECES, "");
    let record =
        catch_panic(|| parse_csa_str(&text))?.map_err(|cause| excerpt(&cause.to_string()))?;
    rsshogi::board::parse_sfen(record.init_position_sfen()).map_err(|cause| cause.to_string())
}

/// Whether each `'** SCORE LINE...` stands before its move, as some engines write it, and not after
/// it, as the standard says. Every LINE then starts with the next move.
fn scores_precede_moves(statements: &[(u64, Statement)]) -> bool {
    const MIN_PREDICTED: usize = 8;
    let mut predicted = 0;
    let mut expected = None;
    let mut moves_since_comment = usize::MAX;
    for &(_, statement) in statements {
        match statement {
            Statement::Comment(text) if text.starts_with("**") => {
                // Where both players comment, a line after its move starts with the next move too.
                if moves_since_comment == 1 {
                    return false;
                }
                moves_since_comment = 0;
                expected = text[2..].split_whitespace().nth(1);
            }
            Statement::Move(text) => {
                moves_since_comment = moves_since_comment.saturating_add(1);
                match expected.take() {
                    Some(expected) if expected != text => return false,
                    Some(_) => predicted += 1,
                    None => {}
                }
            }
            _ => {}
        }
    }
    predicted >= MIN_PREDICTED
}
