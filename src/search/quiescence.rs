//! The search at the horizon: captures and evasions, until the position is quiet enough to score.

use super::picker::{Picker, is_tactical};
use super::table::{Bound, Entry, QUIESCENCE_DEPTH};
use super::thread::{NO_EVALUATION, SearchThread};
use crate::shogi::{Move, Move32, Score, exchange};

/// A capture is skipped if its gain and this much more would still not reach alpha.
const FUTILITY_MARGIN: i32 = 200;
/// From this many plies beyond the horizon, only the piece that just moved may be captured.
const RECAPTURES_FROM: i32 = 5;

impl SearchThread<'_> {
    pub fn quiesce<const PV: bool>(
        &mut self,
        mut alpha: Score,
        beta: Score,
        beyond: i32,
        ply: usize,
    ) -> Score {
        if PV {
            self.lines[ply].clear();
            self.deepest_ply = self.deepest_ply.max(ply);
        }
        if let Some(score) = self.settled_score(ply) {
            return score;
        }
        let entry = self.table.probe(self.key(), ply);
        if let Some(entry) = entry.filter(|entry| !PV && entry.settles(beta)) {
            return entry.score;
        }

        let in_check = self.position.is_in_check();
        let evaluation = match entry {
            _ if in_check => NO_EVALUATION,
            None if !PV => self.evaluate_near(beta),
            _ => self.known_or_new_evaluation(entry),
        };
        let mut best_score = evaluation.max(Score::mated_in(ply));
        let mut best = Move32::MOVE_NONE;
        if best_score < beta {
            if (PV || entry.is_none())
                && let Some(score) = self.mate_in_one::<PV>(evaluation, ply)
            {
                return score;
            }
            alpha = alpha.max(best_score);
            let mut picker =
                Picker::new(&self.position, entry.map_or(Move::MOVE_NONE, |entry| entry.mv), true);
            while let Some(mv) =
                picker.next(&self.position, self.history, |mv| self.quiet_priority(mv, ply))
            {
                let gives_check = self.position.gives_check_move32(mv);
                if best_score >= -Score::MAX_EVALUATION {
                    if !is_tactical(&self.position, mv) {
                        break;
                    }
                    let last = self.frames[ply.saturating_sub(1)].played;
                    let recaptures = last.is_normal() && last.to_sq() == mv.to_sq();
                    if !in_check && !recaptures {
                        let futility_score =
                            evaluation + exchange::gain(&self.position, mv) + FUTILITY_MARGIN;
                        if beyond >= RECAPTURES_FROM || (!gives_check && futility_score <= alpha) {
                            continue;
                        }
                    }
                    if !exchange::wins_at_least(&self.position, mv, -70) {
                        continue;
                    }
                }
                self.make(mv, gives_check, ply);
                let score = -self.quiesce::<PV>(-beta, -alpha, beyond + 1, ply + 1);
                self.unmake(mv);
                if self.stopped {
                    return alpha;
                }
                best_score = best_score.max(score);
                if score > alpha {
                    alpha = score;
                    best = mv;
                    if PV {
                        self.extend_line(ply, mv);
                    }
                    if score >= beta {
                        break;
                    }
                }
            }
        }
        let bound = if best_score >= beta { Bound::Lower } else { Bound::Upper };
        let entry = Entry {
            mv: best.to_move(),
            score: best_score,
            evaluation,
            depth: QUIESCENCE_DEPTH,
            bound,
        };
        self.table.store(self.key(), ply, entry);
        best_score
    }
}
