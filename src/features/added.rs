//! Feature sets that a program adds through the library.

use std::sync::Mutex;

use super::set::Kings;
use super::{FeatureSet, Features, Frame};
use crate::shogi::Square;
use crate::support::{Error, Result};

static ADDED: Mutex<Vec<&'static FeatureSet>> = Mutex::new(Vec::new());

pub fn all() -> Vec<&'static FeatureSet> {
    ADDED.lock().expect("no holder panics").clone()
}

/// Adds a sparse feature set, which recipes and checkpoints in this process may then name.
///
/// Its inputs are all forty pieces in their places, once for each [`Frame::bucket`]. `frame` takes
/// the file and the rank of a side's own king, from 1 to 9 as that side would count them if it were
/// Black, so a king starts on `(5, 9)`. Training and the engine's incremental updates both follow
/// from it. A checkpoint stores only the name, so keep each name's meaning.
///
/// ```
/// use keiko::{Frame, add_feature_set};
///
/// let by_rank = |_file: u8, rank: u8| Frame { bucket: rank - 1, mirrored: false };
/// add_feature_set("king-ranks", by_rank)?;
/// assert!(add_feature_set("halfkp", by_rank).is_err());
/// # Ok::<(), keiko::Error>(())
/// ```
pub fn add_feature_set(name: &str, frame: impl Fn(u8, u8) -> Frame) -> Result<()> {
    if name.is_empty() || Features::all().any(|known| known.name() == name) {
        return Err(Error::invalid(format!(
            "the name `{name}` is not free for a feature set; choose another"
        )));
    }
    let frames: [Frame; Square::COUNT] =
        std::array::from_fn(|king| frame(king as u8 / 9 + 1, king as u8 % 9 + 1));
    let set = FeatureSet {
        name: name.to_owned().leak(),
        kings: Kings::Separate,
        buckets: 1 + frames.iter().fold(0, |most, frame| most.max(frame.bucket.into())),
        frame: Box::leak(Box::new(move |king: Square| frames[king.to_index()])),
    };
    ADDED.lock().expect("no holder panics").push(Box::leak(Box::new(set)));
    Ok(())
}
