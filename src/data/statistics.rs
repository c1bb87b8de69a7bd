//! What a set of data is like, gathered in one pass and bounded memory.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::record::position_hash;
use super::{Dataset, Record, Sample};
use crate::shogi::{Color, Outcome, Reason, Score};
use crate::support::text::grouped;
use crate::support::{Monitor, Result};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Results {
    pub black: u64,
    pub white: u64,
    pub draw: u64,
    pub unfinished: u64,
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
    /// In PSV and HCPE, runs of neighbouring positions.
    pub games: u64,
    pub positions: u64,
    pub skipped: u64,
    pub results: Results,
    pub endings: BTreeMap<Reason, u64>,
    pub scored: u64,
    /// Positions that repeat an earlier one. Estimated from a sample beyond a few million.
    pub duplicates: u64,
    /// How often a score's sign names the winner.
    pub sign_agreement: Option<f64>,
    pub score_scale: Option<f32>,
    pub scores: Histogram,
    pub plies: Histogram,
    pub lengths: Histogram,
    pub warnings: Vec<String>,
}

impl Statistics {
    pub fn of(dataset: &Dataset, monitor: &dyn Monitor) -> Result<Self> {
        let mut all = Self {
            files: dataset.sources.len(),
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
        };
        let (mut tally, mut repeats, mut calibration) =
            (dataset.tally(), Repeats::default(), Calibration::default());
        let mut unusable = 0;
        monitor.begin("reading", "bytes", 0, dataset.bytes());
        for record in dataset.records(&mut tally, monitor) {
            let record = record?;
            all.count_game(&record);
            let samples = match record {
                Record::Game(game) => {
                    unusable += u64::from(!game.is_labelled());
                    game.positions().collect()
                }
                Record::Positions(samples) => samples,
            };
            for sample in &samples {
                all.count_position(sample);
                repeats.add(position_hash(&sample.state));
                calibration.add(sample);
            }
        }
        (all.skipped, all.duplicates) = (tally.skipped, repeats.estimate());
        (all.sign_agreement, all.score_scale) =
            (calibration.sign_agreement(), calibration.fitted_scale());
        all.warnings.extend(calibration.warning());
        if unusable > 0 {
            all.warnings.push(format!(
                "{} games are unfinished or ended by a fault; training leaves them out",
                grouped(unusable)
            ));
        }
        Ok(all)
    }

    fn count_game(&mut self, record: &Record) {
        let winner = match record {
            Record::Game(game) => {
                *self.endings.entry(game.ending.reason).or_default() += 1;
                let is_finished =
                    !matches!(game.ending.reason, Reason::Unfinished | Reason::Excerpt);
                is_finished.then_some(game.ending.winner)
            }
            Record::Positions(samples) => match samples[0].outcome {
                None => return,
                Some(outcome) => Some(outcome.winner(samples[0].state.side_to_move)),
            },
        };
        self.games += 1;
        self.lengths.add(record.len() as i32);
        *match winner {
            Some(Some(Color::BLACK)) => &mut self.results.black,
            Some(Some(_)) => &mut self.results.white,
            Some(None) => &mut self.results.draw,
            None => &mut self.results.unfinished,
        } += 1;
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

/// Counts repeats among the hashes that end in enough zeros to fit in memory.
#[derive(Default)]
struct Repeats {
    /// Hashes seen, and repeats met, by their number of trailing zeros.
    seen: HashSet<u64>,
    repeats: BTreeMap<u32, u64>,
    zeros: u32,
}

impl Repeats {
    const CAPACITY: usize = 3_500_000;

    fn add(&mut self, hash: u64) {
        if hash.trailing_zeros() >= self.zeros && !self.seen.insert(hash) {
            *self.repeats.entry(hash.trailing_zeros()).or_default() += 1;
        }
        if self.seen.len() > Self::CAPACITY {
            self.zeros += 1;
            self.seen.retain(|hash| hash.trailing_zeros() >= self.zeros);
        }
    }

    fn estimate(&self) -> u64 {
        self.repeats.range(self.zeros..).map(|(_, count)| count).sum::<u64>() << self.zeros
    }
}

/// Predictions of about the same chance, and the points that were really scored.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Bin {
    pub predicted: f64,
    pub observed: f64,
    pub count: u64,
}

/// Sorts pairs of a prediction and a result into tenths, and leaves out the empty ones.
pub fn calibration_bins(pairs: impl Iterator<Item = (f64, f64)>) -> Vec<Bin> {
    let mut bins = [Bin::default(); 10];
    for (predicted, observed) in pairs {
        let bin = &mut bins[((10.0 * predicted) as usize).min(9)];
        bin.count += 1;
        bin.predicted += (predicted - bin.predicted) / bin.count as f64;
        bin.observed += (observed - bin.observed) / bin.count as f64;
    }
    bins.into_iter().filter(|bin| bin.count > 0).collect()
}

/// How scores relate to results.
#[derive(Clone, Debug, Default)]
pub struct Calibration {
    /// By rounded score: positions, and the points that their movers took.
    bins: BTreeMap<i32, (f64, f64)>,
    /// By the side to move: scores that name a winner, and those that name the right one.
    signs: [(u64, u64); 2],
    positions: u64,
    scored: u64,
}

impl Calibration {
    const BIN: i32 = 8;
    /// Beyond this, scores are often caps and codes.
    const LARGEST_FITTED: i32 = 8000;
    const ENOUGH_TO_JUDGE: u64 = 200;

