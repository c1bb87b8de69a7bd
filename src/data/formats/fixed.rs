//! PSV and HCPE: one position in each record of a fixed size.

use std::io::{self, Read};
use std::ops::Range;

use rsshogi::types::AperyMove;

use super::{Damage, Found, Input, forget_zero_scores};
use crate::data::{Format, Record, Sample};
use crate::shogi::packed::{Coding, HCP, PACKED_SFEN};
use crate::shogi::{Color, MAX_GAME_MOVES, Move, Outcome, Score};

const LONGEST_RECORD: usize = 40;
/// Positions of one game differ on at most this many squares, even with a few filtered out between.
const NEIGHBOUR_DISTANCE: u8 = 20;

/// In a file with scores, a run of positions counts as an unscored game if it has this many zeros and
/// nothing else. Fewer may be even positions, as in a shuffled file.
pub const MIN_UNSCORED_RUN: usize = 4;
const ALL_ZEROS: &str = "the record is all zeros";

fn coding(format: Format) -> &'static Coding {
    if format == Format::Psv { &PACKED_SFEN } else { &HCP }
}

/// The result byte of HCPE and HCPE3, without its flags.
pub fn hcpe_winner(byte: u8) -> Result<Option<Color>, &'static str> {
    [None, Some(Color::BLACK), Some(Color::WHITE)]
        .get(usize::from(byte & 3))
        .copied()
        .ok_or("the result is impossible")
}

fn decode(format: Format, bytes: &[u8; LONGEST_RECORD]) -> Result<Sample, &'static str> {
    let packed = bytes.first_chunk().expect("records are longer");
    if *packed == [0; 32] {
        return Err(ALL_ZEROS);
    }
    let word = |at: usize| u16::from_le_bytes([bytes[at], bytes[at + 1]]);
    let mut state = coding(format).decode(packed)?;
    let (mv, outcome) = if format == Format::Psv {
        state.ply = word(36);
        let outcome = [Outcome::Loss, Outcome::Draw, Outcome::Win]
            .get(usize::from(bytes[38].wrapping_add(1)));
        (Move::from_raw(word(34)), *outcome.ok_or("the result is impossible")?)
    } else {
        (
            AperyMove::from_raw(word(34)).to_move(),
            Outcome::of(hcpe_winner(bytes[36])?, state.side_to_move),
        )
    };
    Ok(Sample { state, score: Score::from_stored(word(32) as i16), mv, outcome: Some(outcome) })
}

/// A missing score is written as 0, and a missing result as a draw.
pub fn encode(format: Format, sample: &Sample) -> Vec<u8> {
    let Sample { state, score, mv, outcome } = *sample;
    let outcome = outcome.unwrap_or(Outcome::Draw);
    let mut bytes = Vec::with_capacity(LONGEST_RECORD);
    bytes.extend(coding(format).encode(&state).expect("samples have both kings"));
    bytes.extend(score.map_or(0, Score::stored).to_le_bytes());
    if format == Format::Psv {
        let ply = sample.ply().map_or(0, u16::from);
        bytes.extend([mv.raw(), ply].map(u16::to_le_bytes).as_flattened());
        bytes.extend([(outcome as u8).wrapping_sub(1), 0]);
    } else {
        let winner = outcome.winner(state.side_to_move);
        bytes.extend(mv.to_apery().raw().to_le_bytes());
        bytes.extend([winner.map_or(0, |winner| 1 + winner.to_index() as u8), 0]);
    }
    bytes
}

/// What the records at the start of a file are like.
#[derive(Default)]
pub struct Probe {
    good: usize,
    bad: usize,
    zero_scores: usize,
}

impl Probe {
    pub fn of(format: Format, input: Input) -> Self {
        const RECORDS_TO_TRY: usize = 256;
        let mut reader = Reader::new(format, input, 0, 0..u64::MAX, false);
        let mut probe = Self::default();
        for found in std::iter::from_fn(|| reader.read_one()).take(RECORDS_TO_TRY) {
            match found {
                Ok(sample) => {
                    probe.good += 1;
                    probe.zero_scores += usize::from(sample.score == Some(Score::DRAW));
                }
                // These say nothing about the format.
                Err(damage) if damage.loses_the_rest || damage.problem == ALL_ZEROS => {}
                Err(_) => probe.bad += 1,
            }
        }
        probe
    }

