//! Iterative deepening, with aspiration windows and several lines.

use rsshogi::board::{Legal, MoveList, generate_moves};

use super::MAX_PLY;
use super::thread::{SearchThread, is_decisive, with_bonus};
use crate::shogi::{Move, Score};

const FIRST_WINDOWED_DEPTH: i32 = 4;

/// A best line. It runs on through the captures at its end, to the position that was scored.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Line {
    pub score: Score,
    pub moves: Vec<Move>,
    pub depth: i32,
    /// The search stopped while it knew only that the line is at least this good.
    pub is_lower_bound: bool,
    /// What the evaluator gives the first move. It sways the choice, and is no part of the score.
    pub bonus: i32,
}

impl Line {
    /// What lines are chosen by.
    fn score_with_bonus(&self) -> Score {
        with_bonus(self.score, self.bonus)
    }
}

/// A line, and the state of the search that has just found it.
pub struct SearchInfo<'a> {
    /// The line's place among the lines found, 0 for the best.
    pub rank: usize,
    pub line: &'a Line,
    pub deepest_ply: usize,
    pub nodes: u64,
    pub table_permille: &'a dyn Fn() -> usize,
}

/// The line that the threads' `lines` vote for, each with its depth and its score.
pub fn elected(lines: &[Line]) -> &Line {
    /// What the worst score counts as.
    const LEAST_WEIGHT: i64 = 20;
    let worst = lines.iter().map(|line| line.score_with_bonus().0).min().unwrap_or(0);
    let lead = |line: &Line| i64::from(line.score_with_bonus().0 - worst);
    let weight = |line: &Line| i64::from(line.depth) * (lead(line) + LEAST_WEIGHT);
    let votes = |line: &Line| -> i64 {
        lines.iter().filter(|other| other.moves[0] == line.moves[0]).map(weight).sum()
    };
    // A proved win needs no votes.
    let win = |line: &Line| line.score.max(Score::MAX_EVALUATION);
    let best = lines.iter().rev().max_by_key(|line| (win(line), votes(line), line.depth));
    best.expect("the main thread has a line")
}

