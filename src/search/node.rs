//! One node of the principal variation search.

use arrayvec::ArrayVec;

use super::history::History;
use super::picker::{Picker, is_tactical};
use super::table::{Bound, Entry};
use super::thread::{NO_EVALUATION, SearchThread};
use crate::shogi::{Move, Move32, Score, exchange};

const REVERSE_FUTILITY_MARGIN: i32 = 90;
const FUTILITY_MARGIN: i32 = 120;
/// Reductions are summed in these fractions of a ply.
const PLY: i32 = 1024;
const KILLER_PRIORITY: i32 = 1 << 13;

/// What a node knows about itself while it tries its moves.
struct Node {
    depth: i32,
    ply: usize,
    in_check: bool,
    /// The evaluation is better than on this side's last turn.
    improving: bool,
    expects_cut: bool,
}

/// A move about to be searched.
struct Candidate {
    mv: Move32,
    /// Counted from 1.
    number: i32,
    tactical: bool,
    gives_check: bool,
    history: i32,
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
        if let Some(entry) =
            entry.filter(|entry| !PV && entry.depth >= depth && entry.settles(beta))
        {
            return entry.score;
        }
        if !is_root && self.position.declaration_win_move() == Move32::MOVE_WIN {
            return Score::mate_in(ply + 1);
        }

        let in_check = self.position.is_in_check();
        let evaluation = if in_check { NO_EVALUATION } else { self.known_or_new_evaluation(entry) };
        self.frames[ply].evaluation = evaluation;
        self.frames[ply + 1].killer = Move32::MOVE_NONE;
        let improving = !in_check && (ply < 2 || evaluation > self.frames[ply - 2].evaluation);
        let node = Node { depth, ply, in_check, improving, expects_cut };
        if !PV && !in_check && !beta.is_mate() {
            let estimate = entry
                .filter(|entry| entry.settles(evaluation))
                .map_or(evaluation, |entry| entry.score);
            if let Some(score) = self.prune_node(&node, estimate, beta) {
                return score;
            }
        }

