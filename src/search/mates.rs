//! Mates that the search finds without trying its moves.

use super::MAX_PLY;
use super::table::{Bound, Entry};
use super::walk::Walk;
use crate::shogi::mate::quick_mate;
use crate::shogi::{Move, Score};

/// Nearer to the horizon, a mate search costs more than the node that it would settle.
const SHALLOWEST: i32 = 2;
/// A mate search's budget is this many nodes times the square of the depth.
const NODES_PER_SQUARED_DEPTH: u64 = 8;

impl Walk<'_> {
    /// Looks for a mate on the spot, which the horizon would hide since most mates are drops.
    #[inline]
    pub fn mate_in_one<const PV: bool>(&mut self, evaluation: Score, ply: usize) -> Option<Score> {
        let mv = quick_mate(&self.position)?.to_move();
        Some(self.note_mate::<PV>(mv, 1, evaluation, ply))
    }

    /// Asks the mate solver, if that is on. Its nodes count as the search's.
    #[inline]
    pub fn long_mate<const PV: bool>(
        &mut self,
        evaluation: Score,
        depth: i32,
        ply: usize,
    ) -> Option<Score> {
        let scout = self.scout.as_mut().filter(|_| depth >= SHALLOWEST)?;
        let (nodes, mate) =
            scout.look(&mut self.position, NODES_PER_SQUARED_DEPTH * depth.pow(2) as u64);
        self.nodes += nodes;
        let (mv, plies) =
            mate.filter(|&(_, plies)| Score::mate_in(ply + plies + MAX_PLY).is_mate())?;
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
        self.table.store(
            self.key(),
            ply,
            Entry { mv, score, evaluation, depth: MAX_PLY as i32, bound: Bound::Exact },
        );
        if PV {
            self.lines[ply].push(mv);
        }
        score
    }
}
