//! Mates that the search finds without trying its moves.

use super::table::{Bound, Entry, QUIESCENCE_DEPTH};
use super::thread::SearchThread;
use super::{Line, MAX_PLY};
use crate::shogi::mate::quick_mate;
use crate::shogi::{Move, Position, Score};

impl SearchThread<'_> {
    /// Looks for a mate in one, unless the earlier visit that left `entry` has.
    #[inline(always)]
    pub fn find_mate<const PV: bool>(
        &mut self,
        entry: Option<Entry>,
        evaluation: Score,
        ply: usize,
    ) -> Option<Score> {
        // The quiescence search does not look if it can stand pat.
        let has_not_looked =
            |entry: Entry| entry.depth == QUIESCENCE_DEPTH && entry.bound == Bound::Lower;
        if self.position.is_in_check() || !entry.is_none_or(has_not_looked) {
            return None;
        }
        self.mate_in_one::<PV>(evaluation, ply)
    }

    /// Looks for a mate on the spot, which the horizon would hide since most mates are drops.
    #[inline]
    pub fn mate_in_one<const PV: bool>(&mut self, evaluation: Score, ply: usize) -> Option<Score> {
        let mv = quick_mate(&self.position)?.to_move();
        Some(self.note_mate::<PV>(mv, 1, evaluation, ply))
    }

    /// Asks the mate solver, if that is on, about a node whose moves have not reached beta.
    #[inline]
    pub fn long_mate<const PV: bool>(
        &mut self,
        evaluation: Score,
        depth: i32,
        ply: usize,
    ) -> Option<Score> {
        let prober = self.mate_prober.as_mut().filter(|_| depth >= self.parameters.mate_depth)?;
        let budget = self.parameters.mate_nodes * depth * depth;
        let (nodes, mate) = prober.look(&mut self.position, budget as u64);
        self.nodes += nodes;
        let (mv, plies) = mate.filter(|&(_, plies)| self.is_in_time(ply + plies))?;
        if PV {
            self.lines[ply].clear();
        }
        Some(self.note_mate::<PV>(mv, plies, evaluation, ply))
    }

    /// Replaces the root's best `line` if the mate solver, if that is on, finds a quicker win.
    /// The iteration that gave the line took `nodes`.
    pub fn try_root_mate(&mut self, line: &mut Line, nodes: u64) {
        let Some(prober) = &mut self.mate_prober else { return };
        // Without time, it can still keep an unfinished iteration from replacing a proved mate.
        let share = if self.stopped { 0 } else { self.parameters.mate_root_share };
        let budget = nodes * share as u64 / 256;
        let (nodes, mate) = prober.look_for_line(&mut self.position, budget);
        self.nodes += nodes;
        let Some((moves, plies)) = mate.filter(|&(_, plies)| self.is_in_time(plies)) else {
            return;
        };
        let score = Score::mate_in(plies);
        // A proof from an earlier move knows nothing of the game since.
        if score > line.score && !repeats(&self.position, &moves) {
            *line = Line { score, moves, depth: line.depth, ..Line::default() };
        }
    }

    /// Whether a mate at `ply` comes before the game's end, and has a mate's score.
    fn is_in_time(&self, ply: usize) -> bool {
        ply <= self.last_ply && Score::mate_in(ply + MAX_PLY).is_mate()
    }

    fn note_mate<const PV: bool>(
        &mut self,
        mv: Move,
        plies: usize,
        evaluation: Score,
        ply: usize,
    ) -> Score {
        let score = Score::mate_in(ply + plies);
        // A proof needs no depth to be trusted, and a great one would keep it in the table for ever.
        let depth = plies.min(MAX_PLY) as i32;
        let entry = Entry { mv, score, evaluation, depth, bound: Bound::Exact, was_pv: PV };
        self.table.store(self.key(), ply, entry);
        if PV {
            self.lines[ply].push(mv);
        }
        score
    }
}

/// Whether `line` leads from `position` to one that has occurred before.
fn repeats(position: &Position, line: &[Move]) -> bool {
    let mut position = position.clone();
    line.iter().any(|&mv| {
        position.apply_move32(position.move32_from_move(mv));
        position.repetition_times() > 0
    })
}
