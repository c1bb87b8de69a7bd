//! AVX2, and AVX-512 with VNNI.

use std::arch::x86_64::*;
use std::mem::transmute;

use bytemuck::{cast, cast_ref};

use super::{
    BLOCK, Block, DOUBLED_ONE, DOUBLED_SHIFT, Kernel, Lanes, OCTET, Octet, SET_BITS, TILE, Tile,
    Units,
};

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

    #[inline(always)]
    fn sparse_band<const N: usize>(
        self,
        inputs: &[Units],
        weights: &[[Octet; N]],
        scratch: &mut [u16],
    ) -> [[i32; OCTET]; N] {
        // SAFETY: `self` exists only where `detect` found AVX2 and POPCNT.
        unsafe { sparse_band_avx2(inputs, weights, scratch) }
    }

    #[inline(always)]
    fn multiply_doubled(self, left: &[Block], right: &[Block], products: &mut [Units]) {
        // SAFETY: `self` exists only where `detect` found AVX2.
        unsafe { multiply_doubled_avx2(left, right, products) }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn band_avx2(inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
    let mut sums = [_mm256_setzero_si256(); 4];
    for (&inputs, tiles) in inputs.iter().zip(weights) {
        let inputs = _mm256_set1_epi32(i32::from_le_bytes(inputs));
        for (sum, &weights) in sums.iter_mut().zip(cast_ref::<_, [__m256i; 4]>(tiles)) {
            *sum = add_products(*sum, inputs, weights);
        }
    }
    cast(sums)
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_products(sums: __m256i, inputs: __m256i, weights: __m256i) -> __m256i {
    // Two products of at most 127 * 128 never saturate 16 bits.
    let pairs = _mm256_maddubs_epi16(inputs, weights);
    _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
}

/// Lists the fours of `inputs` that are not all zero, without a branch. `places` has room for all.
#[inline]
#[target_feature(enable = "avx2,popcnt")]
fn nonzero_fours<'a>(inputs: &[Units], places: &'a mut [u16]) -> &'a [u16] {
    const FOURS: usize = BLOCK / 4;
    assert!(places.len() >= FOURS * inputs.len());
    let mut count = 0;
    let mut first = _mm_setzero_si128();
    for &units in inputs {
        // No input has its top bit set, so any four that is not zero is positive.
        let is_nonzero = _mm256_cmpgt_epi32(cast(units), _mm256_setzero_si256());
        let mask = _mm256_movemask_ps(_mm256_castsi256_ps(is_nonzero)) as u8;
        let found = _mm_add_epi16(first, cast(SET_BITS[usize::from(mask)]));
        // SAFETY: each earlier block added at most `FOURS` to `count`, so the assertion leaves room.
        unsafe { _mm_storeu_si128(places.as_mut_ptr().add(count).cast(), found) };
        count += mask.count_ones() as usize;
        first = _mm_add_epi16(first, _mm_set1_epi16(FOURS as i16));
    }
    &places[..count]
}

#[inline]
#[target_feature(enable = "avx2,popcnt")]
fn sparse_band_avx2<const N: usize>(
    inputs: &[Units],
    weights: &[[Octet; N]],
    scratch: &mut [u16],
) -> [[i32; OCTET]; N] {
    let (fours, _) = inputs.as_flattened().as_chunks::<4>();
    assert_eq!(weights.len(), fours.len());
    let mut sums = [_mm256_setzero_si256(); N];
    for &place in nonzero_fours(inputs, scratch) {
        let place = usize::from(place);
        // SAFETY: each place is that of one of the fours, and there are as many weights.
        let (&four, octets) = unsafe { (fours.get_unchecked(place), weights.get_unchecked(place)) };
        let four = _mm256_set1_epi32(i32::from_le_bytes(four));
        for (sum, &octet) in sums.iter_mut().zip(octets) {
            *sum = add_products(*sum, four, cast(octet));
        }
    }
    sums.map(cast)
}

#[inline]
#[target_feature(enable = "avx2")]
fn multiply_doubled_avx2(left: &[Block], right: &[Block], products: &mut [Units]) {
    let one = _mm256_set1_epi16(DOUBLED_ONE);
    let multiply = |left: __m256i, right: __m256i| {
        let left = _mm256_min_epi16(_mm256_max_epi16(left, _mm256_setzero_si256()), one);
        let left = _mm256_slli_epi16::<{ 16 - DOUBLED_SHIFT as i32 }>(left);
        // A negative right factor needs no clip, since packing turns its product into 0.
        _mm256_mulhi_epi16(left, _mm256_min_epi16(right, one))
    };
    for (products, (left, right)) in products.iter_mut().zip(left.iter().zip(right)) {
        let left = cast_ref::<_, [__m256i; 2]>(left);
        let right = cast_ref::<_, [__m256i; 2]>(right);
        let packed = _mm256_packus_epi16(multiply(left[0], right[0]), multiply(left[1], right[1]));
        // Packing interleaves the halves of its two arguments.
        *products = cast(_mm256_permute4x64_epi64::<0b11_01_10_00>(packed));
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Avx512(Avx2);

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vnni");
        Avx2::detect().filter(|_| found).map(Self)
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

    #[inline(always)]
    fn sparse_band<const N: usize>(
        self,
        inputs: &[Units],
        weights: &[[Octet; N]],
        scratch: &mut [u16],
    ) -> [[i32; OCTET]; N] {
        self.0.sparse_band(inputs, weights, scratch)
    }

    #[inline(always)]
    fn multiply_doubled(self, left: &[Block], right: &[Block], products: &mut [Units]) {
        self.0.multiply_doubled(left, right, products);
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
pub fn prefetch<T>(value: *const T) {
    // SAFETY: every x86-64 CPU has SSE, and a prefetch changes no state.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(value.cast()) }
}
