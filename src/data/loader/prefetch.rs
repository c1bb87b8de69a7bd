//! Fills and shuffles the loader's next window on a thread of its own.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use super::interleave::{InterleavedReader, ReadReport};
use super::shuffled::{Segments, Shuffled};
use super::{Cursor, Extract};
use crate::data::Dataset;
use crate::support::random;
use crate::support::{Error, Hint, Result};

/// A window is filled in about this many reads. The order of the data depends on it.
const READS_PER_WINDOW: u64 = 8;

/// A part of an epoch that is shuffled as one.
pub struct Window<T> {
    pub start: Cursor,
    pub items: Shuffled<T>,
    /// The reports of the reads that filled the window. There are none if it came from memory.
    pub reports: Vec<ReadReport>,
    pub ends_epoch: bool,
}

pub struct Prefetcher<T> {
    reader: InterleavedReader,
    extract: Extract<T>,
    window_positions: u64,
    seed: u64,
    /// Whether the data is estimated to fit in one window, and is the same in each epoch.
    is_small: bool,
    /// All the items, if they did fit in one window and so are read only once.
    cache: Option<Arc<Segments<T>>>,
}

impl<T: Clone + Send + Sync + 'static> Prefetcher<T> {
    pub fn new(
        dataset: &Dataset,
        extract: Extract<T>,
        window_positions: u64,
        seed: u64,
    ) -> Result<Self> {
        let reader = InterleavedReader::new(dataset)?.reading_ahead();
        let is_small =
            reader.repeats_exactly() && reader.estimated_positions() < window_positions as f64;
        Ok(Self { reader, extract, window_positions, seed, is_small, cache: None })
    }

    /// Starts a thread that sends the windows from `cursor` on, until the receiver is dropped.
    pub fn spawn(self, cursor: Cursor) -> Result<Receiver<Result<Window<T>>>> {
        let (sender, receiver) = mpsc::sync_channel(0);
        let run = move || {
            if let Err(error) = self.run(cursor, &sender) {
                // If the loader is gone, nobody needs the error.
                let _ = sender.send(Err(error));
            }
        };
        std::thread::Builder::new()
            .spawn(run)
            .map_err(|cause| Error::Failed(format!("cannot start reading: {cause}")))?;
        Ok(receiver)
    }

    fn run(mut self, mut cursor: Cursor, sender: &SyncSender<Result<Window<T>>>) -> Result<()> {
        const MAX_EMPTY_DRAWS: u32 = 100;
        let mut empty_epochs = 0;
        loop {
            self.begin_epoch(&cursor);
            // An epoch that is resumed in the middle has had items before.
            let mut has_items = cursor.window > 0;
            loop {
                let window = self.window_at(&cursor)?;
                let ends_epoch = window.ends_epoch;
                has_items |= window.items.len() > 0;
                if sender.send(Ok(window)).is_err() {
                    return Ok(());
                }
                if ends_epoch {
                    break;
                }
                cursor.window += 1;
                cursor.read_positions = self.reader.read_positions();
                cursor.taken = 0;
            }
            // Another draw of weighted data may take what this one missed.
            empty_epochs = if has_items { 0 } else { empty_epochs + 1 };
            if empty_epochs > 0 && (self.reader.repeats_exactly() || empty_epochs > MAX_EMPTY_DRAWS)
            {
                let error = Error::invalid("the data has nothing to train on");
                return Err(error.hint(Hint::InspectData));
            }
            cursor = Cursor { epoch: cursor.epoch + 1, ..Cursor::default() };
        }
    }

    fn begin_epoch(&mut self, cursor: &Cursor) {
        if self.cache.is_some() {
            return;
        }
        // Small data keeps one file order in every epoch, so that a resumed run caches the same list.
        let epoch = if self.is_small { 0 } else { cursor.epoch };
        let order_seed = random::derive(self.seed, "file order", epoch);
        self.reader.restart(order_seed, &cursor.read_positions);
    }

    fn window_at(&mut self, cursor: &Cursor) -> Result<Window<T>> {
        let mut reports = Vec::new();
        let segments = match &self.cache {
            Some(cache) => Arc::clone(cache),
            None => Arc::new(self.read_window(&mut reports)?),
        };
        if self.is_small && cursor.window == 0 && self.reader.is_finished() {
            self.cache = Some(Arc::clone(&segments));
        }
        let epoch_seed = random::derive(self.seed, "epoch", cursor.epoch);
        let items =
            Shuffled::new(segments, &mut random::stream(epoch_seed, "window", cursor.window));
        Ok(Window { start: cursor.clone(), items, reports, ends_epoch: self.reader.is_finished() })
    }

    /// Reads the items of the next window, and appends the report of each read to `reports`.
    fn read_window(&mut self, reports: &mut Vec<ReadReport>) -> Result<Segments<T>> {
        let positions_per_read = self.window_positions.div_ceil(READS_PER_WINDOW);
        let mut segments = Vec::new();
        let mut positions = 0;
        while positions < self.window_positions && !self.reader.is_finished() {
            for mut chunk in self.reader.read(positions_per_read, &*self.extract)? {
                positions += chunk.report.positions;
                segments.append(&mut chunk.segments);
                reports.push(chunk.report);
            }
        }
        Ok(segments)
    }
}
