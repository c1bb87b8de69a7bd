//! Hands out a node's legal moves, likeliest first, generating each kind only when it is reached.

use arrayvec::ArrayVec;
use rsshogi::board::{
    CapturePlusPro, Move32Sink, QuietsProMinus, generate_legal_evasions_move32_into,
    generate_moves_move32_into,
};

use super::history::History;
use crate::shogi::{Move, Move32, PieceType, Position, exchange};

/// A bound on the number of pseudo-legal moves in a position.
const MAX_MOVES: usize = 600;
/// Most nodes end within this many moves, so they are found by scanning and the rest by sorting.
const MOVES_BEFORE_SORTING: usize = 3;

/// A priority above a move, so that one integer comparison orders them and no two are equal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked(i64);

impl Ranked {
    #[inline]
    fn new(priority: i32, mv: Move32) -> Self {
        Self(i64::from(priority) << 32 | i64::from(mv.raw()))
    }

    #[inline]
    fn mv(self) -> Move32 {
        Move32::from_raw(self.0 as u32)
    }
}

/// Ranks moves as the generator finds them.
struct Ranker<'a, F> {
    moves: &'a mut ArrayVec<Ranked, MAX_MOVES>,
    priority: F,
}

impl<F: Fn(Move32) -> i32> Move32Sink for Ranker<'_, F> {
    #[inline]
    fn push_move32(&mut self, mv: Move32) {
        self.moves.push(Ranked::new((self.priority)(mv), mv));
    }

    fn retain_unordered<K: FnMut(Move32) -> bool>(&mut self, mut keep: K) {
        self.moves.retain(|ranked| keep(ranked.mv()));
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    HashMove,
    Generate,
    GoodCaptures,
    Quiets,
    BadCaptures,
    /// Evasions, or the captures of the quiescence search.
    Rest,
}

pub struct Picker {
    stage: Stage,
    hash_move: Move32,
    captures_only: bool,
    skip_quiets: bool,
    moves: ArrayVec<Ranked, MAX_MOVES>,
    picked: usize,
    bad_captures: ArrayVec<Move32, 32>,
}

/// Whether `mv` is a capture or a pawn's promotion.
#[inline]
pub fn is_tactical(position: &Position, mv: Move32) -> bool {
    !position.piece_on(mv.to_sq()).is_empty()
        || (mv.is_promotion() && mv.piece_after_move().piece_type() == PieceType::PRO_PAWN)
}

impl Picker {
    /// `hash_move` goes first if it is legal. In check, `captures_only` is ignored.
    #[inline]
    pub fn new(position: &Position, hash_move: Move, captures_only: bool) -> Self {
        let hash_move = position.move32_from_move(hash_move);
        // The first test drops pointless non-promotions, and only the second checks promotions.
        let usable = hash_move.is_normal()
            && position.is_pseudo_legal_move32(hash_move, false)
            && position.is_legal_move32(hash_move)
            && (!captures_only || position.is_in_check() || is_tactical(position, hash_move));
        Self {
            stage: if usable { Stage::HashMove } else { Stage::Generate },
            hash_move: if usable { hash_move } else { Move32::MOVE_NONE },
            captures_only,
            skip_quiets: false,
            moves: ArrayVec::new(),
            picked: 0,
            bad_captures: ArrayVec::new(),
        }
    }

    pub fn skip_quiets(&mut self) {
        self.skip_quiets = true;
    }

