//! Counts that describe the shape of the tree.

/// What the main thread has counted since the searcher was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TreeStatistics {
    /// The moves that were made beyond the horizon.
    pub quiescence_nodes: u64,
    /// The nodes before the horizon that a move has cut off.
    pub cutoffs: u64,
    /// Those at which it was the first move.
    pub first_move_cutoffs: u64,
}

impl TreeStatistics {
    /// Counts a cut-off by the move of this `number`, from 1.
    #[inline(always)]
    pub fn add_cutoff(&mut self, number: i32) {
        self.cutoffs += 1;
        self.first_move_cutoffs += u64::from(number == 1);
    }
}
