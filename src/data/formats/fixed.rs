//! Reads formats such as PSV and HCPE, which hold one position in each record of a fixed size.

use std::io;
use std::ops::Range;

use super::parser::{forget_zero_scores, u16_at};
use super::sample_reader::SampleReader;
use super::{Input, ParseResult};
use crate::data::{Record, Sample};
use crate::shogi::packed::Coding;
use crate::shogi::{MAX_GAME_MOVES, PositionState, Score};

/// Positions of one game differ on at most this many squares, even with a few filtered out between.
const MAX_NEIGHBOUR_DISTANCE: u8 = 20;

/// In a file with scores, a run of positions counts as an unscored game if it has this many zeros and
/// nothing else. Fewer may be even positions, as in a shuffled file.
pub const MIN_UNSCORED_RUN: usize = 4;

/// How the records of a fixed-size format are read.
pub struct Layout {
    pub record_bytes: usize,
    /// Extensions that files of other formats have too, so that only the content can tell.
    pub ambiguous_extensions: &'static [&'static str],
    /// Decodes a slice of `record_bytes`.
    pub decode: fn(&[u8]) -> Result<Sample, BadRecord>,
}

/// Why a record gives no sample.
pub enum BadRecord {
    /// The position is all zeros, as in a hole in a file.
    AllZeros,
    Invalid(&'static str),
    /// The file ends after this many bytes of the record.
    CutOff(usize),
    Io(io::Error),
}

/// Decodes the packed position of 32 bytes with which `record` starts.
pub fn unpack_position(coding: &Coding, record: &[u8]) -> Result<PositionState, BadRecord> {
    let packed = record.first_chunk().expect("a record is longer than its position");
    if *packed == [0; 32] {
        return Err(BadRecord::AllZeros);
    }
    coding.decode(packed).map_err(BadRecord::Invalid)
}

/// What the records at the start of a file are like.
#[derive(Default)]
pub struct Probe {
    valid: usize,
    invalid: usize,
    zero_scores: usize,
}

impl Probe {
    pub fn of(layout: &'static Layout, input: Input) -> Self {
        const RECORDS_TO_TRY: usize = 256;
        let mut probe = Self::default();
        for record in SampleReader::new(layout, input, 0).take(RECORDS_TO_TRY) {
            match record {
                Ok(sample) => {
                    probe.valid += 1;
                    probe.zero_scores += usize::from(sample.score == Some(Score::DRAW));
                }
                Err(BadRecord::Invalid(_) | BadRecord::CutOff(_)) => probe.invalid += 1,
                // A hole or a broken stream says nothing about the format.
                Err(BadRecord::AllZeros | BadRecord::Io(_)) => {}
            }
        }
        probe
    }

    /// Whether most records are of the format. A single HCPE record can decode as PSV, but the sizes
    /// differ, so its successors do not.
    pub fn fits(&self, is_ambiguous_name: bool) -> bool {
        const MIN_TO_OVERRULE_A_NAME: usize = 8;
        let min_records = if is_ambiguous_name { 1 } else { MIN_TO_OVERRULE_A_NAME };
        self.valid > self.invalid || self.valid + self.invalid < min_records
    }

    /// Whether most records have a score other than 0.
    pub fn is_scored(&self) -> bool {
        2 * self.zero_scores <= self.valid
    }
}

/// Yields the runs of neighbouring positions that start within a range of bytes, so that ranges
/// which tile a file divide its games among them without cutting any.
pub struct RunReader {
    samples: SampleReader,
    /// No run that starts at this offset or later is read.
    end: u64,
    /// The record that was read last, which ended the previous run.
    peeked: Option<Result<Sample, BadRecord>>,
    /// Whether `peeked` continues a run that was too long for one record.
    is_mid_run: bool,
    /// The length of the previous run, as a guess at that of the next.
    last_length: usize,
    /// Whether the file has scores, so that a lone 0 is a score too.
    is_scored: bool,
}

impl RunReader {
    /// A reader of all of `input`.
    pub fn whole(layout: &'static Layout, input: Input) -> Self {
        Self::new(layout, input, 0, 0..u64::MAX, false)
    }

    /// A reader of the runs that start within `range`. `input` stands at `offset`: one record before
    /// the range, unless that starts the file.
    pub fn new(
        layout: &'static Layout,
        input: Input,
        offset: u64,
        range: Range<u64>,
        is_scored: bool,
    ) -> Self {
        let mut reader = Self {
            samples: SampleReader::new(layout, input, offset),
            end: range.end,
            peeked: None,
            is_mid_run: false,
            last_length: 0,
            is_scored,
        };
        if offset < range.start {
            reader.skip_run();
        }
        reader
    }

    /// See [`SampleReader::decode_ahead`].
    pub fn decode_ahead(&mut self) {
        self.samples.decode_ahead();
    }

    fn skip_run(&mut self) {
        self.next();
        while self.is_mid_run {
            self.next();
        }
    }

    /// `first` and the positions of its game that follow it.
    fn read_run(&mut self, first: Sample) -> Vec<Sample> {
        let mut run = Vec::with_capacity(self.last_length + self.last_length / 2 + 1);
        run.push(first);
        self.peeked = loop {
            match self.samples.next() {
                Some(Ok(sample)) if same_game(&run[run.len() - 1], &sample) => {
                    if run.len() == MAX_GAME_MOVES {
                        self.is_mid_run = true;
                        break Some(Ok(sample));
                    }
                    run.push(sample);
                }
                other => break other,
            }
        };
        self.last_length = run.len();
        run
    }
}

impl Iterator for RunReader {
    type Item = ParseResult;

    fn next(&mut self) -> Option<ParseResult> {
        let first = self.peeked.take().or_else(|| self.samples.next())?;
        let continues_run = std::mem::take(&mut self.is_mid_run);
        if !continues_run && self.samples.last_offset() >= self.end {
            self.samples.close();
            return None;
        }
        let mut run = match first {
            Ok(sample) => self.read_run(sample),
            Err(bad) => return Some(Err(self.samples.describe(bad))),
        };
        if !self.is_scored || run.len() >= MIN_UNSCORED_RUN {
            forget_zero_scores(&mut run, |sample| &mut sample.score);
        }
        Some(Ok(Record::Positions(run)))
    }
}

fn same_game(a: &Sample, b: &Sample) -> bool {
    let winner =
        |sample: &Sample| sample.outcome.map(|outcome| outcome.winner(sample.state.side_to_move));
    winner(a) == winner(b) && a.distance(b) <= MAX_NEIGHBOUR_DISTANCE
}

/// Both formats have the score right after the packed position.
const SCORE_OFFSET: usize = 32;

pub fn score_of(record: &[u8]) -> Option<Score> {
    Score::from_stored(u16_at(record, SCORE_OFFSET) as i16)
}

pub fn set_score(record: &mut [u8], score: Score) {
    record[SCORE_OFFSET..][..2].copy_from_slice(&score.stored().to_le_bytes());
}
