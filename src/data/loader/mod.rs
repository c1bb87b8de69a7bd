//! Streams data of any size through a shuffle window of a fixed size, epoch after epoch.
//!
//! The order depends on the files, the seed and the window, and on nothing else.

mod lanes;
mod survey;

use std::ops::Range;
use std::sync::{Arc, mpsc};

use lanes::{Lanes, Place, Round};
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
pub use survey::{Split, Survey};

use super::{Dataset, Record, Tally};
use crate::support::random::{self, Random};
use crate::support::{Error, Monitor, Result, Silent};

/// Appends what training takes from a record: its samples, say, or the game itself.
pub type Extract<T> = Arc<dyn Fn(Record, &mut Vec<T>) + Send + Sync>;

/// A window is filled in about this many rounds, which bounds the memory beside it.
const ROUNDS_PER_WINDOW: u64 = 8;

/// A place in the stream, from which it goes on exactly as it would have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub epoch: u64,
    window: u64,
    /// Where the lanes stood before this window. Empty at the start of an epoch.
    places: Vec<Place>,
    /// Items already taken from the window.
    taken: usize,
}

/// A window's items in their shuffled order.
enum Shuffled<T> {
    Owned(Vec<T>),
    /// Data that fits in one window is held once, and each epoch shuffles only its indices.
    Shared {
        items: Arc<Vec<T>>,
        order: Vec<usize>,
    },
}

impl<T: Clone> Shuffled<T> {
    fn len(&self) -> usize {
        match self {
            Self::Owned(items) => items.len(),
            Self::Shared { order, .. } => order.len(),
        }
    }

    fn shuffle(&mut self, random: &mut Random) {
        match self {
            Self::Owned(items) => items.shuffle(random),
            Self::Shared { order, .. } => order.shuffle(random),
        }
    }

    fn copy_to(&self, range: Range<usize>, out: &mut Vec<T>) {
        match self {
            Self::Owned(items) => out.extend_from_slice(&items[range]),
            Self::Shared { items, order } => {
                out.extend(order[range].iter().map(|&index| items[index].clone()))
            }
        }
    }
}

struct Window<T> {
    start: Cursor,
    items: Shuffled<T>,
    /// What reading it met. Empty if it came from memory.
    rounds: Vec<Round<()>>,
    ends_epoch: bool,
}

pub struct Loader<T> {
    windows: mpsc::Receiver<Result<Window<T>>>,
    items: Shuffled<T>,
    cursor: Cursor,
    /// Damage is counted and reported in the first epoch only.
    tally: Tally,
}

impl<T: Clone + Send + Sync + 'static> Loader<T> {
    /// Reads ahead on other threads, so up to two windows of `window` positions are in memory.
    pub fn start(
        dataset: &Dataset,
        extract: Extract<T>,
        window: u64,
        seed: u64,
        cursor: Cursor,
    ) -> Result<Self> {
        let (sender, windows) = mpsc::sync_channel(0);
        let filler = Filler { lanes: Lanes::new(dataset)?, extract, window, seed, last_length: 0 };
        let start = cursor.clone();
        let thread = std::thread::Builder::new().spawn(move || {
            if let Err(error) = filler.run(start, &sender) {
                let _ = sender.send(Err(error));
            }
        });
        thread.map_err(|cause| Error::Failed(format!("cannot start reading: {cause}")))?;
        Ok(Self { windows, items: Shuffled::Owned(Vec::new()), cursor, tally: dataset.tally() })
    }

    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// The next `count` items. They run on into the next epoch, so none is ever dropped.
    pub fn take(&mut self, count: usize, monitor: &dyn Monitor) -> Result<Vec<T>> {
        let mut taken = Vec::with_capacity(count);
        while taken.len() < count {
            let start = self.cursor.taken;
            if start >= self.items.len() {
                self.next_window(monitor)?;
                continue;
            }
            self.cursor.taken = self.items.len().min(start + count - taken.len());
            self.items.copy_to(start..self.cursor.taken, &mut taken);
        }
        Ok(taken)
    }

    fn next_window(&mut self, monitor: &dyn Monitor) -> Result<()> {
        self.items = Shuffled::Owned(Vec::new());
        let window = self
            .windows
            .recv()
            .map_err(|_| Error::Failed("the data loader has stopped".into()))??;
        let monitor = if window.start.epoch == 0 { monitor } else { &Silent };
        window.rounds.iter().try_for_each(|round| round.count(&mut self.tally, monitor))?;
        if window.ends_epoch {
            self.tally.check()?;
        }
        (self.items, self.cursor) = (window.items, window.start);
        Ok(())
    }
}

struct Filler<T> {
    lanes: Lanes,
    extract: Extract<T>,
    window: u64,
    seed: u64,
    /// Growing a window step by step would copy it, and take twice its memory.
    last_length: usize,
}

impl<T: Clone + Send + Sync> Filler<T> {
    /// Sends windows until nobody listens.
    fn run(
        mut self,
        mut cursor: Cursor,
        sender: &mpsc::SyncSender<Result<Window<T>>>,
    ) -> Result<()> {
        // Data that fits in one window is read once. Its files then keep one order in every epoch,
        // so that a resumed run shuffles the same list.
        let is_small = self.lanes.estimated_positions() < self.window as f64;
        let mut everything: Option<Arc<Vec<T>>> = None;
        loop {
            if everything.is_none() {
                let order = random::derive(
                    self.seed,
                    "file order",
                    if is_small { 0 } else { cursor.epoch },
                );
                self.lanes.restart(order, &cursor.places);
            }
            let mut is_empty = cursor.window == 0;
            loop {
                let (mut read, rounds) =
                    if everything.is_some() { Default::default() } else { self.fill()? };
                let ends_epoch = self.lanes.are_finished();
                if is_small && ends_epoch && cursor.window == 0 && everything.is_none() {
                    everything = Some(Arc::new(std::mem::take(&mut read)));
                }
                let mut items = match &everything {
                    Some(items) => Shuffled::Shared {
                        items: Arc::clone(items),
                        order: (0..items.len()).collect(),
                    },
                    None => Shuffled::Owned(read),
                };
                is_empty &= items.len() == 0;
                items.shuffle(&mut random::stream(
                    random::derive(self.seed, "epoch", cursor.epoch),
                    "window",
                    cursor.window,
                ));
                if sender
                    .send(Ok(Window { start: cursor.clone(), items, rounds, ends_epoch }))
                    .is_err()
                {
                    return Ok(());
                } else if ends_epoch {
                    break;
                }
                cursor = Cursor {
                    window: cursor.window + 1,
                    places: self.lanes.places(),
                    taken: 0,
                    ..cursor
                };
            }
            if is_empty {
                return Err(Error::invalid(
                    "the data has nothing to train on; look at it with `keiko inspect`",
                ));
            }
            cursor = Cursor { epoch: cursor.epoch + 1, ..Cursor::default() };
        }
    }

    fn fill(&mut self) -> Result<(Vec<T>, Vec<Round<()>>)> {
        let (mut items, mut rounds, mut positions) =
            (Vec::with_capacity(self.last_length * 9 / 8), Vec::new(), 0);
        while positions < self.window && !self.lanes.are_finished() {
            for round in self.lanes.read(self.window.div_ceil(ROUNDS_PER_WINDOW), &*self.extract)? {
                positions += round.positions;
                rounds.push(round.move_items_to(&mut items));
            }
        }
        self.last_length = items.len();
        Ok((items, rounds))
    }
}

#[cfg(test)]
mod tests;
