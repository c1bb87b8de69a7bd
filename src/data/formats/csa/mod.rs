//! CSA, as servers and engines really write it.
//!
//! rsshogi reads diagrams and moves. The lines around them are handled here, for the sake of line
//! numbers, files of any length, and dialects that it refuses.

mod ending;
mod write;

pub use ending::of_marker as ending_of;
use rsshogi::records::formats::csa::parse_csa_str;
pub use write::encode;

use super::builder::{BadMove, GameBuilder};
use super::comments::{Subject, score_in};
use super::{Damage, Found, Input, Purpose, lines};
use crate::model::DEFAULT_SCORE_SCALE;
use crate::shogi::{Color, Game, Move, PieceType, PositionState, Score, setup};
use crate::support::guard::catch_panic;
use crate::support::text::{self, MAX_TEXT_BYTES, excerpt};

/// By `PieceType` index, from 1.
const PIECES: [&str; 14] =
    ["FU", "KY", "KE", "GI", "KA", "HI", "KI", "OU", "TO", "NY", "NK", "NG", "UM", "RY"];

pub fn piece_named(name: &str) -> Option<PieceType> {
    PIECES.iter().position(|&known| known == name).map(|index| PieceType::new(index as i8 + 1))
}

/// The lines of one game, each with its number.
#[derive(Default)]
struct Chunk {
    lines: Vec<(u64, String)>,
    bytes: usize,
    has_content: bool,
    has_turn: bool,
    /// It has a move or an ending.
    has_body: bool,
}

impl Chunk {
    fn push(&mut self, number: u64, line: Option<String>) {
        self.bytes =
            self.bytes.saturating_add(line.as_ref().map_or(usize::MAX, |line| line.len() + 1));
        self.has_content |= line.as_ref().is_none_or(|line| !line.starts_with('\''));
        self.has_turn |= matches!(line.as_deref(), Some("+" | "-"));
        self.has_body |= line.as_deref().is_some_and(|line| is_move(line) || line.starts_with('%'));
        if self.bytes <= MAX_TEXT_BYTES || self.lines.is_empty() {
            self.lines.push((number, line.unwrap_or_default()));
        }
    }

    /// Files that were simply joined have no separator.
    fn is_ended_by(&self, line: &str) -> bool {
        let opens = |starts: &[&str]| starts.iter().any(|start| line.starts_with(start));
        (opens(&["V2", "V3", "PI", "P1", "P+", "P-"]) && (self.has_body || self.has_turn))
            || (opens(&["N+", "BEGIN Game_Summary"]) && self.has_body)
    }

    fn finish(self, purpose: Purpose) -> Option<Found> {
        let first = self.lines.first().filter(|_| self.has_content)?.0;
        if self.bytes > MAX_TEXT_BYTES {
            return Some(Err(Damage::at_line(first, format!("the game {}", text::too_long()))));
        }
        Some(parse(&self.lines, purpose))
    }
}

pub fn read(input: Input, purpose: Purpose) -> impl Iterator<Item = Found> + Send {
    let mut lines = lines(input).fuse();
    let mut chunk = Chunk::default();
    std::iter::from_fn(move || {
        for line in lines.by_ref() {
            let line = match line {
                Ok(line) => line,
                Err(damage) => {
                    chunk = Chunk::default();
                    return Some(Err(damage));
                }
            };
            let text = line.bytes.map(|bytes| text::decode(&bytes).trim().to_owned());
            let is_separator = text.as_deref() == Some("/");
            let is_over =
                is_separator || text.as_deref().is_some_and(|text| chunk.is_ended_by(text));
            let finished = is_over.then(|| std::mem::take(&mut chunk));
            if !is_separator && text.as_deref() != Some("") {
                chunk.push(line.number, text);
            }
            if let Some(found) = finished.and_then(|chunk| chunk.finish(purpose)) {
                return Some(found);
            }
        }
        std::mem::take(&mut chunk).finish(purpose)
    })
}

