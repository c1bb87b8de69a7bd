//! HalfKA: HalfKP with the kings among the pieces, mirrored so that the own king is on files 1-5.

use super::set::{FeatureSet, Frame, Kings};

const KING_SQUARES: usize = 45;

pub static HALFKA: FeatureSet = FeatureSet {
    name: "halfka",
    kings: Kings::Shared,
    buckets: KING_SQUARES,
    frame: &|king| {
        let mirrored = king.to_index() >= KING_SQUARES;
        Frame {
            bucket: if mirrored { king.mirror_file() } else { king }.to_index() as u8,
            mirrored,
        }
    },
};
