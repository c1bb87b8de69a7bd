//! The arguments of `go`, to read and to write.

use std::fmt;
use std::time::Duration;

use crate::search::Clock;
use crate::shogi::Move;
use crate::support::text::excerpt;

/// The arguments of a `go` command.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Go {
    /// The clock of each colour.
    pub clocks: Option<[Clock; 2]>,
    pub nodes: Option<u64>,
    pub depth: Option<u32>,
    pub moves: Vec<Move>,
    pub infinite: bool,
    pub ponder: bool,
}

impl Go {
    /// Parses what follows `go`. Each word that it does not understand is reported and skipped.
    pub fn parse(text: &str, mut report_error: impl FnMut(String)) -> Self {
        const NUMERIC: [&str; 8] =
            ["btime", "wtime", "binc", "winc", "byoyomi", "movetime", "nodes", "depth"];
        /// Over thirty years in milliseconds: more would only overflow.
        const MAX_NUMBER: i128 = 1 << 40;
        let mut go = Self::default();
        let mut words = text.split_whitespace().peekable();
        while let Some(word) = words.next() {
            match word {
                "infinite" => go.infinite = true,
                "ponder" => go.ponder = true,
                "searchmoves" => {
                    while let Some(mv) = words.next_if_map(|word| Move::from_usi(word).ok_or(word))
                    {
                        go.moves.push(mv);
                    }
                }
                _ if NUMERIC.contains(&word) => {
                    match words.next_if_map(|text| text.parse::<i128>().or(Err(text))) {
                        // GUIs send a negative time once a clock has run out.
                        Some(number) => go.set(word, number.clamp(0, MAX_NUMBER) as u64),
                        None => report_error(format!("go: `{word}` needs a number")),
                    }
                }
                _ => report_error(format!("go: `{}` is unknown", excerpt(word))),
            }
        }
        go
    }

    fn set(&mut self, key: &str, number: u64) {
        let time = Duration::from_millis(number);
        match key {
            "nodes" => self.nodes = Some(number),
            "depth" => self.depth = Some(number.try_into().unwrap_or(u32::MAX)),
            _ => {
                let [black, white] = self.clocks.get_or_insert_default();
                match key {
                    "btime" => black.remaining = time,
                    "wtime" => white.remaining = time,
                    "binc" => black.increment = time,
                    "winc" => white.increment = time,
                    _ => {
                        black.byoyomi = time;
                        white.byoyomi = time;
                    }
                }
            }
        }
    }
}

/// Writes the limits, which are all that a referee sends.
impl fmt::Display for Go {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "go")?;
        if let Some([black, white]) = self.clocks {
            write!(
                out,
                " btime {} wtime {}",
                black.remaining.as_millis(),
                white.remaining.as_millis()
            )?;
            if black.increment.is_zero() && white.increment.is_zero() {
                write!(out, " byoyomi {}", black.byoyomi.as_millis())?;
            } else {
                write!(
                    out,
                    " binc {} winc {}",
                    black.increment.as_millis(),
                    white.increment.as_millis()
                )?;
            }
        }
        if let Some(nodes) = self.nodes {
            write!(out, " nodes {nodes}")?;
        }
        if let Some(depth) = self.depth {
            write!(out, " depth {depth}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_reads_and_writes_alike() {
        for text in
            [" btime 1 wtime 2 byoyomi 3", " btime 0 wtime 5 binc 6 winc 7", " nodes 8 depth 9"]
        {
            assert_eq!(Go::parse(text, |error| panic!("{error}")).to_string(), format!("go{text}"));
        }
    }

    #[test]
    fn nonsense_is_named_and_the_rest_is_kept() {
        let mut errors = Vec::new();
        let go = Go::parse("depth nodes 5 fast btime -3", |error| errors.push(error));
        assert_eq!(go.to_string(), "go btime 0 wtime 0 byoyomi 0 nodes 5");
        assert_eq!(errors, ["go: `depth` needs a number", "go: `fast` is unknown"]);
    }
}