        if entry.is_none()
            && !is_root
            && let Some(score) = self.mate_in_one::<PV>(evaluation, ply)
        {
            return score;
        }
        // An entry that is as deep has had its mate search. A mate is found again, for its line.
        let had_mate_search =
            entry.is_some_and(|entry| entry.depth >= depth && !entry.score.is_mate());
        if !is_root
            && !in_check
            && !had_mate_search
            && let Some(score) = self.long_mate::<PV>(evaluation, depth, ply)
        {
            return score;
        }
        let hash_move = if is_root {
            self.root_hash_move
        } else {
            entry.map_or(Move::MOVE_NONE, |entry| entry.mv)
        };
        let (score, best) = self.try_moves::<PV>(&node, hash_move, alpha, beta);
        if !self.stopped && (!is_root || self.root_excluded.is_empty()) {
            let bound = match best {
                _ if score >= beta => Bound::Lower,
                Move32::MOVE_NONE => Bound::Upper,
                _ => Bound::Exact,
            };
            let entry = Entry { mv: best.to_move(), score, evaluation, depth, bound };
            self.table.store(self.key(), ply, entry);
        }
        score
    }

    #[inline]
    pub fn known_or_new_evaluation(&mut self, entry: Option<Entry>) -> Score {
        match entry {
            Some(entry) if entry.evaluation != NO_EVALUATION => entry.evaluation,
            _ => self.evaluate(),
        }
    }

    /// The score of a position that is too good or too bad to need its moves tried.
    #[inline]
    fn prune_node(&mut self, node: &Node, estimate: Score, beta: Score) -> Option<Score> {
        let &Node { depth, ply, .. } = node;
        if estimate + 300 + 200 * depth * depth < beta {
            let score = self.quiesce::<false>(beta - 1, beta, 0, ply);
            return (score < beta).then_some(score);
        }
        if estimate < beta || estimate.is_mate() {
            return None;
        }
        if depth <= 8
            && estimate - REVERSE_FUTILITY_MARGIN * (2 * depth - i32::from(node.improving)) / 2
                >= beta
        {
            return Some(Score((estimate.0 + beta.0) / 2));
        }
        // Shogi has next to no zugzwang, so a null move needs no verification.
        if depth >= 2 && self.frames[ply - 1].played != Move32::MOVE_NULL {
            let reduction = 4 + depth / 3 + ((estimate.0 - beta.0) / 250).min(3);
            self.frames[ply].played = Move32::MOVE_NULL;
            self.position.apply_null_move().expect("not in check");
            let score = -self.node::<false>(
                -beta,
                -beta + 1,
                depth - reduction,
                ply + 1,
                !node.expects_cut,
            );
            self.position.undo_null_move().expect("the null move was just made");
            if score >= beta {
                return Some(if score.is_mate() { beta } else { score });
            }
        }
        None
    }

    /// Returns the best score, and the move if one raised `alpha`.
    #[inline]
    fn try_moves<const PV: bool>(
        &mut self,
        node: &Node,
        hash_move: Move,
        mut alpha: Score,
        beta: Score,
    ) -> (Score, Move32) {
        let ply = node.ply;
        let is_root = PV && node.ply == 0;
        let mut best_score = Score::mated_in(ply);
        let mut best = Move32::MOVE_NONE;
        let mut picker = Picker::new(&self.position, hash_move, false);
        let mut failures = ArrayVec::<Move32, 32>::new();
        let mut number = 0;
        while let Some(mv) =
            picker.next(&self.position, self.history, |mv| self.quiet_priority(mv, ply))
        {
            if is_root && self.root_excluded.contains(&mv.to_move()) {
                continue;
            }
            number += 1;
            let tactical = is_tactical(&self.position, mv);
            let history = if tactical {
                self.history.capture(&self.position, mv)
            } else {
                self.history.quiet(self.position.turn(), mv)
            };
            let candidate = Candidate {
                mv,
                number,
                tactical,
                gives_check: self.position.gives_check_move32(mv),
                history,
            };
            let reduction = reduction::<PV>(node, &candidate);
            // Until some move avoids mate, none is pruned, so that a mate score is a proof.
            if !is_root
                && best_score >= -Score::MAX_EVALUATION
                && self.prune_move(node, &candidate, reduction, alpha, &mut picker)
            {
                continue;
            }
            let score = self.try_move::<PV>(node, &candidate, reduction, alpha, beta);
            if self.stopped {
                break;
            }
            best_score = best_score.max(score);
            if score > alpha {
                alpha = score;
                best = mv;
                if PV {
                    self.extend_line(ply, mv);
                }
                if is_root {
                    self.keep_root_line(score, score >= beta);
                }
                if score >= beta {
                    self.update_history(node, mv, &failures);
                    break;
                }
            } else if !failures.is_full() {
                failures.push(mv);
            }
        }
        (best_score, best)
    }

    /// Whether a move is too unlikely to reach `alpha` to be searched.
    #[inline]
    fn prune_move(
        &self,
        node: &Node,
        candidate: &Candidate,
        reduction: i32,
        alpha: Score,
        picker: &mut Picker,
    ) -> bool {
        let max_loss = if candidate.tactical || candidate.gives_check {
            200 * node.depth
        } else {
            30 * (node.depth - reduction).max(0).pow(2)
        };
        if !exchange::wins_at_least(&self.position, candidate.mv, -max_loss) {
            return true;
        }
        if candidate.tactical || candidate.gives_check || node.in_check {
            return false;
        }
        let depth = (node.depth - 1 - reduction).max(0);
        let is_futile =
            depth <= 6 && self.frames[node.ply].evaluation + FUTILITY_MARGIN * (depth + 1) <= alpha;
        if is_futile && depth == 0 {
            picker.skip_quiets();
        }
        is_futile
    }

    /// Searches a move as cheaply as its result allows: reduced, then in full, then with an open
    /// window.
    #[inline]
    fn try_move<const PV: bool>(
        &mut self,
        node: &Node,
        candidate: &Candidate,
        reduction: i32,
        alpha: Score,
        beta: Score,
    ) -> Score {
        let is_safe_check = candidate.gives_check
            && (node.ply as i32) < self.root_depth
            && exchange::wins_at_least(&self.position, candidate.mv, 0);
        let depth = node.depth - 1 + i32::from(is_safe_check);
        let ply = node.ply + 1;
        self.make(candidate.mv, candidate.gives_check, node.ply);
        let mut score = alpha + 1;
        let reduced = (depth - reduction).max(1);
        if reduced < depth {
            score = -self.node::<false>(-alpha - 1, -alpha, reduced, ply, true);
        }
        if score > alpha && !(PV && candidate.number == 1) {
            score = -self.node::<false>(-alpha - 1, -alpha, depth, ply, !node.expects_cut);
        }
        if PV && score > alpha {
            score = -self.node::<true>(-beta, -alpha, depth, ply, false);
        }
        self.unmake(candidate.mv);
        score
    }

    #[inline]
    pub fn quiet_priority(&self, mv: Move32, ply: usize) -> i32 {
        // Where history is silent, moves toward the enemy king go first.
        let distance = |square| {
            i32::from(self.position.king_square(self.position.turn().flip()).distance(square))
        };
        let distance_before = if mv.is_drop() { 3 } else { distance(mv.from_sq()) };
        let approach = distance_before - distance(mv.to_sq());
        let killer_bonus = if mv == self.frames[ply].killer { KILLER_PRIORITY } else { 0 };
        32 * approach + self.history.quiet(self.position.turn(), mv) + killer_bonus
    }

    fn update_history(&mut self, node: &Node, best: Move32, failures: &[Move32]) {
        let bonus = History::bonus(node.depth);
        let best_is_quiet = !is_tactical(&self.position, best);
        if best_is_quiet {
            self.frames[node.ply].killer = best;
        }
        for (mv, bonus) in failures.iter().map(|&mv| (mv, -bonus)).chain([(best, bonus)]) {
            if is_tactical(&self.position, mv) {
                self.history.reward_capture(&self.position, mv, bonus);
            } else if best_is_quiet {
                self.history.reward_quiet(self.position.turn(), mv, bonus);
            }
        }
    }
}

/// The late move reduction: by how many plies the first search of a move is shortened.
#[inline]
fn reduction<const PV: bool>(node: &Node, candidate: &Candidate) -> i32 {
    if candidate.number == 1 {
        return 0;
    }
    let mut reduction =
        PLY / 2 + log2_in_16ths(node.depth) * log2_in_16ths(candidate.number) * 9 / 10;
    reduction += PLY * (i32::from(node.expects_cut) - i32::from(PV));
    reduction += PLY / 2 * (i32::from(!node.improving) - i32::from(candidate.gives_check));
    reduction -= PLY * i32::from(candidate.tactical) + candidate.history / 8;
    (reduction / PLY).max(0)
}

/// Piecewise linear and in integers, so that every platform searches the same tree.
#[inline]
fn log2_in_16ths(number: i32) -> i32 {
    let whole = number.ilog2() as i32;
    16 * whole + ((number << 4) >> whole) - 16
}
