//! Positions to model inputs. The trainer and the engine both read the definitions here.

mod added;
mod choice;
mod counts;
mod dense;
mod halfka;
mod halfkp;
mod kp;
pub mod mate;
mod pairs;
pub mod planes;
mod set;
mod slot;
mod table;

pub use added::add_feature_set;
pub use choice::Features;
pub use counts::COUNTS;
pub use dense::{DenseSet, DenseValues, Input, Role};
pub use halfkp::HALFKP;
pub use kp::KP;
pub use pairs::Pairs;
pub use set::{FeatureSet, Frame};
pub use slot::{Slot, SlotChange, Slots};
pub use table::Table;

use crate::shogi::{Hand, HandPiece};

pub static SPARSE_SETS: [&FeatureSet; 3] = [&KP, &HALFKP, &halfka::HALFKA];

/// Which of `buckets` output layers scores a position. Shogi never loses material, so the pieces in
/// hand stand in for the phase of the game.
pub fn output_bucket(hands: [Hand; 2], buckets: usize) -> usize {
    const HELD_IN_A_LATE_ENDGAME: usize = 16;
    if buckets == 1 {
        return 0;
    }
    let held: u32 = HandPiece::iter().map(|kind| hands[0].count(kind) + hands[1].count(kind)).sum();
    (held as usize * buckets / HELD_IN_A_LATE_ENDGAME).min(buckets - 1)
}
