//! From a PSV file to ready HalfKP batches, and how that scales. Linux only, for its `taskset` and
//! GNU `time`.

mod common;

use std::process::Command;

use common::{compare, figure, keiko};

fn main() {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let path = |name: &str| folder.path().join(name).display().to_string();
    let positions = figure(
        keiko(&["convert", "datasets/sample.pack", "--out", &path("sample.psv")]),
        "positions",
    );
    let (sample, copies) =
        (std::fs::read(path("sample.psv")).expect("just written"), (1e6 / positions) as usize);
    for (name, copies) in [("small.psv", copies), ("large.psv", 10 * copies)] {
        std::fs::write(path(name), sample.repeat(copies)).expect("there is space");
    }
    let load = |name: &str, key: &str| {
        let ours = keiko(&[
            "bench",
            "load",
            "halfkp256",
            "--data",
            &path(name),
            "--set",
            "data.memory_mb=64",
            "--set",
            "data.filter.quiet=false",
        ]);
        let mut command = Command::new("taskset");
        command
            .args(["-c", "0", "time", "-f", "%M", "-o", &path("peak")])
            .arg(ours.get_program())
            .args(ours.get_args());
        figure(command, key)
    };
    let peak = |name: &str| {
        load(name, "positions");
        std::fs::read_to_string(path("peak"))
            .expect("time wrote it")
            .trim()
            .parse::<f64>()
            .expect("kilobytes")
            / 1024.0
    };
    compare(
        "positions a second on one core, 10M against 1M",
        || load("large.psv", "positions_per_second"),
        || load("small.psv", "positions_per_second"),
    );
    compare("peak memory in MB, 10M against 1M", || peak("large.psv"), || peak("small.psv"));
}
