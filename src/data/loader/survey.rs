//! A first look at the data: how much there is, and which games are held out.

use super::lanes::Lanes;
use crate::data::{Dataset, Record};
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
        let (mut survey, mut tally) = (Self { held_out: Vec::new(), training: 0 }, dataset.tally());
        let (mut held, mut positions, mut bytes) = (0, 0, 0);
        let sort = |record: Record, sizes: &mut Vec<_>| {
            sizes.push((measure(&record), split.holds_out(&record).then_some(record)))
        };
        monitor.begin("surveying the data", "bytes", 0, dataset.bytes());
        while !lanes.are_finished() {
            if positions
                >= if held >= wanted { POSITIONS_TO_READ.start } else { POSITIONS_TO_READ.end }
            {
                survey.training = (survey.training as f64
                    * (dataset.bytes() as f64 / bytes as f64).max(1.0))
                    as u64;
                break;
            }
            monitor.check_interrupt()?;
            let mut found = Vec::new();
            for round in lanes.read(POSITIONS_PER_ROUND, &sort)? {
                // The loader reports the same damage again, so here it only counts.
                round.count(&mut tally, &Silent)?;
                monitor.advance(round.bytes);
                (positions, bytes) = (positions + round.positions, bytes + round.bytes);
                found.extend(round.items);
            }
            for (size, record) in found {
                match record {
                    None => survey.training += size,
                    Some(record) if held < wanted && size > 0 => {
                        held += record.len() as u64;
                        survey.held_out.push(record);
                    }
                    Some(_) => {}
                }
            }
        }
        tally.check().map(|()| survey)
    }
}
