//! The arguments of `go`, to read and to write.

use std::fmt;
use std::time::Duration;

use crate::search::Clock;
use crate::shogi::Move;
use crate::support::text::excerpt;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Go {
    /// By colour.
    pub clocks: Option<[Clock; 2]>,
    pub nodes: Option<u64>,
    pub depth: Option<u32>,
    pub moves: Vec<Move>,
    pub infinite: bool,
    pub ponder: bool,
}

impl Go {
    /// Takes what it understands, and complains about the rest.
    pub fn parse(text: &str, mut complain: impl FnMut(String)) -> Self {
        const NUMERIC: [&str; 8] =
            ["btime", "wtime", "binc", "winc", "byoyomi", "movetime", "nodes", "depth"];
        /// Over thirty years in milliseconds: more would only overflow.
        const LARGEST: i128 = 1 << 40;
        let mut go = Self::default();
        let mut words = text.split_whitespace().peekable();
        while let Some(word) = words.next() {
            match word {
                "infinite" => go.infinite = true,
                "ponder" => go.ponder = true,
                "searchmoves" => {
                    go.moves.extend(std::iter::from_fn(|| {
                        words.next_if_map(|word| Move::from_usi(word).ok_or(word))
                    }));
                }
                _ if NUMERIC.contains(&word) => {
                    match words.next_if_map(|text| text.parse::<i128>().or(Err(text))) {
                        // GUIs send a negative time once a clock has run out.
                        Some(number) => go.set(word, number.clamp(0, LARGEST) as u64),
                        None => complain(format!("go: `{word}` needs a number")),
                    }
                }
                _ => complain(format!("go: `{}` is unknown", excerpt(word))),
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
                    _ => (black.byoyomi, white.byoyomi) = (time, time),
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
        self.nodes.iter().try_for_each(|nodes| write!(out, " nodes {nodes}"))?;
        self.depth.iter().try_for_each(|depth| write!(out, " depth {depth}"))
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
            assert_eq!(
                Go::parse(text, |complaint| panic!("{complaint}")).to_string(),
                format!("go{text}")
            );
        }
    }

    #[test]
    fn nonsense_is_named_and_the_rest_is_kept() {
        let mut complaints = Vec::new();
        let go = Go::parse("depth nodes 5 fast btime -3", |complaint| complaints.push(complaint));
        assert_eq!(go.to_string(), "go btime 0 wtime 0 byoyomi 0 nodes 5");
        assert_eq!(complaints, ["go: `depth` needs a number", "go: `fast` is unknown"]);
    }
}
