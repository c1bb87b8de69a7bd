//! What learning needs from a search beyond its best move: the leaf behind a score, and the bounds that
//! were proved on the way.

use super::{Line, Searcher};
use crate::eval::Evaluator;
use crate::shogi::{Position, PositionState, Score, advance, legal_moves, setup, state_of};
use crate::support::Result;

/// What a proved win counts as, so that it outweighs any advantage without overflowing a softmax.
pub(super) const DECIDED: i32 = 20_000;

/// How a value comes from an evaluator, for whoever chooses among such branches.
#[derive(Clone, Debug, PartialEq)]
pub enum Branch<Leaf = PositionState> {
    /// The leaf's evaluation for its side to move, times this sign.
    Leaf(Leaf, f32),
    /// This score of a base, less the residual of the position after the move, or after a pass if the move
    /// gets no bonus. All moves lack the same term, which is the residual after a pass.
    Residual(Leaf, f32),
    /// A score that the rules decide.
    Fixed(f32),
    /// The opponent chooses by the same policy, among branches in its own view.
    Reply(Vec<Self>),
}

impl Branch {
    /// The end of `line`, played from `state`, for the side to move there.
    pub fn at_end_of(line: &Line, mut state: PositionState) -> Self {
        if line.score.0.abs() >= DECIDED {
            return Self::Fixed(value_of(line.score));
        }
        for &mv in &line.moves {
            advance(&mut state, mv);
        }
        Self::Leaf(state, if line.moves.len().is_multiple_of(2) { 1.0 } else { -1.0 })
    }
}

/// `score` as the value of a move.
pub fn value_of(score: Score) -> f32 {
    score.0.clamp(-DECIDED, DECIDED) as f32
}

impl Searcher {
    /// A searcher with the smallest hash table, which is enough for quiescence searches.
    pub fn for_quiescence(evaluator: &dyn Evaluator) -> Result<Self> {
        Self::new(evaluator, Self::hash_bytes_for(Some(1)), 1)
    }

    /// For each of `states`, the score of a quiescence search and the leaf that it comes from.
    pub fn quiet_leaves<'a>(
        &mut self,
        states: impl IntoIterator<Item = &'a PositionState>,
    ) -> Vec<(Score, Branch)> {
        self.without_limits(&setup::position_of(&setup::START), |thread| {
            let quieten = |state: &PositionState| {
                thread.start_over(state);
                let score = thread.quiesce::<true>(-Score::INFINITE, Score::INFINITE, 0, 0);
                let line = Line { score, moves: thread.lines[0].to_vec(), ..Line::default() };
                (score, Branch::at_end_of(&line, *state))
            };
            states.into_iter().map(quieten).collect()
        })
    }

    /// Up to `max` quiet nodes of the last search from `position`, each with the lower and the
    /// upper bound on its score. They are read from the hash table, nearest first.
    pub fn searched_nodes(
        &self,
        position: &Position,
        max: usize,
    ) -> Vec<(PositionState, [Score; 2])> {
        let mut position = position.clone();
        let mut nodes = Vec::new();
        let Some(root) = self.table.probe(position.key().low_u64(), 0) else { return nodes };
        self.collect(&mut position, root.depth + 1, max, &mut nodes);
        nodes
    }

    fn collect(
        &self,
        position: &mut Position,
        above: i32,
        max: usize,
        nodes: &mut Vec<(PositionState, [Score; 2])>,
    ) {
        // Depth must fall on the way down, which also rules out cycles.
        let entry = self
            .table
            .probe(position.key().low_u64(), 0)
            .filter(|entry| (1..above).contains(&entry.depth));
        let Some(entry) = entry else { return };
        if nodes.len() >= max {
            return;
        }
        if !position.is_in_check() {
            nodes.push((state_of(position), entry.range()));
        }
        if entry.depth > 1 {
            for &mv in legal_moves(position).iter() {
                position.apply_move32(mv);
                self.collect(position, entry.depth, max, nodes);
                position.undo_move32(mv).expect("the move was just made");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::Material;
    use crate::search::Limits;
    use crate::shogi::testing::random_game;

    #[test]
    fn searched_nodes_carry_the_roots_exact_score_and_bounds_below_it() {
        let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
        let game = random_game(2, 30);
        let score = searcher
            .search(game.position(), &Limits { depth: Some(7), ..Limits::default() })
            .line
            .score;
        let nodes = searcher.searched_nodes(game.position(), 20);
        assert_eq!((nodes.len(), nodes[0]), (20, (game.state(), [score; 2])));
        assert!(nodes.iter().any(|(_, [min, max])| min < max));
    }
}
