//! A *slab* is some neighbouring columns of a matrix, few enough to stay in registers.

use half::f16;
use half::slice::HalfFloatSliceExt;

use crate::nn::kernels::GROUP;

/// The columns of each job for a matrix of this `width`. Results do not depend on it.
pub fn slab_width(width: usize) -> usize {
    let fits =
        |&slab: &usize| width.is_multiple_of(slab) && width / slab >= rayon::current_num_threads();
    [64, 32].into_iter().find(fits).unwrap_or(GROUP)
}

/// One row of a slab, on cache lines of its own.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct SlabRow<const N: usize>(pub [f32; N]);

impl<const N: usize> SlabRow<N> {
    pub const ZERO: Self = Self([0.0; N]);
}

/// The `N` values of `matrix` from `start` on.
#[inline(always)]
pub fn part<const N: usize>(matrix: &[f32], start: usize) -> &[f32; N] {
    matrix[start..].first_chunk().expect("within the row")
}

/// Asks the cache for `values`, without reading them.
#[inline(always)]
pub fn fetch<const N: usize>(values: *const [f32; N]) {
    for line in (0..N).step_by(GROUP) {
        crate::eval::simd::prefetch(values.cast::<f32>().wrapping_add(line));
    }
}

#[inline(always)]
pub fn add<const N: usize>(total: &mut [f32; N], values: &[f32; N]) {
    for at in 0..N {
        total[at] += values[at];
    }
}

/// Gives `values` the rounding of half precision.
pub fn round_to_half<const N: usize>(values: &mut [f32; N]) {
    let mut halves = [f16::ZERO; N];
    halves.convert_from_f32_slice(values);
    halves.convert_to_f32_slice(values);
}
