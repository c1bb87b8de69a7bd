//! What the history tables learn from the result of a node.

use super::node::Node;
use super::picker::playable;
use super::thread::SearchThread;
use crate::shogi::generation::is_tactical;
use crate::shogi::{Color, Move, Move32};

/// No change of the evaluation earns or costs a move more history than this.
const MAX_EVALUATION_BONUS: i32 = 1200;

impl SearchThread<'_> {
    /// Rewards `best`, at the cost of the moves that failed before it.
    pub fn learn_from_best_move(&mut self, node: &Node, best: Move32, failures: &[Move32]) {
        let side = self.position.turn();
        let bonus = self.bonus(node.depth);
        let penalty = self.penalty(node.depth);
        let best_is_quiet = !is_tactical(&self.position, best);
        if best_is_quiet {
            self.frame_mut(node.ply).killer = best;
        }
        for (mv, bonus) in failures.iter().map(|&mv| (mv, -penalty)).chain([(best, bonus)]) {
            if is_tactical(&self.position, mv) {
                self.history.reward_capture(&self.position, mv, bonus);
            } else if best_is_quiet {
                self.reward_quiet(side, mv, node.ply, bonus);
            }
        }
    }

    /// No move here is good enough, so the last one was good.
    pub fn learn_from_fail_low(&mut self, node: &Node) {
        let bonus = self.bonus(node.depth) * self.parameters.share_fail_low / 64;
        // At a node that was expected to fail low, this is little news.
        self.reward_last_move(node.ply, if node.expects_cut { bonus } else { bonus / 4 });
    }

    /// The hash table's `mv` cuts the node off.
    pub fn learn_from_table_cutoff(&mut self, mv: Move, depth: i32, ply: usize) {
        let mv = playable(&self.position, mv);
        if mv == Move32::MOVE_NONE {
            return;
        }
        if !is_tactical(&self.position, mv) {
            self.reward_quiet(self.position.turn(), mv, ply, self.bonus(depth));
        }
        if self.earlier(ply, 1).move_number <= 2 {
            self.reward_last_move(
                ply,
                -self.penalty(depth + 1) * self.parameters.share_refuted / 64,
            );
        }
    }

    /// Rewards the last move by what it has done to the evaluation, which is in the frame.
    #[inline(always)]
    pub fn learn_from_evaluation(&mut self, ply: usize) {
        let last = self.earlier(ply, 1);
        if last.is_quiet && !last.in_check {
            let gain = -self.frame(ply).evaluation.0 - last.evaluation.0;
            let bonus = self.parameters.bonus_evaluation * gain;
            let bonus = bonus.clamp(-MAX_EVALUATION_BONUS, MAX_EVALUATION_BONUS);
            self.history.reward_quiet(self.position.turn().flip(), last.played, bonus);
        }
    }

    fn bonus(&self, depth: i32) -> i32 {
        (self.parameters.bonus * (2 * depth - 1) / 2).min(self.parameters.max_bonus)
    }

    fn penalty(&self, depth: i32) -> i32 {
        (self.parameters.penalty * (2 * depth - 1) / 2).min(self.parameters.max_penalty)
    }

    fn reward_last_move(&mut self, ply: usize, bonus: i32) {
        let last = self.earlier(ply, 1);
        if last.is_quiet {
            self.reward_quiet(self.position.turn().flip(), last.played, ply - 1, bonus);
        }
    }

    /// Rewards the quiet move `mv` of the node at `ply`.
    #[inline(always)]
    fn reward_quiet(&mut self, side: Color, mv: Move32, ply: usize, bonus: i32) {
        let parameters = &self.parameters;
        let shares = [
            parameters.share_last,
            parameters.share_own_last,
            parameters.share_own_earlier,
            parameters.share_pawns,
        ];
        let contexts = self.frame(ply).contexts;
        self.history.reward_quiet(side, mv, bonus);
        self.history.reward_in_contexts(contexts, mv, shares.map(|share| share * bonus / 64));
    }
}
