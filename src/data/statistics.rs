//! What a set of data is like, gathered in one pass and bounded memory.

use std::collections::{BTreeMap, HashSet};

use indicatif::HumanCount;
use serde::Serialize;

pub use super::calibration::{Bin, Calibration, calibration_bins};
use super::record::position_hash;
use super::{Dataset, Record, Sample};
use crate::shogi::{Color, Reason};
use crate::support::{ProgressMonitor, Result};

/// Numbers of games, by their result.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Results {
    pub black: u64,
    pub white: u64,
    pub draw: u64,
    pub unfinished: u64,
}

impl Results {
    fn add_finished(&mut self, winner: Option<Color>) {
        match winner {
            Some(Color::BLACK) => self.black += 1,
            Some(_) => self.white += 1,
            None => self.draw += 1,
        }
    }
}

/// Counts in bins of equal width. The outer bins take everything beyond them.
#[derive(Clone, Debug, Serialize)]
pub struct Histogram {
    pub start: i32,
    pub step: i32,
    pub counts: Vec<u64>,
}

impl Histogram {
    fn new(start: i32, step: i32, bins: usize) -> Self {
        Self { start, step, counts: vec![0; bins] }
    }

    fn add(&mut self, value: i32) {
        let bin = ((value - self.start).max(0) / self.step) as usize;
        let last = self.counts.len() - 1;
        self.counts[bin.min(last)] += 1;
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Statistics {
    pub files: usize,
    /// Games; in PSV and HCPE, runs of neighbouring positions.
    pub games: u64,
    pub positions: u64,
    pub skipped: u64,
    pub results: Results,
    pub endings: BTreeMap<Reason, u64>,
    /// Positions that have a score.
    pub scored: u64,
    /// Positions that repeat an earlier one. Estimated from a sample beyond a few million.
    pub duplicates: u64,
    /// How often a score's sign names the winner.
    pub sign_agreement: Option<f64>,
    /// The `s` for which `sigmoid(score / s)` best predicts the results.
    pub score_scale: Option<f32>,
    pub scores: Histogram,
    pub plies: Histogram,
    pub lengths: Histogram,
    pub warnings: Vec<String>,
}

impl Statistics {
    fn empty(files: usize) -> Self {
        Self {
            files,
            games: 0,
            positions: 0,
            skipped: 0,
            results: Results::default(),
            endings: BTreeMap::new(),
            scored: 0,
            duplicates: 0,
            sign_agreement: None,
            score_scale: None,
            scores: Histogram::new(-3250, 500, 13),
            plies: Histogram::new(0, 20, 11),
            lengths: Histogram::new(0, 25, 11),
            warnings: Vec::new(),
        }
    }

    pub fn of(dataset: &Dataset, monitor: &dyn ProgressMonitor) -> Result<Self> {
        let mut statistics = Self::empty(dataset.sources.len());
        let mut skips = dataset.skip_counter();
        let mut duplicates = DuplicateCounter::default();
        let mut calibration = Calibration::default();
        let mut unusable = 0;
        monitor.begin("reading", "bytes", 0, dataset.bytes());
        for record in dataset.records(&mut skips, monitor) {
            let record = record?;
            statistics.count_game(&record);
            let samples = match record {
                Record::Game(game) => {
                    unusable += u64::from(!game.is_labelled());
                    game.positions().collect()
                }
                Record::Positions(samples) => samples,
            };
            for sample in &samples {
                statistics.count_position(sample);
                duplicates.add(position_hash(&sample.state));
                calibration.add(sample);
            }
        }
        statistics.skipped = skips.skipped;
        statistics.duplicates = duplicates.estimate();
        statistics.sign_agreement = calibration.sign_agreement();
        statistics.score_scale = calibration.fitted_scale();
        statistics.warnings.extend(calibration.warning());
        if unusable > 0 {
            statistics.warnings.push(format!(
                "{} games are unfinished or ended by a fault; training leaves them out",
                HumanCount(unusable)
            ));
        }
        Ok(statistics)
    }

    fn count_game(&mut self, record: &Record) {
        match record {
            Record::Game(game) => {
                *self.endings.entry(game.ending.reason).or_default() += 1;
                match game.ending.reason {
                    Reason::Unfinished | Reason::Excerpt => self.results.unfinished += 1,
                    _ => self.results.add_finished(game.ending.winner),
                }
            }
            Record::Positions(samples) => {
                let first = &samples[0];
                let Some(outcome) = first.outcome else { return };
                self.results.add_finished(outcome.winner(first.state.side_to_move));
            }
        }
        self.games += 1;
        self.lengths.add(record.len() as i32);
    }

    fn count_position(&mut self, sample: &Sample) {
        self.positions += 1;
        if let Some(ply) = sample.ply() {
            self.plies.add(ply.get().into());
        }
        if let Some(score) = sample.score {
            self.scored += 1;
            self.scores.add(score.0);
        }
    }
}

/// Estimates the number of duplicates from the hashes that end in enough zeros to fit in memory.
#[derive(Default)]
struct DuplicateCounter {
    /// Only hashes with at least this many trailing zeros are tracked.
    min_zeros: u32,
    seen: HashSet<u64>,
    /// The duplicates that were met, by their number of trailing zeros.
    duplicates: BTreeMap<u32, u64>,
}

impl DuplicateCounter {
    const CAPACITY: usize = 3_500_000;

    fn add(&mut self, hash: u64) {
        if hash.trailing_zeros() >= self.min_zeros && !self.seen.insert(hash) {
            *self.duplicates.entry(hash.trailing_zeros()).or_default() += 1;
        }
        if self.seen.len() > Self::CAPACITY {
            self.min_zeros += 1;
            self.seen.retain(|hash| hash.trailing_zeros() >= self.min_zeros);
        }
    }

    fn estimate(&self) -> u64 {
        let tracked: u64 = self.duplicates.range(self.min_zeros..).map(|(_, count)| count).sum();
        tracked << self.min_zeros
    }
}
