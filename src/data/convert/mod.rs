//! From any files to one, with filtering, relabelling, de-duplication and shuffling on the way.

mod average;
pub mod leaves;
mod prepare;
mod reorder;
mod sorter;

use std::ops::ControlFlow;
use std::path::Path;

use indicatif::HumanCount;
use prepare::{Prepared, Preparer};
use reorder::Reorderer;
use serde::Serialize;
use tracing::info;

use super::formats::{self, Writer};
use super::{Contents, Dataset, Filter, Format, Output, Record, ScoreUnit};
use crate::support::files::Existing;
use crate::support::{Error, Hint, ProgressMonitor, Result, parallel};

/// Changes the scores or the positions of a record.
pub type Relabel<'a> = Box<dyn FnMut(&mut Record) -> Result<()> + Send + 'a>;

/// For each thread, its relabeller of `first`, if there are any, and then its one of `second`.
pub fn chain<'a>(first: Vec<Relabel<'a>>, second: Vec<Relabel<'a>>) -> Vec<Relabel<'a>> {
    if first.is_empty() {
        return second;
    }
    let both = |(mut first, mut second): (Relabel<'a>, Relabel<'a>)| -> Relabel<'a> {
        Box::new(move |record: &mut Record| first(record).and_then(|()| second(record)))
    };
    first.into_iter().zip(second).map(both).collect()
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The format to write, whatever the output's name says.
    pub format: Option<Format>,
    pub filter: Filter,
    /// Games with fewer moves than this are dropped.
    pub min_moves: usize,
    /// Whether to take positions from unfinished games too.
    pub keep_unfinished: bool,
    pub deduplicate: bool,
    /// Whether the position that de-duplicating keeps gets the mean score of its copies.
    pub averages_scores: bool,
    /// Multiplies the scores that are written, mates aside.
    pub score_factor: Option<f64>,
    /// Whether the relabellers replace positions, which only a format of single positions can hold.
    pub replaces_positions: bool,
    /// The seed of the shuffle, if one is wanted.
    pub shuffle: Option<u64>,
    /// The memory for de-duplicating and shuffling. The rest goes through the output's folder.
    pub memory_bytes: usize,
    /// The unit of the scores that are written.
    pub unit: ScoreUnit,
    pub existing: Existing,
}

impl Options {
    pub fn has_filter(&self) -> bool {
        self.filter != Filter::default()
    }
}

/// What a conversion read, wrote and left out.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    /// Games written; in PSV and HCPE, the games that the positions came from.
    pub games: u64,
    /// Positions written.
    pub positions: u64,
    /// Records of the input that could not be read.
    pub skipped: u64,
    /// Positions that a filter dropped or the format cannot hold.
    pub left_out: u64,
    pub duplicates: u64,
    /// Positions left out for want of a score, in games that have some.
    pub unscored: u64,
    /// Games written that stop before their end, since the input lacks the rest.
    pub excerpts: u64,
    /// Positions written with a score of 0 since they have none.
    #[serde(skip)]
    pub zeros: u64,
    /// Positions written as draws since they have no result.
    #[serde(skip)]
    without_result: u64,
    /// What the input lacks.
    #[serde(skip)]
    pub contents: Contents,
    /// Positions of the input, as in PSV and HCPE, whose games have no known length.
    #[serde(skip)]
    pub outside_games: u64,
}

impl Summary {
    fn add(&mut self, prepared: &Prepared, writer: &Writer) {
        let kept: u64 = prepared.entries.iter().map(|entry| u64::from(entry.positions)).sum();
        self.games +=
            if writer.stores_games() { prepared.entries.len() as u64 } else { u64::from(kept > 0) };
        self.positions += kept;
        self.left_out += prepared.contents.positions.saturating_sub(kept);
        self.unscored += prepared.unscored;
        self.excerpts += prepared.excerpts;
        self.zeros += prepared.zeros;
        self.without_result += prepared.without_result;
        self.contents += prepared.contents;
        if !prepared.is_game {
            self.outside_games += prepared.contents.positions;
        }
    }
}

