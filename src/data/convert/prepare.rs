//! Filters, relabels and encodes one record. This is the part of a conversion that runs in parallel.

use xxhash_rust::xxh3::xxh3_128;

use super::{Options, Relabel};
use crate::data::formats::{EncodePosition, Writer, fixed};
use crate::data::record::position_bytes;
use crate::data::{Contents, Dataset, GameRecord, Record, Sample, ScoreUnit};
use crate::shogi::Reason;
use crate::support::Result;

/// A game or a position, ready to be written.
pub struct Entry {
    /// A hash that is equal for duplicates.
    pub hash: u128,
    pub positions: u32,
    pub bytes: Vec<u8>,
}

/// What one record of the input becomes. The counts are its part of the [`Summary`](super::Summary).
#[derive(Default)]
pub struct Prepared {
    pub entries: Vec<Entry>,
    pub contents: Contents,
    /// Whether the record was a game, and not loose positions.
    pub is_game: bool,
    pub unscored: u64,
    pub zeros: u64,
    pub without_result: u64,
    pub excerpts: u64,
}

pub struct Preparer<'a> {
    options: &'a Options,
    writer: &'static Writer,
    /// Whether some input is a PSV or HCPE file with scores.
    has_scored_file: bool,
}

impl<'a> Preparer<'a> {
    pub fn new(dataset: &Dataset, options: &'a Options, writer: &'static Writer) -> Self {
        let has_scored_file = dataset.sources.iter().any(|source| source.is_scored);
        Self { options, writer, has_scored_file }
    }

    pub fn prepare(&self, record: Record, relabel: Option<&mut Relabel>) -> Result<Prepared> {
        let contents = Contents::of(&record);
        let is_game = matches!(record, Record::Game(_));
        // Among scored positions, the zeros of so few would be read back as scores.
        let is_too_short_for_zeros = !is_game && record.len() < fixed::MIN_UNSCORED_RUN;
        let mut needs_scores = record.has_scores()
            || self.options.averages_scores
            || (self.has_scored_file && is_too_short_for_zeros);

        let mut record = self.select(record);
        if let Some(relabel) = relabel {
            relabel(&mut record)?;
            needs_scores |= record.has_scores();
            record = self.select(record);
        }
        if let Some(factor) = self.options.score_factor {
            record.map_scores(|score| score.times(factor));
        }
        if self.options.unit != ScoreUnit::default() {
            record.map_scores(|score| self.options.unit.write(score));
        }

        let encoded = match (record, self.writer.encode_position) {
            (Record::Positions(samples), Some(encode)) => {
                self.encode_positions(samples, encode, needs_scores)
            }
            (record, _) => self.encode_games(record.into_games(), needs_scores),
        };
        Ok(Prepared { contents, is_game, ..encoded })
    }

    /// What the options leave of `record`.
    fn select(&self, record: Record) -> Record {
        let options = self.options;
        let keeps_games = self.writer.stores_games() && !options.has_filter();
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

    fn encode_positions(
        &self,
        mut samples: Vec<Sample>,
        encode: EncodePosition,
        needs_scores: bool,
    ) -> Prepared {
        let mut prepared = Prepared::default();
        if self.writer.stores_scores {
            if needs_scores {
                prepared.unscored = count(&samples, |sample| sample.score.is_none());
                samples.retain(|sample| sample.score.is_some());
            }
            prepared.zeros = count(&samples, |sample| sample.score.is_none());
            prepared.without_result = count(&samples, |sample| sample.outcome.is_none());
        }
        let entry = |sample: &Sample| Entry {
            hash: xxh3_128(&position_bytes(&sample.state)),
            positions: 1,
            bytes: encode(sample),
        };
        prepared.entries = samples.iter().map(entry).collect();
        prepared
    }

    fn encode_games(&self, games: Vec<GameRecord>, needs_scores: bool) -> Prepared {
        let mut prepared = Prepared::default();
        for game in games {
            if needs_scores {
                prepared.unscored += self.writer.dropped_from(&game);
            }
            prepared.excerpts += u64::from(game.is_excerpt());
            if let Some(encoded) = self.writer.encode_game.and_then(|encode| encode(&game)) {
                prepared.entries.push(Entry {
                    hash: Record::Game(game).fingerprint().into(),
                    positions: encoded.positions as u32,
                    bytes: encoded.bytes,
                });
            }
        }
        prepared
    }
}

fn count<T>(items: &[T], is_counted: impl Fn(&T) -> bool) -> u64 {
    items.iter().filter(|item| is_counted(item)).count() as u64
}
