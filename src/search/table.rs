//! The hash table that threads share without locks. An entry may be torn, or another position's, so
//! its move is checked before it is played. A wrong score is rare enough to be borne.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use bytemuck::{Pod, Zeroable};

use crate::shogi::{Move, Score};

const WAYS: usize = 3;
/// The depth of quiescence results.
pub const QUIESCENCE_DEPTH: i32 = 0;
/// The depth of an entry that holds only an evaluation.
pub const NO_DEPTH: i32 = -1;
/// A stored depth of 0 marks an empty place.
const DEPTH_OFFSET: i32 = 2;
/// The flags of an entry are its bound in the lowest two bits, this bit, and then its age.
const WAS_PV: u8 = 4;
const AGE_STEP: u8 = 8;

/// How a stored score relates to the true one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// Only the evaluation is known.
    None,
    Upper,
    Lower,
    Exact,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub mv: Move,
    pub score: Score,
    pub evaluation: Score,
    pub depth: i32,
    pub bound: Bound,
    /// The position has been on the principal variation.
    pub was_pv: bool,
}

impl Entry {
    /// The lower and the upper bound on the true score.
    pub fn range(&self) -> [Score; 2] {
        let known = |bound: Bound| (self.bound as u8 & bound as u8 != 0).then_some(self.score);
        [known(Bound::Lower).unwrap_or(-Score::MATE), known(Bound::Upper).unwrap_or(Score::MATE)]
    }

    /// Whether the side to move has a mate.
    #[inline]
    pub fn proves_mate(&self) -> bool {
        self.score > Score::DRAW && self.score.is_mate() && self.settles(self.score)
    }

    /// Whether the true score lies on the same side of `threshold` as the stored one.
    #[inline]
    pub fn settles(&self, threshold: Score) -> bool {
        let needed = if self.score >= threshold { Bound::Lower } else { Bound::Upper };
        self.bound as u8 & needed as u8 != 0
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Packed {
    mv: u16,
    score: i16,
    evaluation: i16,
    depth: u8,
    flags: u8,
}

#[derive(Default)]
#[repr(align(32))]
struct Cluster {
    entries: [AtomicU64; WAYS],
    keys: [AtomicU16; WAYS],
}

impl Cluster {
    #[inline]
    fn get(&self, way: usize) -> Packed {
        bytemuck::cast(self.entries[way].load(Relaxed))
    }

    #[inline]
    fn find(&self, key: u64) -> Option<usize> {
        (0..WAYS).find(|&way| self.keys[way].load(Relaxed) == key as u16)
    }
}

pub struct TranspositionTable {
    clusters: Vec<Cluster>,
    age: u8,
}

impl TranspositionTable {
    /// An empty table of this size. `None` if the memory is not to be had.
    pub fn new(bytes: usize) -> Option<Self> {
        let count = (bytes / size_of::<Cluster>()).max(1);
        let mut clusters = Vec::new();
        clusters.try_reserve_exact(count).ok()?;
        clusters.resize_with(count, Cluster::default);
        Some(Self { clusters, age: 0 })
    }

    pub fn clear(&mut self) {
        self.clusters.fill_with(Cluster::default);
        self.age = 0;
    }

    /// Marks what is stored as coming from an earlier search.
    pub fn age(&mut self) {
        self.age = self.age.wrapping_add(AGE_STEP);
    }

    #[inline]
    fn cluster(&self, key: u64) -> &Cluster {
        &self.clusters[((u128::from(key) * self.clusters.len() as u128) >> 64) as usize]
    }

    #[inline]
    fn searches_since(&self, packed: Packed) -> i32 {
        (self.age.wrapping_sub(packed.flags / AGE_STEP * AGE_STEP) / AGE_STEP).into()
    }

    #[inline]
    pub fn prefetch(&self, key: u64) {
        crate::eval::simd::prefetch(self.cluster(key));
    }

    #[inline]
    pub fn probe(&self, key: u64, ply: usize) -> Option<Entry> {
        let cluster = self.cluster(key);
        let packed = cluster.get(cluster.find(key)?);
        (packed.depth != 0).then(|| Entry {
            mv: Move::from_raw(packed.mv),
            score: with_mate_delayed(Score(packed.score.into()), ply as i32),
            evaluation: Score(packed.evaluation.into()),
            depth: i32::from(packed.depth) - DEPTH_OFFSET,
            bound: [Bound::None, Bound::Upper, Bound::Lower, Bound::Exact]
                [usize::from(packed.flags % WAS_PV)],
            was_pv: packed.flags & WAS_PV != 0,
        })
    }

    #[inline]
    pub fn store(&self, key: u64, ply: usize, entry: Entry) {
        let cluster = self.cluster(key);
        let mut new = Packed {
            mv: entry.mv.raw(),
            score: with_mate_delayed(entry.score, -(ply as i32)).0 as i16,
            evaluation: entry.evaluation.0 as i16,
            depth: (entry.depth + DEPTH_OFFSET) as u8,
            flags: self.age | (WAS_PV * u8::from(entry.was_pv)) | entry.bound as u8,
        };
        let worth = |packed: Packed| i32::from(packed.depth) - 4 * self.searches_since(packed);
        let way = match cluster.find(key) {
            Some(way) => {
                let old = cluster.get(way);
                if entry.mv == Move::MOVE_NONE {
                    new.mv = old.mv;
                }
                if entry.bound != Bound::Exact
                    && worth(new) + 2 * i32::from(entry.was_pv) + 4 <= worth(old)
                {
                    new = Packed { mv: new.mv, ..old };
                }
                way
            }
            None => (0..WAYS).min_by_key(|&way| worth(cluster.get(way))).unwrap_or(0),
        };
        cluster.keys[way].store(key as u16, Relaxed);
        cluster.entries[way].store(bytemuck::cast(new), Relaxed);
    }

    /// How many entries in a thousand come from this search.
    pub fn fullness(&self) -> usize {
        let sample = self.clusters.iter().flat_map(|cluster| (0..WAYS).map(|way| cluster.get(way)));
        sample
            .take(1000)
            .filter(|&packed| packed.depth != 0 && self.searches_since(packed) == 0)
            .count()
    }
}

/// Puts a mate `plies` further away. The table counts mates from the position, and the search from
/// the root.
#[inline]
fn with_mate_delayed(score: Score, plies: i32) -> Score {
    if score.is_mate() { score - score.0.signum() * plies } else { score }
}
