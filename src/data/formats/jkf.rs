//! JKF, the JSON kifu format. Only the main line is kept.

use serde::Deserialize;

use super::builder::{BadMove, GameBuilder};
use super::notation::{Hint, MoveText, Origin, square};
use super::{Damage, Found, Purpose, csa, kif};
use crate::shogi::{Color, Ending, HandPiece, Piece, PositionState, Square, setup};
use crate::support::text::excerpt;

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
    /// By file, then by rank.
    board: [[Cell; 9]; 9],
    hands: [std::collections::BTreeMap<String, u8>; 2],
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

pub fn read(text: &str, purpose: Purpose) -> Vec<Found> {
    let mut games = Vec::new();
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<Jkf>();
    let mut line = 1;
    let mut counted = 0;
    loop {
        let start = text.len() - text[stream.byte_offset()..].trim_start().len();
        line += text[counted..start].matches('\n').count() as u64;
        counted = start;
        match stream.next() {
            Some(Ok(jkf)) => games.push(game(&jkf, purpose, line)),
            Some(Err(cause)) => {
                let problem = format!("this is not JKF ({})", excerpt(&cause.to_string()));
                games.push(Err(Damage::at_line(cause.line() as u64, problem)));
                return games;
            }
            None if games.is_empty() => return vec![Err(Damage::at_line(1, "the file is blank"))],
            None => return games,
        }
    }
}

/// `line` is where it begins.
fn game(jkf: &Jkf, purpose: Purpose, line: u64) -> Found {
    let start = start(jkf.initial.as_ref()).map_err(|problem| Damage::at_line(line, problem))?;
    let mut builder = GameBuilder::new(&start);
    let name = |keys: [&str; 2]| {
        keys.iter().find_map(|key| jkf.header[key].as_str()).unwrap_or("").to_owned()
    };
    builder.names = [["先手", "下手"], ["後手", "上手"]].map(name);
    let states_origins = jkf.moves.iter().flat_map(|entry| &entry.mv).any(|mv| mv.from.is_some());
    let mut stated = None;
    for entry in &jkf.moves {
        if let Some(mv) = &entry.mv {
            if stated.is_some() {
                return Err(Damage::at_line(line, "a move follows the end of the game"));
            }
            let parsed = mv.text(states_origins).ok_or(BadMove::Unclear("cannot be read"));
            builder.play(parsed.and_then(|text| text.resolve(builder.game())), line, &mv.piece)?;
        }
        if let Some(marker) = &entry.special {
            stated =
                Some(csa::ending_of(marker, builder.game().turn()).unwrap_or(Ending::UNFINISHED));
        } else {
            entry.comments.iter().flatten().for_each(|comment| builder.comment(comment));
        }
    }
    builder.finish(stated.unwrap_or(Ending::UNFINISHED), purpose, line)
}

impl JkfMove {
    /// Records that were converted from KI2 give hints in place of origins.
    fn text(&self, states_origins: bool) -> Option<MoveText> {
        let relative = self.relative.as_deref().unwrap_or("");
        let hint = |letter| match letter {
            'U' => Some(Hint::Forward),
            'D' => Some(Hint::Backward),
            'M' => Some(Hint::Sideways),
            'C' => Some(Hint::Straight),
            'R' => Some(Hint::FromRight),
            'L' => Some(Hint::FromLeft),
            _ => None,
        };
        let origin = match self.from.as_ref().and_then(Place::square) {
            Some(from) => Origin::Square(from),
            None if states_origins || relative.contains('H') => Origin::Hand,
            None => Origin::Unstated,
        };
        Some(MoveText {
            mover: self.color.map(side),
            // Some programs write the square of a recapture as 0, 0.
            to: self
                .to
                .as_ref()
                .filter(|to| (to.x, to.y) != (0, 0))
                .map_or(Some(None), |to| to.square().map(Some))?,
            piece: csa::piece_named(&self.piece)?,
            origin,
            hints: relative.chars().filter_map(hint).collect(),
            promotes: self.promote == Some(true),
        })
    }
}

fn start(initial: Option<&Initial>) -> Result<PositionState, String> {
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
            let held = Some(kind(name)?)
                .filter(|kind| kind.is_hand_piece())
                .and_then(HandPiece::from_piece_type);
            *hand = held
                .and_then(|held| hand.checked_add(held, count.into()))
                .ok_or_else(|| format!("no hand can hold {count} {}", excerpt(name)))?;
        }
    }
    setup::check(&state)?;
    Ok(state)
}
