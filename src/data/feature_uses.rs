//! How often each feature of a set is active in some data.

use indicatif::HumanCount;
use tracing::info;

use super::Dataset;
use crate::features::SparseFeatures;
use crate::support::{Error, Hint, ProgressMonitor, Result};

/// Enough to rank all but the rarest features.
const POSITIONS: u64 = 10_000_000;

/// The count for each feature, in both views of the first positions of `dataset` and of their mirror images.
pub fn count(
    set: &dyn SparseFeatures,
    dataset: &Dataset,
    monitor: &dyn ProgressMonitor,
) -> Result<Vec<u64>> {
    monitor.begin("counting features", "bytes", 0, dataset.bytes());
    let mut uses = vec![0; set.count()];
    let mut skips = dataset.skip_counter();
    let mut positions = 0;
    let mut active = Vec::new();
    for record in dataset.records(&mut skips, monitor) {
        for sample in record?.into_samples() {
            for mirrored in [false, true] {
                set.active_in_both_views(&sample.state, mirrored, &mut active, &mut |_| {});
            }
            active.drain(..).for_each(|feature| uses[feature as usize] += 1);
            positions += 1;
        }
        if positions >= POSITIONS {
            break;
        }
    }
    if positions == 0 {
        let error = Error::file(&dataset.sources[0].path, "has no positions of finished games");
        return Err(error.hint(Hint::InspectData));
    }
    info!("counted the features of {} positions", HumanCount(positions));
    Ok(uses)
}
