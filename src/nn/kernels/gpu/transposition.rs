//! Turns the pieces of a batch into the slots of each view, and into the views of each slot.
//!
//! It is a counting sort. The views of a bucket are cut into *blocks*, whose gradients fit in a cache, and
//! those into *runs*, which a workgroup takes. Each block gets a list for each slot. A list keeps the
//! order of its views, so the sums over it repeat exactly.

use std::sync::OnceLock;

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::gather::{CHUNK, WHOLE_CHUNK};
use super::words::{Words, append};
use super::{GROUP_THREADS, buffer, empty_words, grid};
use crate::features::{KingBucketSet, PieceSquare, SparseFeatures};
use crate::nn::kernels::{PieceBatch, TableRows, View};

const RUN_VIEWS: usize = GROUP_THREADS;
const BLOCK_RUNS: usize = 128;
const SLOTS_PER_THREAD: usize = 14;
/// The slots of the largest bucket, and one more. That is the bias, which is active in every view.
const SLOTS: usize = GROUP_THREADS * SLOTS_PER_THREAD;
/// A word holds two pieces, and the first word the kings.
const PIECE_WORDS: usize = 20;
/// A king that is two features has its second one under a key this much higher.
const SECOND_KEY: usize = PieceSquare::COUNT - PieceSquare::OWN_KING;
const KEYS: usize = PieceSquare::COUNT + SECOND_KEY;
const ORIENTATIONS: u32 = View::ORIENTATIONS;
const MAX_BUCKETS: u32 = View::MAX_BUCKETS;

/// For each orientation, the slot of each key.
pub fn slot_table(set: &KingBucketSet) -> Vec<u32> {
    assert!(set.features_per_bucket() < SLOTS && set.bucket_count() <= MAX_BUCKETS as usize);
    let slot = |orientation, key: usize| {
        let (side, frame) = View::frame(orientation);
        match key {
            ..PieceSquare::COUNT => set.index(side, frame, PieceSquare::new(key)),
            _ => set.second_index(side, frame, PieceSquare::new(key - SECOND_KEY)),
        }
    };
    let of_orientation =
        |orientation| (0..KEYS).map(move |key| slot(orientation, key).unwrap_or(0));
    (0..ORIENTATIONS).flat_map(of_orientation).collect()
}

/// A batch in one buffer, which starts with the pieces. The other fields tell where each run of numbers starts.
pub struct PackedPieces {
    pub(super) words: Words,
    pub(super) views: usize,
    /// The first view of each run, the first run of each block, and the first block of each bucket. Each
    /// ends with the number of all.
    run_starts: usize,
    block_starts: usize,
    pub(super) bucket_starts: usize,
    blocks_of_runs: usize,
    runs: usize,
    blocks: usize,
    transposed: OnceLock<Transposed>,
}

impl PackedPieces {
    pub fn of(batch: &PieceBatch) -> Self {
        let mut run_starts = Vec::new();
        let mut block_starts = Vec::new();
        let mut bucket_starts = vec![0];
        let mut blocks_of_runs = Vec::new();
        for bucket in 0..batch.set.bucket_count() {
            for (run, start) in batch.span(bucket).step_by(RUN_VIEWS).enumerate() {
                if run.is_multiple_of(BLOCK_RUNS) {
                    block_starts.push(run_starts.len() as u32);
                }
                blocks_of_runs.push(block_starts.len() as u32 - 1);
                run_starts.push(start as u32);
            }
            bucket_starts.push(block_starts.len() as u32);
        }
        let [runs, blocks] = [run_starts.len(), block_starts.len()];
        run_starts.push(batch.views.len() as u32);
        block_starts.push(runs as u32);

        let tables = 2 * runs + blocks + bucket_starts.len() + 2;
        let mut words = Vec::with_capacity((PIECE_WORDS + 2) * batch.position_count() + tables);
        for list in batch.piece_lists() {
            let pieces = bytemuck::cast_slice(list.all());
            words.extend(bytemuck::pod_read_unaligned::<[u32; PIECE_WORDS]>(pieces));
        }
        Self {
            views: append(&mut words, bytemuck::cast_slice(&batch.views)),
            run_starts: append(&mut words, &run_starts),
            block_starts: append(&mut words, &block_starts),
            bucket_starts: append(&mut words, &bucket_starts),
            blocks_of_runs: append(&mut words, &blocks_of_runs),
            runs,
            blocks,
            words: words.into(),
            transposed: OnceLock::new(),
        }
    }
}

/// A batch on its device.
pub struct Transposed {
    /// The slots of each view, two in a word, in the order of the sorted views.
    pub slots: CubeTensor,
    /// For each block, where the list of each slot starts, and where the last one ends. Then all lists,
    /// back to back, as [`sum_list`](super::gather::sum_list) takes them. The two share a buffer, since
    /// WebGPU promises a kernel only eight.
    pub lists: CubeTensor,
    pub first_entry: usize,
}