    pub fn add(&mut self, sample: &Sample) {
        self.positions += 1;
        self.scored += u64::from(sample.score.is_some());
        let (Some(Score(score)), Some(outcome)) = (sample.score, sample.outcome) else { return };
        if score.abs() <= Self::LARGEST_FITTED {
            let bin = self
                .bins
                .entry((score + Self::BIN / 2).div_euclid(Self::BIN) * Self::BIN)
                .or_default();
            *bin = (bin.0 + 1.0, bin.1 + f64::from(outcome.points()));
        }
        if score != 0 && outcome != Outcome::Draw {
            let (all, right) = &mut self.signs[sample.state.side_to_move.to_index()];
            *all += 1;
            *right += u64::from((score > 0) == (outcome == Outcome::Win));
        }
    }

    fn sign_agreement(&self) -> Option<f64> {
        let [(black, black_right), (white, white_right)] = self.signs;
        (black + white > 0).then(|| (black_right + white_right) as f64 / (black + white) as f64)
    }

    /// The `s` under which `sigmoid(score / s)` makes the results likeliest, if it is a sane one.
    pub fn fitted_scale(&self) -> Option<f32> {
        let too_steep = |scale: f32| {
            let excess = |(&score, &(count, points)): (&i32, &(f64, f64))| {
                f64::from(score) * (count * f64::from(Score(score).win_rate(scale)) - points)
            };
            self.bins.iter().map(excess).sum::<f64>() > 0.0
        };
        let (mut low, mut high) = (10.0_f32, 20_000.0_f32);
        if !too_steep(low) || too_steep(high) {
            return None;
        }
        while high / low > 1.0001 {
            let middle = (low * high).sqrt();
            *if too_steep(middle) { &mut low } else { &mut high } = middle;
        }
        Some(low.round())
    }

    pub fn warning(&self) -> Option<String> {
        let inverted = self
            .signs
            .map(|(all, right)| all >= Self::ENOUGH_TO_JUDGE && (right as f64) < 0.45 * all as f64);
        let problem = match inverted {
            _ if self.positions > 0 && self.scored == 0 => {
                "the scores are all zero or missing, so training uses results only"
            }
            [false, false] => return None,
            [true, true] => {
                "scores look to be from the wrong side: most point to the loser. They should be for the side to move"
            }
            [false, true] => {
                "scores look to be from the wrong side when White is to move, as if in Black's view. They should be for the side to move"
            }
            [true, false] => {
                "scores look to be from the wrong side when Black is to move, as if in White's view. They should be for the side to move"
            }
        };
        Some(problem.into())
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::{Move, PositionState, setup};

    /// Results drawn at scale 400, with the scores then rewritten by `stored`.
    fn calibration(stored: impl Fn(Score, Color) -> Option<Score>) -> Calibration {
        let mut random = crate::support::random::stream(5, "test", 0);
        let mut calibration = Calibration::default();
        for side_to_move in [Color::BLACK, Color::WHITE].repeat(10_000) {
            let score = Score(random.random_range(-1500..1500));
            let outcome = Some(if random.random::<f32>() < score.win_rate(400.0) {
                Outcome::Win
            } else {
                Outcome::Loss
            });
            let state = PositionState { side_to_move, ..*setup::START };
            calibration.add(&Sample {
                state,
                score: stored(score, side_to_move),
                mv: Move::MOVE_NONE,
                outcome,
            });
        }
        calibration
    }

    #[test]
    fn the_scale_is_recovered_and_wrong_viewpoints_are_told_apart() {
        let sound = calibration(|score, _| Some(score));
        assert!((sound.fitted_scale().unwrap() - 400.0).abs() < 15.0);
        assert_eq!(sound.warning(), None);
        assert!(
            calibration(|score, _| Some(-score)).warning().unwrap().contains("point to the loser")
        );
        assert!(
            calibration(|score, side| Some(score.flipped_for(side)))
                .warning()
                .unwrap()
                .contains("Black's view")
        );
        assert!(calibration(|_, _| None).warning().unwrap().contains("results only"));
    }
}
