//! The items of a window in their shuffled order. They stay where the reading threads put them, and
//! only the thread that builds a batch copies its own.

use std::ops::Range;
use std::sync::Arc;

use rand::seq::SliceRandom;

use crate::eval::simd::prefetch;
use crate::support::random::Random;

/// Items in the order in which they were read, as the segments that single jobs gave.
pub type Segments<T> = Vec<Vec<T>>;

pub struct Shuffled<T> {
    /// Data that fits in one window is held once for all epochs.
    segments: Arc<Segments<T>>,
    /// The number of each item's segment, and its number there.
    order: Vec<[u32; 2]>,
}

impl<T> Shuffled<T> {
    pub fn new(segments: Arc<Segments<T>>, random: &mut Random) -> Self {
        let mut order = Vec::with_capacity(segments.iter().map(Vec::len).sum());
        for (number, segment) in (0..).zip(segments.iter()) {
            let length = u32::try_from(segment.len()).expect("a read gives fewer items");
            order.extend((0..length).map(|item| [number, item]));
        }
        order.shuffle(random);
        Self { segments, order }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    fn get(&self, [segment, item]: [u32; 2]) -> &T {
        &self.segments[segment as usize][item as usize]
    }
}

/// Some neighbours in a loader's order, which may be from several windows.
pub struct Selection<T>(pub(super) Vec<(Arc<Shuffled<T>>, Range<usize>)>);

impl<T: Clone> Selection<T> {
    pub fn into_vec(self) -> Vec<T> {
        /// The items are all over a large memory, so they are asked for this many early.
        const ITEMS_AHEAD: usize = 12;
        let mut items = Vec::with_capacity(self.0.iter().map(|(_, range)| range.len()).sum());
        for (window, range) in self.0 {
            for at in range {
                if let Some(&later) = window.order.get(at + ITEMS_AHEAD) {
                    prefetch(window.get(later));
                }
                items.push(window.get(window.order[at]).clone());
            }
        }
        items
    }
}
