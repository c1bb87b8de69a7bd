//! A mate's line as problemists count it, without useless interpositions.
//!
//! A dropped piece is useless if the checking piece can take it, and the mate then takes no longer
//! than after the best other defence, even though the defender gets that piece back. This is
//! Kakinoki's test. It compares lengths, which a proof-number search does not minimise, so a search
//! of bounded depth shortens the proof.

use std::collections::HashMap;

use super::{Budget, Limit, Solver, moves};
use crate::shogi::{HandPiece, Move, Move32, Position, position_of, state_of};

/// What the solver may spend on one position at first. A mate that needs more is not looked at.
const FIRST_PROBE_NODES: u64 = 2000;
/// Within so few plies, trying every check costs less than asking the solver.
const EXHAUSTIVE_PLIES: usize = 3;
/// Mates up to this length are looked for from the shortest up. Longer ones are shortened from the proof down.
const SHORT_PLIES: usize = 15;

/// The shortest line that is found against the longest useful defence. `solver` must just have found
/// the mate. Its `nodes` are then those of this search.
pub fn problem_line(
    solver: &mut Solver,
    position: &Position,
    budget: Budget,
) -> Result<Vec<Move>, Limit> {
    let mut search =
        Search { solver, budget, probe_nodes: FIRST_PROBE_NODES, nodes: 0, known: HashMap::new() };
    let line = search.line_by_growing_probes(position);
    solver.nodes = search.nodes;
    line
}

/// What is known of a position with the attacker to move.
#[derive(Default)]
struct Known {
    /// The best check so far, and the plies of its mate.
    best: Option<(Move32, usize)>,
    /// No mate has been found within this many plies.
    fails_within: usize,
    /// The solver's promising checks, once it has been asked.
    checks: Option<Vec<Move32>>,
}

struct Search<'a> {
    solver: &'a mut Solver,
    budget: Budget<'a>,
    probe_nodes: u64,
    nodes: u64,
    known: HashMap<u64, Known>,
}

