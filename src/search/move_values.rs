//! What learning needs from a search beyond its best move: the leaf behind each legal move's value,
//! and the bounds that were proved on the way.

use super::thread::SearchThread;
use super::{Line, Searcher};
use crate::shogi::generation::is_tactical;
use crate::shogi::{
    Move, Move32, Position, PositionState, Score, advance, exchange, legal_moves, setup, state_of,
};

/// What a proved win counts as, so that it outweighs any advantage without overflowing a softmax.
const DECIDED: i32 = 20_000;
/// How many plies of captures an expectation follows beyond its depth.
const CAPTURE_PLIES: i32 = 2;

/// How far a Boltzmann policy looks, and how sharply it chooses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PolicyConfig {
    /// Full plies after each move, before captures alone are followed.
    pub depth: u8,
    /// A move that is this much better is e times as likely.
    pub temperature: f32,
    pub backup: Backup,
}

/// How the leaves below a move give the move its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Backup {
    /// A move has the value of the leaf of its best line.
    #[default]
    Minimax,
    /// A move has the policy's expectation over all its leaves.
    Expectation,
}

impl PolicyConfig {
    pub const MAX_DEPTH: u8 = 8;
}

impl Default for PolicyConfig {
    fn default() -> Self {
        Self { depth: 0, temperature: 50.0, backup: Backup::Minimax }
    }
}

/// How a value comes from an evaluator, for whoever chooses among such branches.
#[derive(Clone, Debug, PartialEq)]
pub enum Branch<Leaf = PositionState> {
    /// The leaf's evaluation for its side to move, times this sign.
    Leaf(Leaf, f32),
    /// A score that the rules decide.
    Fixed(f32),
    /// The opponent chooses by the same policy, among branches in its own view.
    Reply(Vec<Self>),
}

impl Branch {
    /// The end of `line`, played from `state`, for the side to move there.
    pub fn at_end_of(line: &Line, mut state: PositionState) -> Self {
        if line.score.0.abs() >= DECIDED {
            return fixed(line.score);
        }
        for &mv in &line.moves {
            advance(&mut state, mv);
        }
        Self::Leaf(state, if line.moves.len().is_multiple_of(2) { 1.0 } else { -1.0 })
    }
}

fn fixed(score: Score) -> Branch {
    Branch::Fixed(score.0.clamp(-DECIDED, DECIDED) as f32)
}

/// Every legal move, with its value for the mover.
pub struct MoveValues {
    pub moves: Vec<Move>,
    pub branches: Vec<Branch>,
    pub values: Vec<f32>,
    pub nodes: u64,
}

impl MoveValues {
    pub fn best(&self) -> Score {
        let best = self.values.iter().copied().fold(-DECIDED as f32, f32::max);
        Score::evaluation(best as i32)
    }
}

