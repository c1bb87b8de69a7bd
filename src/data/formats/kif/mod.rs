//! KIF and KI2, as GUIs, servers and apps write them. Only the main line is kept.
//!
//! rsshogi's reader is not used, since it takes a move that it cannot read for the end of the game.

mod diagram;
mod ending;
mod write;

pub use diagram::named_start;
use diagram::{Diagram, count_in_digits};
pub use write::encode;

use super::builder::GameBuilder;
use super::notation::{MoveText, Origin, side_of_mark};
use super::{Damage, Found, Purpose};
use crate::shogi::{Color, Ending, PositionState, Reason};
use crate::support::text::excerpt;

/// A line, by what it does.
#[derive(Clone, Copy, Debug)]
enum Line<'a> {
    /// `#KIF version=2.0`
    Version,
    /// The heading of the moves.
    Heading,
    Header {
        key: &'a str,
        value: &'a str,
    },
    FileNumbers,
    Row(&'a str),
    /// `手数＝5  ▲４五角  まで`
    MovesBefore(&'a str),
    Turn(Color),
    /// A KIF move, or a word for the ending.
    Numbered(u32, &'a str),
    /// KI2 moves.
    Marked(&'a str),
    Comment(&'a str),
    /// `まで64手で後手の勝ち`
    Summary(&'a str),
    Variation,
    Other(&'a str),
}

impl<'a> Line<'a> {
    /// `None` for a line that says nothing about the game.
    fn of(text: &'a str) -> Option<Self> {
        let text = text.trim();
        let after = |starts: &[&str]| starts.iter().find_map(|start| text.strip_prefix(start));
        Some(if after(&["#KI"]).is_some() {
            Self::Version
        } else if after(&["手数--"]).is_some() {
            Self::Heading
        } else if text.is_empty()
            || text.starts_with(['#', '&'])
            || after(&["+--", "盤面"]).is_some()
        {
            return None;
        } else if let Some(comment) = after(&["*", "＊"]) {
            Self::Comment(comment)
        } else if let Some(row) = after(&["|"]) {
            Self::Row(row.split('|').next().unwrap_or(row))
        } else if let Some(rest) = after(&["手数＝", "手数="]) {
            Self::MovesBefore(rest)
        } else if after(&["先手番", "下手番"]) == Some("") {
            Self::Turn(Color::BLACK)
        } else if after(&["後手番", "上手番"]) == Some("") {
            Self::Turn(Color::WHITE)
        } else if after(&["変化"]).is_some() {
            Self::Variation
        } else if let Some(rest) = after(&["まで"]) {
            Self::Summary(rest)
        } else if text.starts_with(|c| side_of_mark(c).is_some()) {
            Self::Marked(text)
        } else if text.split_whitespace().map(count_in_digits).eq((1..=9).rev().map(Some)) {
            Self::FileNumbers
        } else if let Some((number, rest)) = split_number(text) {
            Self::Numbered(number, rest)
        } else if ki2_words(text).next().is_some_and(|first| MoveText::parse(first).is_ok()) {
            Self::Marked(text)
        } else if let Some((key, value)) = text.split_once(['：', ':']) {
            Self::Header { key: key.trim(), value: value.trim() }
        } else {
            Self::Other(text)
        })
    }

    fn is_of_the_moves(self) -> bool {
        matches!(self, Self::Numbered(..) | Self::Marked(_) | Self::Summary(_))
    }
}

/// A line of KI2, cut before each side's mark.
fn ki2_words(text: &str) -> impl Iterator<Item = &str> {
    let starts = text.match_indices(|c| side_of_mark(c).is_some()).map(|(at, _)| at);
    let mut start = 0;
    starts
        .chain([text.len()])
        .map(move |end| text[std::mem::replace(&mut start, end)..end].trim())
        .filter(|word| !word.is_empty())
}

/// The number at the start of a KIF move. Where no space follows it, the width of the digits changes.
fn split_number(text: &str) -> Option<(u32, &str)> {
    let is_wide = |c: char| ('０'..='９').contains(&c);
    let rest = match text.trim_start_matches(|c: char| c.is_ascii_digit()) {
        rest if rest.len() < text.len() => rest,
        _ => text.trim_start_matches(is_wide),
    };
    let number = count_in_digits(&text[..text.len() - rest.len()])?;
    let is_set_off = rest.starts_with(|c: char| {
        c.is_whitespace() || is_wide(c) || ".同".contains(c) || side_of_mark(c).is_some()
    });
    is_set_off.then(|| (number, rest.trim_start_matches('.').trim_start()))
}

/// Files that were joined hold several games.
pub fn read(text: &str, purpose: Purpose) -> Vec<Found> {
    let lines: Vec<(u64, Line)> = (1..)
        .zip(text.lines())
        .filter_map(|(number, text)| Some((number, Line::of(text)?)))
        .collect();
    let mut games = Vec::new();
    let mut start = 0;
    let mut has_moves = false;
    let mut rows = 0;
    let mut has_white_hand = false;
    let mut is_in_variation = false;
    for (index, &(_, line)) in lines.iter().enumerate() {
        let is_white_hand = matches!(line, Line::Header { key: "後手の持駒" | "上手の持駒", .. });
        let starts_another = match line {
            Line::Header {
                key: "開始日時" | "手合割" | "先手" | "後手" | "下手" | "上手",
            ..
            }
            | Line::Version => has_moves,
            Line::Heading => has_moves && !is_in_variation,
            Line::FileNumbers => has_moves || rows >= 9,
            _ => is_white_hand && (has_moves || (has_white_hand && rows >= 9)),
        };
        if starts_another {
            games.push(parse(&lines[start..index], purpose));
            (start, has_moves, rows, has_white_hand) = (index, false, 0, false);
        }
        is_in_variation = matches!(line, Line::Variation);
        has_moves |= line.is_of_the_moves();
        has_white_hand |= is_white_hand;
        rows += usize::from(matches!(line, Line::Row(_)));
    }
    games.push(parse(&lines[start..], purpose));
    games
}

fn parse(lines: &[(u64, Line)], purpose: Purpose) -> Found {
    let first_line = lines.first().map_or(1, |line| line.0);
    let end = lines.iter().position(|(_, line)| matches!(line, Line::Variation));
    let lines = &lines[..end.unwrap_or(lines.len())];
    let head_length = lines.iter().position(|(_, line)| line.is_of_the_moves());
    let (head, body) = lines.split_at(head_length.unwrap_or(lines.len()));
    let (start, names) = read_head(head, body.first().map(|line| line.1), first_line)?;

    let mut reader = MoveReader {
        builder: GameBuilder::new(&start),
        unstated_origin: unstated_origin(body),
        next_number: None,
        stated: None,
        is_over: false,
    };
    reader.builder.names = names;
    let comments = head.iter().filter(|(_, line)| matches!(line, Line::Comment(_)));
    for &(number, line) in comments.chain(body) {
        reader.read(number, line)?;
    }
    reader.builder.finish(reader.stated.unwrap_or(Ending::UNFINISHED), purpose, first_line)
}

/// The start, and the players' names.
fn read_head(
    head: &[(u64, Line)],
    first_move: Option<Line>,
    first_line: u64,
) -> Result<(PositionState, [String; 2]), Damage> {
    let mut diagram = Diagram::new();
    let mut names = <[String; 2]>::default();
    for &(number, line) in head {
        let at_line = |problem| Damage::at_line(number, problem);
        match line {
            Line::Header { key: "先手" | "下手", value } => names[0] = value.into(),
            Line::Header { key: "後手" | "上手", value } => names[1] = value.into(),
            Line::Header { key: "手合割" | "手合", value } => diagram.handicap = value.into(),
            Line::Header {
                key: "先手の持駒" | "下手の持駒" | "先手の持ち駒", value
            } => diagram.set_hand(Color::BLACK, value).map_err(at_line)?,
            Line::Header {
                key: "後手の持駒" | "上手の持駒" | "後手の持ち駒", value
            } => diagram.set_hand(Color::WHITE, value).map_err(at_line)?,
            Line::Row(row) => diagram.add_row(row).map_err(at_line)?,
            Line::MovesBefore(text) => diagram.set_moves_before(text),
            Line::Turn(side) => diagram.turn = Some(side),
            _ => {}
        }
    }
    let first_mover = match first_move {
        Some(Line::Numbered(number, text)) => {
            if number > 1 && diagram.has_board() {
                diagram.set_ply(number);
            }
            MoveText::parse(text).ok().and_then(|mv| match mv.origin {
                Origin::Square(from) => mv.mover.or(diagram.owner(from)),
                _ => mv.mover,
            })
        }
        Some(Line::Marked(text)) => text.chars().next().and_then(side_of_mark),
        _ => None,
    };
    let start =
        diagram.start(first_mover).map_err(|problem| Damage::at_line(first_line, problem))?;
    Ok((start, names))
}

fn not_kif(text: &str) -> String {
    format!("`{}` is neither a header, a move nor a comment", excerpt(text))
}

/// What a move with neither an origin nor a 打 means, by the habits of its record.
fn unstated_origin(body: &[(u64, Line)]) -> Origin {
    let moves = || {
        body.iter().filter_map(|(_, line)| {
            if let Line::Numbered(_, text) = line { MoveText::parse(text).ok() } else { None }
        })
    };
    let with_origin = moves().filter(|mv| matches!(mv.origin, Origin::Square(_))).count();
    if 2 * with_origin <= moves().count() {
        Origin::Unstated
    } else if moves().any(|mv| mv.origin == Origin::Hand) {
        Origin::Lost
    } else {
        Origin::LikelyHand
    }
}

struct MoveReader {
    builder: GameBuilder,
    unstated_origin: Origin,
    next_number: Option<u32>,
    stated: Option<Ending>,
    /// A line has closed the game, so that no move may follow.
    is_over: bool,
}

impl MoveReader {
    fn read(&mut self, line_number: u64, line: Line) -> Result<(), Damage> {
        let turn = self.builder.game().turn();
        let at_line = |problem| Damage::at_line(line_number, problem);
        match line {
            Line::Numbered(number, text) => match ending::of_word(text, turn) {
                Some(ending) => {
                    if let Some(expected) =
                        self.next_number.filter(|&expected| number > expected && !self.is_over)
                    {
                        return Err(at_line(format!(
                            "the game ends at move {number}, but move {expected} is missing"
                        )));
                    }
                    self.close(ending);
                }
                None => {
                    let expected =
                        self.next_number.unwrap_or(number.min(self.first_number()).max(1));
                    if number != expected && !self.is_over {
                        return Err(at_line(format!(
                            "move {number} stands where move {expected} should"
                        )));
                    }
                    self.next_number = Some(number.saturating_add(1));
                    self.play(text, line_number)?;
                }
            },
            Line::Marked(text) => {
                for word in ki2_words(text) {
                    self.read_ki2_word(word, line_number)?;
                }
            }
            Line::Summary(text) => self.read_summary(text).map_err(at_line)?,
            // 81Dojo states some endings in a comment alone.
            Line::Comment(text) if text.ends_with("にて終局") => {
                let said = ending::named_in(text, turn);
                self.stated = said.map(|said| ending::combine(self.stated, said)).or(self.stated);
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

    fn first_number(&self) -> u32 {
        self.builder.game().start().ply.into()
    }

    /// Takes a move, a word for the ending, or a move that such a word or a closing line follows.
    fn read_ki2_word(&mut self, word: &str, line: u64) -> Result<(), Damage> {
        if let Some(ending) = ending::of_word(word, self.builder.game().turn()) {
            self.close(ending);
            return Ok(());
        }
        let word = word.trim_end_matches("(封じ手)").trim_end_matches("（封じ手）");
        if let Some((mv, summary)) = word.split_once("まで") {
            self.play(mv.trim_end(), line)?;
            return self.read_summary(summary).map_err(|problem| Damage::at_line(line, problem));
        }
        let next_turn = self.builder.game().turn().flip();
        let closed = word
            .rsplit_once(char::is_whitespace)
            .and_then(|(mv, last)| Some((mv, ending::of_word(last, next_turn)?)));
        self.play(closed.map_or(word, |(mv, _)| mv.trim_end()), line)?;
        closed.into_iter().for_each(|(_, ending)| self.close(ending));
        Ok(())
    }

    /// Fails if the line counts more moves than the record has, unless a numbered ending has vouched for them.
    fn read_summary(&mut self, text: &str) -> Result<(), String> {
        let turn = self.builder.game().turn();
        let ending = ending::of_summary(text, turn).unwrap_or(Ending::UNFINISHED);
        let count = text
            .trim_start_matches(['、', ' '])
            .split('手')
            .next()
            .and_then(count_in_digits)
            .unwrap_or(0);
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

    fn play(&mut self, text: &str, line: u64) -> Result<(), Damage> {
        if self.is_over {
            return Err(Damage::at_line(
                line,
                format!("`{}` follows the end of the game", excerpt(text)),
            ));
        }
        // A comment that spoke of an ending was about some other game.
        self.stated = None;
        let mv = MoveText::parse(text).and_then(|mut parsed| {
            if parsed.origin == Origin::Unstated {
                parsed.origin = self.unstated_origin;
            }
            parsed.resolve(self.builder.game())
        });
        self.builder.play(mv, line, text)
    }
}
