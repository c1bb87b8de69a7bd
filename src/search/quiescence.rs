//! The search at the horizon: captures and evasions, until the position is quiet enough to score.

use super::picker::{Picker, playable};
use super::table::{Bound, Entry, QUIESCENCE_DEPTH};
use super::thread::{NO_EVALUATION, SearchThread, is_decisive, is_lost};
use crate::shogi::generation::is_tactical;
use crate::shogi::{Move, Move32, Score, exchange};

/// From this many plies beyond the horizon, only the piece that just moved may be captured.
const RECAPTURES_FROM: i32 = 5;

impl SearchThread<'_> {
    /// Searches a node that lies `beyond` plies past the horizon.
    pub fn quiesce<const PV: bool>(
        &mut self,
        alpha: Score,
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

        let uncorrected = match entry {
            _ if self.position.is_in_check() => NO_EVALUATION,
            // The table may hold a rough evaluation, from the next arm.
            _ if PV => self.evaluate(),
            None => self.evaluate_near(beta),
            _ => self.known_or_new_evaluation(entry),
        };
        let evaluation = self.corrected(uncorrected, ply);
        // A line must end in the position that gave its score, so only other nodes take a searched one.
        let searched = entry.filter(|entry| {
            !PV && evaluation != NO_EVALUATION
                && entry.settles(evaluation)
                && !is_decisive(entry.score)
        });
        let stand_pat = searched.map_or(evaluation.max(Score::mated_in(ply)), |entry| entry.score);

        let (score, best) = if stand_pat >= beta {
            (stand_pat, Move::MOVE_NONE)
        } else if (PV || entry.is_none_or(|entry| entry.bound == Bound::Lower))
            && let Some(score) = self.mate_in_one::<PV>(uncorrected, ply)
        {
            return score;
        } else {
            let hash_move = entry.map_or(Move::MOVE_NONE, |entry| entry.mv);
            self.try_captures::<PV>(hash_move, stand_pat, [alpha, beta], beyond, ply)
        };
        if !self.stopped {
            let entry = Entry {
                mv: best,
                score,
                evaluation: uncorrected,
                depth: QUIESCENCE_DEPTH,
                bound: if score >= beta { Bound::Lower } else { Bound::Upper },
                was_pv: entry.is_some_and(|entry| entry.was_pv),
            };
            self.table.store(self.key(), ply, entry);
        }
        score
    }

    #[inline(always)]
    fn corrected(&self, evaluation: Score, ply: usize) -> Score {
        if evaluation == NO_EVALUATION {
            return evaluation;
        }
        let correction = self.corrections.get(self.correction_keys(ply), &self.parameters);
        Score::evaluation(evaluation.0 + correction)
    }

    /// Returns the best score, and the move if one raised `alpha`. In check it tries the evasions.
    #[inline(never)]
    fn try_captures<const PV: bool>(
        &mut self,
        hash_move: Move,
        stand_pat: Score,
        [alpha, beta]: [Score; 2],
        beyond: i32,
        ply: usize,
    ) -> (Score, Move) {
        let in_check = self.position.is_in_check();
        if in_check {
            self.set_contexts(ply);
        }
        let hash_move = Some(playable(&self.position, hash_move))
            .filter(|&mv| mv != Move32::MOVE_NONE && (in_check || is_tactical(&self.position, mv)));
        let mut picker = Picker::new(hash_move.unwrap_or(Move32::MOVE_NONE), !in_check);
        let mut alpha = alpha.max(stand_pat);
        let mut best_score = stand_pat;
        let mut best = Move::MOVE_NONE;
        let mut number = 0;
        while let Some(mv) = picker.next(self, ply) {
            number += 1;
            let gives_check = self.position.gives_check_move32(mv);
            if !in_check && !self.is_recapture(mv, ply) {
                let is_late = number > self.parameters.quiescence_moves;
                if beyond >= RECAPTURES_FROM || (is_late && !gives_check) {
                    continue;
                }
                let gain = exchange::gain(&self.position, mv);
                let hope = stand_pat + gain + self.parameters.quiescence_futility;
                if !gives_check && hope <= alpha {
                    // On the principal variation, a score must be that of a position.
                    best_score =
                        if PV || is_decisive(hope) { best_score } else { best_score.max(hope) };
                    continue;
                }
            }
            let must_try = in_check && is_lost(best_score);
            let max_loss = self.parameters.quiescence_exchange;
            if !must_try && !exchange::wins_at_least(&self.position, mv, -max_loss) {
                continue;
            }
            self.make(mv, gives_check, ply);
            self.statistics.quiescence_nodes += 1;
            let score = -self.quiesce::<PV>(-beta, -alpha, beyond + 1, ply + 1);
            self.unmake(mv);
            if self.stopped {
                break;
            }
            best_score = best_score.max(score);
            if !is_lost(best_score) {
                picker.skip_quiets();
            }
            if score > alpha {
                alpha = score;
                best = mv.to_move();
                if PV {
                    self.extend_line(ply, mv);
                }
                if score >= beta {
                    break;
                }
            }
        }
        (best_score, best)
    }

    #[inline(always)]
    fn is_recapture(&self, mv: Move32, ply: usize) -> bool {
        let last = self.earlier(ply, 1).played;
        last.to_sq() == mv.to_sq() && last.is_normal()
    }
}
