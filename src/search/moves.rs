//! The loop over a node's moves: which are pruned, and how deep each of the others is searched.

use std::ops::ControlFlow::{self, Break, Continue};

use arrayvec::ArrayVec;

use super::node::Node;
use super::parameters::{PLY, Parameters};
use super::picker::Picker;
use super::policy::LOGIT_UNIT;
use super::thread::{SearchThread, is_decisive, is_lost, with_bonus};
use crate::shogi::generation::is_tactical;
use crate::shogi::{Move32, Score, exchange};

/// Futility prunes no move whose reduced depth is greater.
const MAX_FUTILITY_DEPTH: i32 = 9;
/// A hash entry may be this much shallower than its node, for the test of a singular move.
const SINGULAR_ENTRY_SLACK: i32 = 3;

/// What the loop does with the hash move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HashMove {
    /// It is searched so many plies deeper than usual.
    Extended(i32),
    LeftOut,
}

/// A move about to be searched.
struct Candidate {
    mv: Move32,
    /// Counted from 1.
    number: i32,
    tactical: bool,
    gives_check: bool,
    history: i32,
    /// See [`Picker::logit_gap`].
    logit_gap: i32,
}

impl SearchThread<'_> {
    /// The plies that the hash move gains or loses, by how the other moves do in a shallow search. If one
    /// of those reaches `beta` as well, the node is cut off with that score.
    #[inline(always)]
    pub fn hash_move_extension<const PV: bool>(
        &mut self,
        node: &Node,
        beta: Score,
    ) -> ControlFlow<Score, i32> {
        let parameters = &self.parameters;
        let is_worth_testing = node.depth >= parameters.singular_depth + i32::from(node.was_pv)
            && node.hash_move != Move32::MOVE_NONE
            && (1..2 * self.root_depth as usize).contains(&node.ply);
        let entry = node.entry.filter(|entry| {
            is_worth_testing
                && entry.depth >= node.depth - SINGULAR_ENTRY_SLACK
                && !is_decisive(entry.range()[0])
        });
        let Some(entry) = entry else { return Continue(0) };
        let threshold = entry.score - parameters.singular_margin * node.depth / 16;
        let double_margin = parameters.double_margin + parameters.double_margin_pv * i32::from(PV);
        let triple_margin = double_margin + parameters.triple_margin;

        let shallow = Node { depth: (node.depth - 1) / 2, ..*node };
        let (others, _) =
            self.try_moves::<false>(&shallow, HashMove::LeftOut, threshold - 1, threshold);
        let shortfall = threshold.0 - others.0;
        if others == Score::mated_in(node.ply) {
            // There is no other move.
            Continue(1)
        } else if shortfall > 0 {
            let is_triple = shortfall > triple_margin && !node.has_tactical_hash_move;
            Continue(1 + i32::from(shortfall > double_margin) + i32::from(is_triple))
        } else if !PV && others >= beta && !is_decisive(others) {
            Break(others)
        } else if entry.score >= beta || node.expects_cut {
            Continue(-2)
        } else {
            Continue(0)
        }
    }

    /// Returns the best score, and the move if one raised `alpha`.
    pub fn try_moves<const PV: bool>(
        &mut self,
        node: &Node,
        hash_move: HashMove,
        mut alpha: Score,
        beta: Score,
    ) -> (Score, Move32) {
        let ply = node.ply;
        let is_root = PV && ply == 0;
        let mut best_score = Score::mated_in(ply);
        let mut best = Move32::MOVE_NONE;
        let mut picker = Picker::new(node.hash_move, false);
        let mut failures = ArrayVec::<Move32, 32>::new();
        let mut number = 0;
        let move_count = self.move_count(node);
        let Parameters { policy_pruning, policy_pruning_growth, .. } = self.parameters;
        let max_logit_gap = policy_pruning + policy_pruning_growth * node.depth;
        if !PV && let Some(hope) = self.futile_quiets(node, alpha) {
            picker.skip_quiets_but_checks();
            best_score = hope;
        }
        while let Some(mv) = picker.next(self, ply) {
            let extension = match hash_move {
                _ if mv != node.hash_move => 0,
                HashMove::Extended(plies) => plies,
                HashMove::LeftOut => continue,
            };
            if is_root && self.root_excluded.contains(&mv.to_move()) {
                continue;
            }
            number += 1;
            let candidate = self.candidate(mv, number, picker.logit_gap, ply);
            let reduction = self.reduction::<PV>(node, &candidate);
            // Until some move avoids a loss, none is pruned, so that a mate score is a proof.
            if !is_root && !is_lost(best_score) && mv != node.hash_move {
                if number >= move_count || candidate.logit_gap > max_logit_gap {
                    picker.skip_quiets();
                }
                if let Some(bound) = self.prune_move(node, &candidate, reduction, alpha) {
                    best_score = best_score.max(bound);
                    continue;
                }
            }
            let depth = node.depth - 1 + extension;
            let bonus = if is_root { self.root_bonus(mv) } else { 0 };
            let window = [alpha, beta].map(|bound| with_bonus(bound, -bonus));
            let score = self.try_move::<PV>(node, &candidate, depth, reduction, window, best_score);
            let score = with_bonus(score, bonus);
            if self.stopped {
                return (best_score, best);
            }
            best_score = best_score.max(score);
            if score <= alpha {
                let _ = failures.try_push(mv);
                continue;
            }
            alpha = score;
            best = mv;
            if PV {
                self.extend_line(ply, mv);
            }
            if is_root {
                self.keep_root_line(score, bonus, score >= beta);
            }
            if score >= beta {
                self.frame_mut(ply).cutoffs += 1;
                self.statistics.add_cutoff(number);
                break;
            }
        }
        if best != Move32::MOVE_NONE {
            self.learn_from_best_move(node, best, &failures);
        } else if hash_move != HashMove::LeftOut {
            self.learn_from_fail_low(node);
        }
        (best_score, best)
    }

    #[inline(always)]
    fn candidate(&self, mv: Move32, number: i32, logit_gap: i32, ply: usize) -> Candidate {
        let tactical = is_tactical(&self.position, mv);
        let history = if tactical {
            self.history.capture(&self.position, mv)
        } else {
            self.history.quiets(self.position.turn(), self.frame(ply).contexts).get(mv)
        };
        let gives_check = self.position.gives_check_move32(mv);
        Candidate { mv, number, tactical, gives_check, history, logit_gap }
    }

    /// The best that a quiet move without a check may hope for, if that falls short of `alpha`.
    #[inline(always)]
    fn futile_quiets(&self, node: &Node, alpha: Score) -> Option<Score> {
        let parameters = &self.parameters;
        let margin =
            parameters.node_futility_margin + parameters.node_futility_growth * (node.depth - 1);
        let hope = node.evaluation + margin;
        let may_be_futile =
            !node.in_check && node.depth <= MAX_FUTILITY_DEPTH && !is_decisive(alpha);
        (may_be_futile && hope <= alpha).then_some(hope)
    }

    /// The number of moves after which the quiet ones are pruned.
    #[inline(always)]
    fn move_count(&self, node: &Node) -> i32 {
        let parameters = &self.parameters;
        let sixteenths = parameters.move_count + parameters.move_count_growth * node.depth.pow(2);
        let share = if node.improving { 64 } else { parameters.move_count_worsening };
        sixteenths * share / (16 * 64)
    }

    /// The late move reduction: by how much the first search of a move is shortened.
    #[inline(always)]
    fn reduction<const PV: bool>(&self, node: &Node, candidate: &Candidate) -> i32 {
        let parameters = &self.parameters;
        let when = |holds: bool, amount: i32| i32::from(holds) * amount;
        let logarithms = log2_in_16ths(node.depth) * log2_in_16ths(candidate.number);
        let lacks_hash_move = node.expects_cut && node.hash_move == Move32::MOVE_NONE;
        let more = parameters.reduction
            + parameters.reduction_growth * logarithms / 256
            + parameters.reduction_policy * candidate.logit_gap / LOGIT_UNIT
            + when(node.expects_cut, parameters.reduction_cut_node)
            + when(lacks_hash_move, parameters.reduction_no_hash_move)
            + when(!node.improving, parameters.reduction_worsening)
            + when(self.frame(node.ply + 1).cutoffs > 2, parameters.reduction_refuted)
            + when(
                node.has_tactical_hash_move && !candidate.tactical,
                parameters.reduction_tactical_hash_move,
            );
        let history_weight = if candidate.tactical {
            parameters.reduction_capture_history
        } else {
            parameters.reduction_history
        };
        let less = history_weight * candidate.history / 1024
            + parameters.reduction_correction * node.correction
            + when(PV, parameters.reduction_pv)
            + when(node.was_pv, parameters.reduction_was_pv)
            + when(node.in_check, parameters.reduction_evasion)
            + when(candidate.gives_check, parameters.reduction_check)
            + when(candidate.tactical, parameters.reduction_tactical);
        more - less
    }

    /// If a move is too unlikely to reach `alpha` to be searched, the score to assume for it.
    #[inline(always)]
    fn prune_move(
        &self,
        node: &Node,
        candidate: &Candidate,
        reduction: i32,
        alpha: Score,
    ) -> Option<Score> {
        const UNKNOWN: Score = Score(-Score::INFINITE.0);
        let parameters = &self.parameters;
        let &Candidate { mv, tactical, gives_check, history, .. } = candidate;
        // A node that expects a cut-off reduces more because its moves are needless, not because they are bad.
        let by_node = i32::from(node.expects_cut) * parameters.reduction_cut_node;
        let reduction = reduction - by_node + parameters.pruning_reduction;
        let depth = (PLY * (node.depth - 1) - reduction).max(0);
        let may_be_futile = !node.in_check && !gives_check && depth <= PLY * MAX_FUTILITY_DEPTH;

        if may_be_futile && tactical {
            let margin = parameters.capture_futility_margin
                + parameters.capture_futility_growth * depth / PLY;
            if node.evaluation + exchange::gain(&self.position, mv) + margin <= alpha {
                return Some(UNKNOWN);
            }
        } else if may_be_futile {
            let hope = node.evaluation
                + parameters.futility_margin
                + parameters.futility_growth * depth / PLY;
            if hope <= alpha {
                return Some(if is_decisive(hope) { UNKNOWN } else { hope });
            }
        }
        let max_loss = if tactical {
            parameters.exchange_capture * node.depth
        } else if gives_check {
            parameters.exchange_check * node.depth
        } else if history < -parameters.history_pruning * node.depth {
            return Some(UNKNOWN);
        } else {
            parameters.exchange_quiet * (depth / PLY).pow(2)
        };
        (!exchange::wins_at_least(&self.position, mv, -max_loss)).then_some(UNKNOWN)
    }

    /// Searches a move as cheaply as its result allows: reduced, then to `depth`, then with an open
    /// window.
    #[inline(always)]
    fn try_move<const PV: bool>(
        &mut self,
        node: &Node,
        candidate: &Candidate,
        mut depth: i32,
        reduction: i32,
        [alpha, beta]: [Score; 2],
        best_score: Score,
    ) -> Score {
        let ply = node.ply;
        self.make(candidate.mv, candidate.gives_check, ply);
        self.frame_mut(ply).move_number = candidate.number;
        let mut score = alpha + 1;
        if candidate.number > 1 && node.depth > 1 {
            let reduced = (depth - reduction / PLY).clamp(1, depth + 1);
            self.frame_mut(ply).reduction = depth - reduced;
            score = -self.node::<false>(-alpha - 1, -alpha, reduced, ply + 1, true);
            self.frame_mut(ply).reduction = 0;
            if score > alpha && reduced < depth {
                depth += i32::from(score > best_score + self.parameters.deeper_margin);
                depth -= i32::from(score < best_score + self.parameters.shallower_margin);
            }
            if score > alpha && reduced < depth {
                score = -self.node::<false>(-alpha - 1, -alpha, depth, ply + 1, !node.expects_cut);
            }
        } else if !PV || candidate.number > 1 {
            score = -self.node::<false>(-alpha - 1, -alpha, depth, ply + 1, !node.expects_cut);
        }
        if PV && score > alpha {
            score = -self.node::<true>(-beta, -alpha, depth, ply + 1, false);
        }
        self.unmake(candidate.mv);
        score
    }
}

/// Piecewise linear and in integers, so that every platform searches the same tree.
#[inline(always)]
fn log2_in_16ths(number: i32) -> i32 {
    let whole = number.ilog2() as i32;
    16 * whole + ((number << 4) >> whole) - 16
}
