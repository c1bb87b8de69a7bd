//! Counts what the calling thread asks of a device, for benchmarks and tests of a step's shape.

use std::cell::RefCell;
use std::time::Duration;

/// One launch of one of our GPU kernels.
#[derive(Clone, Copy, Debug)]
pub struct Launch {
    pub threads: usize,
    /// The maximum number of iterations that any thread makes.
    pub loops: usize,
    /// Whether the kernel works on the batch or the feature transformer, and not just a dense layer.
    pub is_bulk: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub launches: Vec<Launch>,
    pub uploaded_bytes: u64,
    pub read_backs: u64,
    /// The time that training has waited for its next batch.
    pub waiting: Duration,
}

thread_local! {
    static COUNTS: RefCell<Option<Counts>> = const { RefCell::new(None) };
}

/// Updates the counts, if this thread is being measured.
pub fn record(change: impl FnOnce(&mut Counts)) {
    COUNTS.with_borrow_mut(|counts| counts.as_mut().map(change));
}

/// Runs `work`, and counts what it asks of a device.
pub fn measure<T>(work: impl FnOnce() -> T) -> (T, Counts) {
    COUNTS.set(Some(Counts::default()));
    let result = work();
    (result, COUNTS.take().unwrap_or_default())
}
