//! Lists of row numbers: the sparse input of a batch, made ready on the threads that build it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::gpu::PackedLists;

/// The active features of a batch, as lists of rows of the feature transformer.
#[derive(Debug)]
pub struct IndexLists {
    /// All lists, back to back.
    pub rows: Arc<Vec<u32>>,
    /// Where each list starts, and where the last one ends.
    pub offsets: Vec<u32>,
    /// How many neighbouring lists make one row of the output.
    pub per_row: usize,
    /// The rows of the source.
    pub height: usize,
    /// Each row that some list names, ascending.
    pub touched: Vec<u32>,
    /// For each entry of `rows`, its place in `touched`.
    pub places: Arc<Vec<u32>>,
    pub(super) packed: OnceLock<PackedLists>,
}

impl IndexLists {
    /// Lists over a source of `height` rows.
    pub fn new(rows: Vec<u32>, offsets: Vec<u32>, per_row: usize, height: usize) -> Self {
        let mut is_touched = vec![false; height];
        let mut place_of = vec![0; height];
        for &row in rows.iter() {
            *is_touched
                .get_mut(row as usize)
                .expect("a feature set gave an index beyond its `count`") = true;
        }
        let touched: Vec<u32> =
            (0..height as u32).filter(|&row| is_touched[row as usize]).collect();
        for (&row, place) in touched.iter().zip(0..) {
            place_of[row as usize] = place;
        }
        let places = rows.iter().map(|&row| place_of[row as usize]).collect();
        Self {
            rows: Arc::new(rows),
            offsets,
            per_row,
            height,
            touched,
            places: Arc::new(places),
            packed: Default::default(),
        }
    }

    /// Like [`new`](Self::new), from one list after another.
    pub fn from_lists(
        lists: impl IntoIterator<Item = impl IntoIterator<Item = u32>>,
        per_row: usize,
        height: usize,
    ) -> Self {
        let mut rows = Vec::new();
        let mut offsets = vec![0];
        for list in lists {
            rows.extend(list);
            offsets.push(rows.len() as u32);
        }
        Self::new(rows, offsets, per_row, height)
    }

    /// These lists renumbered for a source that holds only the touched rows, and those rows.
    pub fn compacted(self) -> (Self, Vec<u32>) {
        let height = self.touched.len();
        let every_row = (0..height as u32).collect();
        (Self { rows: Arc::clone(&self.places), height, touched: every_row, ..self }, self.touched)
    }

    pub fn count(&self) -> usize {
        self.offsets.len() - 1
    }

    #[inline]
    pub fn span(&self, list: usize) -> Range<usize> {
        self.offsets[list] as usize..self.offsets[list + 1] as usize
    }

    #[inline]
    pub fn list(&self, list: usize) -> &[u32] {
        &self.rows[self.span(list)]
    }

    /// The form that a GPU takes. It is made on first use, so ask early to keep that off the
    /// training thread.
    pub fn packed(&self) -> &PackedLists {
        self.packed.get_or_init(|| PackedLists::of(self))
    }
}
