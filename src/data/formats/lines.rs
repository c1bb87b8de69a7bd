//! The input of the text formats, line by line or whole.

use std::io;

use super::{Input, ParseError};
use crate::support::text::{self, Line, Lines, MAX_TEXT_BYTES};

/// The lines of `input`. The first error is the last item.
pub fn lines(input: Input) -> impl Iterator<Item = Result<Line, ParseError>> + Send {
    let mut remaining = Some(Lines::new(input));
    let mut number = 0;
    std::iter::from_fn(move || {
        number += 1;
        let line = take_line(&mut remaining)?;
        Some(line.map_err(|cause| ParseError::io_at_line(number, &cause)))
    })
}

/// Takes the next line from `remaining`, which becomes `None` at the end or after an error.
fn take_line(remaining: &mut Option<io::Result<Lines>>) -> Option<io::Result<Line>> {
    let mut lines = match remaining.take()? {
        Ok(lines) => lines,
        Err(cause) => return Some(Err(cause)),
    };
    let line = lines.next()?;
    if line.is_ok() {
        *remaining = Some(Ok(lines));
    }
    Some(line)
}

/// All of `input`, decoded at once, since a short line may not show its encoding.
pub fn whole_text(input: Input) -> Result<String, ParseError> {
    let mut all = Vec::new();
    for line in lines(input) {
        let Line { number, bytes } = line?;
        match bytes {
            Some(bytes) if bytes.contains(&0) => {
                return Err(ParseError::at_line(number, "the line holds zero bytes"));
            }
            Some(bytes) if all.len() + bytes.len() <= MAX_TEXT_BYTES => all.extend(bytes),
            _ => return Err(ParseError::at_line(number, format!("the file {}", text::too_long()))),
        }
        all.push(b'\n');
    }
    // Text that was copied from a web page has no-break spaces.
    Ok(text::decode(&all).replace('\u{a0}', " "))
}
