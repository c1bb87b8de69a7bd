//! AVX2, and AVX-512 with VNNI.

use std::arch::x86_64::*;
use std::mem::transmute;

use bytemuck::{cast, cast_ref};

use super::{Kernel, Lanes, TILE, Tile};

#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        found.then_some(Self(()))
    }

    #[inline]
    pub fn run<K: Kernel>(self, kernel: K) -> K::Output {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn enabled<K: Kernel>(lanes: Avx2, kernel: K) -> K::Output {
            kernel.run(lanes)
        }
        // SAFETY: `self` exists only where `detect` found these features.
        unsafe { enabled(self, kernel) }
    }
}

impl Lanes for Avx2 {
    #[inline(always)]
    fn band(self, inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
        // SAFETY: `self` exists only where `detect` found AVX2.
        unsafe { band_avx2(inputs, weights) }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn band_avx2(inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
    let mut sums = [_mm256_setzero_si256(); 4];
    for (&inputs, tiles) in inputs.iter().zip(weights) {
        let inputs = _mm256_set1_epi32(i32::from_le_bytes(inputs));
        for (sum, &weights) in sums.iter_mut().zip(cast_ref::<_, [__m256i; 4]>(tiles)) {
            // Two products of at most 127 * 128 never saturate 16 bits.
            let pairs = _mm256_maddubs_epi16(inputs, weights);
            *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
        }
    }
    cast(sums)
}

#[derive(Clone, Copy, Debug)]
pub struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let found = Avx2::detect().is_some()
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vnni");
        found.then_some(Self(()))
    }

    #[inline]
    pub fn run<K: Kernel>(self, kernel: K) -> K::Output {
        #[target_feature(enable = "avx512bw,avx512vl,avx512vnni,bmi1,bmi2,popcnt")]
        fn enabled<K: Kernel>(lanes: Avx512, kernel: K) -> K::Output {
            kernel.run(lanes)
        }
        // SAFETY: `self` exists only where `detect` found these features.
        unsafe { enabled(self, kernel) }
    }
}

impl Lanes for Avx512 {
    #[inline(always)]
    fn band(self, inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
        // SAFETY: `self` exists only where `detect` found AVX-512 with VNNI.
        unsafe { band_avx512(inputs, weights) }
    }
}

#[inline]
#[target_feature(enable = "avx512bw,avx512vnni")]
fn band_avx512(inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
    /// Independent sums for each tile, to cover the instruction's latency.
    const CHAINS: usize = 4;
    let mut chains = [[_mm512_setzero_si512(); 2]; CHAINS];
    for (inputs, tiles) in
        inputs.as_chunks::<CHAINS>().0.iter().zip(weights.as_chunks::<CHAINS>().0)
    {
        for chain in 0..CHAINS {
            let inputs = _mm512_set1_epi32(i32::from_le_bytes(inputs[chain]));
            for (sum, &tile) in chains[chain].iter_mut().zip(&tiles[chain]) {
                // SAFETY: both types are 64 plain bytes.
                let weights = unsafe { transmute::<Tile, __m512i>(tile) };
                *sum = _mm512_dpbusd_epi32(*sum, inputs, weights);
            }
        }
    }
    let mut sums = chains[0];
    for chain in &chains[1..] {
        sums = [_mm512_add_epi32(sums[0], chain[0]), _mm512_add_epi32(sums[1], chain[1])];
    }
    // SAFETY: both types are 128 plain bytes.
    unsafe { transmute::<[__m512i; 2], [[i32; TILE]; 2]>(sums) }
}

#[inline(always)]
pub fn prefetch<T>(value: &T) {
    // SAFETY: every x86-64 CPU has SSE, and a prefetch changes no state.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) }
}
