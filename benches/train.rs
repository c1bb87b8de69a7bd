//! Positions a second in training, beside PyTorch and beside Burn's stock operations.
//!
//! Needs a `python3` with torch. Keiko's time includes reading a PSV file; the others' does not.

mod common;

use std::process::Command;

use common::{compare, figure, keiko};

const KEY: &str = "positions_per_second";

fn main() {
    let ours = |recipe: &str, more: &[&str]| {
        figure(keiko(&[&["bench", "train", recipe, "--seconds", "3"], more].concat()), KEY)
    };
    for (recipe, rows, active) in [("kp256", "1710", "40"), ("halfkp256", "125388", "38")] {
        let torch = || {
            let mut command = Command::new("python3");
            command.args(["benches/torch_train.py", "--rows", rows, "--active", active]);
            figure(command, KEY)
        };
        compare(
            &format!("{recipe} on the CPU, against PyTorch"),
            || ours(recipe, &["--device", "cpu"]),
            torch,
        );
    }
    for device in ["cpu", "wgpu"] {
        let stock = || ours("kp256", &["--device", device, "--stock", "--batch", "1024"]);
        compare(
            &format!("kp256 on {device}, against stock Burn at batch 1,024"),
            || ours("kp256", &["--device", device]),
            stock,
        );
    }
}