/// Writes `dataset` to `out`. If there are `relabellers`, each runs on a thread of its own.
pub fn convert(
    dataset: &Dataset,
    out: &Path,
    options: &Options,
    relabellers: Vec<Relabel>,
    monitor: &dyn ProgressMonitor,
) -> Result<Summary> {
    let mut output = Output::create(out, options.format)?;
    let writer = output.writer;
    if options.has_filter() && writer.encode_position.is_none() {
        let extensions = formats::list_writers(|writer| !writer.stores_games());
        let problem = "holds whole games, so positions cannot be filtered out of it";
        return Err(Error::file(out, format!("{problem}; write {extensions}")));
    }

    let has_loose_scores = !writer.stores_games() && writer.stores_scores;
    if (options.averages_scores || options.replaces_positions) && !has_loose_scores {
        let extensions =
            formats::list_writers(|writer| !writer.stores_games() && writer.stores_scores);
        let problem =
            "cannot hold averaged scores or quiescence leaves, which are single scored positions";
        return Err(Error::file(out, format!("{problem}; write {extensions}")));
    }

    let mut summary = Summary::default();
    let mut reorderer = Reorderer::if_needed(out, options);
    let preparer = Preparer::new(dataset, options, writer);
    let skipped = prepare_all(dataset, &preparer, relabellers, monitor, |prepared| {
        summary.add(&prepared, writer);
        for entry in prepared.entries {
            match &mut reorderer {
                Some(reorderer) => reorderer.push(entry)?,
                None => output.write_entry(&entry.bytes)?,
            }
        }
        Ok(())
    })?;
    summary.skipped = skipped;
    if let Some(reorderer) = reorderer {
        reorderer.write_to(&mut output, &mut summary, monitor)?;
        if writer.stores_games() {
            summary.games = output.entries;
        }
    }

    if output.entries == 0 && options.averages_scores {
        let problem = "was not written, since no scored position was left to average";
        return Err(Error::file(out, problem).hint(Hint::InspectData));
    }
    if output.entries == 0 {
        let count = HumanCount(summary.left_out);
        let problem = format!(
            "was not written, since all {count} positions were left out; loosen the filters"
        );
        return Err(Error::file(out, problem).or_hint(Hint::KeepUnfinished));
    }
    if summary.without_result > 0 {
        info!(
            "{} positions have no result and are stored as draws; train on them with objective.result_weight = 0",
            HumanCount(summary.without_result)
        );
    }
    output.commit(options.existing)?;
    Ok(summary)
}

/// Prepares the records of `dataset` in parallel, and gives them to `consume` in their order.
/// Returns how many records were unreadable.
fn prepare_all(
    dataset: &Dataset,
    preparer: &Preparer,
    relabellers: Vec<Relabel>,
    monitor: &dyn ProgressMonitor,
    mut consume: impl FnMut(Prepared) -> Result<()>,
) -> Result<u64> {
    // Unless they are searched, records can be too small to hand to a thread singly.
    let records_per_job = if relabellers.is_empty() { 16 } else { 1 };
    let workers = if relabellers.is_empty() {
        parallel::workers(u64::MAX, || Ok(None))?
    } else {
        relabellers.into_iter().map(Some).collect()
    };
    let work = |relabel: &mut Option<Relabel>, job: Vec<Record>| {
        job.into_iter()
            .map(|record| preparer.prepare(record, relabel.as_mut()))
            .collect::<Result<Vec<_>>>()
    };
    let mut skips = dataset.skip_counter();
    monitor.begin("converting", "bytes", 0, dataset.bytes());
    let jobs = batches(dataset.records(&mut skips, monitor), records_per_job);
    parallel::in_order(workers, jobs, work, |results| {
        for prepared in results {
            consume(prepared)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(skips.skipped)
}

fn batches(
    mut records: impl Iterator<Item = Result<Record>>,
    size: usize,
) -> impl Iterator<Item = Result<Vec<Record>>> {
    std::iter::from_fn(move || match records.by_ref().take(size).collect::<Result<Vec<_>>>() {
        Ok(batch) if batch.is_empty() => None,
        batch => Some(batch),
    })
}

#[cfg(test)]
mod tests;
