//! Reads many places in the data side by side, so that every window draws on all of it.

use std::ops::Range;
use std::path::PathBuf;

use rand::seq::SliceRandom;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::data::formats::{Damage, stored_records};
use crate::data::source::{Bytes, Reader, Source};
use crate::data::{Dataset, Record, Tally};
use crate::support::{Error, Monitor, Result, random};

const MAX_LANES: usize = 32;
/// Seekable files are cut into parts of at least this many records, and into not many more than
/// [`MAX_PARTS`] in all.
const MIN_PART_RECORDS: u64 = 8192;
const MAX_PARTS: u64 = 1 << 16;
/// Beyond this many in a round, damaged records are counted without their descriptions.
const MOST_DESCRIBED: usize = 32;

#[derive(Clone)]
struct Part {
    source: usize,
    bytes: Range<u64>,
    /// Estimated from the size.
    positions: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Place {
    part: usize,
    /// Records and damage already read from that part.
    found: u64,
}

#[derive(Default)]
struct Lane {
    parts: Vec<Part>,
    positions: f64,
    place: Place,
    reader: Option<Reader>,
}

/// What one lane read in one round.
pub struct Round<T> {
    pub items: Vec<T>,
    pub positions: u64,
    pub bytes: Bytes,
    records: u64,
    damage: Vec<(PathBuf, Damage)>,
}

impl<T> Round<T> {
    pub fn count(&self, tally: &mut Tally, monitor: &dyn Monitor) -> Result<()> {
        tally.read += self.records;
        self.damage.iter().try_for_each(|(path, damage)| tally.count_damage(path, damage, monitor))
    }

    pub fn move_items_to(mut self, items: &mut Vec<T>) -> Round<()> {
        items.append(&mut self.items);
        Round {
            items: Vec::new(),
            positions: self.positions,
            bytes: self.bytes,
            records: self.records,
            damage: self.damage,
        }
    }
}

pub struct Lanes {
    sources: Vec<Source>,
    parts: Vec<Part>,
    lanes: Vec<Lane>,
    /// Not the global pool, where a long read would hold up the training kernels.
    pool: rayon::ThreadPool,
}

impl Lanes {
    pub fn new(dataset: &Dataset) -> Result<Self> {
        let (mut parts, total) = (Vec::new(), dataset.bytes());
        for (index, source) in dataset.sources.iter().enumerate() {
            let density = source.format.bytes_per_position(source.compression.is_some()).recip();
            let step = match source.format.record_bytes() {
                Some(size) if source.is_seekable() => {
                    size as u64 * MIN_PART_RECORDS.max(total / size as u64 / MAX_PARTS)
                }
                _ => u64::MAX,
            };
            for start in (0..source.bytes.max(1)).step_by(step.try_into().unwrap_or(usize::MAX)) {
                let positions = 1.0 + density * step.min(source.bytes - start) as f64;
                parts.push(Part {
                    source: index,
                    bytes: start..start.saturating_add(step),
                    positions,
                });
            }
        }
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(rayon::current_num_threads().min(MAX_LANES))
            .build();
        let pool = pool.map_err(|cause| {
            Error::Failed(format!("cannot start reading: {cause}; lower --threads"))
        })?;
        Ok(Self { sources: dataset.sources.clone(), parts, lanes: Vec::new(), pool })
    }

    pub fn estimated_positions(&self) -> f64 {
        self.parts.iter().map(|part| part.positions).sum()
    }

    /// Deals the parts out in the order that `seed` gives, and goes to `places`.
    pub fn restart(&mut self, seed: u64, places: &[Place]) {
        let mut parts = self.parts.clone();
        parts.shuffle(&mut random::stream(seed, "parts", 0));
        self.lanes =
            std::iter::repeat_with(Lane::default).take(parts.len().min(MAX_LANES)).collect();
        for part in parts {
            let lightest = self
                .lanes
                .iter_mut()
                .min_by(|a, b| a.positions.total_cmp(&b.positions))
                .expect("one a part");
            lightest.positions += part.positions;
            lightest.parts.push(part);
        }
        self.lanes.iter_mut().zip(places).for_each(|(lane, &place)| lane.place = place);
    }

    pub fn places(&self) -> Vec<Place> {
        self.lanes.iter().map(|lane| lane.place).collect()
    }

    pub fn are_finished(&self) -> bool {
        self.lanes.iter().all(Lane::is_finished)
    }

    /// Reads about `positions`, from each lane in proportion to its size, so that all end together.
    pub fn read<T: Send>(
        &mut self,
        positions: u64,
        extract: &(dyn Fn(Record, &mut Vec<T>) + Sync),
    ) -> Result<Vec<Round<T>>> {
        let total: f64 =
            self.lanes.iter().filter(|lane| !lane.is_finished()).map(|lane| lane.positions).sum();
        let read = |lane: &mut Lane| {
            lane.read(
                &self.sources,
                (positions as f64 * lane.positions / total).ceil() as u64,
                extract,
            )
        };
        let rounds: Vec<_> = self.pool.install(|| self.lanes.par_iter_mut().map(read).collect());
        rounds.into_iter().collect()
    }
}

impl Lane {
    fn is_finished(&self) -> bool {
        self.place.part >= self.parts.len()
    }

    fn read<T>(
        &mut self,
        sources: &[Source],
        quota: u64,
        extract: &dyn Fn(Record, &mut Vec<T>),
    ) -> Result<Round<T>> {
        let mut round = Round {
            items: Vec::new(),
            positions: 0,
            bytes: Bytes::default(),
            records: 0,
            damage: Vec::new(),
        };
        while round.positions < quota
            && let Some(part) = self.parts.get(self.place.part)
        {
            let source = &sources[part.source];
            let reader = match &mut self.reader {
                Some(reader) => reader,
                None => {
                    let mut reader = source.read(part.bytes.clone())?;
                    reader.by_ref().take(self.place.found as usize).for_each(drop);
                    self.reader.insert(reader)
                }
            };
            self.place.found += 1;
            let found = reader.next();
            round.bytes += reader.take_bytes();
            match found {
                Some(Ok(record)) => {
                    round.positions += record.len() as u64;
                    round.records += stored_records(&record);
                    extract(record, &mut round.items);
                }
                Some(Err(damage)) => {
                    round.positions += 1;
                    match round.damage.get_mut(MOST_DESCRIBED) {
                        Some((_, last)) if !damage.loses_the_rest => last.records += damage.records,
                        _ => round.damage.push((source.path.clone(), damage)),
                    }
                }
                None => {
                    (self.reader, self.place) =
                        (None, Place { part: self.place.part + 1, found: 0 })
                }
            }
        }
        Ok(round)
    }
}
