//! Sums over transposed lists, which give the gradient of a table without atomics.
//!
//! Each row of the accumulators' gradient is read about forty times. So that all but the first come
//! from the cache, the threads go through a narrow *slab* of its columns at a time. Long lists are
//! summed in aligned chunks first, which keeps every loop short.

use burn::tensor::DType;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{Quad, buffer, dimensions, empty, grid};
use crate::nn::kernels::LANES;

pub const CHUNK: usize = 64;
/// Marks the first entry of a chunk that lies within one list. The other bits of an entry are its row.
pub const WHOLE_CHUNK: u32 = 1 << 31;
/// What a slab takes of each row, if the width allows: one line of a GPU's cache.
pub const SLAB_BYTES: usize = 128;
/// How many loads a thread has on their way at a time.
const UNROLL: usize = 4;

/// How the columns of a matrix are cut into slabs. A thread takes one quad of a slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slabs {
    /// The quads in a row.
    pub quads: usize,
    /// The quads in a slab.
    pub lanes: usize,
}

impl Slabs {
    pub fn new(width: usize, dtype: DType) -> Self {
        let quads = width / LANES;
        let most = SLAB_BYTES / (LANES * dtype.size());
        Self { quads, lanes: most.min(1 << quads.trailing_zeros()) }
    }
}

/// This thread's job, of `jobs` that are each done for every slab.
#[cube]
pub fn slab_job(jobs: usize, #[comptime] slabs: Slabs) -> usize {
    ABSOLUTE_POS / slabs.lanes % jobs
}

/// This thread's quad. It is beyond the row if the thread has nothing to do.
#[cube]
pub fn slab_column(jobs: usize, #[comptime] slabs: Slabs) -> usize {
    ABSOLUTE_POS / slabs.lanes / jobs * slabs.lanes + ABSOLUTE_POS % slabs.lanes
}

/// The sum of `source` over each whole chunk of `count` entries, which start at `first` in their buffer.
/// The rows for the other chunks are not written.
pub fn chunk_sums<E: Float>(
    source: &CubeTensor,
    entries: BufferArg,
    [first, count]: [usize; 2],
) -> CubeTensor {
    let width = dimensions(source)[1];
    let chunks = (count / CHUNK).max(1);
    let sums = empty(source, [chunks, width]);
    let slabs = Slabs::new(width, source.dtype);
    let (groups, dim) = grid(chunks * slabs.quads, CHUNK, true);
    let [rows, result] = [source, &sums].map(buffer);
    sum_chunks::launch::<E>(
        &source.client,
        groups,
        dim,
        rows,
        entries,
        result,
        first,
        chunks,
        slabs,
    );
    sums
}

/// The most iterations of [`sum_list`] for a list of this `length`.
pub fn list_loops(length: usize) -> usize {
    length.min(2 * CHUNK + length / CHUNK)
}

#[cube(launch)]
fn sum_chunks<E: Float>(
    source: &[Vector<E, Const<4>>],
    entries: &[u32],
    sums: &mut [Quad],
    first: usize,
    chunks: usize,
    #[comptime] slabs: Slabs,
) {
    let chunk = slab_job(chunks, slabs);
    let column = slab_column(chunks, slabs);
    let start = first + chunk * CHUNK;
    if column < slabs.quads && entries[start] >= WHOLE_CHUNK {
        sums[chunk * slabs.quads + column] =
            sum_entries::<E>(source, entries, start, start + CHUNK, column, slabs);
    }
}

#[cube]
fn load<E: Float>(
    source: &[Vector<E, Const<4>>],
    entry: u32,
    column: usize,
    #[comptime] slabs: Slabs,
) -> Quad {
    Quad::cast_from(source[(entry % WHOLE_CHUNK) as usize * slabs.quads + column])
}

#[cube]
fn sum_entries<E: Float>(
    source: &[Vector<E, Const<4>>],
    entries: &[u32],
    start: usize,
    end: usize,
    column: usize,
    #[comptime] slabs: Slabs,
) -> Quad {
    let rounds = (end - start) / UNROLL;
    let mut total = Quad::new(0.0f32);
    for round in 0..rounds {
        #[unroll]
        for index in 0..UNROLL {
            total += load::<E>(source, entries[start + round * UNROLL + index], column, slabs);
        }
    }
    for at in start + rounds * UNROLL..end {
        total += load::<E>(source, entries[at], column, slabs);
    }
    total
}

/// One quad of the sum over a list: its entries before its first whole chunk, its whole chunks, and its
/// entries after them. `start` and `end` count from the `first` entry of all.
#[cube]
pub fn sum_list<E: Float>(
    source: &[Vector<E, Const<4>>],
    chunk_sums: &[Quad],
    entries: &[u32],
    first: usize,
    start: usize,
    end: usize,
    column: usize,
    #[comptime] slabs: Slabs,
) -> Quad {
    let first_chunk = (start + CHUNK - 1) / CHUNK;
    let end_chunk = (end / CHUNK).max(first_chunk);
    let head_end = (first_chunk * CHUNK).min(end);
    let tail_start = (end_chunk * CHUNK).min(end);
    let mut total =
        sum_entries::<E>(source, entries, first + start, first + head_end, column, slabs);
    for chunk in first_chunk..end_chunk {
        total += chunk_sums[chunk * slabs.quads + column];
    }
    total + sum_entries::<E>(source, entries, first + tail_start, first + end, column, slabs)
}
