//! The gradient of a dense layer's weights is summed over parts of the batch side by side, and then
//! over the parts.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::{GROUP_THREADS, Quad, buffer, dimensions, empty, grid};
use crate::nn::kernels::LANES;

/// The quads that a workgroup sums. The parts are shared out among its other threads.
const QUADS_PER_GROUP: usize = 8;
const THREADS_PER_QUAD: usize = GROUP_THREADS / QUADS_PER_GROUP;

/// How many of the `rows` each part covers, for weights of this shape.
pub fn part_rows(rows: usize, [height, outputs]: [usize; 2]) -> usize {
    /// About as many as a large GPU keeps in flight.
    const ENOUGH_THREADS: usize = 1 << 17;
    let threads_per_part = height * outputs / (LANES * LANES);
    let for_enough_threads = (rows * threads_per_part / ENOUGH_THREADS).clamp(32, 256);
    // With fewer rows than outputs, the parts would take more memory than the inputs.
    for_enough_threads.max(outputs).next_multiple_of(LANES)
}

/// The sum of the rows of `parts`, as a matrix of `shape`.
pub fn sum(parts: &CubeTensor, shape: [usize; 2]) -> CubeTensor {
    let [count, floats] = dimensions(parts);
    let sums = empty(parts, shape);
    let (groups, dim) =
        grid(floats / LANES * THREADS_PER_QUAD, count.div_ceil(THREADS_PER_QUAD), false);
    sum_parts::launch(&parts.client, groups, dim, buffer(parts), buffer(&sums), count);
    sums
}

#[cube(launch)]
fn sum_parts(parts: &[Quad], sums: &mut [Quad], count: usize) {
    let thread = UNIT_POS as usize;
    let quad = CUBE_POS * QUADS_PER_GROUP + thread % QUADS_PER_GROUP;
    let mut total = Quad::new(0.0f32);
    if quad < sums.len() {
        for part in range_stepped(thread / QUADS_PER_GROUP, count, THREADS_PER_QUAD) {
            total += parts[part * sums.len() + quad];
        }
    }
    let mut totals = Shared::<[Quad]>::new_slice(GROUP_THREADS);
    totals[thread] = total;
    sync_cube();
    if thread < QUADS_PER_GROUP && quad < sums.len() {
        for other in 1..THREADS_PER_QUAD {
            total += totals[other * QUADS_PER_GROUP + thread];
        }
        sums[quad] = total;
    }
}
