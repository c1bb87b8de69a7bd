//! Independent random streams from one seed.

use rand::SeedableRng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Keiko's generator. Unlike `StdRng`, it gives the same numbers on every platform and release.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// The seed of the `index`th use for `purpose`. It depends on nothing but the arguments.
pub fn derive(seed: u64, purpose: &str, index: u64) -> u64 {
    xxh3_64_with_seed(&index.to_le_bytes(), xxh3_64_with_seed(purpose.as_bytes(), seed))
}

/// The generator of the `index`th use for `purpose`.
pub fn stream(seed: u64, purpose: &str, index: u64) -> Random {
    Random::seed_from_u64(derive(seed, purpose, index))
}
