//! Sums of rows by lists from the host. The gradient is the same sum over the transposed lists.
//!
//! Several lanes share a list. Each takes up to four quads of columns, a stride of all lanes apart,
//! so that neighbouring threads read neighbouring memory and an index is read once for all four.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::gather::{self, CHUNK, Slabs, WHOLE_CHUNK, slab_column, slab_job, sum_list};
use super::words::{Words, append};
use super::{Quad, buffer, dimensions, empty, grid, reshaped, zeros};
use crate::nn::kernels::{IndexLists, LANES};

/// Lists and their transpose in one buffer. The other fields tell where each run of numbers starts.
#[derive(Debug)]
pub struct PackedLists {
    pub(super) words: Words,
    rows: usize,
    offsets: usize,
    pub(super) touched: usize,
    /// For each touched row, the lists that name it.
    transposed: usize,
    transposed_offsets: usize,
    longest: usize,
    longest_transposed: usize,
}

impl PackedLists {
    pub fn of(lists: &IndexLists) -> Self {
        let (transposed, transposed_offsets) = transpose(lists);
        let longest = |offsets: &[u32]| {
            offsets.array_windows().map(|[start, end]| end - start).max().unwrap_or(0) as usize
        };
        let runs =
            [&lists.rows[..], &lists.offsets, &lists.touched, &transposed, &transposed_offsets];
        let mut words = Vec::with_capacity(runs.iter().map(|run| run.len()).sum());
        Self {
            rows: append(&mut words, &lists.rows),
            offsets: append(&mut words, &lists.offsets),
            touched: append(&mut words, &lists.touched),
            transposed: append(&mut words, &transposed),
            transposed_offsets: append(&mut words, &transposed_offsets),
            longest: longest(&lists.offsets),
            longest_transposed: longest(&transposed_offsets),
            words: words.into(),
        }
    }
}

/// For each touched row the lists that name it, back to back, and where each row's start.
fn transpose(lists: &IndexLists) -> (Vec<u32>, Vec<u32>) {
    let mut offsets = vec![0; lists.touched.len() + 1];
    for &place in lists.places.iter() {
        offsets[place as usize + 1] += 1;
    }
    for place in 1..offsets.len() {
        offsets[place] += offsets[place - 1];
    }
    let mut entries = vec![0; lists.places.len()];
    let mut next = offsets.clone();
    for list in 0..lists.count() {
        for &place in &lists.places[lists.span(list)] {
            entries[next[place as usize] as usize] = list as u32;
            next[place as usize] += 1;
        }
    }
    for &[start, end] in offsets.array_windows() {
        for chunk in (start as usize).div_ceil(CHUNK)..end as usize / CHUNK {
            entries[chunk * CHUNK] |= WHOLE_CHUNK;
        }
    }
    (entries, offsets)
}

/// How the threads of one list share its columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tiles {
    pub lanes: usize,
    /// The quads of each lane.
    pub tile: usize,
}

impl Tiles {
    pub fn new(lists: usize, width: usize) -> Self {
        const ENOUGH_THREADS: usize = 32_768;
        let quads = width / LANES;
        let tile = [4, 2].into_iter().find(|tile| lists * quads / tile >= ENOUGH_THREADS);
        let tile = tile.unwrap_or(1);
        Self { lanes: quads / tile, tile }
    }
}

/// The place of this thread's quad number `index` in `row`.
#[cube]
pub fn tile_quad(row: usize, index: usize, #[comptime] tiles: Tiles) -> usize {
    (row * tiles.tile + index) * tiles.lanes + ABSOLUTE_POS % tiles.lanes
}

/// Adds this thread's columns of one row.
#[cube]
pub fn add_row<E: Float>(
    totals: &mut Array<Quad>,
    source: &[Vector<E, Const<4>>],
    row: usize,
    #[comptime] tiles: Tiles,
) {
    #[unroll]
    for index in 0..tiles.tile {
        totals[index] += Quad::cast_from(source[tile_quad(row, index, tiles)]);
    }
}

pub fn sum(source: &CubeTensor, lists: &IndexLists) -> CubeTensor {
    let packed = lists.packed();
    let width = dimensions(source)[1];
    let sums = empty(source, [lists.count() / lists.per_row, lists.per_row * width]);
    let tiles = Tiles::new(lists.count(), width);
    let (count, dim) = grid(lists.count() * tiles.lanes, packed.longest, true);
    sum_lists::launch(
        &source.client,
        count,
        dim,
        buffer(source),
        packed.words.buffer(source),
        buffer(&sums),
        packed.rows,
        packed.offsets,
        tiles,
    );
    sums
}

