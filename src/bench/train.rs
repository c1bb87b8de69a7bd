//! The benchmarks of training.

use std::path::Path;
use std::time::Duration;

use crate::data::Dataset;
use crate::nn::Device;
use crate::pipeline::bench::{self, Operations, TrainSpeed};
use crate::recipe::Recipe;
use crate::support::{ProgressMonitor, Result};

/// Trains `recipe` for about `time`, on built-in positions that it reads from a PSV file.
///
/// `recipe` is a built-in name or a TOML file, and each of `settings` is a key and its value.
pub fn train(
    recipe: &str,
    settings: &[(&str, &str)],
    operations: Operations,
    time: Duration,
    device: &Device,
    monitor: &dyn ProgressMonitor,
) -> Result<TrainSpeed> {
    bench::measure(&Recipe::load(recipe, settings)?, None, time, operations, device, monitor)
}

/// A GPU that takes no time and computes nothing, so that [`train`] on it measures the host alone.
pub fn null_device() -> Result<Device> {
    Device::null()
}

/// Reads `dataset` once into batches for `recipe`, without training. Returns the positions and the time.
pub fn load(
    recipe: &str,
    settings: &[(&str, &str)],
    dataset: &Dataset,
    monitor: &dyn ProgressMonitor,
) -> Result<(u64, Duration)> {
    bench::measure_loading(&Recipe::load(recipe, settings)?, dataset, monitor)
}

/// Writes the built-in games to `path`, in the format that its name shows, in place of any file there.
pub fn write_sample(path: impl AsRef<Path>) -> Result<()> {
    bench::sample_file(path.as_ref())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::Silent;

    #[test]
    fn the_null_device_takes_the_launches_and_uploads_of_a_card() {
        let device = null_device().unwrap();
        let settings = [("optimizer.batch", "512")];
        let speed =
            train("kp256", &settings, Operations::Kernels, Duration::ZERO, &device, &Silent);
        let speed = speed.unwrap();
        assert!(speed.launches_per_step > 10.0 && speed.uploaded_bytes_per_position > 80.0);
    }
}
