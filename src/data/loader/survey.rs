//! A first look at the data: how much there is, and which games are held out.

use super::lanes::Lanes;
use crate::data::source::Bytes;
use crate::data::{Contents, Dataset, Record};
use crate::support::{Monitor, Result, Silent, random};

/// Holds out a share of the games, by their content, so that a game's copies fall on its side.
#[derive(Clone, Copy, Debug)]
pub struct Split {
    pub share: f64,
}

impl Split {
    pub fn holds_out(self, record: &Record) -> bool {
        (random::derive(0, "validation", record.fingerprint()) as f64)
            < self.share * u64::MAX as f64
    }
}

pub struct Survey {
    pub held_out: Vec<Record>,
    /// How much training can take from the rest. Estimated if the survey did not need to read it all.
    pub training: u64,
    /// The lower estimate that runs of format version 1 planned their steps by. It took the bytes
    /// in buffers as read.
    pub training_v1: u64,
    /// Of what was read.
    pub contents: Contents,
}

impl Survey {
    /// Reads all over the data until `wanted` positions are held out. `measure` tells how much
    /// training can take from a record.
    pub fn of(
        dataset: &Dataset,
        split: Split,
        wanted: u64,
        measure: &(dyn Fn(&Record) -> u64 + Sync),
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        const POSITIONS_PER_ROUND: u64 = 1 << 18;
        /// Enough for an estimate; and the most to read if little or nothing is held out.
        const POSITIONS_TO_READ: std::ops::Range<u64> = 1 << 21..1 << 24;
        let mut lanes = Lanes::new(dataset)?;
        lanes.restart(0, &[]);
        let mut tally = dataset.tally();
        let mut held_out = Vec::new();
        let mut contents = Contents::default();
        let mut bytes = Bytes::default();
        let mut training = 0;
        let mut held = 0;
        let mut positions = 0;
        let sort = |record: Record, sizes: &mut Vec<_>| {
            sizes.push((
                measure(&record),
                Contents::of(&record),
                split.holds_out(&record).then_some(record),
            ))
        };
        monitor.begin("surveying the data", "bytes", 0, dataset.bytes());
        while !lanes.are_finished() {
            let enough =
                if held >= wanted { POSITIONS_TO_READ.start } else { POSITIONS_TO_READ.end };
            if positions >= enough {
                break;
            }
            monitor.check_interrupt()?;
            let mut found = Vec::new();
            for round in lanes.read(POSITIONS_PER_ROUND, &sort)? {
                // The loader reports the same damage again, so here it only counts.
                round.count(&mut tally, &Silent)?;
                monitor.advance(round.bytes.used);
                positions += round.positions;
                bytes += round.bytes;
                found.extend(round.items);
            }
            for (size, counted, record) in found {
                contents += counted;
                match record {
                    None => training += size,
                    Some(record) if held < wanted && size > 0 => {
                        held += record.len() as u64;
                        held_out.push(record);
                    }
                    Some(_) => {}
                }
            }
        }
        tally.check()?;
        let extrapolate = |bytes_read: u64| {
            let factor =
                if lanes.are_finished() { 1.0 } else { dataset.bytes() as f64 / bytes_read as f64 };
            (training as f64 * factor.max(1.0)) as u64
        };
        Ok(Self {
            held_out,
            training: extrapolate(bytes.used),
            training_v1: extrapolate(bytes.fetched),
            contents,
        })
    }
}
