//! From any files to one, with filtering, relabelling, de-duplication and shuffling on the way.

use std::ops::ControlFlow;
use std::path::Path;

use serde::Serialize;
use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use super::formats::fixed;
use super::output::Encoder;
use super::record::position_bytes;
use super::sorter::{Item, Sorter};
use super::{Contents, Dataset, Filter, Format, GameRecord, Output, Record, Sample, ScoreUnit};
use crate::shogi::Reason;
use crate::support::files::{Existing, parent};
use crate::support::text::grouped;
use crate::support::{Error, IoContext, Monitor, Result, parallel};

/// Changes the scores of a record.
pub type Relabel<'a> = Box<dyn FnMut(&mut Record) -> Result<()> + Send + 'a>;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub format: Option<Format>,
    pub filter: Filter,
    /// Games with fewer moves are dropped.
    pub min_moves: usize,
    /// Takes positions from unfinished games too.
    pub keep_unfinished: bool,
    pub deduplicate: bool,
    /// The seed.
    pub shuffle: Option<u64>,
    pub memory_bytes: usize,
    /// Of the scores that are written.
    pub unit: ScoreUnit,
    pub existing: Existing,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    /// Written. In PSV and HCPE, the games that the positions came from.
    pub games: u64,
    pub positions: u64,
    pub skipped: u64,
    /// Positions that a filter dropped or the format cannot hold.
    pub left_out: u64,
    pub duplicates: u64,
    /// Of those left out: positions without a score, in games that have some.
    pub unscored: u64,
    /// Of the games: those that stop before their end, since the input lacks the rest.
    pub excerpts: u64,
    /// Of those written: positions without a score, and so with 0.
    #[serde(skip)]
    pub zeros: u64,
    /// Of the input.
    #[serde(skip)]
    pub contents: Contents,
    /// Of the input: positions of PSV and HCPE, or bare ones, whose games have no known length.
    #[serde(skip)]
    pub outside_games: u64,
}

/// What one record of the input becomes.
#[derive(Default)]
struct Prepared {
    units: Vec<Unit>,
    contents: Contents,
    is_game: bool,
    unscored: u64,
    zeros: u64,
    without_result: u64,
    excerpts: u64,
}

/// A game or a position, ready to be written.
struct Unit {
    identity: u128,
    positions: u32,
    bytes: Vec<u8>,
}

