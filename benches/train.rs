//! Positions a second in training, beside PyTorch and beside Burn's stock operations.
//!
//! Needs a `python3` with torch. Keiko's time includes reading a PSV file; the others' does not.

mod common;

use std::process::Command;
use std::time::Duration;

use common::{compare, figure};
use keiko::Silent;
use keiko::bench::{self, Operations};
use keiko::nn::{Device, DeviceChoice};

/// The `keiko` program's allocator, since a step allocates its tensors anew.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The other sides train no virtual features.
const PLAIN: (&str, &str) = ("training.factorize", "false");
/// That of the PyTorch script.
const BATCH: (&str, &str) = ("optimizer.batch", "16384");

fn speed(
    recipe: &str,
    settings: &[(&str, &str)],
    operations: Operations,
    device: DeviceChoice,
) -> f64 {
    let device = Device::open(device).expect("the device opens");
    let speed =
        bench::train(recipe, settings, operations, Duration::from_secs(3), &device, &Silent);
    speed.expect("the recipe trains").positions_per_second
}

fn main() {
    for (recipe, settings, net) in [
        ("kp256", &[BATCH][..], "--rows 1710 --active 40"),
        ("halfkp256", &[BATCH], "--rows 125388 --active 38"),
        ("halfkp256-factorized", &[BATCH], "--rows 125388 --active 38"),
        ("sfnn1024", &[PLAIN, BATCH], "--rows 131949 --active 40 --sfnn"),
    ] {
        let torch = || {
            let mut command = Command::new("python3");
            command.arg("benches/torch_train.py").args(net.split(' '));
            figure(command, "positions_per_second")
        };
        let ours = || speed(recipe, settings, Operations::Kernels, DeviceChoice::Cpu);
        compare(&format!("{recipe} on the CPU, against PyTorch"), ours, torch);
    }
    for (name, device) in [("cpu", DeviceChoice::Cpu), ("wgpu", DeviceChoice::Wgpu(0))] {
        compare(
            &format!("kp256 on {name}, against stock Burn at batch 1,024"),
            || speed("kp256", &[PLAIN, BATCH], Operations::Kernels, device),
            || speed("kp256", &[PLAIN, ("optimizer.batch", "1024")], Operations::Stock, device),
        );
    }
}
