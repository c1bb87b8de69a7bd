//! K-P: each piece in its place, kings included. No move forces a rebuild.

use super::set::{FeatureSet, Frame, Kings};

pub static KP: FeatureSet =
    FeatureSet { name: "kp", kings: Kings::Separate, buckets: 1, frame: &|_| Frame::default() };
