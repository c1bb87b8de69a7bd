//! Two pieces at a time: a row for each pair of slots, kings and pieces in hand included.

use super::table::{Factors, Table};
use super::{Slot, Slots};
use crate::shogi::Color;

pub struct Pairs;

/// Two squares lie 0 to 8 files apart, and -8 to 8 ranks.
const OFFSETS: usize = 9 * 17;
const PLACED_PAIRS: usize = Slot::PLANES * Slot::PLANES * OFFSETS;

impl Pairs {
    pub const ROWS: usize = Slot::COUNT * (Slot::COUNT - 1) / 2;

    /// Takes two different slots, in either order.
    #[inline]
    pub fn row(first: Slot, second: Slot) -> usize {
        let (low, high) = (first.min(second).index(), first.max(second).index());
        high * (high - 1) / 2 + low
    }

    /// The lower slot first.
    fn slots_of(row: usize) -> [Slot; 2] {
        let high = (8 * row + 1).isqrt().div_ceil(2);
        [row - high * (high - 1) / 2, high].map(Slot::new)
    }
}

impl Table for Pairs {
    fn most_active(&self) -> usize {
        40 * 39 / 2
    }

    fn list(&self, side: Color, slots: &Slots, rows: &mut Vec<u32>) {
        let mut seen = slots.all().map(|slot| slot.seen_by(side, false).index() as u32);
        // In order, each slot's pairs lie side by side in the table.
        seen.sort_unstable();
        let present = &seen[seen.partition_point(|&slot| slot as usize == Slot::MISSING.index())..];
        for (lower, &high) in present.iter().enumerate() {
            rows.extend(present[..lower].iter().map(|low| high * (high - 1) / 2 + low));
        }
    }

    fn shared_rows(&self) -> usize {
        PLACED_PAIRS + Slot::HELD_KINDS * Slot::COUNT
    }

    /// Two pieces on the board share a row wherever they stand the same way to each other. A piece
    /// in hand shares one with the others of its kind.
    fn factors(&self, row: usize) -> Factors {
        let [low, high] = Self::slots_of(row);
        let shared = match (low.place(), high.place()) {
            (Some((first, from)), Some((second, to))) => {
                let offset = 17 * (from / 9).abs_diff(to / 9) + (8 + to % 9 - from % 9);
                Some((first * Slot::PLANES + second) * OFFSETS + offset)
            }
            _ => low.kind().map(|kind| PLACED_PAIRS + kind * Slot::COUNT + high.index()),
        };
        shared.map(|shared| shared as u32).into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::setup;

    #[test]
    fn each_row_is_one_pair_and_a_shifted_pair_shares_its_factor() {
        for row in 0..Pairs::ROWS {
            let [low, high] = Pairs::slots_of(row);
            assert!(low < high && Pairs::row(high, low) == row);
            assert!(
                Pairs.factors(row).iter().all(|&shared| (shared as usize) < Pairs.shared_rows())
            );
        }
        let factors = |gold: usize, king: usize| {
            Pairs.factors(Pairs::row(Slot::new(738 + gold), Slot::new(Slot::OWN_KING + king)))
        };
        assert_eq!(factors(10, 20), factors(42, 52));
        assert_ne!(factors(10, 20), factors(11, 20));
        let mut rows = Vec::new();
        Pairs.list(Color::WHITE, &Slots::of(&setup::START), &mut rows);
        assert!(rows.len() == Pairs.most_active() && rows.is_sorted_by(|a, b| a < b));
    }
}
