//! What training costs the host, on a GPU that takes no time. Linux only, for `/proc`.

use std::sync::Mutex;
use std::time::Duration;

use keiko::ProgressMonitor;
use keiko::bench::{self, Operations};

/// The `keiko` program's allocator, since each batch is allocated anew.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Linux counts CPU time in hundredths of a second.
const NANOSECONDS_PER_TICK: f64 = 1e7;

/// The CPU time so far of the whole process and of this thread, in nanoseconds.
fn cpu_times() -> [f64; 2] {
    ["/proc/self/stat", "/proc/thread-self/stat"].map(|path| {
        let text = std::fs::read_to_string(path).expect("this is Linux");
        let (_, after_name) = text.rsplit_once(')').expect("the name is in brackets");
        let user_and_system = after_name.split_whitespace().skip(11).take(2);
        let ticks = user_and_system.map(|ticks| ticks.parse::<f64>().expect("it is a number"));
        NANOSECONDS_PER_TICK * ticks.sum::<f64>()
    })
}

/// Notes the CPU times at which the last task began. That is the timed one, after the warm-up.
#[derive(Default)]
struct Start(Mutex<[f64; 2]>);

impl ProgressMonitor for Start {
    fn begin(&self, _task: &str, _unit: &str, _done: u64, _total: u64) {
        *self.0.lock().expect("nothing panics") = cpu_times();
    }
}

fn main() {
    let device = bench::null_device().expect("wgpu has a null backend");
    println!("CPU time for each position, at batch 16,384");
    println!(
        "{:<22} {:>9} {:>14} {:>9} {:>9}",
        "", "in all", "steps' thread", "launches", "uploaded"
    );
    for recipe in ["halfkp256", "halfkp256-factorized", "sfnn1536"] {
        let start = Start::default();
        let settings = [("optimizer.batch", "16384")];
        let time = Duration::from_secs(8);
        let speed = bench::train(recipe, &settings, Operations::Kernels, time, &device, &start);
        let speed = speed.expect("the recipe trains");
        let after = cpu_times();
        let before = start.0.into_inner().expect("nothing panics");
        let positions = speed.steps as f64 * speed.batch as f64;
        let [all, steps] = [0, 1].map(|at| (after[at] - before[at]) / positions);
        println!(
            "{recipe:<22} {all:>6.0} ns {steps:>11.0} ns {:>9.0} {:>7.0} B",
            speed.launches_per_step, speed.uploaded_bytes_per_position
        );
    }
}
