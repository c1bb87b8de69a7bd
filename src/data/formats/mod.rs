//! One reader, and for some a writer, for each format. No reader trusts its input.

pub mod csa;
pub mod fixed;
mod hcpe3;
pub mod kifu;
pub mod pack;
mod scan;
pub mod usi;

use std::fmt::Display;
use std::io::{self, BufRead};
use std::ops::Range;

use super::{Format, GameRecord, Record};
use crate::shogi::{Ending, Game, PositionState, Reason, Score, setup};

pub type Input = Box<dyn BufRead + Send>;
pub type Found = Result<Record, Damage>;

/// Something that a reader had to leave out.
#[derive(Clone, Debug, PartialEq)]
pub struct Damage {
    pub place: String,
    pub problem: String,
    pub records: u64,
    /// Nothing after it can be read, and nobody knows how much that is.
    pub loses_the_rest: bool,
}

impl Damage {
    fn at(place: String, problem: impl Display) -> Self {
        Self { place, problem: problem.to_string(), records: 1, loses_the_rest: false }
    }

    pub fn at_byte(offset: u64, problem: impl Display) -> Self {
        Self::at(format!("offset {offset}"), problem)
    }

    fn at_line(number: u64, problem: impl Display) -> Self {
        Self::at(format!("line {number}"), problem)
    }

    /// Turns a place into the end of what can be read.
    fn broken_by(self, cause: &io::Error) -> Self {
        Self {
            problem: format!("the file is cut off or damaged ({cause})"),
            loses_the_rest: true,
            ..self
        }
    }
}

/// `input` stands at `offset`. Only the fixed-size formats heed it and `range`.
pub fn read(
    format: Format,
    input: Input,
    offset: u64,
    range: Range<u64>,
) -> Box<dyn Iterator<Item = Found> + Send> {
    match format {
        Format::Psv | Format::Hcpe => Box::new(fixed::Reader::new(format, input, offset, range)),
        Format::Hcpe3 => Box::new(scan::Scanner::new(input, hcpe3::parse)),
        Format::Pack => Box::new(scan::Scanner::new(input, pack::parse)),
        Format::Csa => Box::new(csa::read(input)),
        Format::Kif | Format::Ki2 | Format::Jkf => Box::new(kifu::read(format, input).into_iter()),
        Format::Usi => Box::new(usi::read(input)),
    }
}

/// How many of its file's records `record` took.
pub fn stored_records(record: &Record) -> u64 {
    match record {
        Record::Game(_) => 1,
        Record::Positions(samples) => samples.len() as u64,
    }
}

/// The lines of a text format. The first error is the last item.
fn lines(input: Input) -> impl Iterator<Item = Result<crate::support::text::Line, Damage>> + Send {
    let (mut lines, mut count) = (Some(crate::support::text::Lines::new(input)), 0);
    std::iter::from_fn(move || {
        count += 1;
        let line = lines
            .take()?
            .and_then(|mut rest| rest.next().transpose().inspect(|_| lines = Some(Ok(rest))));
        line.map_err(|cause| Damage::at_line(count, "").broken_by(&cause)).transpose()
    })
}

/// Binary formats have no way to say "unscored" but to write 0 throughout.
fn forget_zero_scores<T>(items: &mut [T], score: impl Fn(&mut T) -> &mut Option<Score>) {
    if items.iter_mut().all(|item| *score(item) == Some(Score::DRAW)) {
        items.iter_mut().for_each(|item| *score(item) = None);
    }
}

/// What to store for a missing score among `scores`: the inverse of [`forget_zero_scores`].
fn stand_in(mut scores: impl Iterator<Item = Option<Score>>) -> i16 {
    if scores.all(|score| score.is_none()) { 0 } else { Score::ABSENT }
}

/// A score as text formats write it: in Black's view, and of any size.
fn score_from_text(text: &str, state: &PositionState) -> Option<Score> {
    let value = text.parse::<i64>().ok()?.clamp((-Score::MATE.0).into(), Score::MATE.0.into());
    Some(Score(value as i32).flipped_for(state.side_to_move))
}

/// The ending of a text record: what it states, unless the rules know better.
fn settle(game: &Game, stated: Ending) -> Ending {
    match (stated.reason, game.ending(usize::MAX)) {
        (Reason::Unfinished, Some(ruled)) if ruled.reason != Reason::MoveLimit => ruled,
        // Records file a perpetual check under repetition or under fouls.
        (Reason::Repetition | Reason::IllegalMove, Some(ruled))
            if ruled.reason == Reason::PerpetualCheck =>
        {
            ruled
        }
        _ => stated,
    }
}

/// A diagram without moves is a position. Without a diagram there is nothing.
fn game_or_position(record: GameRecord) -> Result<Record, String> {
    match record.plies[..] {
        [] if record.start == *setup::START => Err("the game has no moves".into()),
        [] => Record::bare(record.start),
        _ => Ok(Record::Game(record)),
    }
}

#[cfg(test)]
mod tests;
