//! Positions to network inputs. The trainer and the engine both read the definitions here.
//!
//! To define inputs of your own, implement [`SparseFeatures`] and [`register`] the set.

mod check;
mod counts;
mod dense;
mod factors;
mod fingerprint;
mod halfka;
mod halfkp;
mod king_buckets;
mod kp;
pub(crate) mod mate;
mod output_buckets;
mod pairs;
mod piece_square;
pub(crate) mod planes;
mod progress;
mod registry;
mod sparse;
mod stack_buckets;

pub(crate) use counts::PieceCounts;
#[cfg(test)]
pub(crate) use counts::V1;
pub(crate) use dense::{DenseSet, DenseValues, Input, Role};
pub(crate) use factors::{Factor, Factorization, VirtualFeatures};
pub(crate) use halfka::{HALFKA, HALFKA_IN_YANEURAOU, HALFKA1, HALFKA2, HALFKAHM1};
pub(crate) use halfkp::{HALFKP, HALFKPVM};
pub use king_buckets::KingBucket;
pub(crate) use king_buckets::{Indices, KingBucketSet};
pub(crate) use kp::{KA2, KP};
pub(crate) use output_buckets::output_bucket;
pub(crate) use pairs::Pairs;
pub(crate) use piece_square::{PieceChange, PieceList, PieceSquare};
pub(crate) use progress::ProgressTable;
pub(crate) use registry::Features;
pub use registry::{add_feature_set, named, register};
pub use sparse::{Delta, SparseFeatures};
pub(crate) use stack_buckets::BucketRule;

/// The feature sets that recipes and checkpoints may name.
pub(crate) static BUILT_IN: &[Features] = &[
    Features::Sparse(&kp::KP),
    Features::Sparse(&halfkp::HALFKP),
    Features::Sparse(&halfka::HALFKA),
    Features::Sparse(&pairs::Pairs),
    Features::Sparse(&kp::KA2),
    Features::Sparse(&halfkp::HALFKPVM),
    Features::Sparse(&halfka::HALFKA1),
    Features::Sparse(&halfka::HALFKA2),
    Features::Sparse(&halfka::HALFKAHM1),
    Features::Dense(&counts::V1),
    Features::Dense(&counts::V2),
    Features::Dense(&counts::V3),
    Features::Dense(&counts::HANDS),
    Features::Dense(&mate::MATE),
];

#[cfg(test)]
pub(crate) mod tests;
