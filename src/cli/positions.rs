//! Positions on standard input, one a line.

use std::io;
use std::path::Path;

use crate::shogi::Game;
use crate::support::text::{self, Lines};
use crate::support::{Error, IoContext, Result};

/// Answers line by line. It stops at a bad line, so that answers never slip against questions.
pub fn for_each_position(
    parse: fn(&str) -> Result<Game, String>,
    mut answer: impl FnMut(&Game) -> io::Result<()>,
) -> Result<()> {
    let unreadable =
        |cause: io::Error| Error::Failed(format!("cannot read standard input: {cause}"));
    for line in Lines::new(io::stdin()).map_err(unreadable)? {
        let line = line.map_err(unreadable)?;
        let refuse = |problem: String| {
            Error::invalid(format!("standard input, line {}: {problem}", line.number))
        };
        let text = line
            .bytes
            .as_deref()
            .map(text::decode)
            .ok_or_else(|| refuse(format!("it {}", text::too_long())))?;
        let position = text.trim_start().split('\t').next().unwrap_or("");
        if position.is_empty() || position.starts_with('#') {
            continue;
        }
        if !is_still_read(answer(&parse(position).map_err(refuse)?))? {
            break;
        }
    }
    Ok(())
}

/// Takes the outcome of a write to standard output. A reader that has closed it is no error.
pub fn is_still_read(written: io::Result<()>) -> Result<bool> {
    match written {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.at("write", Path::new("/dev/stdout")).map(|()| true),
    }
}
