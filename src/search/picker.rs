//! Hands out a node's legal moves, likeliest first, generating each kind only when it is reached.

use arrayvec::ArrayVec;

use super::parameters::Parameters;
use super::policy::features::Surroundings;
use super::ranking::{MAX_MOVES, Ranking};
use super::thread::SearchThread;
use crate::shogi::generation::{quiet_moves_to, tactical_moves};
use crate::shogi::{Bitboard, Move, Move32, Position, exchange};

/// History loses this many bits to fit a priority.
const PRIORITY_SHIFT: u32 = 3;
/// From this many drops on, it is faster to score those of all squares at once.
const MANY_DROPS: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    HashMove,
    GenerateTactical,
    GoodTactical,
    GenerateQuiets,
    LikelyQuiets,
    LosingCaptures,
    UnlikelyQuiets,
    /// Tactical moves, with no test of their exchanges.
    OnlyTactical,
}

/// Which quiet moves are still wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Quiets {
    All,
    DirectChecks,
    None,
}

pub struct Picker {
    stage: Stage,
    hash_move: Move32,
    only_tactical: bool,
    quiets: Quiets,
    ranking: Ranking,
    losing_captures: ArrayVec<Move32, 32>,
    /// The policy's logit for each quiet move, and the highest of them.
    logits: ArrayVec<i16, MAX_MOVES>,
    best_logit: i32,
    /// The least priority of a quiet move that goes before the losing captures.
    likely: i32,
    /// How far the last move's logit is below the best. It is 0 unless that move came as a quiet one.
    pub logit_gap: i32,
}

/// `mv` with its piece, if the search may play it here. Otherwise no move.
#[inline]
pub fn playable(position: &Position, mv: Move) -> Move32 {
    if mv == Move::MOVE_NONE || !mv.is_normal() {
        return Move32::MOVE_NONE;
    }
    let mv = position.move32_from_move(mv);
    // The first test drops pointless non-promotions, and only the second checks promotions.
    let is_playable = position.is_pseudo_legal_move32(mv, false) && position.is_legal_move32(mv);
    if is_playable { mv } else { Move32::MOVE_NONE }
}

/// Whether `mv` is among the moves that the search tries.
pub fn is_searched(position: &Position, mv: Move) -> bool {
    playable(position, mv) != Move32::MOVE_NONE
}

impl Picker {
    /// `hash_move` goes first, and must be [`playable`].
    #[inline(always)]
    pub fn new(hash_move: Move32, only_tactical: bool) -> Self {
        Self {
            stage: Stage::HashMove,
            hash_move,
            only_tactical,
            quiets: Quiets::All,
            ranking: Ranking::default(),
            losing_captures: ArrayVec::new(),
            logits: ArrayVec::new(),
            best_logit: 0,
            likely: 0,
            logit_gap: 0,
        }
    }

    pub fn skip_quiets(&mut self) {
        self.quiets = Quiets::None;
    }

    /// It takes effect only before the first quiet move.
    pub fn skip_quiets_but_checks(&mut self) {
        self.quiets = Quiets::DirectChecks;
    }

    /// The next legal move of the node at `ply`, where `thread` stands.
    #[inline(always)]
    pub fn next(&mut self, thread: &SearchThread, ply: usize) -> Option<Move32> {
        if self.stage == Stage::HashMove {
            self.stage = Stage::GenerateTactical;
            if self.hash_move != Move32::MOVE_NONE {
                return Some(self.hash_move);
            }
        }
        loop {
            let mv = self.next_generated(thread, ply)?;
            if mv != self.hash_move && thread.position.is_legal_after_pseudo_move32(mv) {
                return Some(mv);
            }
        }
    }

    fn next_generated(&mut self, thread: &SearchThread, ply: usize) -> Option<Move32> {
        self.logit_gap = 0;
        loop {
            self.stage = match self.stage {
                Stage::HashMove | Stage::GenerateTactical => {
                    self.generate_tactical(thread);
                    if self.only_tactical { Stage::OnlyTactical } else { Stage::GoodTactical }
                }
                Stage::OnlyTactical => return self.take_tactical(),
                Stage::GoodTactical => match self.take_good_tactical(thread) {
                    None => Stage::GenerateQuiets,
                    found => return found,
                },
                Stage::GenerateQuiets => {
                    if self.quiets != Quiets::None {
                        self.generate_quiets(thread, ply);
                    }
                    self.losing_captures.reverse();
                    Stage::LikelyQuiets
                }
                Stage::LikelyQuiets => match self.take_quiet(self.likely) {
                    None => Stage::LosingCaptures,
                    found => return found,
                },
                Stage::LosingCaptures => match self.losing_captures.pop() {
                    None => Stage::UnlikelyQuiets,
                    found => return found,
                },
                Stage::UnlikelyQuiets => return self.take_quiet(i32::MIN),
            };
        }
    }

