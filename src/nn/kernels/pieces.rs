//! The sparse input of a batch for a set of king buckets: each position's pieces, and no features.
//!
//! That is a quarter of the bytes. The kernels work bucket by bucket, and the rows of one bucket are
//! few enough to stay in a cache. A *slot* is the number of a feature within its bucket.

use std::ops::Range;
use std::sync::OnceLock;

use super::IndexLists;
use super::cpu::ViewSlots;
use super::gpu::PackedPieces;
use crate::features::{Indices, KingBucket, KingBucketSet, PieceList, SparseFeatures};
use crate::shogi::{Color, PositionState};

/// A position as a [`PieceBatch`] takes it.
#[derive(Clone)]
pub struct Pieces {
    list: PieceList,
    side_to_move: Color,
    mirrored: bool,
}

impl Pieces {
    /// With `mirrored`, the network is to see the position with its left and right swapped.
    #[inline]
    pub fn of(position: &PositionState, mirrored: bool) -> Self {
        Self { list: PieceList::of(position), side_to_move: position.side_to_move, mirrored }
    }
}

/// One side's view of one position, in a word that the GPU takes as it is.
#[derive(Clone, Copy, Debug, Default, bytemuck::NoUninit)]
#[repr(transparent)]
pub struct View(u32);

impl View {
    /// The lowest bits tell whether the view is mirrored, and whether it is White's.
    pub const ORIENTATIONS: u32 = 4;
    /// The bucket comes next.
    pub const MAX_BUCKETS: u32 = 128;
    /// The row takes the other 23. With a few more rows, a GPU would lack the workgroups to sort them.
    pub const MAX_ROWS: usize = 8_000_000;

    fn new(row: usize, side: Color, bucket: KingBucket) -> Self {
        let orientation = 2 * side.to_index() as u32 + u32::from(bucket.mirrored);
        let place = row as u32 * Self::MAX_BUCKETS + u32::from(bucket.bucket);
        Self(place * Self::ORIENTATIONS + orientation)
    }

    /// Its row among the accumulators: twice its position's number, and 1 more for the side that waits.
    #[inline]
    pub fn row(self) -> usize {
        (self.0 / Self::ORIENTATIONS / Self::MAX_BUCKETS) as usize
    }

    fn bucket(self) -> usize {
        (self.0 / Self::ORIENTATIONS % Self::MAX_BUCKETS) as usize
    }

    /// The side of an `orientation`, and the bucket in which that side's features equal their slots.
    pub fn frame(orientation: u32) -> (Color, KingBucket) {
        let side = Color::new((orientation / 2) as u8);
        (side, KingBucket { bucket: 0, mirrored: orientation % 2 == 1 })
    }
}

/// The positions of a batch, with their views sorted by king bucket.
pub struct PieceBatch {
    pub set: &'static KingBucketSet,
    positions: Vec<Pieces>,
    /// Within a bucket they keep the order of the batch.
    pub views: Vec<View>,
    /// Where the views of each bucket start, and where those of the last one end.
    bucket_starts: Vec<usize>,
    slots: OnceLock<ViewSlots>,
    packed: OnceLock<PackedPieces>,
}

impl PieceBatch {
    pub fn new(set: &'static KingBucketSet, positions: Vec<Pieces>) -> Self {
        assert!(2 * positions.len() <= View::MAX_ROWS, "a batch has too many positions");
        let mut unsorted = Vec::with_capacity(2 * positions.len());
        let mut next = vec![0; set.bucket_count()];
        for Pieces { list, side_to_move, mirrored } in &positions {
            for side in [*side_to_move, side_to_move.flip()] {
                let king = list.king(side);
                let mut bucket =
                    set.bucket(side, if *mirrored { king.mirror_file() } else { king });
                bucket.mirrored ^= mirrored;
                unsorted.push(View::new(unsorted.len(), side, bucket));
                next[usize::from(bucket.bucket)] += 1;
            }
        }
        let mut bucket_starts = vec![0];
        for (bucket, count) in next.iter_mut().enumerate() {
            bucket_starts.push(bucket_starts[bucket] + *count);
            *count = bucket_starts[bucket];
        }
        let mut views = vec![View::default(); unsorted.len()];
        for view in unsorted {
            views[next[view.bucket()]] = view;
            next[view.bucket()] += 1;
        }
        Self {
            set,
            positions,
            views,
            bucket_starts,
            slots: OnceLock::new(),
            packed: OnceLock::new(),
        }
    }

    pub fn position_count(&self) -> usize {
        self.positions.len()
    }

    pub fn piece_lists(&self) -> impl Iterator<Item = &PieceList> {
        self.positions.iter().map(|position| &position.list)
    }

    /// Which of the [`views`](Self::views) are in `bucket`.
    pub fn span(&self, bucket: usize) -> Range<usize> {
        self.bucket_starts[bucket]..self.bucket_starts[bucket + 1]
    }

    /// The slots of the features that are active in `view`.
    #[inline]
    pub fn slots_of(&self, view: View) -> Indices {
        let (side, frame) = View::frame(view.0 % View::ORIENTATIONS);
        self.set.indices_in(side, frame, &self.positions[view.row() / 2].list)
    }

    /// The rows of the table that each view sums, in the order of the batch.
    pub fn to_lists(&self) -> IndexLists {
        let bias = self.set.count() as u32;
        let mut views = self.views.clone();
        views.sort_unstable_by_key(|view| view.row());
        let rows_of = |&view: &View| {
            let first = (view.bucket() * self.set.features_per_bucket()) as u32;
            self.slots_of(view).into_iter().map(move |slot| first + slot).chain([bias])
        };
        IndexLists::from_lists(views.iter().map(rows_of), 2, bias as usize + 1)
    }

    /// The form that a CPU takes. It is made on first use.
    pub fn slots(&self) -> &ViewSlots {
        self.slots.get_or_init(|| ViewSlots::of(self))
    }

    /// The form that a GPU takes. It is made on first use.
    pub fn packed(&self) -> &PackedPieces {
        self.packed.get_or_init(|| PackedPieces::of(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::BUILT_IN;
    use crate::shogi::setup::mirror_image;
    use crate::shogi::testing::random_states;

    #[test]
    fn the_views_have_the_features_that_their_set_defines() {
        let states = random_states(300);
        let is_mirrored = |index: usize| index.is_multiple_of(3);
        for set in BUILT_IN.iter().filter_map(|features| features.sparse()?.as_king_buckets()) {
            let pieces =
                (0..).zip(&states).map(|(index, state)| Pieces::of(state, is_mirrored(index)));
            let lists = PieceBatch::new(set, pieces.collect()).to_lists();
            for (index, state) in states.iter().enumerate() {
                let seen = if is_mirrored(index) { mirror_image(state) } else { *state };
                for (row, side) in (2 * index..).zip([seen.side_to_move, seen.side_to_move.flip()])
                {
                    let mut expected = vec![set.count() as u32];
                    set.active(&seen, side, &mut expected);
                    expected.sort_unstable();
                    let mut found = lists.list(row).to_vec();
                    found.sort_unstable();
                    assert_eq!(found, expected, "{}", set.name());
                }
            }
        }
    }
}
