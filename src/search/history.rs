//! What has worked elsewhere in the tree, kept to order, reduce and prune moves.

use bytemuck::{Zeroable, zeroed_box};

use super::policy::features::kind_of;
use crate::shogi::{Color, Move32, Position, Square};

/// No entry's size exceeds this.
const LIMIT: i32 = 1 << 14;
/// A bound on the values of [`slot`].
const SLOTS: usize = 2048;
/// A bound on the values of [`origin_and_target`].
const ORIGINS_AND_TARGETS: usize = 8192;
const PAWN_STRUCTURES: usize = 512;
/// The contexts of earlier moves come first: by the mover, by whether it moves again, and by slot.
const FIRST_PAWN_CONTEXT: usize = 2 * 2 * SLOTS;
const CONTEXTS: usize = FIRST_PAWN_CONTEXT + 2 * PAWN_STRUCTURES;

/// A move's kind and its target. Anything that is no normal move has a slot below every move's.
#[inline(always)]
pub fn slot(mv: Move32) -> usize {
    (kind_of(mv) * Square::COUNT + mv.to_sq().to_index()) % SLOTS
}

#[inline(always)]
fn origin_and_target(mv: Move32) -> usize {
    // A drop has its kind in place of the square that it comes from.
    let origin = mv.from_sq().to_index() + Square::COUNT * usize::from(mv.is_drop());
    (origin * Square::COUNT + mv.to_sq().to_index()) % ORIGINS_AND_TARGETS
}

/// Moves an entry toward `limit`, the more slowly the nearer it is.
#[inline(always)]
pub fn update_with_gravity(entry: &mut i16, bonus: i32, limit: i32) {
    let bonus = bonus.clamp(-limit, limit);
    *entry += (bonus - i32::from(*entry) * bonus.abs() / limit) as i16;
}

/// What a quiet move's history depends on: the last move, the mover's last move and the one before
/// that, and the pawns.
#[derive(Clone, Copy, Default)]
pub struct Contexts([u16; 4]);

impl Contexts {
    #[inline(always)]
    pub fn of(position: &Position, [last, own_last, own_earlier]: [Move32; 3]) -> Self {
        let side = position.turn().to_index();
        let after = |mv, is_own: bool| (2 * side + usize::from(is_own)) * SLOTS + slot(mv);
        let structure = position.partial_keys().pawn.low_u64() as usize % PAWN_STRUCTURES;
        let pawns = FIRST_PAWN_CONTEXT + side * PAWN_STRUCTURES + structure;
        let contexts = [after(last, false), after(own_last, true), after(own_earlier, true), pawns];
        Self(contexts.map(|context| context as u16))
    }
}

type Row = [i16; SLOTS];

#[derive(Zeroable)]
struct Tables {
    quiet: [[i16; ORIGINS_AND_TARGETS]; 2],
    /// By colour, slot and victim.
    capture: [[[i16; 16]; SLOTS]; 2],
    /// For each context, the number of its row.
    row_of: [u16; CONTEXTS],
}

pub struct History {
    tables: Box<Tables>,
    /// A context gets a row at its first update, so that short searches have little to clear. Until
    /// then it has the first row, which stays zero.
    rows: Vec<Row>,
}

/// The history of the quiet moves of one position.
pub struct QuietHistory<'a> {
    by_origin: &'a [i16; ORIGINS_AND_TARGETS],
    rows: [&'a Row; 4],
}

impl QuietHistory<'_> {
    #[inline(always)]
    pub fn get(&self, mv: Move32) -> i32 {
        let slot = slot(mv);
        let in_context: i32 = self.rows.iter().map(|row| i32::from(row[slot])).sum();
        in_context + i32::from(self.by_origin[origin_and_target(mv)])
    }
}

impl History {
    pub fn new() -> Self {
        Self { tables: zeroed_box(), rows: vec![[0; SLOTS]] }
    }

    pub fn clear(&mut self) {
        bytemuck::write_zeroes(&mut *self.tables);
        self.rows.truncate(1);
    }

    #[inline(always)]
    pub fn quiets(&self, side: Color, contexts: Contexts) -> QuietHistory<'_> {
        let row =
            |at: usize| &self.rows[usize::from(self.tables.row_of[usize::from(contexts.0[at])])];
        let rows = [row(0), row(1), row(2), row(3)];
        QuietHistory { by_origin: &self.tables.quiet[side.to_index()], rows }
    }

    /// Rewards a quiet move whatever came before it.
    #[inline]
    pub fn reward_quiet(&mut self, side: Color, mv: Move32, bonus: i32) {
        let entry = &mut self.tables.quiet[side.to_index()][origin_and_target(mv)];
        update_with_gravity(entry, 2 * bonus, LIMIT);
    }

    /// Rewards a quiet move in each of its `contexts`.
    #[inline]
    pub fn reward_in_contexts(&mut self, contexts: Contexts, mv: Move32, bonuses: [i32; 4]) {
        for (context, bonus) in contexts.0.into_iter().zip(bonuses) {
            let row = &mut self.tables.row_of[usize::from(context)];
            if *row == 0 {
                *row = self.rows.len() as u16;
                self.rows.push([0; SLOTS]);
            }
            update_with_gravity(&mut self.rows[usize::from(*row)][slot(mv)], bonus, LIMIT);
        }
    }

    #[inline(always)]
    pub fn capture(&self, position: &Position, mv: Move32) -> i32 {
        self.tables.capture[position.turn().to_index()][slot(mv)][victim(position, mv)].into()
    }

    #[inline]
    pub fn reward_capture(&mut self, position: &Position, mv: Move32, bonus: i32) {
        let by_victim = &mut self.tables.capture[position.turn().to_index()][slot(mv)];
        update_with_gravity(&mut by_victim[victim(position, mv)], bonus, LIMIT / 2);
    }
}

#[inline(always)]
fn victim(position: &Position, mv: Move32) -> usize {
    position.piece_on(mv.to_sq()).piece_type().to_index() % 16
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::parse_position;

    #[test]
    fn a_reward_counts_only_in_its_own_contexts_until_it_is_cleared() {
        let position = parse_position("startpos moves 7g7f").unwrap();
        let mv = position.move32_from_usi("3c3d").unwrap();
        let none = Move32::MOVE_NONE;
        let rewarded = Contexts::of(&position, [position.last_move(), none, mv]);
        let other = Contexts::of(&position, [none, none, mv]);
        let mut history = History::new();
        history.reward_in_contexts(rewarded, mv, [1, 10, 100, 1000]);
        let value = |history: &History, contexts| history.quiets(Color::WHITE, contexts).get(mv);
        assert_eq!([value(&history, rewarded), value(&history, other)], [1111, 1110]);

        for _ in 0..100 {
            history.reward_quiet(Color::WHITE, mv, 4000);
        }
        assert_eq!(value(&history, other), 1110 + LIMIT);
        history.clear();
        assert_eq!(value(&history, rewarded), 0);
    }
}