#[cube(launch)]
fn sum_lists(
    source: &[Quad],
    words: &[u32],
    sums: &mut [Quad],
    rows: usize,
    offsets: usize,
    #[comptime] tiles: Tiles,
) {
    if ABSOLUTE_POS * tiles.tile < sums.len() {
        let list = ABSOLUTE_POS / tiles.lanes;
        let mut totals = zeros(tiles.tile);
        for entry in words[offsets + list]..words[offsets + list + 1] {
            add_row::<f32>(&mut totals, source, words[rows + entry as usize] as usize, tiles);
        }
        #[unroll]
        for index in 0..tiles.tile {
            sums[tile_quad(list, index, tiles)] = totals[index];
        }
    }
}

pub fn sum_transposed(gradient: CubeTensor, lists: &IndexLists) -> CubeTensor {
    let packed = lists.packed();
    let width = dimensions(&gradient)[1] / lists.per_row;
    let gradient = reshaped(gradient, [lists.count(), width]);
    let chunk_sums = if packed.longest_transposed < CHUNK {
        // No list has a whole chunk, so this is never read.
        empty(&gradient, [1, width])
    } else {
        let entries = packed.words.buffer(&gradient);
        gather::chunk_sums::<f32>(&gradient, entries, [packed.transposed, lists.rows.len()])
    };
    sum_with_chunks(&gradient, &chunk_sums, lists)
}

/// For each touched row, the sum of `gradient` over the lists that name it.
fn sum_with_chunks(
    gradient: &CubeTensor,
    chunk_sums: &CubeTensor,
    lists: &IndexLists,
) -> CubeTensor {
    let packed = lists.packed();
    let rows = lists.touched.len();
    let width = dimensions(gradient)[1];
    let sums = empty(gradient, [rows, width]);
    let slabs = Slabs::new(width, gradient.dtype);
    let (count, dim) =
        grid(rows * slabs.quads, gather::list_loops(packed.longest_transposed), true);
    sum_transposed_lists::launch(
        &gradient.client,
        count,
        dim,
        buffer(gradient),
        buffer(chunk_sums),
        packed.words.buffer(gradient),
        buffer(&sums),
        packed.transposed,
        packed.transposed_offsets,
        rows,
        slabs,
    );
    sums
}

#[cube(launch)]
fn sum_transposed_lists(
    source: &[Quad],
    chunk_sums: &[Quad],
    words: &[u32],
    sums: &mut [Quad],
    entries: usize,
    offsets: usize,
    rows: usize,
    #[comptime] slabs: Slabs,
) {
    let row = slab_job(rows, slabs);
    let column = slab_column(rows, slabs);
    if column < slabs.quads {
        let start = words[offsets + row] as usize;
        let end = words[offsets + row + 1] as usize;
        sums[row * slabs.quads + column] =
            sum_list::<f32>(source, chunk_sums, words, entries, start, end, column, slabs);
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Tensor;
    use burn_cubecl::CubeBackend;

    use super::*;
    use crate::nn::kernels::{GROUP, meter};
    use crate::nn::tests::wgpu;
    use crate::nn::{download, upload};

    /// A kernel that sums ones counts its own iterations. These two are the ones whose loops depend on the data.
    #[test]
    fn a_launch_declares_the_iterations_that_its_threads_make() {
        const LISTS: u32 = 40_000;
        let Some(device) = wgpu() else { return };
        let ones = |rows: usize| {
            upload(vec![1.0; rows * GROUP], [rows, GROUP], &device.inner)
                .try_into_primitive::<CubeBackend>()
                .unwrap()
        };
        // Row 0 is in every list, as the bias is, and the others in ever fewer.
        let rows_of = |list: u32| (0..=list.trailing_zeros().min(9)).chain([10 + list % 7]);
        let mut offsets = vec![0];
        for list in 0..LISTS {
            offsets.push(offsets[list as usize] + rows_of(list).count() as u32);
        }
        let lists = IndexLists::new((0..LISTS).flat_map(rows_of).collect(), offsets, 1, 17);
        let chunks = lists.rows.len() / CHUNK;
        let kernels: [&dyn Fn() -> CubeTensor; 2] = [&|| sum(&ones(17), &lists), &|| {
            sum_with_chunks(&ones(LISTS as usize), &ones(chunks), &lists)
        }];
        for kernel in kernels {
            let (counts, meter) = meter::measure(kernel);
            let counts = download(Tensor::<2>::from_primitive::<CubeBackend>(counts)).unwrap();
            let measured = counts.into_iter().fold(0.0, f32::max) as usize;
            let declared = meter.launches[0].loops;
            assert!(measured <= declared && declared <= 3 * measured, "{measured} of {declared}");
        }
    }
}
