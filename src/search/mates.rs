//! Mates that the search finds without trying its moves.

use super::MAX_PLY;
use super::table::{Bound, Entry, QUIESCENCE_DEPTH};
use super::thread::SearchThread;
use crate::shogi::mate::quick_mate;
use crate::shogi::{Move, Score};

/// The minimum depth for a mate search. Nearer to the horizon, one costs more than the node that it
/// would settle.
const MIN_DEPTH: i32 = 2;
/// A mate search's budget is this many nodes times the square of the depth.
const NODES_PER_SQUARED_DEPTH: u64 = 8;

impl SearchThread<'_> {
    /// Looks for those mates that no earlier visit, which left `entry`, has looked for.
    #[inline(always)]
    pub fn find_mate<const PV: bool>(
        &mut self,
        entry: Option<Entry>,
        evaluation: Score,
        depth: i32,
        ply: usize,
    ) -> Option<Score> {
        if self.position.is_in_check() {
            return None;
        }
        // The quiescence search does not look if it can stand pat.
        let has_not_looked =
            |entry: Entry| entry.depth == QUIESCENCE_DEPTH && entry.bound == Bound::Lower;
        if entry.is_none_or(has_not_looked)
            && let Some(score) = self.mate_in_one::<PV>(evaluation, ply)
        {
            return Some(score);
        }
        // An entry that is as deep has had its mate search. A mate is found again, for its line.
        let had_mate_search =
            entry.is_some_and(|entry| entry.depth >= depth && !entry.score.is_mate());
        if had_mate_search { None } else { self.long_mate::<PV>(evaluation, depth, ply) }
    }

    /// Looks for a mate on the spot, which the horizon would hide since most mates are drops.
    #[inline]
    pub fn mate_in_one<const PV: bool>(&mut self, evaluation: Score, ply: usize) -> Option<Score> {
        let mv = quick_mate(&self.position)?.to_move();
        Some(self.note_mate::<PV>(mv, 1, evaluation, ply))
    }

    /// Asks the mate solver, if that is on. Its nodes count as the search's.
    #[inline]
    fn long_mate<const PV: bool>(
        &mut self,
        evaluation: Score,
        depth: i32,
        ply: usize,
    ) -> Option<Score> {
        let mate_prober = self.mate_prober.as_mut().filter(|_| depth >= MIN_DEPTH)?;
        let (nodes, mate) =
            mate_prober.look(&mut self.position, NODES_PER_SQUARED_DEPTH * depth.pow(2) as u64);
        self.nodes += nodes;
        let is_in_time = |end| end <= self.last_ply && Score::mate_in(end + MAX_PLY).is_mate();
        let (mv, plies) = mate.filter(|&(_, plies)| is_in_time(ply + plies))?;
        Some(self.note_mate::<PV>(mv, plies, evaluation, ply))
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
