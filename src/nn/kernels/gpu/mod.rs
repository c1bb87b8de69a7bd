//! The CubeCL kernels. They keep within what any wgpu device offers: no atomic floats, small workgroups,
//! eight bindings and short loops.
//!
//! CubeCL's shaders do not check their indices. So each kernel ignores the threads that it has no work
//! for, and the host checks every size, and every index that a kernel reads from a buffer.

// CubeCL's language lacks the methods that these lints ask for.
#![allow(
    clippy::manual_div_ceil,
    clippy::manual_is_multiple_of,
    clippy::needless_range_loop,
    clippy::too_many_arguments
)]

mod activation;
mod dense;
mod gather;
mod losses;
mod output;
mod parts;
mod rows;
mod stacks;
mod table_gradient;
mod transform;
mod transposition;
mod updates;
mod words;

use std::cell::Cell;
use std::sync::Arc;

use burn::backend::TensorMetadata;
use burn::tensor::DType;
use burn_cubecl::CubeBackend;
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;
pub use gather::CHUNK;
pub use parts::part_rows;
pub use rows::PackedLists;
pub use stacks::PackedRuns;
use table_gradient::TableGradient;
pub use table_gradient::{PackedRows, gradient_rows};
pub use transposition::{PackedPieces, transposition_words};
use updates::Rows;
pub use words::Words;

use super::meter::{self, Launch};
use super::{
    Dense, Forward, IndexLists, Region, Reverse, Selectors, StackRuns, Transform, Update,
    WinRateError,
};
use crate::model::rounding::Rounding;

type Quad = Vector<f32, Const<4>>;

const GROUP_THREADS: usize = 128;
const MAX_GROUPS_PER_DIMENSION: usize = 65_535;

/// Counts a launch, and lays out its threads. Kernels must ignore those beyond `threads`.
fn grid(threads: usize, loops: usize, is_bulk: bool) -> (CubeCount, CubeDim) {
    meter::record(|counts| counts.launches.push(Launch { threads, loops, is_bulk }));
    let groups = threads.div_ceil(GROUP_THREADS);
    let height = groups.div_ceil(MAX_GROUPS_PER_DIMENSION);
    (
        CubeCount::Static(groups.div_ceil(height) as u32, height as u32, 1),
        CubeDim::new_1d(GROUP_THREADS as u32),
    )
}

/// Floats on the device of `like`, which hold anything until a kernel has written them.
fn empty<const D: usize>(like: &CubeTensor, shape: [usize; D]) -> CubeTensor {
    empty_of(like, shape, DType::F32)
}

fn empty_words(like: &CubeTensor, length: usize) -> CubeTensor {
    empty_of(like, [length], DType::U32)
}

fn empty_of<const D: usize>(like: &CubeTensor, shape: [usize; D], dtype: DType) -> CubeTensor {
    limit_queued_calls(like);
    empty_device_contiguous_dtype(like.client.clone(), like.device.clone(), shape.into(), dtype)
}

/// Now and then, sleeps until CubeCL's device thread has taken all calls so far. It does not wait for
/// the GPU. Its queue holds 32 calls, and a caller that is further ahead spins on a core.
fn limit_queued_calls(on_device: &CubeTensor) {
    /// With their launches, so many allocations stay within the queue.
    const ALLOCATIONS_PER_WAIT: u32 = 7;
    thread_local! {
        static ALLOCATIONS: Cell<u32> = const { Cell::new(0) };
    }
    ALLOCATIONS.set((ALLOCATIONS.get() + 1) % ALLOCATIONS_PER_WAIT);
    if ALLOCATIONS.get() == 0 {
        // If the device is lost, the next read-back says so.
        let _ = on_device.client.exclusive(|| ());
    }
}

/// Burn may hand over a view, or pad the rows of a matrix.
fn plain(tensor: CubeTensor) -> CubeTensor {
    if tensor.is_contiguous() { tensor } else { into_contiguous(tensor) }
}

/// The same values, as a matrix of another `shape`.
fn reshaped(tensor: CubeTensor, shape: [usize; 2]) -> CubeTensor {
    CubeTensor::new_contiguous(
        tensor.client,
        tensor.device,
        shape.into(),
        tensor.handle,
        DType::F32,
    )
}

fn buffer(tensor: &CubeTensor) -> BufferArg {
    tensor.clone().into_buffer_arg()
}

fn dimensions(matrix: &CubeTensor) -> [usize; 2] {
    matrix.shape().dims()
}

/// Sums for a thread to keep in registers.
#[cube]
fn zeros(#[comptime] count: usize) -> Array<Quad> {
    let mut sums = Array::<Quad>::new(count);
    #[unroll]
    for index in 0..count {
        sums[index] = Quad::new(0.0f32);
    }
    sums
}

/// It goes by the bits, since a compiler may take all floats for finite, as Metal's does.
#[cube]
fn is_finite(x: f32) -> bool {
    (u32::reinterpret(x) & 0x7F80_0000) != 0x7F80_0000
}

impl Forward for CubeBackend {
    fn sum_rows(source: CubeTensor, lists: Arc<IndexLists>) -> CubeTensor {
        rows::sum(&plain(source), &lists)
    }