/// The sizes that depend on the feature set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SetShape {
    /// The features in a bucket. This is also the slot of the bias.
    pub slots: usize,
    /// Half of the features that are active in a view.
    pub pairs: usize,
}

impl SetShape {
    pub fn of(set: &KingBucketSet) -> Self {
        Self { slots: set.features_per_bucket(), pairs: set.max_active() / 2 }
    }

    /// The entries that each view adds to the lists.
    pub fn entries(self) -> usize {
        2 * self.pairs + 1
    }
}

/// The words that transposing the views of this many `positions` takes on a device, at most.
pub fn transposition_words(set: &KingBucketSet, positions: usize) -> usize {
    let shape = SetShape::of(set);
    let runs = 2 * positions / RUN_VIEWS + set.bucket_count();
    2 * positions * (shape.pairs + shape.entries()) + (runs + set.bucket_count()) * SLOTS
}

/// `batch` on the device of `beside`. All shards of a table share one transposition.
pub fn transposed<'a>(
    batch: &'a PieceBatch,
    rows: &TableRows,
    beside: &CubeTensor,
) -> &'a Transposed {
    batch.packed().transposed.get_or_init(|| transpose(batch, rows, beside))
}

fn transpose(batch: &PieceBatch, rows: &TableRows, beside: &CubeTensor) -> Transposed {
    let client = &beside.client;
    let packed = batch.packed();
    let words = || packed.words.buffer(beside);
    let shape = SetShape::of(batch.set);
    let slots = empty_words(beside, batch.views.len() * shape.pairs);
    let counts = empty_words(beside, packed.runs * SLOTS);
    let first_entry = packed.blocks * (SLOTS + 1);
    let lists = empty_words(beside, first_entry + batch.views.len() * shape.entries());

    let (groups, dim) = workgroups(packed.runs, shape.pairs);
    count_slots::launch(
        client,
        groups,
        dim,
        words(),
        rows.packed().words.buffer(beside),
        buffer(&slots),
        buffer(&counts),
        packed.views,
        packed.run_starts,
        shape,
    );
    let (groups, dim) = workgroups(packed.blocks, GROUP_THREADS);
    find_starts::launch(
        client,
        groups,
        dim,
        words(),
        buffer(&counts),
        buffer(&lists),
        packed.run_starts,
        packed.block_starts,
        shape.entries() as u32,
    );
    let (groups, dim) = workgroups(packed.runs, RUN_VIEWS);
    fill_lists::launch(
        client,
        groups,
        dim,
        words(),
        buffer(&slots),
        buffer(&counts),
        buffer(&lists),
        first_entry,
        packed.views,
        packed.run_starts,
        packed.blocks_of_runs,
        shape,
    );
    Transposed { slots, lists, first_entry }
}

/// Exactly `count` workgroups. A kernel with barriers cannot leave early, so it must get no others.
fn workgroups(count: usize, loops: usize) -> (CubeCount, CubeDim) {
    let (_, dim) = grid(count * GROUP_THREADS, loops, false);
    (CubeCount::Static(count as u32, 1, 1), dim)
}

/// The row of a [`View`].
#[cube]
pub fn view_row(view: u32) -> usize {
    (view / ORIENTATIONS / MAX_BUCKETS) as usize
}

/// The bucket of a [`View`].
#[cube]
pub fn view_bucket(view: u32) -> usize {
    (view / ORIENTATIONS % MAX_BUCKETS) as usize
}

/// Where in [`Transposed::lists`] a list has its start. Its end comes next.
#[cube]
pub fn list_of(block: usize, slot: usize) -> usize {
    block * (SLOTS + 1) + slot
}

