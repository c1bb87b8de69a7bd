//! KIF and KI2, as GUIs, servers and apps write them. Only the main line is kept.
//!
//! rsshogi's reader is not used, since it takes a move that it cannot read for the end of the game.

mod diagram;
mod ending;
mod line;
mod moves;
mod write;

use diagram::Diagram;
pub use diagram::named_start;
use line::Line;
use moves::MoveReader;
pub use write::encode_utf8;

use super::builder::GameBuilder;
use super::notation::{MoveText, Origin, side_of_mark};
use super::{Format, ParseError, ParseResult, Purpose, Reader, Spec, Writer};
use crate::shogi::Color;

pub const FORMAT: Format = Format(&Spec {
    name: "kif",
    other_extensions: &["kifu"],
    fallback_extensions: &[],
    bytes_per_position: 45.0,
    compressed_bytes_per_position: 8.0,
    reader: Reader::WholeText(read),
    writers: &[
        Writer { one_game_per_file: true, ..Writer::of_games("kif", write::encode_shift_jis) },
        Writer { one_game_per_file: true, ..Writer::of_games("kifu", encode_utf8) },
    ],
});

/// Reads the games in `text`, which are several if files were joined.
pub fn read(text: &str, purpose: Purpose) -> Vec<ParseResult> {
    let lines: Vec<(u64, Line)> = (1..)
        .zip(text.lines())
        .filter_map(|(number, text)| Some((number, Line::of(text)?)))
        .collect();
    let mut games = Vec::new();
    let mut start = 0;
    let mut seen = Seen::default();
    for (index, &(_, line)) in lines.iter().enumerate() {
        if seen.is_ended_by(line) {
            games.push(parse(&lines[start..index], purpose));
            start = index;
            seen = Seen::default();
        }
        seen.add(line);
    }
    games.push(parse(&lines[start..], purpose));
    games
}

/// What the lines of a game have shown so far, by which the start of the next game is known.
#[derive(Default)]
struct Seen {
    has_moves: bool,
    has_white_hand: bool,
    diagram_rows: usize,
    /// Whether the last line opened a variation, which may repeat the heading of the moves.
    follows_variation: bool,
}

impl Seen {
    /// The headers that stand before the moves of a game, and never after them.
    const OPENING_KEYS: [&str; 6] = ["開始日時", "手合割", "先手", "後手", "下手", "上手"];

    fn add(&mut self, line: Line) {
        self.has_moves |= line.is_in_body();
        self.has_white_hand |= is_white_hand(line);
        self.diagram_rows += usize::from(matches!(line, Line::Row(_)));
        self.follows_variation = matches!(line, Line::Variation);
    }

    /// Whether `line` starts another game.
    fn is_ended_by(&self, line: Line) -> bool {
        let has_board = self.diagram_rows >= 9;
        match line {
            Line::Version => self.has_moves,
            Line::Header { key, .. } if Self::OPENING_KEYS.contains(&key) => self.has_moves,
            Line::Heading => self.has_moves && !self.follows_variation,
            Line::FileNumbers => self.has_moves || has_board,
            _ => is_white_hand(line) && (self.has_moves || (self.has_white_hand && has_board)),
        }
    }
}

fn is_white_hand(line: Line) -> bool {
    matches!(line, Line::Header { key: "後手の持駒" | "上手の持駒", .. })
}

fn parse(lines: &[(u64, Line)], purpose: Purpose) -> ParseResult {
    let first_line = lines.first().map_or(1, |&(number, _)| number);
    let end = lines.iter().position(|(_, line)| matches!(line, Line::Variation));
    let lines = &lines[..end.unwrap_or(lines.len())];
    let head_length = lines.iter().position(|(_, line)| line.is_in_body());
    let (head, body) = lines.split_at(head_length.unwrap_or(lines.len()));
    let first_move = body.first().map(|&(_, line)| line);
    let builder = read_head(head, first_move, first_line)?;

    let mut reader = MoveReader::new(builder, body);
    let comments = head.iter().filter(|(_, line)| matches!(line, Line::Comment(_)));
    for &(number, line) in comments.chain(body) {
        reader.read(number, line)?;
    }
    reader.finish(purpose, first_line)
}

/// A builder with the start and the players' names that `head` gives.
fn read_head(
    head: &[(u64, Line)],
    first_move: Option<Line>,
    first_line: u64,
) -> Result<GameBuilder, ParseError> {
    let mut diagram = Diagram::new();
    let mut black = "";
    let mut white = "";
    for &(number, line) in head {
        let at_line = |problem| ParseError::at_line(number, problem);
        match line {
            Line::Header { key, value } => match key {
                "先手" | "下手" => black = value,
                "後手" | "上手" => white = value,
                "手合割" | "手合" => diagram.handicap = value.into(),
                "先手の持駒" | "下手の持駒" | "先手の持ち駒" => {
                    diagram.set_hand(Color::BLACK, value).map_err(at_line)?;
                }
                "後手の持駒" | "上手の持駒" | "後手の持ち駒" => {
                    diagram.set_hand(Color::WHITE, value).map_err(at_line)?;
                }
                _ => {}
            },
            Line::Row(row) => diagram.add_row(row).map_err(at_line)?,
            Line::MovesBefore(text) => diagram.set_moves_before(text),
            Line::Turn(side) => diagram.turn = Some(side),
            _ => {}
        }
    }
    if let Some(Line::Numbered(number, _)) = first_move
        && number > 1
        && diagram.has_board()
    {
        diagram.set_ply(number);
    }
    let first_mover = first_move.and_then(|line| mover_of(line, &diagram));
    let start =
        diagram.start(first_mover).map_err(|problem| ParseError::at_line(first_line, problem))?;
    let mut builder = GameBuilder::new(&start);
    builder.names = [black.into(), white.into()];
    Ok(builder)
}

/// Who makes the first move on `line`, if its mark or the piece on its origin shows that.
fn mover_of(line: Line, diagram: &Diagram) -> Option<Color> {
    match line {
        Line::Numbered(_, text) => {
            let mv = MoveText::parse(text).ok()?;
            match mv.origin {
                Origin::Square(from) => mv.mover.or(diagram.owner(from)),
                _ => mv.mover,
            }
        }
        Line::Marked(text) => text.chars().next().and_then(side_of_mark),
        _ => None,
    }
}
