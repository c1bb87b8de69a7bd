//! Tells the kinds of lines in a KIF or KI2 record apart.

use super::diagram::parse_number;
use crate::data::formats::notation::{MoveText, side_of_mark};
use crate::shogi::Color;

/// A line, by what it does.
#[derive(Clone, Copy, Debug)]
pub enum Line<'a> {
    /// A line such as `#KIF version=2.0`.
    Version,
    /// The heading of the moves.
    Heading,
    Header {
        key: &'a str,
        value: &'a str,
    },
    /// The numbers of the files, above a diagram.
    FileNumbers,
    /// What stands between the bars of a diagram's row.
    Row(&'a str),
    /// The moves before a diagram, as in `手数＝5  ▲４五角  まで`.
    MovesBefore(&'a str),
    Turn(Color),
    /// A KIF move, or a word for the ending.
    Numbered(u32, &'a str),
    /// KI2 moves.
    Marked(&'a str),
    Comment(&'a str),
    /// A closing line such as `まで64手で後手の勝ち`.
    Summary(&'a str),
    Variation,
    Other(&'a str),
}

impl<'a> Line<'a> {
    /// The kind of the line `text`, or `None` if it says nothing about the game.
    pub fn of(text: &'a str) -> Option<Self> {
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
        } else if text.split_whitespace().map(parse_number).eq((1..=9).rev().map(Some)) {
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

    /// Whether the line belongs to the moves, and not to the head.
    pub fn is_in_body(self) -> bool {
        matches!(self, Self::Numbered(..) | Self::Marked(_) | Self::Summary(_))
    }
}

/// A line of KI2, cut before each side's mark.
pub fn ki2_words(text: &str) -> impl Iterator<Item = &str> {
    let marks = text.match_indices(|c| side_of_mark(c).is_some()).map(|(at, _)| at);
    let mut start = 0;
    let words = marks.chain([text.len()]).map(move |end| {
        let word = &text[start..end];
        start = end;
        word.trim()
    });
    words.filter(|word| !word.is_empty())
}

/// Splits a KIF move into its number and the rest. Where no space follows the number, the width of
/// the digits changes.
fn split_number(text: &str) -> Option<(u32, &str)> {
    let is_wide = |c: char| ('０'..='９').contains(&c);
    let rest = match text.trim_start_matches(|c: char| c.is_ascii_digit()) {
        rest if rest.len() < text.len() => rest,
        _ => text.trim_start_matches(is_wide),
    };
    let number = parse_number(&text[..text.len() - rest.len()])?;
    let is_set_off = rest.starts_with(|c: char| {
        c.is_whitespace() || is_wide(c) || ".同".contains(c) || side_of_mark(c).is_some()
    });
    is_set_off.then(|| (number, rest.trim_start_matches('.').trim_start()))
}
