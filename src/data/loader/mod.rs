//! Streams data of any size through a shuffle window of a fixed size, epoch after epoch.
//!
//! The order depends on the files, the seed and the window, and on nothing else.

mod interleave;
mod prefetch;
mod shuffled;
mod split;

use std::sync::{Arc, mpsc};

use interleave::ReadPosition;
use prefetch::{Prefetcher, Window};
use serde::{Deserialize, Serialize};
pub use shuffled::Selection;
use shuffled::Shuffled;
pub use split::{DatasetSplit, ValidationSplit};
use tracing::debug;

use super::{Dataset, Record, SkipCounter};
use crate::support::{Error, Result};

/// Appends what training takes from a record: its samples, say, or the game itself.
pub type Extract<T> = Arc<dyn Fn(Record, &mut Vec<T>) + Send + Sync>;

/// A position in a loader's order, from which it goes on exactly as it would have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub epoch: u64,
    /// The index of the window within the epoch.
    window: u64,
    /// Where each stream stood before this window. Empty at the start of an epoch.
    #[serde(rename = "places")]
    read_positions: Vec<ReadPosition>,
    /// How many items have been taken from the window.
    taken: usize,
}

/// An endless, shuffled supply of the items that are extracted from a dataset.
pub struct Loader<T> {
    windows: mpsc::Receiver<Result<Window<T>>>,
    items: Option<Arc<Shuffled<T>>>,
    cursor: Cursor,
    skips: SkipCounter,
}

impl<T: Clone + Send + Sync + 'static> Loader<T> {
    /// Starts reading ahead from `cursor` on other threads, so up to two windows of `window`
    /// positions are in memory.
    pub fn start(
        dataset: &Dataset,
        extract: Extract<T>,
        window: u64,
        seed: u64,
        cursor: Cursor,
    ) -> Result<Self> {
        let windows = Prefetcher::new(dataset, extract, window, seed)?.spawn(cursor.clone())?;
        Ok(Self { windows, items: None, cursor, skips: dataset.skip_counter() })
    }

    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// The next `count` items. They run on into the next epoch, so none is ever dropped.
    pub fn select(&mut self, mut count: usize) -> Result<Selection<T>> {
        let mut parts = Vec::new();
        while count > 0 {
            let start = self.cursor.taken;
            let Some(items) = self.items.as_ref().filter(|items| start < items.len()) else {
                self.next_window()?;
                continue;
            };
            let range = start..items.len().min(start + count);
            count -= range.len();
            self.cursor.taken = range.end;
            parts.push((Arc::clone(items), range));
        }
        Ok(Selection(parts))
    }

    /// Like [`select`](Self::select), with the items copied out.
    pub fn take(&mut self, count: usize) -> Result<Vec<T>> {
        Ok(self.select(count)?.into_vec())
    }

    fn next_window(&mut self) -> Result<()> {
        // Let go first, since receiving a window lets the prefetcher start on another.
        self.items = None;
        let Ok(window) = self.windows.recv() else {
            return Err(Error::Failed("the data loader has stopped".into()));
        };
        let Window { start, items, reports, ends_epoch } = window?;
        debug!("epoch {}, window {}: {} items", start.epoch + 1, start.window + 1, items.len());
        // The first epoch has listed the unreadable records.
        if start.epoch > 0 {
            self.skips.stop_listing();
        }
        for report in &reports {
            report.count(&mut self.skips)?;
        }
        if ends_epoch {
            self.skips.check()?;
        }
        self.items = Some(Arc::new(items));
        self.cursor = start;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