impl Search<'_> {
    /// Larger probes find again what the solver's table has lost of the proof.
    fn line_by_growing_probes(&mut self, position: &Position) -> Result<Vec<Move>, Limit> {
        loop {
            if let Some(line) = self.line(&mut position_of(&state_of(position)))? {
                return Ok(line);
            } else if self.probe_nodes >= self.budget.nodes {
                return Err(Limit::Nodes);
            }
            self.probe_nodes = self.probe_nodes.saturating_mul(8);
            self.known.clear();
        }
    }

    fn line(&mut self, position: &mut Position) -> Result<Option<Vec<Move>>, Limit> {
        let proof = self.solver.probe(position, self.probe_nodes);
        self.nodes += self.solver.nodes;
        let Some((_, mut limit)) = proof else { return Ok(None) };
        let mut line = Vec::new();
        while let Some((check, plies)) = self.shortest_mate(position, limit)? {
            position.apply_move32(check);
            line.push(check.to_move());
            let Some((defence, plies)) = self.longest_defence(position, plies - 1)? else {
                return Ok(Some(line));
            };
            position.apply_move32(defence);
            line.push(defence.to_move());
            limit = plies;
        }
        Ok(None)
    }

    fn shortest_mate(
        &mut self,
        position: &mut Position,
        limit: usize,
    ) -> Result<Option<(Move32, usize)>, Limit> {
        for plies in (1..=limit.min(SHORT_PLIES)).step_by(2) {
            if let Some(best) = self.mate_within(position, plies)? {
                return Ok(Some(best));
            }
        }
        let Some(mut best) = self.mate_within(position, limit)? else { return Ok(None) };
        while let Some(shorter) = self.mate_within(position, best.1 - 1)? {
            best = shorter;
        }
        Ok(Some(best))
    }

    /// The defence that lasts longest, and the plies of the mate after it. The defender is mated within
    /// `limit`, so any that lasts longer is useless.
    fn longest_defence(
        &mut self,
        position: &mut Position,
        limit: usize,
    ) -> Result<Option<(Move32, usize)>, Limit> {
        let mut longest: Option<(Move32, usize)> = None;
        for defence in evasions(position) {
            let to_beat = longest.map_or(0, |(_, plies)| plies + 1);
            if self.defence_within(position, defence, to_beat)?.is_none()
                && let Some((_, plies)) = after(position, defence, |next| {
                    self.shortest_mate(next, limit.saturating_sub(1))
                })?
            {
                longest = Some((defence, plies));
            }
        }
        Ok(longest)
    }

    /// A check that mates within `limit` plies, and the plies that it takes.
    fn mate_within(
        &mut self,
        position: &mut Position,
        limit: usize,
    ) -> Result<Option<(Move32, usize)>, Limit> {
        let key = position.key().low_u64();
        let known = self.known.entry(key).or_default();
        if let Some(best) = known.best.filter(|&(_, plies)| plies <= limit) {
            return Ok(Some(best));
        } else if limit <= known.fails_within {
            return Ok(None);
        }
        for check in self.checks(position, limit)? {
            if let Some(plies) = after(position, check, |next| self.mated_within(next, limit - 1))?
            {
                let best = Some((check, plies + 1));
                self.known.entry(key).or_default().best = best;
                return Ok(best);
            }
        }
        self.known.entry(key).or_default().fails_within = limit;
        Ok(None)
    }

    /// The checks that may mate within `limit` plies, the likeliest first.
    fn checks(&mut self, position: &mut Position, limit: usize) -> Result<Vec<Move32>, Limit> {
        let promising = &mut self.known.entry(position.key().low_u64()).or_default().checks;
        if promising.is_none() && limit > EXHAUSTIVE_PLIES {
            *promising = Some(self.solver.promising_checks(position, self.probe_nodes));
            self.nodes += self.solver.nodes;
        }
        let checks = promising.clone().unwrap_or_else(|| all_checks(position));
        self.nodes += 1;
        if self.nodes > self.budget.nodes {
            Err(Limit::Nodes)
        } else if (self.budget.must_stop)(self.nodes) {
            Err(Limit::Stopped)
        } else {
            Ok(checks)
        }
    }

    /// The plies until the side to move is mated, if they are at most `limit`.
    fn mated_within(
        &mut self,
        position: &mut Position,
        limit: usize,
    ) -> Result<Option<usize>, Limit> {
        let mut useful = Vec::new();
        let mut longest = 0;
        let mut longest_useless = 0;
        for defence in evasions(position) {
            if let Some(plies) = self.defence_within(position, defence, limit)? {
                useful.push(defence);
                longest = longest.max(plies);
            } else if let Some(plies) = self.returned_within(position, defence, limit)? {
                longest_useless = longest_useless.max(plies);
            } else {
                return Ok(None);
            }
        }
        let Some(shorter) = longest_useless.checked_sub(2) else { return Ok(Some(longest)) };
        // The drops are useless only if another defence lasts as long.
        for defence in useful {
            if self.defence_within(position, defence, shorter)?.is_none() {
                return Ok(Some(longest));
            }
        }
        self.mated_within(position, shorter)
    }

    /// The plies that `defence` lasts, if they are at most `limit`.
    fn defence_within(
        &mut self,
        position: &mut Position,
        defence: Move32,
        limit: usize,
    ) -> Result<Option<usize>, Limit> {
        let mate =
            after(position, defence, |next| self.mate_within(next, limit.saturating_sub(1)))?;
        Ok(mate.map(|(_, plies)| plies + 1))
    }

    /// The plies that are left once the dropped piece is taken and returned, if they are at most `limit`.
    fn returned_within(
        &mut self,
        position: &mut Position,
        defence: Move32,
        limit: usize,
    ) -> Result<Option<usize>, Limit> {
        for mut taken in taken_and_returned(position, defence) {
            if let Some(plies) = self.mated_within(&mut taken, limit)? {
                return Ok(Some(plies));
            }
        }
        Ok(None)
    }
}

fn all_checks(position: &Position) -> Vec<Move32> {
    let mut checks = Vec::new();
    moves::checks(position, |mv, _| checks.push(mv));
    checks
}

fn evasions(position: &Position) -> Vec<Move32> {
    let mut evasions = Vec::new();
    moves::evasions(position, |mv, _| evasions.push(mv));
    evasions
}

fn after<T>(position: &mut Position, mv: Move32, ask: impl FnOnce(&mut Position) -> T) -> T {
    position.apply_move32(mv);
    let answer = ask(position);
    position.undo_move32(mv).expect("the move was just made");
    answer
}

/// If `defence` is a drop, the positions in which the checking piece has taken it with check, and the defender has it in hand again.
fn taken_and_returned(position: &mut Position, defence: Move32) -> Vec<Position> {
    let kind = HandPiece::from_piece_type(defence.piece_after_move().piece_type());
    let Some(kind) = kind.filter(|_| defence.is_drop()) else { return Vec::new() };
    let defender = position.turn();
    let checkers = position.checkers();
    after(position, defence, |blocked| {
        let mut captures = all_checks(blocked);
        captures.retain(|mv| mv.to_sq() == defence.to_sq() && checkers.test(mv.from_sq()));
        let returned = |capture| {
            let mut state = after(blocked, capture, |taken| state_of(taken));
            state.hands[defender.flip().to_index()].sub(kind, 1);
            state.hands[defender.to_index()].add(kind, 1);
            position_of(&state)
        };
        captures.into_iter().map(returned).collect()
    })
}
