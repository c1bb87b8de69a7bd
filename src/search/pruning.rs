//! The ways to settle a node off the principal variation without searching its moves in full.

use super::node::Node;
use super::parameters::PLY;
use super::picker::Picker;
use super::table::{Bound, Entry, NO_DEPTH};
use super::thread::{SearchThread, is_decisive};
use crate::shogi::{Bitboard, Color, Move, Move32, Position, Score, exchange};

const MAX_REVERSE_FUTILITY_DEPTH: i32 = 12;
const MIN_PROBCUT_DEPTH: i32 = 3;
/// ProbCut trusts a search that is this much shallower.
const PROBCUT_REDUCTION: i32 = 4;

impl SearchThread<'_> {
    /// The score of a position that is too good or too bad to need its moves tried. Otherwise
    /// `node` may get another depth.
    #[inline(always)]
    pub fn prune_node(
        &mut self,
        node: &mut Node,
        uncorrected: Score,
        beta: Score,
    ) -> Option<Score> {
        if is_decisive(beta) {
            return None;
        } else if node.in_check {
            return self.table_probcut(node, beta);
        }
        if node.entry.is_none() {
            self.store_evaluation(node, uncorrected);
        }
        self.reconsider_reduction(node);
        let searched = node.entry.filter(|entry| entry.settles(node.evaluation));
        let estimate = searched.map_or(node.evaluation, |entry| entry.score);
        if let Some(score) = self.razor(node, estimate, beta) {
            return Some(score);
        }
        // No evaluation sees a declaration coming.
        let faces_declaration = || may_declare_soon(&self.position, self.position.turn().flip());
        if estimate >= beta && !is_decisive(estimate) && !faces_declaration() {
            let cutoff = self.reverse_futility(node, estimate, beta);
            if let Some(score) = cutoff.or_else(|| self.null_move(node, estimate, beta)) {
                return Some(score);
            }
        }
        node.improving |= node.evaluation >= beta;
        self.probcut(node, uncorrected, beta).or_else(|| self.table_probcut(node, beta))
    }

    /// Spares the next visit the evaluation and the search for a mate, should the node be pruned.
    #[inline(always)]
    fn store_evaluation(&self, node: &Node, evaluation: Score) {
        let entry = Entry {
            mv: Move::MOVE_NONE,
            score: Score::DRAW,
            evaluation,
            depth: NO_DEPTH,
            bound: Bound::None,
            was_pv: false,
        };
        self.table.store(self.key(), node.ply, entry);
    }

    /// Corrects the last move's reduction, now that its effect on the evaluation is known.
    #[inline(always)]
    fn reconsider_reduction(&self, node: &mut Node) {
        let last = self.earlier(node.ply, 1);
        if last.in_check {
            return;
        }
        let loss = node.evaluation.0 + last.evaluation.0;
        if last.reduction >= 3 && loss < 0 {
            node.depth += 1;
        } else if last.reduction >= 1 && node.depth >= 2 && loss > self.parameters.hindsight_margin
        {
            node.depth -= 1;
        }
    }

    #[inline(always)]
    fn razor(&mut self, node: &Node, estimate: Score, beta: Score) -> Option<Score> {
        let margin =
            self.parameters.razor_margin + self.parameters.razor_growth * node.depth.pow(2);
        (estimate + margin < beta).then(|| self.quiesce::<false>(beta - 1, beta, 0, node.ply))
    }

    #[inline(always)]
    fn reverse_futility(&self, node: &Node, estimate: Score, beta: Score) -> Option<Score> {
        let parameters = &self.parameters;
        let has_quiet_hash_move =
            node.hash_move != Move32::MOVE_NONE && !node.has_tactical_hash_move;
        let margin = parameters.reverse_futility_margin * node.depth
            - parameters.reverse_futility_improving * i32::from(node.improving)
            + parameters.reverse_futility_quiet * i32::from(has_quiet_hash_move)
            + parameters.reverse_futility_correction * node.correction / 64;
        let is_safe = !node.was_pv && node.depth <= MAX_REVERSE_FUTILITY_DEPTH;
        (is_safe && estimate - margin >= beta).then_some(beta + (estimate.0 - beta.0) / 3)
    }

    /// Shogi has next to no zugzwang, so a null move needs no verification.
    #[inline(always)]
    fn null_move(&mut self, node: &Node, estimate: Score, beta: Score) -> Option<Score> {
        let &Node { depth, ply, .. } = node;
        let parameters = &self.parameters;
        let margin = parameters.null_margin - parameters.null_margin_decay * depth;
        let follows_null_move = self.earlier(ply, 1).played == Move32::MOVE_NULL;
        if !node.expects_cut || follows_null_move || node.evaluation < beta + margin {
            return None;
        }
        let reduction = parameters.null_reduction
            + parameters.null_reduction_growth * depth
            + (parameters.null_reduction_lead * (estimate.0 - beta.0)).min(4 * PLY);
        self.make_null(ply);
        let score = -self.node::<false>(-beta, -beta + 1, depth - reduction / PLY, ply + 1, false);
        self.unmake_null();
        (score >= beta).then_some(if is_decisive(score) { beta } else { score })
    }

    /// Looks for a capture that wins by a margin in a shallow search.
    #[inline(always)]
    fn probcut(&mut self, node: &Node, uncorrected: Score, beta: Score) -> Option<Score> {
        let parameters = &self.parameters;
        let margin =
            parameters.probcut_margin - parameters.probcut_improving * i32::from(node.improving);
        let raised = beta + margin.max(1);
        let is_known_to_fail =
            node.entry.is_some_and(|entry| entry.bound != Bound::None && entry.score < raised);
        if node.depth < MIN_PROBCUT_DEPTH || is_known_to_fail || is_decisive(raised) {
            return None;
        }
        let (mv, score) = self.winning_capture(node, raised)?;
        let depth = (node.depth - PROBCUT_REDUCTION + 1).max(1);
        let was_pv = node.was_pv;
        let entry =
            Entry { mv, score, evaluation: uncorrected, depth, bound: Bound::Lower, was_pv };
        self.table.store(self.key(), node.ply, entry);
        Some(if is_decisive(score) { score } else { score - (raised.0 - beta.0) })
    }

    #[inline(never)]
    fn winning_capture(&mut self, node: &Node, beta: Score) -> Option<(Move, Score)> {
        let &Node { ply, expects_cut, .. } = node;
        let depth = node.depth - PROBCUT_REDUCTION;
        let first = if node.has_tactical_hash_move { node.hash_move } else { Move32::MOVE_NONE };
        let mut picker = Picker::new(first, true);
        while let Some(mv) = picker.next(self, ply) {
            if !exchange::wins_at_least(&self.position, mv, beta.0 - node.evaluation.0) {
                continue;
            }
            self.make(mv, self.position.gives_check_move32(mv), ply);
            let mut score = -self.quiesce::<false>(-beta, -beta + 1, 0, ply + 1);
            if score >= beta && depth > 0 {
                score = -self.node::<false>(-beta, -beta + 1, depth, ply + 1, !expects_cut);
            }
            self.unmake(mv);
            if self.stopped {
                break;
            } else if score >= beta {
                return Some((mv.to_move(), score));
            }
        }
        None
    }

    /// ProbCut on the result of an earlier search.
    #[inline(always)]
    fn table_probcut(&self, node: &Node, beta: Score) -> Option<Score> {
        let raised = beta + self.parameters.table_probcut_margin;
        let entry = node.entry.filter(|entry| entry.depth >= node.depth - PROBCUT_REDUCTION)?;
        (entry.range()[0] >= raised && !is_decisive(entry.score)).then_some(raised)
    }
}

/// Whether `side` has its king in the enemy camp, and the ten other pieces that a declaration needs there.
#[inline(always)]
fn may_declare_soon(position: &Position, side: Color) -> bool {
    let camp = Bitboard::promotion_zone(side);
    camp.test(position.king_square(side)) && (camp & position.pieces_by_color(side)).count() > 10
}
