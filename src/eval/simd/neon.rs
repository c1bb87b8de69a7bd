//! NEON, with or without the dot-product instructions of ARMv8.2.

use std::arch::aarch64::*;
use std::arch::{asm, is_aarch64_feature_detected};

use bytemuck::{cast, cast_ref};

use super::{
    BLOCK, Block, DOUBLED_ONE, DOUBLED_SHIFT, Kernel, Lanes, OCTET, Octet, SET_BITS, TILE, Tile,
    Units,
};

/// NEON. With `DOT`, it also has the dot-product instructions.
#[derive(Clone, Copy, Debug)]
pub struct Neon<const DOT: bool>(());

impl<const DOT: bool> Neon<DOT> {
    pub fn detect() -> Option<Self> {
        let found = is_aarch64_feature_detected!("neon")
            && (!DOT || is_aarch64_feature_detected!("dotprod"));
        found.then_some(Self(()))
    }

    /// Adds to each of four `sums` the products of `inputs` and its four `weights`.
    #[inline(always)]
    fn add_products(self, sums: int32x4_t, inputs: [u8; 4], weights: int8x16_t) -> int32x4_t {
        // SAFETY: `self` exists only where `detect` found NEON, and with `DOT` the dot products.
        unsafe {
            // No input has its top bit set, so it may be read as signed.
            let inputs = cast(vdupq_n_s32(i32::from_le_bytes(inputs)));
            if DOT { dot(sums, inputs, weights) } else { dot_by_pairs(sums, inputs, weights) }
        }
    }
}

impl Neon<true> {
    #[inline]
    pub fn run<K: Kernel>(self, kernel: K) -> K::Output {
        #[target_feature(enable = "dotprod")]
        fn enabled<K: Kernel>(lanes: Neon<true>, kernel: K) -> K::Output {
            kernel.run(lanes)
        }
        // SAFETY: `self` exists only where `detect` found this feature.
        unsafe { enabled(self, kernel) }
    }
}

impl<const DOT: bool> Lanes for Neon<DOT> {
    #[inline(always)]
    fn band(self, inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
        let mut sums: [int32x4_t; 8] = bytemuck::Zeroable::zeroed();
        for (&inputs, tiles) in inputs.iter().zip(weights) {
            for (sum, &weights) in sums.iter_mut().zip(cast_ref::<_, [int8x16_t; 8]>(tiles)) {
                *sum = self.add_products(*sum, inputs, weights);
            }
        }
        cast(sums)
    }

    #[inline(always)]
    fn sparse_band<const N: usize>(
        self,
        inputs: &[Units],
        weights: &[[Octet; N]],
        scratch: &mut [u16],
    ) -> [[i32; OCTET]; N] {
        let (fours, _) = inputs.as_flattened().as_chunks::<4>();
        // SAFETY: `self` exists only where `detect` found NEON.
        let places = unsafe { nonzero_fours(inputs, scratch) };
        let mut sums: [[int32x4_t; 2]; N] = bytemuck::Zeroable::zeroed();
        for &place in places {
            let four = fours[usize::from(place)];
            for (sums, octet) in sums.iter_mut().zip(&weights[usize::from(place)]) {
                for (sum, &weights) in sums.iter_mut().zip(cast_ref::<_, [int8x16_t; 2]>(octet)) {
                    *sum = self.add_products(*sum, four, weights);
                }
            }
        }
        sums.map(cast)
    }

    #[inline(always)]
    fn multiply_doubled(self, left: &[Block], right: &[Block], products: &mut [Units]) {
        // SAFETY: `self` exists only where `detect` found NEON.
        unsafe { multiply_doubled(left, right, products) }
    }
}

/// The intrinsic for SDOT is not stable yet.
#[inline]
#[target_feature(enable = "dotprod")]
fn dot(mut sums: int32x4_t, inputs: int8x16_t, weights: int8x16_t) -> int32x4_t {
    // SAFETY: the instruction touches only these registers, and the function requires its feature.
    unsafe {
        asm!(
            "sdot {sums:v}.4s, {inputs:v}.16b, {weights:v}.16b",
            sums = inout(vreg) sums,
            inputs = in(vreg) inputs,
            weights = in(vreg) weights,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    sums
}

#[inline]
#[target_feature(enable = "neon")]
fn dot_by_pairs(sums: int32x4_t, inputs: int8x16_t, weights: int8x16_t) -> int32x4_t {
    let low = vmull_s8(vget_low_s8(inputs), vget_low_s8(weights));
    let high = vmull_high_s8(inputs, weights);
    // Two products of at most 127 * 128 never overflow 16 bits.
    vpadalq_s16(sums, vpaddq_s16(low, high))
}

/// Lists the fours of `inputs` that are not all zero. `places` has room for all.
#[inline]
#[target_feature(enable = "neon")]
fn nonzero_fours<'a>(inputs: &[Units], places: &'a mut [u16]) -> &'a [u16] {
    const FOURS: usize = BLOCK / 4;
    let bits: uint16x8_t = cast([1_u16, 2, 4, 8, 16, 32, 64, 128]);
    let mut count = 0;
    let mut first = vdupq_n_u16(0);
    for &units in inputs {
        let [low, high]: [uint32x4_t; 2] = cast(units);
        // Narrowing with saturation leaves every four that is not zero so.
        let fours = vqmovn_high_u32(vqmovn_u32(low), high);
        let mask = vaddvq_u16(vandq_u16(vtstq_u16(fours, fours), bits)) as u8;
        let found: [u16; FOURS] = cast(vaddq_u16(first, cast(SET_BITS[usize::from(mask)])));
        places[count..count + FOURS].copy_from_slice(&found);
        count += mask.count_ones() as usize;
        first = vaddq_u16(first, vdupq_n_u16(FOURS as u16));
    }
    &places[..count]
}

#[inline]
#[target_feature(enable = "neon")]
fn multiply_doubled(left: &[Block], right: &[Block], products: &mut [Units]) {
    let one = vdupq_n_u8(DOUBLED_ONE as u8);
    let clip =
        |[low, high]: [int16x8_t; 2]| vminq_u8(vqmovun_high_s16(vqmovun_s16(low), high), one);
    let multiply = |left, right| {
        let left = clip(left);
        let right = clip(right);
        let low = vmull_u8(vget_low_u8(left), vget_low_u8(right));
        let high = vmull_high_u8(left, right);
        let upper_bytes = vuzp2q_u8(cast(low), cast(high));
        vshrq_n_u8::<{ DOUBLED_SHIFT as i32 - 8 }>(upper_bytes)
    };
    for (products, (left, right)) in products.iter_mut().zip(left.iter().zip(right)) {
        let left = cast_ref::<_, [[int16x8_t; 2]; 2]>(left);
        let right = cast_ref::<_, [[int16x8_t; 2]; 2]>(right);
        *products = cast([multiply(left[0], right[0]), multiply(left[1], right[1])]);
    }
}

#[inline(always)]
pub fn prefetch<T>(value: *const T) {
    // SAFETY: a prefetch changes no state, and never faults.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) value, options(readonly, nostack, preserves_flags));
    }
}
