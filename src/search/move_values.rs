//! The values of the moves among which a Boltzmann policy chooses, each with the leaves behind it.

use std::cmp::Reverse;

use super::leaves::{Branch, DECIDED, value_of};
use super::thread::SearchThread;
use super::{Line, Searcher};
use crate::shogi::generation::is_tactical;
use crate::shogi::{
    Move, Move32, Position, Score, advance, after_pass, exchange, legal_moves, state_of,
};

/// How many plies of captures an expectation follows beyond its depth.
const CAPTURE_PLIES: i32 = 2;

/// How far a Boltzmann policy looks, and how sharply it chooses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PolicyConfig {
    /// Full plies after each move, before captures alone are followed.
    pub depth: u8,
    /// A move that is this much better is e times as likely.
    pub temperature: f32,
    /// A move that is this many temperatures behind the best is never played, so it needs no value.
    pub window: f32,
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
    pub const MAX_WINDOW: u16 = 1000;

    /// This policy over all legal moves.
    pub fn without_window(self) -> Self {
        Self { window: f32::INFINITY, ..self }
    }
}

impl Default for PolicyConfig {
    fn default() -> Self {
        Self { depth: 0, temperature: 50.0, window: 7.0, backup: Backup::Minimax }
    }
}

/// The moves within the policy's window, with their values for the mover.
#[derive(Debug, Default, PartialEq)]
pub struct MoveValues {
    pub moves: Vec<Move>,
    pub branches: Vec<Branch>,
    pub values: Vec<f32>,
    /// The best value without any bonus, which is no sign of winning.
    pub best: Score,
    pub nodes: u64,
}

impl MoveValues {
    pub fn index_of(&self, mv: Move) -> Option<usize> {
        self.moves.iter().position(|&known| known == mv)
    }

    /// Makes room for no more moves, since many of these may be kept.
    fn of(choices: Vec<Choice>, nodes: u64) -> Self {
        let searched = choices.iter().map(|choice| choice.value - choice.bonus);
        let best = Score::evaluation(searched.fold(-DECIDED as f32, f32::max) as i32);
        let moves = choices.iter().map(|choice| choice.mv).collect();
        let values = choices.iter().map(|choice| choice.value).collect();
        let mut branches: Vec<Branch> = choices.into_iter().map(|choice| choice.branch).collect();
        branches.shrink_to_fit();
        Self { moves, branches, values, best, nodes }
    }
}

pub fn softmax(values: &[f32], temperature: f32) -> Vec<f32> {
    let best = values.iter().copied().fold(f32::MIN, f32::max);
    let weights: Vec<f32> =
        values.iter().map(|value| ((value - best) / temperature).exp()).collect();
    let total: f32 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

/// One thing that a player may do, and its value for that player.
struct Choice {
    /// `MOVE_NONE` for standing pat.
    mv: Move,
    branch: Branch,
    value: f32,
    /// The part of the value that is a residual's.
    bonus: f32,
}

impl Searcher {
    /// Values the moves within the window of `policy`, and the legal ones of `required` even outside it.
    pub fn move_values(
        &mut self,
        position: &Position,
        policy: PolicyConfig,
        required: &[Move],
    ) -> MoveValues {
        self.without_limits(position, |thread| {
            thread.root_depth = i32::from(policy.depth) + 1;
            thread.set_contexts(0);
            let moves = legal_moves(position).to_vec();
            let has_residual = thread.find_root_bonuses();
            let mut choices = thread.choices(None, moves, required, policy.depth.into(), 0, policy);
            for choice in choices.iter_mut().filter(|_| has_residual) {
                let mut state = state_of(position);
                if thread.root_bonuses.iter().any(|(mv, _)| mv.to_move() == choice.mv) {
                    advance(&mut state, choice.mv);
                } else {
                    state = after_pass(&state);
                }
                choice.branch = Branch::Residual(state, choice.value - choice.bonus);
            }
            MoveValues::of(choices, thread.nodes)
        })
    }
}

impl SearchThread<'_> {
    /// Those of `stand_pat` and `moves` that lie within the window, or are `required`.
    fn choices(
        &mut self,
        stand_pat: Option<Choice>,
        mut moves: Vec<Move32>,
        required: &[Move],
        depth: i32,
        ply: usize,
        policy: PolicyConfig,
    ) -> Vec<Choice> {
        // The sooner the best move comes, the more of the others a null window refutes.
        moves.sort_by_cached_key(|&mv| Reverse(likely_gain(&self.position, mv)));
        let margin = policy.window * policy.temperature;
        let mut floor =
            stand_pat.as_ref().map_or(f32::NEG_INFINITY, |choice| choice.value - margin);
        let mut choices = Vec::from_iter(stand_pat);
        for mv in moves {
            let needs_value = required.contains(&mv.to_move()) || floor < -DECIDED as f32;
            let bonus = if ply == 0 { self.root_bonus(mv) as f32 } else { 0.0 };
            let needed = Score((floor - bonus).floor() as i32);
            self.make(mv, self.position.gives_check_move32(mv), ply);
            if needs_value || self.last_move_beats(needed, depth, ply + 1) {
                let (branch, searched) = self.last_moves_branch(depth, ply + 1, policy);
                let value = searched + bonus;
                floor = floor.max(value - margin);
                choices.push(Choice { mv: mv.to_move(), branch, value, bonus });
            }
            self.unmake(mv);
        }
        choices.retain(|choice| choice.value >= floor || required.contains(&choice.mv));
        choices
    }

    /// Whether the position is worth `floor` or more to the player who has just moved.
    fn last_move_beats(&mut self, floor: Score, depth: i32, ply: usize) -> bool {
        -self.node::<false>(-floor, -floor + 1, depth, ply, true) >= floor
    }

    /// Where the position leads, and its value, for the player who has just moved.
    fn last_moves_branch(&mut self, depth: i32, ply: usize, policy: PolicyConfig) -> (Branch, f32) {
        if let Some(score) = self.settled_score(ply) {
            return (Branch::Fixed(value_of(-score)), value_of(-score));
        }
        if policy.backup == Backup::Expectation {
            return self.expectation(depth, ply, policy);
        }
        let score = -self.node::<true>(-Score::INFINITE, Score::INFINITE, depth, ply, false);
        let line = Line { score, moves: self.lines[ply].to_vec(), ..Line::default() };
        let branch = match Branch::at_end_of(&line, state_of(&self.position)) {
            Branch::Leaf(leaf, sign) => Branch::Leaf(leaf, -sign),
            decided => decided,
        };
        (branch, value_of(score))
    }

    /// The branch and the value of the position, for the player who has just moved. Beyond the
    /// depth, the opponent may also stand pat.
    fn expectation(&mut self, depth: i32, ply: usize, policy: PolicyConfig) -> (Branch, f32) {
        let in_check = self.position.is_in_check();
        let mut moves = Vec::new();
        if depth > -CAPTURE_PLIES {
            moves.extend(
                legal_moves(&self.position)
                    .iter()
                    .filter(|&&mv| depth > 0 || in_check || is_sound_capture(&self.position, mv)),
            );
        }
        if moves.is_empty() && self.position.is_mated() {
            return (Branch::Fixed(DECIDED as f32), DECIDED as f32);
        } else if moves.is_empty() {
            return (Branch::Leaf(state_of(&self.position), -1.0), -self.evaluate().0 as f32);
        }
        let stand_pat = (depth <= 0 && !in_check).then(|| Choice {
            mv: Move::MOVE_NONE,
            branch: Branch::Leaf(state_of(&self.position), 1.0),
            value: self.evaluate().0 as f32,
            bonus: 0.0,
        });
        let replies =
            MoveValues::of(self.choices(stand_pat, moves, &[], depth - 1, ply, policy), 0);
        let mean: f32 = softmax(&replies.values, policy.temperature)
            .iter()
            .zip(&replies.values)
            .map(|(probability, value)| probability * value)
            .sum();
        (Branch::Reply(replies.branches), -mean)
    }
}

