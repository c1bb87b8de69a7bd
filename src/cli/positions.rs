//! Positions on standard input, one a line.

use std::io;
use std::path::Path;

use crate::support::text::{self, Lines};
use crate::support::{Error, IoContext, Result};

/// Calls `answer` on the position of each line. A bad line is an error, so that answer `n` always
/// belongs to position `n`.
pub fn for_each_position<T>(
    parse: fn(&str) -> Result<T, String>,
    mut answer: impl FnMut(&T) -> io::Result<()>,
) -> Result<()> {
    let unreadable =
        |cause: io::Error| Error::Failed(format!("cannot read standard input: {cause}"));
    for line in Lines::new(io::stdin()).map_err(unreadable)? {
        let line = line.map_err(unreadable)?;
        let refuse = |problem: String| {
            Error::invalid(format!("standard input, line {}: {problem}", line.number))
        };
        let Some(bytes) = &line.bytes else {
            return Err(refuse(format!("it {}", text::too_long())));
        };
        let text = text::decode(bytes);
        let position = text.trim_start().split('\t').next().unwrap_or("");
        if position.is_empty() || position.starts_with('#') {
            continue;
        }
        let parsed = parse(position).map_err(refuse)?;
        if !is_still_read(answer(&parsed))? {
            break;
        }
    }
    Ok(())
}

/// Whether standard output still has a reader, judged by a write to it. A closed pipe is no error.
pub fn is_still_read(written: io::Result<()>) -> Result<bool> {
    match written {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(cause) => Err(cause).at("write", Path::new("standard output")),
    }
}
