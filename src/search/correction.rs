//! Correction history: by how much the search has differed from the evaluation in like positions.

use bytemuck::zeroed_box;

use super::history::{slot, update_with_gravity};
use super::parameters::Parameters;
use crate::shogi::{Move32, Position};

const ENTRIES: usize = 1 << 13;
const LIMIT: i32 = 1 << 13;
const TABLES: usize = 5;

/// A position's place in each table: by its pawns, by each side's other pieces, by the hands, and by
/// the last two moves.
#[derive(Clone, Copy)]
pub struct CorrectionKeys {
    side: usize,
    places: [usize; TABLES],
}

impl CorrectionKeys {
    #[inline(always)]
    pub fn of(position: &Position, last_moves: [Move32; 2]) -> Self {
        let mixed =
            |[low, high]: [u64; 2]| (high << 32 | low).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 48;
        let keys = position.partial_keys();
        let hands = mixed(position.hands_array().map(|hand| hand.bits().into()));
        let moves = mixed(last_moves.map(|mv| slot(mv) as u64));
        let [black, white] = keys.non_pawn.map(|key| key.low_u64());
        let places = [keys.pawn.low_u64(), black, white, hands, moves];
        Self { side: position.turn().to_index(), places: places.map(|key| key as usize % ENTRIES) }
    }
}

/// By table, place and side to move.
pub struct Corrections(Box<[[[i16; 2]; ENTRIES]; TABLES]>);

impl Corrections {
    pub fn new() -> Self {
        Self(zeroed_box())
    }

    pub fn clear(&mut self) {
        bytemuck::write_zeroes(&mut *self.0);
    }

    /// What to add to the evaluation.
    #[inline(always)]
    pub fn get(&self, keys: CorrectionKeys, parameters: &Parameters) -> i32 {
        let &Parameters {
            correction_pawns,
            correction_pieces,
            correction_hands,
            correction_moves,
            ..
        } = parameters;
        let weights = [
            correction_pawns,
            correction_pieces,
            correction_pieces,
            correction_hands,
            correction_moves,
        ];
        let entry = |table: usize| i32::from(self.0[table][keys.places[table]][keys.side]);
        (0..TABLES).map(|table| weights[table] * entry(table)).sum::<i32>() / LIMIT
    }

    /// Notes that a search of `depth` has exceeded the corrected evaluation by `error`.
    #[inline]
    pub fn update(
        &mut self,
        keys: CorrectionKeys,
        error: i32,
        depth: i32,
        parameters: &Parameters,
    ) {
        let bonus =
            (error * depth / 4 * parameters.correction_rate / 8).clamp(-LIMIT / 4, LIMIT / 4);
        for (table, place) in self.0.iter_mut().zip(keys.places) {
            update_with_gravity(&mut table[place][keys.side], bonus, LIMIT);
        }
    }
}