    fn transform(table: CubeTensor, pass: Transform) -> CubeTensor {
        transform::forward(&plain(table), &pass)
    }

    fn dense(
        inputs: CubeTensor,
        weights: CubeTensor,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> CubeTensor {
        let [inputs, weights] = [inputs, weights].map(plain);
        dense::Layer::new(&inputs, &weights, layer, stacks.as_deref()).forward()
    }

    fn square_and_clip(sums: CubeTensor, units: usize) -> CubeTensor {
        stacks::square_and_clip(&plain(sums), units)
    }

    fn unsort(values: CubeTensor, column: usize, stacks: Arc<StackRuns>) -> CubeTensor {
        stacks::unsort(&plain(values), column, &stacks)
    }

    fn output(
        inputs: CubeTensor,
        weights: CubeTensor,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> CubeTensor {
        output::Layer::new(&plain(inputs), &plain(weights), layer, &selectors).forward()
    }

    fn add_squared_error(
        totals: CubeTensor,
        log_odds: CubeTensor,
        targets: CubeTensor,
        weight: f32,
    ) -> CubeTensor {
        losses::squared_error([totals, log_odds, targets].map(plain), weight, false)
    }

    fn add_win_rate_error(
        totals: CubeTensor,
        outputs: CubeTensor,
        targets: CubeTensor,
        loss: WinRateError,
    ) -> CubeTensor {
        losses::win_rate_error([totals, outputs, targets].map(plain), loss, false)
    }

    fn round(weights: CubeTensor, rounding: Rounding, region: Region) -> CubeTensor {
        updates::round(&plain(weights), rounding, region)
    }
}

impl Reverse for CubeBackend {
    fn sum_rows_gradient(gradient: CubeTensor, lists: Arc<IndexLists>) -> CubeTensor {
        rows::sum_transposed(plain(gradient), &lists)
    }

    fn dense_gradients(
        gradient: CubeTensor,
        inputs: CubeTensor,
        weights: CubeTensor,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> (CubeTensor, CubeTensor) {
        let [gradient, inputs, weights] = [gradient, inputs, weights].map(plain);
        dense::Layer::new(&inputs, &weights, layer, stacks.as_deref()).backward(&gradient)
    }

    fn square_and_clip_gradient(
        gradient: CubeTensor,
        sums: CubeTensor,
        units: usize,
    ) -> CubeTensor {
        stacks::square_and_clip_gradient(&plain(gradient), &plain(sums), units)
    }

    fn unsort_gradient(
        gradient: CubeTensor,
        column: usize,
        columns: usize,
        stacks: Arc<StackRuns>,
    ) -> CubeTensor {
        stacks::unsort_gradient(&plain(gradient), column, columns, &stacks)
    }

    fn output_gradients(
        gradient: CubeTensor,
        inputs: CubeTensor,
        weights: CubeTensor,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> (CubeTensor, CubeTensor) {
        let [gradient, inputs, weights] = [gradient, inputs, weights].map(plain);
        output::Layer::new(&inputs, &weights, layer, &selectors).backward(&gradient)
    }

    fn squared_error_gradient(
        gradient: CubeTensor,
        log_odds: CubeTensor,
        targets: CubeTensor,
        weight: f32,
    ) -> CubeTensor {
        losses::squared_error([gradient, log_odds, targets].map(plain), weight, true)
    }

    fn win_rate_error_gradient(
        gradient: CubeTensor,
        outputs: CubeTensor,
        targets: CubeTensor,
        loss: WinRateError,
    ) -> CubeTensor {
        losses::win_rate_error([gradient, outputs, targets].map(plain), loss, true)
    }

    fn lookahead(weights: CubeTensor, slow: CubeTensor, alpha: f32) -> (CubeTensor, CubeTensor) {
        let state = [weights, slow].map(plain);
        updates::lookahead(&state, alpha);
        state.into()
    }

    fn adamw(
        weights: CubeTensor,
        first: CubeTensor,
        second: CubeTensor,
        gradient: CubeTensor,
        lists: Option<Arc<IndexLists>>,
        update: Update,
    ) -> (CubeTensor, CubeTensor, CubeTensor) {
        let state = [weights, first, second].map(plain);
        updates::adamw(
            &state,
            &plain(gradient),
            lists.as_deref().map_or(Rows::All, Rows::Touched),
            update,
        );
        state.into()
    }

    fn table_step(
        weights: CubeTensor,
        first: CubeTensor,
        second: CubeTensor,
        peak: CubeTensor,
        gradient: CubeTensor,
        pass: Transform,
        update: Update,
    ) -> (CubeTensor, CubeTensor, CubeTensor, CubeTensor) {
        let state = [weights, first, second].map(plain);
        let gradient = TableGradient::of(plain(gradient), peak, &pass);
        updates::adamw(&state, &gradient.rows, Rows::Flagged(&gradient.flags), update);
        let [weights, first, second] = state;
        (weights, first, second, gradient.peak)
    }
}

#[cfg(test)]
mod cache_tests;
