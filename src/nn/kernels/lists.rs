//! Lists of row numbers: the sparse input of a batch, made ready on the threads that build it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::gpu::Packed;

#[derive(Debug)]
pub struct Lists {
    /// All lists, back to back.
    pub rows: Arc<Vec<u32>>,
    /// Where each list starts, and where the last one ends.
    pub offsets: Vec<u32>,
    /// How many neighbouring lists make one row of the output.
    pub per_row: usize,
    /// Each row that some list names, ascending.
    pub touched: Vec<u32>,
    /// For each entry of `rows`, its place in `touched`.
    pub places: Arc<Vec<u32>>,
    pub(super) packed: OnceLock<Packed>,
}

impl Lists {
    /// Every row is below `height`.
    pub fn new(rows: Vec<u32>, offsets: Vec<u32>, per_row: usize, height: usize) -> Self {
        let (mut is_touched, mut place_of) = (vec![false; height], vec![0; height]);
        rows.iter().for_each(|&row| is_touched[row as usize] = true);
        let touched: Vec<u32> =
            (0..height as u32).filter(|&row| is_touched[row as usize]).collect();
        touched.iter().zip(0..).for_each(|(&row, place)| place_of[row as usize] = place);
        let places = rows.iter().map(|&row| place_of[row as usize]).collect();
        Self {
            rows: Arc::new(rows),
            offsets,
            per_row,
            touched,
            places: Arc::new(places),
            packed: Default::default(),
        }
    }

    /// The same lists over a source that holds only the touched rows, and those rows.
    pub fn compacted(self) -> (Self, Vec<u32>) {
        let every_row = (0..self.touched.len() as u32).collect();
        (Self { rows: Arc::clone(&self.places), touched: every_row, ..self }, self.touched)
    }

    pub fn count(&self) -> usize {
        self.offsets.len() - 1
    }

    #[inline]
    pub fn span(&self, list: usize) -> Range<usize> {
        self.offsets[list] as usize..self.offsets[list + 1] as usize
    }

    /// The form that a GPU takes. It is made on first use, so ask early to keep that off the
    /// training thread.
    pub fn packed(&self) -> &Packed {
        self.packed.get_or_init(|| Packed::of(self))
    }
}
