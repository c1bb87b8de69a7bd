//! The positions of a batch, sorted by their layer stack, so that each kernel works on runs of rows
//! that share their weights.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::gpu::PackedRuns;
use super::{IndexLists, LANES};

/// A run is one job of a CPU, and one partial sum of a GPU.
pub const MAX_RUN_ROWS: usize = 256;

/// Neighbouring rows with the same weights.
#[derive(Clone, Debug)]
pub struct Run {
    pub rows: Range<usize>,
    /// The place of their stack among those that the batch uses.
    pub stack: usize,
}

/// The rows of each stack are padded to a multiple of [`LANES`]. Padding gets no gradient.
#[derive(Debug)]
pub struct StackRuns {
    /// For each row, its position in the batch, or `None` for padding.
    pub positions: Vec<Option<u32>>,
    pub position_count: usize,
    pub runs: Vec<Run>,
    /// For each stack in use, the rows of a parameter that sum to its weights: its own, and the last,
    /// which all stacks share.
    pub weight_rows: Arc<IndexLists>,
    packed: OnceLock<PackedRuns>,
}

impl StackRuns {
    /// `stacks` has one for each position, below `stack_count`.
    pub fn new(stacks: &[u32], stack_count: usize) -> Self {
        let mut sorted: Vec<u32> = (0..stacks.len() as u32).collect();
        let stack_of = |&position: &u32| stacks[position as usize];
        sorted.sort_by_key(stack_of);
        let mut positions = Vec::with_capacity(stacks.len() * 9 / 8);
        let mut runs = Vec::new();
        let mut weight_rows = Vec::new();
        for (stack, group) in sorted.chunk_by(|a, b| stack_of(a) == stack_of(b)).enumerate() {
            weight_rows.extend([stack_of(&group[0]), stack_count as u32]);
            for group in group.chunks(MAX_RUN_ROWS) {
                let start = positions.len();
                positions.extend(group.iter().copied().map(Some));
                positions.resize(positions.len().next_multiple_of(LANES), None);
                runs.push(Run { rows: start..positions.len(), stack });
            }
        }
        let offsets = (0..=weight_rows.len() as u32).step_by(2).collect();
        Self {
            positions,
            position_count: stacks.len(),
            runs,
            weight_rows: Arc::new(IndexLists::new(weight_rows, offsets, 1, stack_count + 1)),
            packed: OnceLock::new(),
        }
    }

    /// How many stacks the batch uses.
    pub fn used(&self) -> usize {
        self.weight_rows.count()
    }

    /// For each row, a position whose inputs it can take. Padding repeats the row before it.
    pub fn sources(&self) -> impl Iterator<Item = usize> {
        self.positions.iter().scan(0, |last, position| {
            *last = position.map_or(*last, |position| position as usize);
            Some(*last)
        })
    }

    /// The form that a GPU takes. It is made on first use.
    pub fn packed(&self) -> &PackedRuns {
        self.packed.get_or_init(|| PackedRuns::of(self))
    }
}