    /// Whether most are of the format. A single HCPE record can decode as PSV, but the sizes differ,
    /// so its successors do not.
    pub fn fits(&self, is_ambiguous_name: bool) -> bool {
        const ENOUGH_TO_OVERRULE_A_NAME: usize = 8;
        let enough = if is_ambiguous_name { 1 } else { ENOUGH_TO_OVERRULE_A_NAME };
        self.good > self.bad || self.good + self.bad < enough
    }

    /// Whether most have a score other than 0.
    pub fn is_scored(&self) -> bool {
        2 * self.zero_scores <= self.good
    }
}

fn same_game(a: &Sample, b: &Sample) -> bool {
    let winner =
        |sample: &Sample| sample.outcome.map(|outcome| outcome.winner(sample.state.side_to_move));
    winner(a) == winner(b) && a.distance(b) <= NEIGHBOUR_DISTANCE
}

/// Yields the runs of neighbouring positions that start within a range of bytes, so that ranges
/// which tile a file share out its games whole.
pub struct Reader {
    format: Format,
    size: usize,
    input: Option<Input>,
    /// Of the record after `ahead`.
    offset: u64,
    end: u64,
    ahead: Option<Result<Sample, Damage>>,
    /// `ahead` belongs to a run that was handed out in part.
    continues: bool,
    /// A guess at the next run's length.
    last_length: usize,
    /// The file has scores.
    is_scored: bool,
}

impl Reader {
    /// `input` stands at `offset`.
    pub fn new(
        format: Format,
        input: Input,
        offset: u64,
        range: Range<u64>,
        is_scored: bool,
    ) -> Self {
        let size = format.record_bytes().expect("a fixed-size format");
        let mut reader = Self {
            format,
            size,
            input: Some(input),
            offset,
            end: range.end,
            ahead: None,
            continues: false,
            last_length: 0,
            is_scored,
        };
        if offset < range.start {
            reader.next();
            while reader.continues {
                reader.next();
            }
        }
        reader
    }

    fn read_one(&mut self) -> Option<Result<Sample, Damage>> {
        let (mut bytes, offset) = ([0; LONGEST_RECORD], self.offset);
        let length = fill(self.input.as_mut()?, &mut bytes[..self.size]);
        self.offset += self.size as u64;
        let damage = match length {
            Ok(length) if length == self.size => {
                return Some(
                    decode(self.format, &bytes).map_err(|problem| Damage::at_byte(offset, problem)),
                );
            }
            Ok(0) => None,
            Ok(length) => Some(Damage::at_byte(
                offset,
                format!("the last record is cut off after {length} of {} bytes", self.size),
            )),
            Err(cause) => Some(Damage::at_byte(offset, "").broken_by(&cause)),
        };
        self.input = None;
        damage.map(Err)
    }
}

/// Like `read_exact`, but tells how much there was.
fn fill(input: &mut Input, buffer: &mut [u8]) -> io::Result<usize> {
    let mut length = 0;
    while length < buffer.len() {
        match input.read(&mut buffer[length..])? {
            0 => break,
            more => length += more,
        }
    }
    Ok(length)
}

impl Iterator for Reader {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let first = self.ahead.take().or_else(|| self.read_one())?;
        if !std::mem::take(&mut self.continues) && self.offset - self.size as u64 >= self.end {
            self.input = None;
            return None;
        }
        let mut samples = Vec::with_capacity(self.last_length + self.last_length / 2 + 1);
        match first {
            Ok(sample) => samples.push(sample),
            Err(damage) => return Some(Err(damage)),
        }
        loop {
            match self.read_one() {
                Some(Ok(sample)) if same_game(&samples[samples.len() - 1], &sample) => {
                    if samples.len() == MAX_GAME_MOVES {
                        (self.ahead, self.continues) = (Some(Ok(sample)), true);
                        break;
                    }
                    samples.push(sample);
                }
                other => break self.ahead = other,
            }
        }
        self.last_length = samples.len();
        if !self.is_scored || samples.len() >= MIN_UNSCORED_RUN {
            forget_zero_scores(&mut samples, |sample| &mut sample.score);
        }
        Some(Ok(Record::Positions(samples)))
    }
}