pub fn softmax(values: &[f32], temperature: f32) -> Vec<f32> {
    let best = values.iter().copied().fold(f32::MIN, f32::max);
    let weights: Vec<f32> =
        values.iter().map(|value| ((value - best) / temperature).exp()).collect();
    let total: f32 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

impl Searcher {
    pub fn move_values(&mut self, position: &Position, policy: PolicyConfig) -> MoveValues {
        let moves = legal_moves(position);
        self.without_limits(position, |thread| {
            thread.root_depth = i32::from(policy.depth) + 1;
            thread.set_contexts(0);
            let (branches, values) =
                moves.iter().map(|&mv| thread.branch(mv, policy.depth.into(), 0, policy)).unzip();
            MoveValues {
                moves: moves.iter().map(|mv| mv.to_move()).collect(),
                branches,
                values,
                nodes: thread.nodes,
            }
        })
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

impl SearchThread<'_> {
    /// What `mv` leads to, and its value, for the player who makes it.
    fn branch(
        &mut self,
        mv: Move32,
        depth: i32,
        ply: usize,
        policy: PolicyConfig,
    ) -> (Branch, f32) {
        self.make(mv, self.position.gives_check_move32(mv), ply);
        let branch = match self.settled_score(ply + 1) {
            Some(score) => (fixed(-score), (-score).0.clamp(-DECIDED, DECIDED) as f32),
            None if policy.backup == Backup::Expectation => {
                self.expectation(depth, ply + 1, policy)
            }
            None => {
                let score =
                    -self.node::<true>(-Score::INFINITE, Score::INFINITE, depth, ply + 1, false);
                let line = Line { score, moves: self.lines[ply + 1].to_vec(), ..Line::default() };
                let branch = match Branch::at_end_of(&line, state_of(&self.position)) {
                    Branch::Leaf(leaf, sign) => Branch::Leaf(leaf, -sign),
                    decided => decided,
                };
                (branch, score.0.clamp(-DECIDED, DECIDED) as f32)
            }
        };
        self.unmake(mv);
        branch
    }

    /// The branch and the value of the position, for the player who has just moved. Beyond the
    /// depth, the opponent may also stand pat.
    fn expectation(&mut self, depth: i32, ply: usize, policy: PolicyConfig) -> (Branch, f32) {
        let in_check = self.position.is_in_check();
        let mut moves = Vec::new();
        if depth > -CAPTURE_PLIES {
            let is_sound_capture = |mv| {
                is_tactical(&self.position, mv) && exchange::wins_at_least(&self.position, mv, 0)
            };
            moves.extend(
                legal_moves(&self.position)
                    .iter()
                    .filter(|&&mv| depth > 0 || in_check || is_sound_capture(mv)),
            );
        }
        if moves.is_empty() && self.position.is_mated() {
            return (Branch::Fixed(DECIDED as f32), DECIDED as f32);
        } else if moves.is_empty() {
            return (Branch::Leaf(state_of(&self.position), -1.0), -self.evaluate().0 as f32);
        }
        let stand_pat = (depth <= 0 && !in_check)
            .then(|| (Branch::Leaf(state_of(&self.position), 1.0), self.evaluate().0 as f32));
        let replies = moves.into_iter().map(|mv| self.branch(mv, depth - 1, ply, policy));
        let (branches, values): (Vec<_>, Vec<_>) = stand_pat.into_iter().chain(replies).unzip();
        let mean: f32 = softmax(&values, policy.temperature)
            .iter()
            .zip(&values)
            .map(|(probability, value)| probability * value)
            .sum();
        (Branch::Reply(branches), -mean)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::{Evaluator, Material};
    use crate::search::Limits;
    use crate::shogi::setup;
    use crate::shogi::testing::random_game;

    fn minimax(branch: &Branch) -> f32 {
        match branch {
            Branch::Leaf(state, sign) => {
                sign * Material::default().evaluate_afresh(&setup::position_of(state)).0 as f32
            }
            Branch::Fixed(score) => *score,
            Branch::Reply(replies) => -replies.iter().map(minimax).fold(f32::MIN, f32::max),
        }
    }

    #[test]
    fn both_policies_approach_minimax_as_the_temperature_falls() {
        let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
        for backup in [Backup::Minimax, Backup::Expectation] {
            let mut regret = |temperature| {
                let regret_in = |seed| {
                    let game = random_game(seed, 60);
                    let move_values = searcher.move_values(
                        game.position(),
                        PolicyConfig { depth: 0, temperature, backup },
                    );
                    assert_eq!(move_values.moves.len(), legal_moves(game.position()).len());
                    let exact: Vec<f32> = move_values.branches.iter().map(minimax).collect();
                    let mean: f32 = softmax(&move_values.values, temperature)
                        .iter()
                        .zip(&exact)
                        .map(|(probability, value)| probability * value)
                        .sum();
                    exact.iter().copied().fold(mean, f32::max) - mean
                };
                (0..20).map(regret_in).sum::<f32>()
            };
            let regrets = [1000.0, 100.0, 1.0].map(&mut regret);
            assert!(
                regrets[0] > regrets[1] && regrets[1] > 10.0 && regrets[2] < 0.5,
                "{regrets:?}"
            );
        }
    }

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
