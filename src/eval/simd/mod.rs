//! The few vector operations that a compiler cannot find by itself, and the choice among them.
//!
//! Everything else is plain Rust over [`Block`]s, inlined into a function that may use the
//! instruction set. These operations are on integers and none on floats is fused, so every set gives the
//! same bits.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::{Add, Sub};

use bytemuck::{Pod, Zeroable};

use crate::model::quantize::{ONE, PRODUCT_SHIFT};

/// What [`ONE`] and [`PRODUCT_SHIFT`] are for accumulators that are held doubled.
const DOUBLED_ONE: i16 = 2 * ONE as i16;
const DOUBLED_SHIFT: u32 = PRODUCT_SHIFT + 2;

pub const BLOCK: usize = 32;
pub const TILE: usize = 16;
pub const OCTET: usize = 8;

/// A block's worth of activations, each at most 127.
pub type Units = [u8; BLOCK];

/// One cache line of accumulator values. Sums wrap, as in YaneuraOu.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Block(pub [i16; BLOCK]);

impl Add for Block {
    type Output = Self;

    #[inline(always)]
    fn add(mut self, other: Self) -> Self {
        for (value, other) in self.0.iter_mut().zip(other.0) {
            *value = value.wrapping_add(other);
        }
        self
    }
}

impl Sub for Block {
    type Output = Self;

    #[inline(always)]
    fn sub(mut self, other: Self) -> Self {
        for (value, other) in self.0.iter_mut().zip(other.0) {
            *value = value.wrapping_sub(other);
        }
        self
    }
}

/// The weights from four inputs to each of [`TILE`] outputs.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Tile(pub [[i8; 4]; TILE]);

/// The same for [`OCTET`] outputs.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct Octet(pub [[i8; 4]; OCTET]);

/// For each byte, the places of its set bits, and then zeros.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static SET_BITS: [[u16; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut bits: usize = byte;
        while bits != 0 {
            table[byte][(byte ^ bits).count_ones() as usize] = bits.trailing_zeros() as u16;
            bits &= bits - 1;
        }
        byte += 1;
    }
    table
};

/// An instruction set. Holding a value proves that the CPU has it.
pub trait Lanes: Copy {
    /// The sums of two tiles of outputs. Inputs are at most 127 and come in multiples of 16.
    fn band(self, inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2];

    /// The sums of `N` octets of outputs, for inputs that are often zero. `weights` and `scratch` have
    /// an entry for every four inputs.
    fn sparse_band<const N: usize>(
        self,
        inputs: &[Units],
        weights: &[[Octet; N]],
        scratch: &mut [u16],
    ) -> [[i32; OCTET]; N];

    /// The pairwise products of accumulators that are held doubled, rounded down.
    fn multiply_doubled(self, left: &[Block], right: &[Block], products: &mut [Units]);
}

/// Work that is written once for all instruction sets. Mark `run` as `#[inline(always)]`.
pub trait Kernel {
    type Output;

    fn run<L: Lanes>(self, lanes: L) -> Self::Output;
}

#[derive(Clone, Copy, Debug)]
pub struct Portable;

/// Adds the products of four `inputs` and each output's `weights` to that output's sum.
#[inline(always)]
fn add_products(sums: &mut [i32], inputs: &[u8; 4], weights: &[[i8; 4]]) {
    for (sum, weights) in sums.iter_mut().zip(weights) {
        let products = inputs.iter().zip(weights).map(|(&x, &w)| i32::from(x) * i32::from(w));
        *sum += products.sum::<i32>();
    }
}

impl Lanes for Portable {
    #[inline(always)]
    fn band(self, inputs: &[[u8; 4]], weights: &[[Tile; 2]]) -> [[i32; TILE]; 2] {
        let mut sums = [[0; TILE]; 2];
        for (inputs, tiles) in inputs.iter().zip(weights).filter(|(inputs, _)| **inputs != [0; 4]) {
            for (sums, tile) in sums.iter_mut().zip(tiles) {
                add_products(sums, inputs, &tile.0);
            }
        }
        sums
    }

    #[inline(always)]
    fn sparse_band<const N: usize>(
        self,
        inputs: &[Units],
        weights: &[[Octet; N]],
        _scratch: &mut [u16],
    ) -> [[i32; OCTET]; N] {
        let (fours, _) = inputs.as_flattened().as_chunks();
        let mut sums = [[0; OCTET]; N];
        for (inputs, octets) in fours.iter().zip(weights).filter(|(inputs, _)| **inputs != [0; 4]) {
            for (sums, octet) in sums.iter_mut().zip(octets) {
                add_products(sums, inputs, &octet.0);
            }
        }
        sums
    }

    #[inline(always)]
    fn multiply_doubled(self, left: &[Block], right: &[Block], products: &mut [Units]) {
        let [left, right] = [left, right].map(bytemuck::cast_slice::<_, i16>);
        let clip = |sum: i16| sum.clamp(0, DOUBLED_ONE) as u16;
        for (product, (&left, &right)) in
            products.as_flattened_mut().iter_mut().zip(left.iter().zip(right))
        {
            *product = ((clip(left) * clip(right)) >> DOUBLED_SHIFT) as u8;
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum InstructionSet {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon<false>),
    #[cfg(target_arch = "aarch64")]
    NeonDot(neon::Neon<true>),
}

impl InstructionSet {
    /// What this CPU can run, slowest first.
    pub fn available() -> Vec<Self> {
        let sets = [
            Some(Self::Portable),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Self::Avx512),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Self::Neon),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Self::NeonDot),
        ];
        sets.into_iter().flatten().collect()
    }

    pub fn best() -> Self {
        Self::available().pop().unwrap_or(Self::Portable)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable code",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "AVX2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "AVX-512",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "NEON",
            #[cfg(target_arch = "aarch64")]
            Self::NeonDot(_) => "NEON with dot products",
        }
    }

    #[inline]
    pub fn run<K: Kernel>(self, kernel: K) -> K::Output {
        match self {
            Self::Portable => kernel.run(Portable),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.run(kernel),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(lanes) => lanes.run(kernel),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(lanes) => kernel.run(lanes),
            #[cfg(target_arch = "aarch64")]
            Self::NeonDot(lanes) => lanes.run(kernel),
        }
    }
}

/// Starts to load `value` into the cache, where the CPU can.
#[inline(always)]
pub fn prefetch<T>(value: *const T) {
    #[cfg(target_arch = "x86_64")]
    x86::prefetch(value);
    #[cfg(target_arch = "aarch64")]
    neon::prefetch(value);
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = value;
}
