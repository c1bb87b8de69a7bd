//! Decodes the fixed-size records of a stream, one by one or in blocks.

use std::io::{self, BufRead};

use rayon::prelude::*;

use super::fixed::{BadRecord, Layout};
use super::{Input, ParseError};
use crate::data::Sample;

const RECORDS_PER_JOB: usize = 256;
const RECORDS_PER_BLOCK: usize = 32 * RECORDS_PER_JOB;

type Decoded = Result<Sample, BadRecord>;

/// Yields a stream's records in order.
pub struct SampleReader {
    layout: &'static Layout,
    stream: Stream,
    /// Records that have been read and not yet decoded.
    bytes: Vec<u8>,
    /// Records that have been decoded and not yet yielded, if they are decoded in blocks.
    decoded: Option<std::vec::IntoIter<Decoded>>,
    /// Where in the file the next record starts.
    offset: u64,
}

struct Stream {
    /// Until it ends or fails.
    input: Option<Input>,
    /// What was wrong with its end, until that has been yielded.
    failure: Option<BadRecord>,
}

impl Stream {
    /// Replaces `bytes` by up to `count` whole records of `size`.
    fn read(&mut self, bytes: &mut Vec<u8>, count: usize, size: usize) {
        bytes.clear();
        let Some(input) = &mut self.input else { return };
        let outcome = fill(input, bytes, count * size);
        if bytes.len() == count * size {
            return;
        }
        let cut_off = bytes.len() % size;
        bytes.truncate(bytes.len() - cut_off);
        self.input = None;
        self.failure = match outcome {
            Ok(()) => (cut_off > 0).then_some(BadRecord::CutOff(cut_off)),
            Err(cause) => Some(BadRecord::Io(cause)),
        };
    }
}

/// Reads until `bytes` has this `length` or `input` ends.
fn fill(input: &mut Input, bytes: &mut Vec<u8>, length: usize) -> io::Result<()> {
    while bytes.len() < length {
        let available = input.fill_buf()?;
        let taken = available.len().min(length - bytes.len());
        if taken == 0 {
            break;
        }
        bytes.extend_from_slice(&available[..taken]);
        input.consume(taken);
    }
    Ok(())
}

impl SampleReader {
    pub fn new(layout: &'static Layout, input: Input, offset: u64) -> Self {
        let stream = Stream { input: Some(input), failure: None };
        Self { layout, stream, bytes: Vec::new(), decoded: None, offset }
    }

    /// From now on, all threads of the current pool decode a block while one reads the next.
    pub fn decode_ahead(&mut self) {
        self.stream.read(&mut self.bytes, RECORDS_PER_BLOCK, self.layout.record_bytes);
        self.decoded = Some(Default::default());
    }

    /// Yields nothing more.
    pub fn close(&mut self) {
        self.stream = Stream { input: None, failure: None };
        self.decoded = None;
    }

    /// Where in the file the record that was yielded last starts.
    pub fn last_offset(&self) -> u64 {
        self.offset - self.layout.record_bytes as u64
    }

    /// The error to report for the record that was yielded last.
    pub fn describe(&self, bad: BadRecord) -> ParseError {
        let offset = self.last_offset();
        match bad {
            BadRecord::AllZeros => ParseError::at_byte(offset, "the record is all zeros"),
            BadRecord::Invalid(problem) => ParseError::at_byte(offset, problem),
            BadRecord::CutOff(length) => {
                let size = self.layout.record_bytes;
                let problem = format!("the last record is cut off after {length} of {size} bytes");
                ParseError::at_byte(offset, problem)
            }
            BadRecord::Io(cause) => ParseError::io_at_byte(offset, &cause),
        }
    }

    #[inline]
    fn decode_one(&mut self) -> Option<Decoded> {
        let Layout { record_bytes, decode, .. } = *self.layout;
        let input = self.stream.input.as_mut()?;
        match input.fill_buf().map(|buffered| buffered.get(..record_bytes).map(decode)) {
            Ok(Some(decoded)) => {
                input.consume(record_bytes);
                Some(decoded)
            }
            Ok(None) => {
                self.stream.read(&mut self.bytes, 1, record_bytes);
                (!self.bytes.is_empty()).then(|| decode(&self.bytes))
            }
            Err(cause) => {
                self.stream = Stream { input: None, failure: Some(BadRecord::Io(cause)) };
                None
            }
        }
    }

    fn decode_block(&mut self) -> std::vec::IntoIter<Decoded> {
        let Layout { record_bytes, decode, .. } = *self.layout;
        let block = std::mem::take(&mut self.bytes);
        let records = block.par_chunks(record_bytes).with_min_len(RECORDS_PER_JOB);
        let ((), decoded) = rayon::join(
            || self.stream.read(&mut self.bytes, RECORDS_PER_BLOCK, record_bytes),
            || records.map(decode).collect::<Vec<_>>(),
        );
        decoded.into_iter()
    }
}

impl Iterator for SampleReader {
    type Item = Decoded;

    #[inline]
    fn next(&mut self) -> Option<Decoded> {
        self.offset += self.layout.record_bytes as u64;
        if self.decoded.as_ref().is_some_and(|decoded| decoded.len() == 0) {
            self.decoded = Some(self.decode_block());
        }
        let record = match &mut self.decoded {
            Some(decoded) => decoded.next(),
            None => self.decode_one(),
        };
        record.or_else(|| self.stream.failure.take().map(Err))
    }
}
