//! HalfKP: each piece but the kings, once for each square of the own king.

use super::set::{FeatureSet, Frame, Kings};

pub static HALFKP: FeatureSet = FeatureSet {
    name: "halfkp",
    kings: Kings::Absent,
    buckets: 81,
    frame: &|king| Frame { bucket: king.to_index() as u8, mirrored: false },
};
