//! Cuts the lines of a CSA record into statements, and tells their kinds apart.

use crate::shogi::Color;

pub fn is_move(statement: &str) -> bool {
    matches!(statement.as_bytes(), [b'+' | b'-', b'0'..=b'9', ..])
}

/// One statement, by what it does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statement<'a> {
    Move(&'a str),
    Comment(&'a str),
    /// A marker such as `%TORYO`, after its `%`.
    Marker(&'a str),
    /// A server's message, after its `#`.
    Message(&'a str),
    Name(Color, &'a str),
    Diagram(&'a str),
    Turn(Color),
    /// A time, a version, or other information.
    Ignored,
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
                Self::Ignored
            }
            _ if is_free_text(text) => Self::Ignored,
            _ => Self::Unknown(text),
        }
    }
}

/// Whether `text` is a comment, a name, or a header: of the standard, of 81Dojo, or of a server's
/// game summary.
fn is_free_text(text: &str) -> bool {
    let is_key = |key: &str| {
        !key.is_empty()
            && key.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_+-".contains(&byte))
    };
    ["'", "$", "N+", "N-", "I+", "I-", "BEGIN ", "END "].iter().any(|start| text.starts_with(start))
        || text.split_once(':').is_some_and(|(key, _)| is_key(key))
}

/// The statements of `lines`, each with the number of its line. Commas separate them, until free
/// text takes the rest of the line.
pub fn statements(lines: &[(u64, String)]) -> Vec<(u64, Statement<'_>)> {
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
