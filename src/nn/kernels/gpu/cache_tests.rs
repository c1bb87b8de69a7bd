//! How often the table's gradient would miss the cache of a GPU, for the order in which its threads run.

use std::collections::{HashMap, VecDeque};

use burn_cubecl::CubeBackend;

use super::gather::{CHUNK, SLAB_BYTES, Slabs, WHOLE_CHUNK, slab_column, slab_job};
use super::transposition::{Transposed, transposed};
use super::*;
use crate::data::sample;
use crate::features::{HALFKP, KP, KingBucketSet, SparseFeatures};
use crate::nn::kernels::{PieceBatch, Pieces, TableRows};
use crate::nn::tests::wgpu;
use crate::nn::upload;

/// Those of an RTX 3080 Ti.
const CACHED_ROWS: usize = (6 << 20) / SLAB_BYTES;
const JOBS_IN_FLIGHT: usize = 122_880 / (SLAB_BYTES / 16);

fn read(words: &CubeTensor) -> Vec<u32> {
    bytemuck::pod_collect_to_vec(&words.client.read_one_unchecked(words.handle.clone()))
}

/// The rows that each job reads of one slab, for the launch on the chunks and for that on the lists.
/// The sums of chunks count as further rows.
fn jobs(set: &'static KingBucketSet, beside: &CubeTensor) -> [Vec<Vec<u32>>; 2] {
    const POSITIONS: usize = 65_536;
    let samples = sample::positions(POSITIONS);
    let pieces =
        (0..POSITIONS).map(|at| Pieces::of(&samples[at % samples.len()].state, at % 3 == 0));
    let batch = PieceBatch::new(set, pieces.collect());
    let Transposed { lists, first_entry, .. } =
        transposed(&batch, &TableRows::new(set, None), beside);
    let words = read(lists);
    let (starts, entries) = words.split_at(*first_entry);
    let rows =
        |start: usize, end: usize| entries[start..end].iter().map(|entry| entry % WHOLE_CHUNK);
    let whole = (0..entries.len()).step_by(CHUNK).filter(|&start| entries[start] >= WHOLE_CHUNK);
    let of_list = |&[start, end]: &[u32; 2]| {
        let [start, end] = [start as usize, end as usize];
        let chunks = start.div_ceil(CHUNK)..(end / CHUNK).max(start.div_ceil(CHUNK));
        let head = rows(start, end.min(chunks.start * CHUNK));
        let tail = rows(end.min(chunks.end * CHUNK), end);
        head.chain(chunks.map(|chunk| (2 * POSITIONS + chunk) as u32)).chain(tail).collect()
    };
    [
        whole.map(|start| rows(start, start + CHUNK).collect()).collect(),
        starts.array_windows().map(of_list).collect(),
    ]
}

/// The misses of a cache that drops the row that was used longest ago, while the jobs in flight take turns.
fn misses(jobs: &[Vec<u32>]) -> usize {
    let mut waiting = jobs.iter().map(|rows| rows.iter());
    let mut running: VecDeque<_> = waiting.by_ref().take(JOBS_IN_FLIGHT).collect();
    let mut uses = VecDeque::new();
    let mut uses_of_cached: HashMap<u32, usize> = HashMap::new();
    let mut misses = 0;
    while let Some(mut job) = running.pop_front() {
        let Some(&row) = job.next() else {
            running.extend(waiting.next());
            continue;
        };
        running.push_back(job);
        misses += usize::from(!uses_of_cached.contains_key(&row));
        *uses_of_cached.entry(row).or_default() += 1;
        uses.push_back(row);
        while uses_of_cached.len() > CACHED_ROWS {
            let oldest = uses.pop_front().unwrap();
            let count = uses_of_cached.get_mut(&oldest).unwrap();
            *count -= 1;
            if *count == 0 {
                uses_of_cached.remove(&oldest);
            }
        }
    }
    misses
}

#[test]
fn the_tables_gradient_misses_the_cache_in_under_a_tenth_of_its_reads() {
    let Some(device) = wgpu() else { return };
    let beside = upload(vec![0.0], [1], &device.inner).try_into_primitive::<CubeBackend>().unwrap();
    for set in [&HALFKP, &KP] {
        let launches = jobs(set, &beside);
        let reads: usize = launches.iter().flatten().map(Vec::len).sum();
        let missed: usize = launches.iter().map(|jobs| misses(jobs)).sum();
        assert!(10 * missed < reads, "{}: {missed} of {reads}", set.name());
    }
}

#[cube(launch)]
fn note_work(work: &mut [u32], jobs: usize, #[comptime] slabs: Slabs) {
    if 2 * ABSOLUTE_POS < work.len() {
        work[2 * ABSOLUTE_POS] = slab_job(jobs, slabs) as u32;
        work[2 * ABSOLUTE_POS + 1] = slab_column(jobs, slabs) as u32;
    }
}

/// The other test follows one slab, which stands for any width only if this holds.
#[test]
fn the_threads_do_all_jobs_for_one_cache_line_of_columns_before_the_next() {
    const JOBS: u32 = 37;
    let Some(device) = wgpu() else { return };
    let beside = upload(vec![0.0], [1], &device.inner).try_into_primitive::<CubeBackend>().unwrap();
    for width in [256, 1024, 1536] {
        let [quads, line] = [width as u32 / 4, SLAB_BYTES as u32 / 16];
        let mut expected = Vec::new();
        for first in (0..quads).step_by(line as usize) {
            for job in 0..JOBS {
                expected.extend((first..first + line).flat_map(|column| [job, column]));
            }
        }
        let work = empty_words(&beside, expected.len());
        let (count, dim) = grid(expected.len() / 2, 1, false);
        let slabs = Slabs::new(width, DType::F32);
        note_work::launch(&work.client, count, dim, buffer(&work), JOBS as usize, slabs);
        assert!(read(&work) == expected, "{width}");
    }
}