impl SearchThread<'_> {
    /// Searches ever deeper from a position that has a legal move.
    pub fn iterative_deepening(&mut self, report: &mut dyn FnMut(&SearchInfo)) -> Line {
        let limits = self.shared.limits;
        let candidates = self.candidates();
        self.find_root_bonuses();
        let always_excluded = self.root_excluded.len();
        let mut lines: Vec<Line> = Vec::new();
        let mut stable_iterations = 0;
        let max_depth = limits.depth.unwrap_or(u32::MAX).clamp(1, MAX_PLY as u32 - 8) as i32;
        for depth in 1..=max_depth {
            self.root_depth = depth;
            self.check_limits();
            self.root_excluded.truncate(always_excluded);
            let nodes_before = self.nodes;
            let mut found: Vec<Line> = Vec::new();
            while found.len() <= limits.extra_lines.min(candidates.len() - 1) && !self.stopped {
                let earlier =
                    lines.iter().find(|line| !self.root_excluded.contains(&line.moves[0]));
                let Some(line) = self.search_root(depth, earlier) else { break };
                self.root_excluded.push(line.moves[0]);
                found.push(line);
            }
            if let [line] = &mut found[..]
                && always_excluded == 0
            {
                self.try_root_mate(line, self.nodes - nodes_before);
            }
            let Some(best) = found
                .iter()
                .rev()
                .max_by_key(|line| line.score_with_bonus())
                .map(|line| line.moves[0])
            else {
                // The last report counts the nodes of the unfinished iteration too.
                self.report_lines(&lines, report);
                break;
            };
            let same_move = lines.first().is_some_and(|line| line.moves[0] == best);
            stable_iterations = if same_move { stable_iterations + 1 } else { 0 };
            found.sort_by_key(|line| -line.score_with_bonus());
            self.report_lines(&found, report);
            lines = found;
            let is_enough =
                || self.should_stop_deepening(&lines, candidates.len(), stable_iterations);
            if self.stopped || (self.is_main() && is_enough()) {
                break;
            }
        }
        lines.into_iter().next().unwrap_or_else(|| Line {
            score: self.evaluate(),
            moves: vec![candidates[0]],
            ..Line::default()
        })
    }

    fn report_lines(&self, lines: &[Line], report: &mut dyn FnMut(&SearchInfo)) {
        for (rank, line) in lines.iter().enumerate() {
            report(&SearchInfo {
                rank,
                line,
                deepest_ply: self.deepest_ply,
                nodes: self.total_nodes(),
                table_permille: &|| self.table.fullness(),
            });
        }
    }

    /// The first moves to choose among. The others are excluded from here on.
    fn candidates(&mut self) -> Vec<Move> {
        let mut legal = MoveList::new();
        generate_moves::<Legal>(&self.position, &mut legal);
        let (wanted, others): (Vec<Move>, _) =
            legal.iter().partition(|mv| self.shared.limits.moves.contains(mv));
        if wanted.is_empty() {
            return others;
        }
        self.root_excluded = others;
        wanted
    }

    fn should_stop_deepening(
        &self,
        lines: &[Line],
        candidates: usize,
        stable_iterations: i32,
    ) -> bool {
        let control = self.shared.control;
        let best = &lines[0];
        let mate_is_certain =
            best.score.mate_plies().is_some_and(|plies| best.depth > 2 * plies.abs() + 2);
        let is_forced = candidates == 1 && control.is_timed();
        let time_factor = 1.5 - 0.15 * f64::from(stable_iterations.min(5));
        (mate_is_certain && lines.len() == 1) || is_forced || !control.allows_iteration(time_factor)
    }

    /// Finds the best line, in an aspiration window around the `earlier` one. `None` if the search
    /// was stopped before any move was known to be best.
    fn search_root(&mut self, depth: i32, earlier: Option<&Line>) -> Option<Line> {
        self.root_hash_move = earlier.map_or(Move::MOVE_NONE, |line| line.moves[0]);
        self.root_line = None;
        let expected = earlier.map_or(Score::DRAW, Line::score_with_bonus);
        // Each thread has another window, so that their trees differ.
        let mut margin = self.parameters.window
            + self.parameters.window_growth * expected.0.abs() / 1024
            + 3 * (self.index % 8) as i32;
        let (mut alpha, mut beta) = match earlier {
            Some(_) if depth >= FIRST_WINDOWED_DEPTH => (expected - margin, expected + margin),
            _ => (-Score::INFINITE, Score::INFINITE),
        };
        let mut fail_highs = 0;
        loop {
            alpha = alpha.max(-Score::INFINITE);
            beta = beta.min(Score::INFINITE);
            // A move that keeps failing high needs less depth to be confirmed.
            let score = self.node::<true>(alpha, beta, (depth - fail_highs).max(1), 0, false);
            margin += margin / 2 + 1;
            if self.stopped || (alpha < score && score < beta) {
                return self.root_line.take();
            } else if score <= alpha {
                beta = Score(alpha.0.midpoint(beta.0));
                alpha = score - margin;
                fail_highs = 0;
                self.root_line = None;
            } else {
                beta = score + margin;
                fail_highs += i32::from(!is_decisive(score));
            }
        }
    }

    /// Notes that the line at ply 0 is the best so far. Its `score` includes its `bonus`.
    pub fn keep_root_line(&mut self, score: Score, bonus: i32, is_lower_bound: bool) {
        self.root_hash_move = self.lines[0][0];
        let moves = self.lines[0].to_vec();
        let score = with_bonus(score, -bonus);
        self.root_line = Some(Line { score, moves, depth: self.root_depth, is_lower_bound, bonus });
    }
}
