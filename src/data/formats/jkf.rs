//! JKF, the JSON kifu format. Only the main line is kept.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::builder::{BadMove, GameBuilder};
use super::notation::{MoveText, Origin, Qualifier, hand_piece, square};
use super::{Format, ParseError, ParseResult, Purpose, Reader, Spec, csa, kif};
use crate::shogi::{Color, Ending, Piece, PositionState, Square, setup};
use crate::support::text::excerpt;

pub const FORMAT: Format = Format(&Spec {
    name: "jkf",
    other_extensions: &["json"],
    fallback_extensions: &[],
    bytes_per_position: 200.0,
    compressed_bytes_per_position: 15.0,
    reader: Reader::WholeText(read),
    writers: &[],
});

#[derive(Deserialize)]
struct Jkf {
    #[serde(default)]
    header: serde_json::Value,
    initial: Option<Initial>,
    moves: Vec<Entry>,
}

#[derive(Deserialize)]
struct Initial {
    #[serde(default)]
    preset: String,
    data: Option<Diagram>,
}

#[derive(Deserialize)]
struct Diagram {
    color: u8,
    /// The squares by file, then by rank.
    board: [[Cell; 9]; 9],
    hands: [BTreeMap<String, u8>; 2],
}

#[derive(Deserialize)]
struct Cell {
    color: Option<u8>,
    kind: Option<String>,
}

#[derive(Deserialize)]
struct Entry {
    #[serde(rename = "move")]
    mv: Option<JkfMove>,
    special: Option<String>,
    comments: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct JkfMove {
    color: Option<u8>,
    from: Option<Place>,
    to: Option<Place>,
    piece: String,
    promote: Option<bool>,
    relative: Option<String>,
}

#[derive(Deserialize)]
struct Place {
    x: u8,
    y: u8,
}

impl Place {
    fn square(&self) -> Option<Square> {
        square(self.x, self.y)
    }
}

fn side(color: u8) -> Color {
    if color == 0 { Color::BLACK } else { Color::WHITE }
}

/// Reads the games in `text`, which are several if files were joined.
fn read(text: &str, purpose: Purpose) -> Vec<ParseResult> {
    let mut games = Vec::new();
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<Jkf>();
    let mut line = 1;
    let mut counted = 0;
    loop {
        let start = text.len() - text[stream.byte_offset()..].trim_start().len();
        line += text[counted..start].matches('\n').count() as u64;
        counted = start;
        match stream.next() {
            Some(Ok(jkf)) => games.push(read_game(&jkf, purpose, line)),
            Some(Err(cause)) => {
                let problem = format!("this is not JKF ({})", excerpt(&cause.to_string()));
                games.push(Err(ParseError::at_line(cause.line() as u64, problem)));
                return games;
            }
            None if games.is_empty() => {
                return vec![Err(ParseError::at_line(1, "the file is blank"))];
            }
            None => return games,
        }
    }
}

/// The record of `jkf`, which begins on line `line`.
fn read_game(jkf: &Jkf, purpose: Purpose, line: u64) -> ParseResult {
    let start = start_position(jkf.initial.as_ref())
        .map_err(|problem| ParseError::at_line(line, problem))?;
    let mut builder = GameBuilder::new(&start);
    let header = |key: &str| jkf.header[key].as_str();
    let black = header("先手").or(header("下手")).unwrap_or_default();
    let white = header("後手").or(header("上手")).unwrap_or_default();
    builder.names = [black.into(), white.into()];
    let states_origins = jkf.moves.iter().flat_map(|entry| &entry.mv).any(|mv| mv.from.is_some());
    let mut stated = None;
    for entry in &jkf.moves {
        if let Some(mv) = &entry.mv {
            if stated.is_some() {
                return Err(ParseError::at_line(line, "a move follows the end of the game"));
            }
            let parsed = mv.text(states_origins).ok_or(BadMove::Unclear("cannot be read"));
            builder.play(parsed.and_then(|text| text.resolve(builder.game())), line, &mv.piece)?;
        }
        if let Some(marker) = &entry.special {
            stated =
                Some(csa::ending_of(marker, builder.game().turn()).unwrap_or(Ending::UNFINISHED));
        } else {
            for comment in entry.comments.iter().flatten() {
                builder.comment(comment);
            }
        }
    }
    builder.finish(stated.unwrap_or(Ending::UNFINISHED), purpose, line)
}

impl JkfMove {
    /// What the record says about this move. One that was converted from KI2 gives qualifiers in
    /// place of origins.
    fn text(&self, states_origins: bool) -> Option<MoveText> {
        let relative = self.relative.as_deref().unwrap_or("");
        let qualifier = |letter| match letter {
            'U' => Some(Qualifier::Forward),
            'D' => Some(Qualifier::Backward),
            'M' => Some(Qualifier::Sideways),
            'C' => Some(Qualifier::Straight),
            'R' => Some(Qualifier::FromRight),
            'L' => Some(Qualifier::FromLeft),
            _ => None,
        };
        let origin = match self.from.as_ref().and_then(Place::square) {
            Some(from) => Origin::Square(from),
            None if states_origins || relative.contains('H') => Origin::Hand,
            None => Origin::Unstated,
        };
        let to = match &self.to {
            // Some programs write the square of a recapture as 0, 0.
            None | Some(Place { x: 0, y: 0 }) => None,
            Some(to) => Some(to.square()?),
        };
        Some(MoveText {
            mover: self.color.map(side),
            to,
            piece: csa::piece_named(&self.piece)?,
            origin,
            qualifiers: relative.chars().filter_map(qualifier).collect(),
            promotes: self.promote == Some(true),
        })
    }
}

fn start_position(initial: Option<&Initial>) -> Result<PositionState, String> {
    let Some(initial) = initial else { return Ok(*setup::START) };
    let Some(diagram) = &initial.data else {
        return kif::named_start(&initial.preset).ok_or_else(|| {
            format!("the preset `{}` is unknown, and there is no diagram", excerpt(&initial.preset))
        });
    };
    let kind = |name: &str| {
        csa::piece_named(name).ok_or_else(|| format!("`{}` is not a piece", excerpt(name)))
    };
    let mut state = PositionState { side_to_move: side(diagram.color), ..*setup::START };
    for (index, cell) in diagram.board.as_flattened().iter().enumerate() {
        let piece = match &cell.kind {
            Some(name) => Piece::from_parts(side(cell.color.unwrap_or(0)), kind(name)?),
            None => Piece::NONE,
        };
        state.board.set(Square::from_index(index), piece);
    }
    for (hand, counts) in state.hands.iter_mut().zip(&diagram.hands) {
        for (name, &count) in counts.iter().filter(|(_, count)| **count > 0) {
            let kind = kind(name)?;
            let too_many = || format!("no hand can hold {count} {}", excerpt(name));
            let piece = hand_piece(kind).ok_or_else(too_many)?;
            *hand = hand.checked_add(piece, count.into()).ok_or_else(too_many)?;
        }
    }
    setup::check(&state)?;
    Ok(state)
}
