//! From a PSV file to ready HalfKP batches, and how that scales. Linux only, for `taskset` and `/proc`.

mod common;

use std::path::Path;
use std::process::Command;

use common::{compare, figure};
use keiko::data::{Dataset, ReadOptions};
use keiko::{Silent, bench};
use serde_json::json;

/// The `keiko` program's allocator, which decides the peak memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Set in a child process, to the file that it should load.
const FILE_TO_LOAD: &str = "KEIKO_BENCH_FILE";
const PSV_BYTES: usize = 40;

/// Loads `path` in this process, and prints its figures as JSON.
fn load(path: &Path) {
    let dataset = Dataset::open(&[path], ReadOptions::default()).expect("the file opens");
    let settings = [("data.memory_mb", "64"), ("data.filter.quiet", "false")];
    let (positions, time) =
        bench::load("halfkp256", &settings, &dataset, &Silent).expect("the file loads");
    let status = std::fs::read_to_string("/proc/self/status").expect("this is Linux");
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let kilobytes: f64 = peak.expect("Linux counts it").trim().parse().expect("it is a number");
    println!(
        "{}",
        json!({"speed": positions as f64 / time.as_secs_f64(), "peak_mb": kilobytes / 1024.0})
    );
}

/// A figure of [`load`], from a process of its own on one core.
fn measure(path: &Path, key: &str) -> f64 {
    let mut command = Command::new("taskset");
    command.args(["-c", "0"]).arg(std::env::current_exe().expect("the program has a path"));
    command.env(FILE_TO_LOAD, path);
    figure(command, key)
}

fn main() {
    if let Some(path) = std::env::var_os(FILE_TO_LOAD) {
        return load(Path::new(&path));
    }
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let [sample, small, large] =
        ["sample.psv", "small.psv", "large.psv"].map(|name| folder.path().join(name));
    bench::write_sample(&sample).expect("there is space");
    let sample = std::fs::read(sample).expect("it has just been written");
    let copies = 1_000_000 * PSV_BYTES / sample.len();
    std::fs::write(&small, sample.repeat(copies)).expect("there is space");
    std::fs::write(&large, sample.repeat(10 * copies)).expect("there is space");
    for (title, key) in [
        ("positions a second on one core, 10M against 1M", "speed"),
        ("peak memory in MB, 10M against 1M", "peak_mb"),
    ] {
        compare(title, || measure(&large, key), || measure(&small, key));
    }
}