    /// The next legal move. `quiet_priority` ranks the moves that are not tactical.
    #[inline]
    pub fn next(
        &mut self,
        position: &Position,
        history: &History,
        quiet_priority: impl Fn(Move32) -> i32,
    ) -> Option<Move32> {
        loop {
            let mv = match self.stage {
                Stage::HashMove => {
                    self.stage = Stage::Generate;
                    return Some(self.hash_move);
                }
                Stage::Generate => {
                    self.generate(position, history, &quiet_priority);
                    continue;
                }
                Stage::GoodCaptures => match self.pop_best() {
                    Some(mv) if exchange::wins_at_least(position, mv, -100) => mv,
                    Some(mv) if self.bad_captures.try_push(mv).is_ok() => continue,
                    Some(mv) => mv,
                    None => {
                        self.stage = Stage::Quiets;
                        self.picked = 0;
                        if !self.skip_quiets {
                            let mut ranker =
                                Ranker { moves: &mut self.moves, priority: &quiet_priority };
                            generate_moves_move32_into::<QuietsProMinus, _>(position, &mut ranker);
                        }
                        continue;
                    }
                },
                Stage::Quiets if self.skip_quiets || self.moves.is_empty() => {
                    self.stage = Stage::BadCaptures;
                    self.bad_captures.reverse();
                    continue;
                }
                Stage::BadCaptures => self.bad_captures.pop()?,
                Stage::Quiets | Stage::Rest => self.pop_best()?,
            };
            if mv != self.hash_move && position.is_legal_after_pseudo_move32(mv) {
                return Some(mv);
            }
        }
    }

    fn generate(
        &mut self,
        position: &Position,
        history: &History,
        quiet_priority: impl Fn(Move32) -> i32,
    ) {
        let capture_priority =
            |mv| 8 * exchange::gain(position, mv) + history.capture(position, mv);
        let moves = &mut self.moves;
        if position.is_in_check() {
            let priority = |mv| {
                if is_tactical(position, mv) {
                    (1 << 24) + capture_priority(mv)
                } else {
                    quiet_priority(mv)
                }
            };
            generate_legal_evasions_move32_into(position, &mut Ranker { moves, priority });
            self.stage = Stage::Rest;
        } else {
            generate_moves_move32_into::<CapturePlusPro, _>(
                position,
                &mut Ranker { moves, priority: capture_priority },
            );
            self.stage = if self.captures_only { Stage::Rest } else { Stage::GoodCaptures };
        }
    }

    #[inline]
    fn pop_best(&mut self) -> Option<Move32> {
        self.picked += 1;
        if self.picked <= MOVES_BEFORE_SORTING {
            let (best, _) =
                self.moves.iter().copied().enumerate().max_by_key(|&(_, ranked)| ranked)?;
            return Some(self.moves.swap_remove(best).mv());
        }
        if self.picked == MOVES_BEFORE_SORTING + 1 {
            self.moves.sort_unstable();
        }
        self.moves.pop().map(Ranked::mv)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rsshogi::board::{Legal, Move32List, generate_moves_move32};

    use super::*;
    use crate::shogi::setup;
    use crate::shogi::testing::random_states;

    #[test]
    fn every_legal_move_comes_once_whatever_the_hash_move() {
        let history = History::new();
        let mut random = crate::support::random::stream(4, "test", 0);
        let pawn_drop_mate = setup::parse_sfen("8k/6G2/7G1/9/9/9/9/9/4K4 b P 1").unwrap();
        let mut earlier = vec![Move::from_usi("P*1b").unwrap()];
        for state in [pawn_drop_mate].into_iter().chain(random_states(3000)) {
            let position = setup::position_of(&state);
            let mut expected = Move32List::new();
            generate_moves_move32::<Legal>(&position, &mut expected);
            let mut expected: Vec<u32> = expected.iter().map(|mv| mv.raw()).collect();
            expected.sort_unstable();
            let recent = earlier[earlier.len().saturating_sub(random.random_range(1..200))];
            for hash_move in [recent, Move::from_raw(random.random())] {
                let mut picker = Picker::new(&position, hash_move, false);
                let mut picked: Vec<u32> =
                    std::iter::from_fn(|| picker.next(&position, &history, |_| 0))
                        .map(Move32::raw)
                        .collect();
                picked.sort_unstable();
                assert_eq!(picked, expected, "{} {hash_move}", setup::to_sfen(&state));
            }
            earlier.extend(expected.iter().map(|&raw| Move32::from_raw(raw).to_move()));
        }
    }
}