    fn generate_tactical(&mut self, thread: &SearchThread) {
        let SearchThread { position, history, parameters, .. } = thread;
        tactical_moves(position, |mv| self.ranking.moves.push(mv));
        self.ranking.rank(|_, mv| {
            let gain = parameters.order_gain * exchange::gain(position, mv);
            (gain + history.capture(position, mv)) / 2
        });
    }

    #[inline(never)]
    fn generate_quiets(&mut self, thread: &SearchThread, ply: usize) {
        let SearchThread { position, parameters, policy, .. } = thread;
        self.ranking.moves.clear();
        let wanted = |kind| match self.quiets {
            Quiets::DirectChecks => position.check_square(kind),
            _ => Bitboard::ALL,
        };
        quiet_moves_to(position, wanted, |mv| self.ranking.moves.push(mv));
        if self.ranking.moves.is_empty() {
            self.quiets = Quiets::None;
            return;
        }

        let surroundings = Surroundings::of(position, thread.earlier(ply, 1).played);
        let moves = &self.ranking.moves;
        let (board_moves, drops) = moves.split_at(moves.partition_point(|mv| !mv.is_drop()));
        let logit = |&mv: &Move32| policy.logit(&surroundings, mv) as i16;
        self.logits.extend(board_moves.iter().map(logit));
        if drops.len() < MANY_DROPS {
            self.logits.extend(drops.iter().map(logit));
        } else {
            let logits = policy.drop_logits(&surroundings);
            self.logits.extend(drops.iter().map(|&mv| logits.get(mv) as i16));
        }
        let best_logit = self.logits.iter().copied().fold(i16::MIN, i16::max).into();

        let frame = thread.frame(ply);
        let history = thread.history.quiets(position.turn(), frame.contexts);
        let &Parameters { order_policy, order_killer, .. } = parameters;
        let killer = frame.killer;
        let logits = &self.logits[..];
        self.ranking.rank(|index, mv| {
            let by_policy = order_policy * i32::from(logits[index]);
            let by_killer = order_killer * i32::from(mv == killer);
            (by_policy + by_killer + history.get(mv)) >> PRIORITY_SHIFT
        });
        self.best_logit = best_logit;
        let likely = parameters.order_policy * best_logit - parameters.order_unlikely_quiet;
        self.likely = likely >> PRIORITY_SHIFT;
    }

    #[inline(always)]
    fn take_tactical(&mut self) -> Option<Move32> {
        self.ranking.take_best(i32::MIN).map(|index| self.ranking.moves[index])
    }

    /// Sets the losing captures aside on the way.
    #[inline(always)]
    fn take_good_tactical(&mut self, thread: &SearchThread) -> Option<Move32> {
        let SearchThread { position, parameters, .. } = thread;
        loop {
            let mv = self.take_tactical()?;
            if position.is_in_check()
                || exchange::wins_at_least(position, mv, -parameters.order_losing_capture)
                || self.losing_captures.try_push(mv).is_err()
            {
                return Some(mv);
            }
        }
    }

    #[inline(always)]
    fn take_quiet(&mut self, least: i32) -> Option<Move32> {
        if self.quiets == Quiets::None {
            return None;
        }
        let index = self.ranking.take_best(least)?;
        self.logit_gap = self.best_logit - i32::from(self.logits[index]);
        Some(self.ranking.moves[index])
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rsshogi::board::{Legal, Move32List, generate_moves_move32};

    use super::*;
    use crate::eval::Material;
    use crate::search::Searcher;
    use crate::shogi::setup;
    use crate::shogi::testing::random_states;

    #[test]
    fn every_legal_move_comes_once_whatever_the_hash_move() {
        let mut searcher = Searcher::new(&Material::default(), 1 << 16, 1).unwrap();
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
                let mut picker = Picker::new(playable(&position, hash_move), false);
                let mut picked: Vec<u32> = searcher.without_limits(&position, |thread| {
                    std::iter::from_fn(|| picker.next(thread, 0)).map(Move32::raw).collect()
                });
                picked.sort_unstable();
                assert_eq!(picked, expected, "{} {hash_move}", setup::to_sfen(&state));
            }
            earlier.extend(expected.iter().map(|&raw| Move32::from_raw(raw).to_move()));
        }
    }
}