/// Writes the slots of a run's views, and how often the run has each.
#[cube(launch)]
fn count_slots(
    words: &[u32],
    slot_table: &[u32],
    slots: &mut [u32],
    counts: &mut [u32],
    views: usize,
    run_starts: usize,
    #[comptime] shape: SetShape,
) {
    let thread = UNIT_POS as usize;
    let first = words[run_starts + CUBE_POS] as usize;
    let length = words[run_starts + CUBE_POS + 1] as usize - first;
    let counters = Shared::<[Atomic<u32>]>::new_slice(SLOTS);
    for index in 0..SLOTS_PER_THREAD {
        let slot = index * GROUP_THREADS + thread;
        counters[slot].store(select(slot == shape.slots, length as u32, 0u32));
    }
    sync_cube();
    for round in 0..shape.pairs {
        let at = round * GROUP_THREADS + thread;
        let pair = at % shape.pairs;
        if at < length * shape.pairs {
            let view = words[views + first + at / shape.pairs];
            // The kings come last, if the set has them, and once more if it has them twice.
            let word = select(pair + 1 < PIECE_WORDS, pair + 1, 0usize);
            let pieces = words[view_row(view) / 2 * PIECE_WORDS + word];
            let second = select(pair == PIECE_WORDS, SECOND_KEY, 0usize);
            let keys = (view % ORIENTATIONS) as usize * KEYS + second;
            let low = slot_table[keys + (pieces & 0xFFFF) as usize];
            let high = slot_table[keys + (pieces >> 16) as usize];
            slots[first * shape.pairs + at] = low | (high << 16);
            counters[low as usize].fetch_add(1u32);
            counters[high as usize].fetch_add(1u32);
        }
    }
    sync_cube();
    for index in 0..SLOTS_PER_THREAD {
        let slot = index * GROUP_THREADS + thread;
        counts[CUBE_POS * SLOTS + slot] = counters[slot].load();
    }
}

/// Writes the starts of a block's lists, and replaces each run's count by that of the runs before it.
#[cube(launch)]
fn find_starts(
    words: &[u32],
    counts: &mut [u32],
    starts: &mut [u32],
    run_starts: usize,
    block_starts: usize,
    entries_per_view: u32,
) {
    let thread = UNIT_POS as usize;
    let first_slot = thread * SLOTS_PER_THREAD;
    let first_run = words[block_starts + CUBE_POS] as usize;
    let mut lengths = Array::<u32>::new(SLOTS_PER_THREAD);
    #[unroll]
    for index in 0..SLOTS_PER_THREAD {
        lengths[index] = 0u32;
    }
    let mut total = 0u32;
    for run in first_run..words[block_starts + CUBE_POS + 1] as usize {
        // All loads come before all stores, so that they wait for memory together.
        let mut of_run = Array::<u32>::new(SLOTS_PER_THREAD);
        #[unroll]
        for index in 0..SLOTS_PER_THREAD {
            of_run[index] = counts[run * SLOTS + first_slot + index];
        }
        #[unroll]
        for index in 0..SLOTS_PER_THREAD {
            counts[run * SLOTS + first_slot + index] = lengths[index];
            lengths[index] += of_run[index];
            total += of_run[index];
        }
    }
    let mut totals = Shared::<[u32]>::new_slice(GROUP_THREADS);
    totals[thread] = total;
    sync_cube();
    let mut start = words[run_starts + first_run] * entries_per_view;
    for earlier in 0..thread {
        start += totals[earlier];
    }
    #[unroll]
    for index in 0..SLOTS_PER_THREAD {
        starts[list_of(CUBE_POS, first_slot + index)] = start;
        start += lengths[index];
    }
    if thread + 1 == GROUP_THREADS {
        starts[list_of(CUBE_POS, SLOTS)] = start;
    }
}

/// Appends a run's views to the lists of their slots, one view after another. A view that has a slot
/// twice writes two equal entries, so the order of its threads does not matter.
#[cube(launch)]
fn fill_lists(
    words: &[u32],
    slots: &[u32],
    counts: &[u32],
    lists: &mut [u32],
    first_entry: usize,
    views: usize,
    run_starts: usize,
    blocks_of_runs: usize,
    #[comptime] shape: SetShape,
) {
    let thread = UNIT_POS as usize;
    let first = words[run_starts + CUBE_POS] as usize;
    let end = words[run_starts + CUBE_POS + 1] as usize;
    let block = words[blocks_of_runs + CUBE_POS] as usize;
    let next = Shared::<[Atomic<u32>]>::new_slice(SLOTS);
    for index in 0..SLOTS_PER_THREAD {
        let slot = index * GROUP_THREADS + thread;
        next[slot].store(lists[list_of(block, slot)] + counts[CUBE_POS * SLOTS + slot]);
    }
    // The bound is a constant, since some compilers allow a barrier in no other loop.
    for index in 0..RUN_VIEWS {
        sync_cube();
        let view = first + index;
        if view < end && thread <= 2 * shape.pairs {
            let mut slot = shape.slots.runtime();
            if thread < 2 * shape.pairs {
                let both = slots[view * shape.pairs + thread / 2];
                slot = ((both >> (16 * (UNIT_POS % 2))) & 0xFFFF) as usize;
            }
            let at = next[slot].fetch_add(1u32) as usize;
            let mut entry = view_row(words[views + view]) as u32;
            if at % CHUNK == 0 {
                let is_whole = at + CHUNK <= lists[list_of(block, slot) + 1] as usize;
                entry += select(is_whole, WHOLE_CHUNK, 0u32);
            }
            lists[first_entry + at] = entry;
        }
    }
}
