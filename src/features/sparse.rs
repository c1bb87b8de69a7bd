//! What a sparse feature set is.

use std::any::Any;
use std::fmt;

use super::KingBucketSet;
use crate::shogi::setup::mirror_image;
use crate::shogi::{Color, Move32, Position, PositionState};

/// The inputs of an NNUE: many numbered features, of which few are active in any position.
///
/// A position is described twice, once in each side's *view*. The two views share their weights, so
/// White should see what Black would see on the turned board. A view must not depend on whose turn
/// it is: the network learns that from the order in which it gets the views.
///
/// Only the first four methods are required. Positions always have both kings.
pub trait SparseFeatures: Any + Send + Sync {
    /// The name by which recipes and checkpoints refer to this set.
    fn name(&self) -> &str;

    /// How many features there are. Every index is below this.
    fn count(&self) -> usize;

    /// The most features that are ever active in one view.
    fn max_active(&self) -> usize;

    /// Appends the index of each feature that is active in `view`, in any order. An index that is
    /// given twice counts twice.
    fn active(&self, position: &PositionState, view: Color, out: &mut Vec<u32>);

    /// Fills the empty `delta` with what the legal move `mv` will change in `view`, and returns true.
    ///
    /// After false, which is the default, the engine computes the view anew from
    /// [`active`](Self::active). That is slower and gives the same score.
    fn delta(&self, _position: &Position, _mv: Move32, _view: Color, _delta: &mut Delta) -> bool {
        false
    }

    /// How many virtual features there are; see [`virtual_features`](Self::virtual_features).
    fn virtual_count(&self) -> usize {
        0
    }

    /// Appends the virtual features of the feature `index`, each below
    /// [`virtual_count`](Self::virtual_count).
    ///
    /// With factorisation, their weights are added to the feature's own in training, so that a rare
    /// feature learns from its relatives. A checkpoint holds the sums, so the engine pays nothing.
    fn virtual_features(&self, _index: u32, _out: &mut Vec<u32>) {}

    /// Whether a model only corrects the standard piece values, which are added to its output. Such
    /// a model is linear, and starts from zero.
    fn corrects_material(&self) -> bool {
        false
    }

    /// Appends the active features of each view, the mover's first, and calls `end_view` after each.
    /// With `mirrored`, the position's left and right are swapped first.
    ///
    /// Training calls this for every sample. Override it only to share work between the views.
    fn active_in_both_views(
        &self,
        position: &PositionState,
        mirrored: bool,
        out: &mut Vec<u32>,
        end_view: &mut dyn FnMut(&mut Vec<u32>),
    ) {
        let position = if mirrored { mirror_image(position) } else { *position };
        for view in [position.side_to_move, position.side_to_move.flip()] {
            self.active(&position, view, out);
            end_view(out);
        }
    }
}

/// What one move changes among the active features of one view.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delta {
    /// The features that are no longer active.
    pub removed: Vec<u32>,
    /// The features that become active.
    pub added: Vec<u32>,
}

impl dyn SparseFeatures {
    /// This set as a table of king buckets, for the fast paths that only those have.
    pub(crate) fn as_king_buckets(&self) -> Option<&KingBucketSet> {
        (self as &dyn Any).downcast_ref()
    }

    /// Whether this set is of the type `T`.
    pub(crate) fn is<T: SparseFeatures>(&self) -> bool {
        (self as &dyn Any).is::<T>()
    }

    /// The active features of one view.
    pub(crate) fn active_list(&self, position: &PositionState, view: Color) -> Vec<u32> {
        let mut indices = Vec::with_capacity(self.max_active());
        self.active(position, view, &mut indices);
        indices
    }
}

impl fmt::Debug for dyn SparseFeatures {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl PartialEq for dyn SparseFeatures {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}
