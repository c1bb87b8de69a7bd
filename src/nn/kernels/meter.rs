//! Counts what the calling thread asks of a device, for benchmarks and tests of a step's shape.

use std::cell::RefCell;

/// One launch of one of our GPU kernels.
#[derive(Clone, Copy, Debug)]
pub struct Launch {
    pub threads: usize,
    /// The most iterations that any thread makes.
    pub loops: usize,
    /// It works on the batch or the table, and not just on a dense layer's weights.
    pub is_bulk: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub launches: Vec<Launch>,
    pub uploaded_bytes: u64,
    pub read_backs: u64,
}

thread_local! {
    static COUNTS: RefCell<Option<Counts>> = const { RefCell::new(None) };
}

pub fn record(change: impl FnOnce(&mut Counts)) {
    COUNTS.with_borrow_mut(|counts| counts.as_mut().map(change));
}

pub fn measure<T>(work: impl FnOnce() -> T) -> (T, Counts) {
    COUNTS.set(Some(Counts::default()));
    (work(), COUNTS.take().unwrap_or_default())
}
