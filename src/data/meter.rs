//! Counts the bytes that pass each point between the disk and a parser.

use std::io::{self, BufRead, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The byte counters of one open file.
#[derive(Default)]
pub struct Meter {
    pub from_disk: Counter,
    pub into_decoder: Counter,
    pub from_decoder: Counter,
    pub into_parser: Counter,
}

#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    /// Wraps `inner`, so that what is read from it counts here.
    pub fn wrap<R>(&self, inner: R) -> CountingReader<R> {
        CountingReader { inner, counter: self.clone() }
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn add(&self, bytes: usize) {
        // Only one thread adds, which spares the cost of an atomic addition.
        self.0.store(self.get() + bytes as u64, Relaxed);
    }
}

pub struct CountingReader<R> {
    inner: R,
    counter: Counter,
}

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.counter.add(length);
        Ok(length)
    }
}

impl<R: BufRead> BufRead for CountingReader<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.inner.fill_buf()
    }

    fn consume(&mut self, length: usize) {
        self.counter.add(length);
        self.inner.consume(length);
    }
}