/// What `mv` wins at once, unless the exchange that follows loses it again.
fn likely_gain(position: &Position, mv: Move32) -> i32 {
    if is_sound_capture(position, mv) { exchange::gain(position, mv) } else { 0 }
}

fn is_sound_capture(position: &Position, mv: Move32) -> bool {
    is_tactical(position, mv) && exchange::wins_at_least(position, mv, 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::{Evaluator, Material};
    use crate::shogi::setup;
    use crate::shogi::testing::random_game;

    fn minimax(branch: &Branch) -> f32 {
        match branch {
            Branch::Leaf(state, sign) => {
                sign * Material::default().evaluate_afresh(&setup::position_of(state)).0 as f32
            }
            Branch::Fixed(score) | Branch::Residual(_, score) => *score,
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
                        PolicyConfig { temperature, backup, ..PolicyConfig::default() }
                            .without_window(),
                        &[],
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
    fn the_window_saves_nodes_and_keeps_the_probability_of_a_search_of_all_moves() {
        let net = crate::eval::open("builtin-v1").unwrap();
        let mut searcher = Searcher::new(net.as_ref(), 1 << 16, 1).unwrap();
        searcher.parameters = searcher.parameters.without_correction();
        for (backup, depth) in
            [(Backup::Minimax, 0), (Backup::Minimax, 1), (Backup::Expectation, 0)]
        {
            const POSITIONS: u64 = 40;
            let policy = PolicyConfig { backup, depth, ..PolicyConfig::default() };
            let mut kept = 0.0;
            let mut nodes = [0, 0];
            for game in (0..POSITIONS).map(|seed| random_game(seed, 30)) {
                let [some, all] = [policy, policy.without_window()].map(|policy| {
                    searcher.clear();
                    searcher.move_values(game.position(), policy, &[])
                });
                let probabilities = softmax(&all.values, policy.temperature);
                let probability = |&mv: &Move| probabilities[all.index_of(mv).unwrap()];
                kept += some.moves.iter().map(probability).sum::<f32>() / POSITIONS as f32;
                nodes = [nodes[0] + some.nodes, nodes[1] + all.nodes];

                let asked = searcher.move_values(game.position(), policy, &all.moves);
                assert_eq!(asked.moves, all.moves);
            }
            assert!(kept > 0.97 && nodes[0] < nodes[1], "{policy:?}: {kept} {nodes:?}");
        }
    }

    /// Material, and a pawn too much where a rough score will do.
    struct Rough(Material);

    impl Evaluator for Rough {
        fn evaluate(&mut self, position: &Position) -> Score {
            self.0.evaluate_afresh(position)
        }

        fn evaluate_near(&mut self, position: &Position, _bound: Score) -> Score {
            self.evaluate(position) + 90
        }

        fn fork(&self) -> Box<dyn Evaluator> {
            Box::new(Self(Material::default()))
        }
    }

    #[test]
    fn no_value_comes_from_a_rough_evaluation() {
        let mut searcher = Searcher::new(&Rough(Material::default()), 1 << 16, 1).unwrap();
        searcher.parameters = searcher.parameters.without_correction();
        for game in (0..10).map(|seed| random_game(seed, 30)) {
            let found = searcher.move_values(game.position(), PolicyConfig::default(), &[]);
            let exact: Vec<f32> = found.branches.iter().map(minimax).collect();
            assert_eq!(found.values, exact);
        }
    }
}