/// Runs one of `relabellers`, if there are any, on each thread.
pub fn convert(
    dataset: &Dataset,
    out: &Path,
    options: &Options,
    relabellers: Vec<Relabel>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let mut output = Output::create(out, options.format)?;
    let encoder = output.encoder;
    let stores_positions = encoder.stores_positions();
    if !stores_positions && encoder.format != Format::Usi && options.filter != Filter::default() {
        return Err(Error::file(
            out,
            "holds whole games, so positions cannot be filtered out of it; write .psv or .hcpe",
        ));
    }
    let workers = match relabellers.len() {
        0 => parallel::workers(u64::MAX, || Ok(None))?,
        _ => relabellers.into_iter().map(Some).collect(),
    };
    // Shuffled positions are records of one, too small to hand to a thread singly.
    let records_per_job = if workers[0].is_some() { 1 } else { 16 };
    let mut sorter = (options.deduplicate || options.shuffle.is_some())
        .then(|| Sorter::new(parent(out), options.memory_bytes / 2));
    let (mut summary, mut tally, mut place, mut without_result) =
        (Summary::default(), dataset.tally(), 0_u64, 0);

    monitor.begin("converting", "bytes", 0, dataset.bytes());
    let mut records = dataset.records(&mut tally, monitor);
    let jobs = std::iter::from_fn(|| {
        let job: Result<Vec<Record>> = records.by_ref().take(records_per_job).collect();
        job.map(|records| (!records.is_empty()).then_some(records)).transpose()
    });
    let preparer = Preparer {
        options,
        encoder,
        has_scored_file: dataset.sources.iter().any(|source| source.is_scored),
    };
    let work = |relabel: &mut Option<Relabel>, records: Vec<Record>| {
        records
            .into_iter()
            .map(|record| preparer.prepare(record, relabel.as_mut()))
            .collect::<Result<Vec<_>>>()
    };
    parallel::in_order(workers, jobs, work, |all| {
        for prepared in all {
            let Prepared { units, contents, .. } = prepared;
            let kept: u64 = units.iter().map(|unit| u64::from(unit.positions)).sum();
            summary.games +=
                if stores_positions { u64::from(kept > 0) } else { units.len() as u64 };
            summary.positions += kept;
            summary.left_out += contents.positions.saturating_sub(kept);
            summary.unscored += prepared.unscored;
            summary.zeros += prepared.zeros;
            summary.excerpts += prepared.excerpts;
            summary.contents += contents;
            summary.outside_games += if prepared.is_game { 0 } else { contents.positions };
            without_result += prepared.without_result;
            for Unit { identity, positions, mut bytes } in units {
                place += 1;
                let Some(sorter) = &mut sorter else {
                    output.write_unit(&bytes)?;
                    continue;
                };
                let key = if options.deduplicate { identity } else { place.into() };
                let key = xxh3_128_with_seed(&key.to_le_bytes(), options.shuffle.unwrap_or(0));
                bytes.extend((positions as u16).to_le_bytes());
                sorter.push(Item { key, place, bytes }).at("sort beside", out)?;
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    drop(records);
    summary.skipped = tally.skipped;

    if let Some(sorter) = sorter {
        monitor.begin("writing", "records", 0, place);
        write_sorted(sorter, &mut output, out, options, &mut summary, monitor)?;
        if !stores_positions {
            summary.games = output.units;
        }
    }
    if output.units == 0 {
        let cure = "loosen the filters, or pass --keep-unfinished if the games have no result";
        return Err(Error::file(
            out,
            format!(
                "was not written, since all {} positions were left out; {cure}",
                grouped(summary.left_out)
            ),
        ));
    }
    if without_result > 0 {
        let count = grouped(without_result);
        monitor.note(&format!("{count} positions have no result and are stored as draws; train on them with objective.result_weight = 0"));
    }
    output.commit(options.existing, monitor).map(|()| summary)
}

struct Preparer<'a> {
    options: &'a Options,
    encoder: Encoder,
    /// Some input is a PSV or HCPE file with scores.
    has_scored_file: bool,
}

impl Preparer<'_> {
    fn prepare(&self, record: Record, relabel: Option<&mut Relabel>) -> Result<Prepared> {
        let mut prepared = Prepared {
            contents: Contents::of(&record),
            is_game: matches!(record, Record::Game(_)),
            ..Prepared::default()
        };
        // Among scored positions, the zeros of so few would be read back as scores.
        let is_too_short_for_zeros = !prepared.is_game && record.len() < fixed::MIN_UNSCORED_RUN;
        let mut needs_scores =
            record.has_scores() || (self.has_scored_file && is_too_short_for_zeros);
        let mut record = self.select(record);
        if let Some(relabel) = relabel {
            relabel(&mut record)?;
            needs_scores |= record.has_scores();
            record = self.select(record);
        }
        if self.options.unit != ScoreUnit::default() {
            record.map_scores(|score| self.options.unit.write(score));
        }
        match record {
            Record::Positions(mut samples) if self.encoder.stores_positions() => {
                let before = samples.len();
                samples.retain(|sample| sample.score.is_some() || !needs_scores);
                prepared.unscored = (before - samples.len()) as u64;
                prepared.zeros =
                    samples.iter().filter(|sample| sample.score.is_none()).count() as u64;
                prepared.without_result =
                    samples.iter().filter(|sample| sample.outcome.is_none()).count() as u64;
                prepared.units = samples.iter().map(|sample| self.position_unit(sample)).collect();
            }
            Record::Positions(samples) if self.encoder.format == Format::Usi => {
                prepared.units = samples.iter().map(|sample| self.position_unit(sample)).collect();
            }
            record => {
                let games = record.into_games();
                if self.encoder.format == Format::Pack && needs_scores {
                    let plies = games.iter().flat_map(|game| &game.plies);
                    prepared.unscored =
                        plies.filter(|ply| ply.is_sample && ply.score.is_none()).count() as u64;
                }
                prepared.excerpts = games.iter().filter(|game| game.is_excerpt()).count() as u64;
                prepared.units =
                    games.into_iter().filter_map(|game| self.game_unit(game)).collect();
            }
        }
        Ok(prepared)
    }

    /// What the options leave of `record`.
    fn select(&self, record: Record) -> Record {
        let options = self.options;
        let keeps_games = !self.encoder.stores_positions() && options.filter == Filter::default();
        let mut samples = match record {
            Record::Game(game) if game.plies.len() < options.min_moves => Vec::new(),
            Record::Game(_) if keeps_games => return record,
            Record::Game(game)
                if options.keep_unfinished && game.ending.reason == Reason::Unfinished =>
            {
                game.positions().collect()
            }
            record => record.into_samples(),
        };
        samples.retain(|sample| options.filter.keeps(sample));
        Record::Positions(samples)
    }

    fn position_unit(&self, sample: &Sample) -> Unit {
        Unit {
            identity: xxh3_128(&position_bytes(&sample.state)),
            positions: 1,
            bytes: self.encoder.sample(sample),
        }
    }

    fn game_unit(&self, game: GameRecord) -> Option<Unit> {
        let (bytes, positions) = self.encoder.game(&game)?;
        Some(Unit {
            identity: Record::Game(game).fingerprint().into(),
            positions: positions as u32,
            bytes,
        })
    }
}

/// Equal keys are neighbours now, with the earliest first. Sorted hashes are a shuffle already;
/// if none is wanted, a second sort restores the order of the input.
fn write_sorted(
    sorter: Sorter,
    output: &mut Output,
    out: &Path,
    options: &Options,
    summary: &mut Summary,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut in_order =
        options.shuffle.is_none().then(|| Sorter::new(parent(out), options.memory_bytes / 2));
    let mut last_key = None;
    for item in sorter.finish().at("sort beside", out)? {
        let mut item = item.at("sort beside", out)?;
        monitor.advance(1);
        monitor.check_interrupt()?;
        let positions =
            u64::from(u16::from_le_bytes(*item.bytes.last_chunk().expect("appended above")));
        item.bytes.truncate(item.bytes.len() - size_of::<u16>());
        if last_key.replace(item.key) == Some(item.key) {
            summary.duplicates += 1;
            summary.positions -= positions;
        } else if let Some(in_order) = &mut in_order {
            in_order.push(Item { key: 0, ..item }).at("sort beside", out)?;
        } else {
            output.write_unit(&item.bytes)?;
        }
    }
    for item in
        in_order.map(Sorter::finish).transpose().at("sort beside", out)?.into_iter().flatten()
    {
        monitor.check_interrupt()?;
        output.write_unit(&item.at("sort beside", out)?.bytes)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::record::position_hash;
    use crate::data::{ReadOptions, testing};
    use crate::support::Silent;

    fn converted(options: Options) -> (Vec<Sample>, Summary) {
        let folder = tempfile::tempdir().unwrap();
        let games = testing::games(12);
        let inputs =
            ["a.pack", "b.csa"].map(|name| testing::write(&folder.path().join(name), &games));
        let dataset = Dataset::open(&inputs, ReadOptions::default(), &Silent).unwrap();
        let out = folder.path().join("out.psv");
        let summary = convert(&dataset, &out, &options, Vec::new(), &Silent).unwrap();
        (
            testing::read(&out, 0.0)
                .unwrap()
                .0
                .into_iter()
                .flat_map(Record::into_samples)
                .collect(),
            summary,
        )
    }

    fn hashes(samples: &[Sample]) -> Vec<u64> {
        samples.iter().map(|sample| position_hash(&sample.state)).collect()
    }

    #[test]
    fn deduplicating_keeps_the_first_of_each_in_order() {
        let mut expected = hashes(&converted(Options::default()).0);
        let (total, mut seen) = (expected.len(), std::collections::HashSet::new());
        expected.retain(|&hash| seen.insert(hash));
        let (samples, summary) =
            converted(Options { deduplicate: true, memory_bytes: 20_000, ..Options::default() });
        assert_eq!(hashes(&samples), expected);
        assert_eq!(
            (summary.positions as usize, summary.duplicates as usize),
            (expected.len(), total - expected.len())
        );
    }

    #[test]
    fn a_shuffle_follows_from_the_seed_whatever_the_memory() {
        let shuffled = |seed, memory_bytes| {
            hashes(
                &converted(Options { shuffle: Some(seed), memory_bytes, ..Options::default() }).0,
            )
        };
        let (mut small, mut plain) =
            (shuffled(1, 20_000), hashes(&converted(Options::default()).0));
        assert_eq!(small, shuffled(1, 1 << 30));
        assert_ne!(small, shuffled(2, 20_000));
        let still_neighbours =
            small.windows(2).filter(|pair| plain.windows(2).any(|old| old == *pair)).count();
        assert!(still_neighbours < small.len() / 50);
        small.sort_unstable();
        plain.sort_unstable();
        assert_eq!(small, plain);
    }
}