fn is_move(statement: &str) -> bool {
    matches!(statement.as_bytes(), [b'+' | b'-', b'0'..=b'9', ..])
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Statement<'a> {
    Move(&'a str),
    Comment(&'a str),
    /// After its `%`.
    Marker(&'a str),
    /// A server's message, after its `#`.
    Message(&'a str),
    Name(Color, &'a str),
    Diagram(&'a str),
    Turn(Color),
    /// A time, a version, or other information.
    Aside,
    Unknown(&'a str),
}

impl<'a> Statement<'a> {
    fn of(text: &'a str) -> Self {
        let side = |sign| if sign == b'+' { Color::BLACK } else { Color::WHITE };
        match *text.as_bytes() {
            _ if is_move(text) => Self::Move(text),
            [b'\'', ..] => Self::Comment(&text[1..]),
            [b'%', ..] => Self::Marker(&text[1..]),
            [b'#', ..] => Self::Message(&text[1..]),
            [sign @ (b'+' | b'-')] => Self::Turn(side(sign)),
            [b'N', sign @ (b'+' | b'-'), ..] => Self::Name(side(sign), &text[2..]),
            [b'N', b'a', b'm', b'e', sign @ (b'+' | b'-'), b':', ..] => {
                Self::Name(side(sign), &text[6..])
            }
            [b'P', b'I' | b'+' | b'-' | b'1'..=b'9', ..] => Self::Diagram(text),
            [b'T' | b'V', ref rest @ ..]
                if rest.iter().all(|byte| byte.is_ascii_digit() || b".-".contains(byte)) =>
            {
                Self::Aside
            }
            _ if is_free_text(text) => Self::Aside,
            _ => Self::Unknown(text),
        }
    }
}

/// A comment, a name, or a header: of the standard, of 81Dojo, or of a server's game summary.
fn is_free_text(text: &str) -> bool {
    let is_key = |key: &str| {
        !key.is_empty()
            && key.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_+-".contains(&byte))
    };
    ["'", "$", "N+", "N-", "I+", "I-", "BEGIN ", "END "].iter().any(|start| text.starts_with(start))
        || text.split_once(':').is_some_and(|(key, _)| is_key(key))
}

/// Commas separate statements, until free text takes the rest of the line.
fn statements(lines: &[(u64, String)]) -> Vec<(u64, Statement<'_>)> {
    let mut statements = Vec::with_capacity(lines.len());
    for (number, line) in lines {
        let mut rest = line.as_str();
        while !rest.is_empty() {
            let split = rest.split_once(',').filter(|_| !is_free_text(rest));
            let (text, after) = split.unwrap_or((rest, ""));
            if !text.is_empty() {
                statements.push((*number, Statement::of(text.trim_end())));
            }
            rest = after.trim_start();
        }
    }
    statements
}

fn parse(lines: &[(u64, String)], purpose: Purpose) -> Found {
    let first_line = lines[0].0;
    let statements = statements(lines);
    let start =
        start_position(&statements).map_err(|problem| Damage::at_line(first_line, problem))?;
    let mut builder = GameBuilder::new(&start);
    let mut closing = ending::Closing::default();
    let scores_precede = scores_precede_moves(&statements);
    for &(line, statement) in &statements {
        let turn = builder.game().turn();
        let moves = builder.game().moves().len();
        match statement {
            Statement::Move(text) if closing.has_begun() => {
                return Err(Damage::at_line(
                    line,
                    format!("`{}` follows the end of the game", excerpt(text)),
                ));
            }
            Statement::Move(text) => builder.play(read_move(text, builder.game()), line, text)?,
            Statement::Marker(marker) => closing.add_marker(marker, turn),
            Statement::Message(message) => closing.add_message(message, turn),
            Statement::Name(side, name) => builder.names[side.to_index()] = name.into(),
            Statement::Comment(text) if closing.has_begun() || text.starts_with("summary:") => {
                closing.add_comment(text, &builder.names)
            }
            Statement::Comment(text) => match (text.strip_prefix('*'), win_rate_in(text)) {
                (Some(text), _) => match score_in(text) {
                    Some((Subject::BeforeMove, score)) if scores_precede => {
                        builder.score_move(Some(moves), score)
                    }
                    _ => builder.comment(text),
                },
                (None, Some(score)) => {
                    builder.score_move(moves.checked_sub(1), score.flipped_for(turn.flip()))
                }
                (None, None) => {}
            },
            Statement::Unknown(text) | Statement::Diagram(text)
                if !closing.has_begun()
                    && (moves > 0 || matches!(statement, Statement::Unknown(_))) =>
            {
                return Err(Damage::at_line(line, format!("`{}` is not CSA", excerpt(text))));
            }
            _ => {}
        }
    }
    let ending = closing.ending(builder.game());
    builder.finish(ending, purpose, first_line)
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

/// AobaZero's `v=0.512,...`: the mover's chance of winning.
fn win_rate_in(comment: &str) -> Option<Score> {
    let rate: f32 = comment.strip_prefix("v=")?.split(',').next()?.parse().ok()?;
    (0.0..=1.0).contains(&rate).then(|| Score::from_win_rate(rate, DEFAULT_SCORE_SCALE))
}

fn start_position(statements: &[(u64, Statement)]) -> Result<PositionState, String> {
    let all = || statements.iter().map(|&(_, statement)| statement);
    let head = all().take_while(|statement| !matches!(statement, Statement::Move(_)));
    let diagram: Vec<&str> = head
        .filter_map(
            |statement| if let Statement::Diagram(line) = statement { Some(line) } else { None },
        )
        .collect();
    let rows = diagram.iter().filter(|line| line.as_bytes()[1].is_ascii_digit());
    let squares = |row: &&str| row.matches(['*', '+', '-']).count();
    if !matches!(rows.clone().count(), 0 | 9) || rows.clone().any(|row| squares(row) != 9) {
        return Err("the diagram does not have nine rows of nine squares".into());
    }
    let mut state = if matches!(diagram[..], [] | ["PI"]) {
        *setup::START
    } else {
        // Either side to move might be refused here, so the check comes last.
        let text = diagram.join("\n").replace("00AL", "");
        let record =
            catch_panic(|| parse_csa_str(&text))?.map_err(|cause| excerpt(&cause.to_string()))?;
        rsshogi::board::parse_sfen(record.init_position_sfen())
            .map_err(|cause| cause.to_string())?
    };
    let first_mover = all().find_map(|statement| match statement {
        Statement::Turn(side) => Some(side),
        Statement::Move(text) if text.starts_with('-') => Some(Color::WHITE),
        Statement::Move(_) => Some(Color::BLACK),
        _ => None,
    });
    state.side_to_move = first_mover.unwrap_or(Color::BLACK);
    setup::check(&state)?;
    if let Some(line) = diagram.iter().find(|line| line.contains("00AL")) {
        setup::give_remaining_pieces(
            &mut state,
            if line.starts_with("P-") { Color::WHITE } else { Color::BLACK },
        );
    }
    Ok(state)
}

/// The standard puts `'** SCORE LINE...` after its move. Some engines put it before, and then every
/// line starts with the next move.
fn scores_precede_moves(statements: &[(u64, Statement)]) -> bool {
    const ENOUGH_TO_TELL: usize = 8;
    let mut foretold = 0;
    let mut expected = None;
    let mut moves_since_comment = usize::MAX;
    for &(_, statement) in statements {
        match statement {
            Statement::Comment(text) if text.starts_with("**") => {
                // Where both players comment, a line after its move starts with the next move too.
                if std::mem::take(&mut moves_since_comment) == 1 {
                    return false;
                }
                expected = text[2..].split_whitespace().nth(1);
            }
            Statement::Move(text) => {
                moves_since_comment = moves_since_comment.saturating_add(1);
                match expected.take() {
                    Some(expected) if expected != text => return false,
                    Some(_) => foretold += 1,
                    None => {}
                }
            }
            _ => {}
        }
    }
    foretold >= ENOUGH_TO_TELL
}
