//! One node of the principal variation search, from its hash entry to its result.

use std::ops::ControlFlow;

use super::MAX_PLY;
use super::correction::CorrectionKeys;
use super::moves::HashMove;
use super::picker::playable;
use super::table::{Bound, Entry};
use super::thread::{NO_EVALUATION, SearchThread, is_decisive};
use crate::shogi::generation::is_tactical;
use crate::shogi::{Move, Move32, Score};

/// What a node knows about itself while it tries its moves.
#[derive(Clone, Copy)]
pub struct Node {
    pub depth: i32,
    pub ply: usize,
    pub in_check: bool,
    /// The evaluation with its correction, and the size of that correction.
    pub evaluation: Score,
    pub correction: i32,
    /// The evaluation is better than on this side's last turn.
    pub improving: bool,
    pub expects_cut: bool,
    /// The position is on the principal variation, or has been.
    pub was_pv: bool,
    pub entry: Option<Entry>,
    pub hash_move: Move32,
    pub has_tactical_hash_move: bool,
}

impl SearchThread<'_> {
    /// Searches one node, fail-soft. `PV` nodes have an open window and keep their line. After a
    /// stop, the result means nothing.
    pub fn node<const PV: bool>(
        &mut self,
        mut alpha: Score,
        mut beta: Score,
        depth: i32,
        ply: usize,
        expects_cut: bool,
    ) -> Score {
        if depth <= 0 {
            return self.quiesce::<PV>(alpha, beta, 0, ply);
        }
        let depth = depth.min(MAX_PLY as i32 - 1);
        let is_root = PV && ply == 0;
        if PV {
            self.lines[ply].clear();
        }
        if !is_root {
            if let Some(score) = self.settled_score(ply) {
                return score;
            }
            alpha = alpha.max(Score::mated_in(ply));
            beta = beta.min(Score::mate_in(ply + 1));
            if alpha >= beta || self.stopped {
                return alpha;
            }
        }

        let entry = self.table.probe(self.key(), ply);
        self.set_contexts(ply);
        if !PV && let Some(score) = self.table_cutoff(entry, beta, depth, ply) {
            return score;
        }
        if !is_root && self.can_declare() {
            return Score::mate_in(ply + 1);
        }

        let keys = self.correction_keys(ply);
        let in_check = self.position.is_in_check();
        let uncorrected =
            if in_check { NO_EVALUATION } else { self.known_or_new_evaluation(entry) };
        if !is_root && let Some(score) = self.find_mate::<PV>(entry, uncorrected, ply) {
            return score;
        }
        let mut node = self.open_node::<PV>(entry, uncorrected, keys, depth, ply, expects_cut);
        if !PV && let Some(score) = self.prune_node(&mut node, uncorrected, beta) {
            return score;
        }
        let is_unknown = node.hash_move == Move32::MOVE_NONE && (PV || expects_cut) && !is_root;
        if is_unknown && node.depth >= self.parameters.unknown_depth {
            node.depth -= 1;
        }

        let (score, best) = match self.hash_move_extension::<PV>(&node, beta) {
            ControlFlow::Continue(plies) => {
                self.try_moves::<PV>(&node, HashMove::Extended(plies), alpha, beta)
            }
            ControlFlow::Break(cutoff) => return cutoff,
        };
        if score < beta
            && !(is_root || in_check || self.stopped || score > Score::DRAW && score.is_mate())
            && let Some(mate) = self.long_mate::<PV>(uncorrected, depth, ply)
        {
            return mate;
        }
        if !self.stopped && (!is_root || self.root_excluded.is_empty()) {
            let bound = match best {
                _ if score >= beta => Bound::Lower,
                Move32::MOVE_NONE => Bound::Upper,
                _ => Bound::Exact,
            };
            let was_pv = node.was_pv || (bound == Bound::Upper && self.earlier(ply, 1).was_pv);
            let mv = best.to_move();
            let entry =
                Entry { mv, score, evaluation: uncorrected, depth: node.depth, bound, was_pv };
            self.table.store(self.key(), ply, entry);
            self.update_correction(&node, keys, entry, best);
        }
        score
    }

    /// The score, if the hash table already knows on which side of `beta` it lies.
    #[inline(always)]
    fn table_cutoff(
        &mut self,
        entry: Option<Entry>,
        beta: Score,
        depth: i32,
        ply: usize,
    ) -> Option<Score> {
        let is_deep = |entry: &Entry| entry.depth >= depth + i32::from(entry.score >= beta);
        let entry =
            entry.filter(|entry| (is_deep(entry) || entry.proves_mate()) && entry.settles(beta))?;
        if entry.score >= beta {
            self.learn_from_table_cutoff(entry.mv, depth, ply);
        }
        Some(entry.score)
    }

    #[inline(always)]
    pub fn known_or_new_evaluation(&mut self, entry: Option<Entry>) -> Score {
        match entry {
            Some(entry) if entry.evaluation != NO_EVALUATION => entry.evaluation,
            _ => self.evaluate(),
        }
    }

    /// Gathers what the node knows, and leaves in its frame what its children will ask for.
    #[inline(always)]
    fn open_node<const PV: bool>(
        &mut self,
        entry: Option<Entry>,
        uncorrected: Score,
        keys: CorrectionKeys,
        depth: i32,
        ply: usize,
        expects_cut: bool,
    ) -> Node {
        let in_check = uncorrected == NO_EVALUATION;
        let correction = self.corrections.get(keys, &self.parameters);
        let own_last = self.earlier(ply, 2).evaluation;
        let evaluation =
            if in_check { own_last } else { Score::evaluation(uncorrected.0 + correction) };
        let was_pv = PV || entry.is_some_and(|entry| entry.was_pv);
        let hash_move = match entry {
            _ if PV && ply == 0 => self.root_hash_move,
            Some(entry) => entry.mv,
            None => Move::MOVE_NONE,
        };
        let hash_move = playable(&self.position, hash_move);

        let frame = self.frame_mut(ply);
        frame.evaluation = evaluation;
        frame.in_check = in_check;
        frame.was_pv = was_pv;
        self.frame_mut(ply + 1).killer = Move32::MOVE_NONE;
        self.frame_mut(ply + 2).cutoffs = 0;
        if !in_check && entry.is_none() {
            self.learn_from_evaluation(ply);
        }
        Node {
            depth,
            ply,
            in_check,
            evaluation,
            correction: correction.abs(),
            improving: !in_check && evaluation > own_last,
            expects_cut,
            was_pv,
            entry,
            hash_move,
            has_tactical_hash_move: hash_move != Move32::MOVE_NONE
                && is_tactical(&self.position, hash_move),
        }
    }

    /// Learns from a result that contradicts the evaluation, unless a capture explains that.
    #[inline(always)]
    fn update_correction(
        &mut self,
        node: &Node,
        keys: CorrectionKeys,
        result: Entry,
        best: Move32,
    ) {
        let is_quiet =
            !(node.in_check || (best != Move32::MOVE_NONE && is_tactical(&self.position, best)));
        if is_quiet && result.settles(node.evaluation) && !is_decisive(result.score) {
            let error = result.score.0 - node.evaluation.0;
            self.corrections.update(keys, error, node.depth, &self.parameters);
        }
    }
}
