//! Chooses the device that trains a recipe faster.

use std::time::Duration;

use tracing::{info, warn};

use super::bench::{self, Operations};
use crate::nn::{Device, DeviceChoice, Remembered};
use crate::recipe::Recipe;
use crate::support::{Error, ProgressMonitor, Result};

/// From this width on, a step has enough work to outweigh the cost of its launches.
const WIDE: usize = 256;
const TRIAL_TIME: Duration = Duration::from_secs(1);

/// Opens the device of `choice`. For `auto`, that is the faster one for the largest net in `recipes`.
pub fn open_device(
    choice: DeviceChoice,
    recipes: &[Recipe],
    monitor: &dyn ProgressMonitor,
) -> Result<Device> {
    if choice != DeviceChoice::Auto {
        return Device::open(choice);
    }
    let Some(recipe) = largest(recipes) else { return Ok(Device::cpu(None)) };
    if !can_gain_from_gpu(&recipe) {
        return Ok(Device::cpu(Some("a GPU would not speed up this recipe")));
    }
    let device = Device::open(choice)?;
    let speed = |device: &Device| trial_speed(&recipe, device, monitor);
    faster_device(&recipe, device, &Remembered::for_this_user(), speed)
}

/// The recipe, stage or step of growth whose model has the most parameters.
fn largest(recipes: &[Recipe]) -> Option<Recipe> {
    let all = recipes.iter().cloned().chain(recipes.iter().flat_map(Recipe::parts));
    all.max_by_key(|recipe| recipe.model.parameters())
}

fn is_wide(recipe: &Recipe) -> bool {
    recipe.model.transformer_width().is_some_and(|width| width >= WIDE)
}

/// An objective on whole games makes about ninety small launches a step, which only a wide net repays.
fn can_gain_from_gpu(recipe: &Recipe) -> bool {
    let is_net_by_gradient = recipe.model.is_nnue_or_sfnn()
        && recipe.trees.is_none()
        && recipe.objective.method().uses_training_loop();
    is_net_by_gradient && (is_wide(recipe) || bench::can_measure(recipe))
}

/// `device`, or the CPU if that has the higher `speed`.
fn faster_device(
    recipe: &Recipe,
    device: Device,
    remembered: &Remembered,
    speed: impl Fn(&Device) -> Result<f64>,
) -> Result<Device> {
    let Some(gpu) = &device.gpu else { return Ok(device) };
    if (gpu.adapter.is_discrete && is_wide(recipe)) || !bench::can_measure(recipe) {
        return Ok(device);
    }
    let cpu = Device::cpu(None);
    let question = format!(
        "{} is faster than {cpu} for {} at batch {}, with {:?} and {:?}",
        gpu.adapter.identity(),
        recipe.model,
        recipe.positions_per_step(),
        recipe.training.precision,
        recipe.training.factorize,
    );
    let compare = || -> Result<bool> {
        info!("timing {} on {} and on the CPU, once", recipe.model, device.name);
        let is_faster = speed(&device)? > speed(&cpu)?;
        remembered.keep(&question, is_faster);
        Ok(is_faster)
    };
    match remembered.answer(&question).map_or_else(compare, Ok) {
        Ok(true) => Ok(device),
        Ok(false) => Ok(Device::cpu(Some(&format!("faster than {} for this net", device.name)))),
        Err(Error::Interrupted) => Err(Error::Interrupted),
        Err(cause) => {
            warn!("{} is not used: {cause}", device.name);
            Ok(Device::cpu(Some("the trial on the GPU failed")))
        }
    }
}

fn trial_speed(recipe: &Recipe, device: &Device, monitor: &dyn ProgressMonitor) -> Result<f64> {
    // Random weights are as fast, and a run that continues may no longer have its first net.
    let mut recipe = recipe.clone();
    recipe.training.init = None;
    let speed = bench::measure(&recipe, None, TRIAL_TIME, Operations::Kernels, device, monitor)?;
    Ok(speed.positions_per_second)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::tests::wgpu;

    fn recipe(name: &str) -> Recipe {
        Recipe::load(name, &[]).unwrap()
    }

    #[test]
    fn small_dense_models_and_other_learners_stay_on_the_cpu() {
        for name in ["td-v1", "policy-counts", "linear", "trees", "regression", "mate-net"] {
            assert!(!can_gain_from_gpu(&recipe(name)), "{name}");
        }
        for name in ["starter", "kp256", "sfnn1536"] {
            assert!(can_gain_from_gpu(&recipe(name)), "{name}");
        }
    }

    #[test]
    fn the_largest_net_of_all_recipes_and_stages_decides() {
        let staged = "model.network.width = 8\n[[stages]]\nname = 'a'\n[[stages]]\nname = 'b'\nmodel.network.width = 512";
        let recipes = [recipe("kp256"), Recipe::parse(staged).unwrap(), recipe("linear")];
        assert_eq!(largest(&recipes).unwrap().model.transformer_width(), Some(512));
    }

    #[test]
    fn the_faster_device_is_taken_and_remembered_for_each_net() {
        let Some(gpu) = wgpu() else { return };
        let folder = tempfile::tempdir().unwrap();
        let remembered = Remembered::in_folder(folder.path());
        let choose = |name, gpu_speed: Option<f64>| {
            let on_gpu = || gpu_speed.ok_or(Error::Failed("lost".into()));
            let speed = |device: &Device| if device.is_gpu() { on_gpu() } else { Ok(1.0) };
            faster_device(&recipe(name), gpu.clone(), &remembered, speed).unwrap()
        };
        assert!(choose("starter", None).to_string().contains("the trial on the GPU failed"));
        assert!(choose("starter", Some(2.0)).is_gpu());
        assert!(choose("starter", Some(0.5)).is_gpu());
        assert!(choose("small-data", Some(0.5)).to_string().contains("faster than wgpu"));
    }
}
