//! What game records say about the order of feature vectors. Everything is in Black's view.
//!
//! A constraint counts as often as it is stated, once for each sibling. Counted once for each vector,
//! a piece's dozens of declined drops would weigh no more than one declined capture, and the pieces
//! that are usually defended would come out below zero.

use std::collections::HashMap;

use crate::data::GameRecord;
use crate::features::DenseSet;
use crate::search::{Branch, Searcher};
use crate::shogi::{Color, Outcome, PositionState, advance, legal_moves, setup};

/// A feature vector that can be hashed.
type VectorKey = Box<[u32]>;

/// One game as feature vectors.
pub struct GameConstraints {
    start: VectorKey,
    choices: Vec<Choice>,
    /// Whether the game began from the usual start, which is even.
    is_even: bool,
    /// The value of the last position: 1 if Black won there, -1 if White did. An excerpt has none.
    result: Option<f64>,
}

struct Choice {
    mover: Color,
    played: VectorKey,
    /// The vectors that `played` was preferred to, and how often.
    others: Vec<(VectorKey, u64)>,
}

impl GameConstraints {
    /// The constraints of `game`, or `None` if it has no result or lacks a king. With a `searcher`,
    /// they are on the leaves of its quiescence searches.
    pub fn of(
        game: &GameRecord,
        features: &DenseSet,
        mut searcher: Option<&mut Searcher>,
    ) -> Option<Self> {
        let result = game.ending.label(Color::BLACK).map(Outcome::points)?;
        setup::require_kings(&game.start).ok()?;
        // Adding 0 turns -0 into 0, so that equal vectors have equal bits.
        let key = |state: &PositionState| -> VectorKey {
            (features.values)(state).iter().map(|value| (value + 0.0).to_bits()).collect()
        };
        // What the searcher has learned elsewhere would depend on the number of threads.
        if let Some(searcher) = &mut searcher {
            searcher.clear();
        }
        let mut position = setup::position_of(&game.start);
        let mut choices = Vec::new();
        for (state, ply) in game.states() {
            let after = |mv| {
                let mut after = state;
                advance(&mut after, mv);
                after
            };
            let mut states = vec![after(ply.mv)];
            if ply.is_sample {
                // The leaf of the position before follows the best capture, which no move can beat.
                states.extend(searcher.is_none().then_some(state));
                states.extend(legal_moves(&position).iter().map(|mv| after(mv.to_move())));
            }
            if let Some(searcher) = &mut searcher {
                move_to_leaves(searcher, &mut states);
            }
            let played = key(&states[0]);
            let mut others: Vec<_> =
                states[1..].iter().map(key).filter(|other| *other != played).collect();
            others.sort_unstable();
            let alike = others.chunk_by(|one, next| one == next);
            let others = alike.map(|alike| (alike[0].clone(), alike.len() as u64)).collect();
            choices.push(Choice { mover: state.side_to_move, played, others });
            position.apply_move(ply.mv);
        }
        let is_even = PositionState { ply: setup::START.ply, ..game.start } == *setup::START;
        Some(Self {
            start: key(&game.start),
            choices,
            is_even,
            result: (!game.is_excerpt()).then_some(f64::from(2.0 * result - 1.0)),
        })
    }
}

/// Replaces each of `states` by its quiescence leaf. One in which that search sees a mate stays.
fn move_to_leaves(searcher: &mut Searcher, states: &mut [PositionState]) {
    let leaves = searcher.quiet_leaves(&*states);
    for (state, (_, branch)) in states.iter_mut().zip(leaves) {
        if let Branch::Leaf(leaf, _) = branch {
            *state = leaf;
        }
    }
}

/// Merges the constraints of many games into a [`PreferenceGraph`].
#[derive(Default)]
pub struct GraphBuilder {
    numbers: HashMap<VectorKey, u32>,
    nodes: Vec<Node>,
    /// For each pair of a higher and a lower node, how often that order was stated.
    pairs: HashMap<(u32, u32), u64>,
}

/// One feature vector, with the constraints on its value.
#[derive(Clone, Default)]
pub struct Node {
    /// The sum of the values that the node is fixed to, as the start or the end of a game.
    fixed_sum: f64,
    fixed_count: f64,
    /// The minimum number of plies from the node to the end of a game, if it was ever played.
    to_end: Option<usize>,
    pub lower: Vec<Edge>,
    pub higher: Vec<Edge>,
    /// The nodes that were ordered both above and below this one.
    pub equal: Vec<Edge>,
}

/// Another node, and how often the two were compared.
#[derive(Clone, Copy)]
pub struct Edge {
    pub node: u32,
    pub count: f32,
}

impl Node {
    /// The node's known value, if it is the start or the end of a game.
    pub fn fixed(&self) -> Option<f64> {
        (self.fixed_count > 0.0).then(|| self.fixed_sum / self.fixed_count)
    }

    pub fn times_fixed(&self) -> f64 {
        self.fixed_count
    }
}

impl GraphBuilder {
    fn number(&mut self, key: VectorKey) -> u32 {
        *self.numbers.entry(key).or_insert_with(|| {
            self.nodes.push(Node::default());
            self.nodes.len() as u32 - 1
        })
    }

    fn fix(&mut self, number: u32, value: f64) {
        let node = &mut self.nodes[number as usize];
        node.fixed_sum += value;
        node.fixed_count += 1.0;
    }

    pub fn add(&mut self, GameConstraints { start, choices, is_even, result }: GameConstraints) {
        let mut last = self.number(start);
        if is_even {
            self.fix(last, 0.0);
        }
        for (to_end, Choice { mover, played, others }) in (0..choices.len()).rev().zip(choices) {
            last = self.number(played);
            let nearest = &mut self.nodes[last as usize].to_end;
            *nearest = Some(nearest.map_or(to_end, |nearest| nearest.min(to_end)));
            for (other, count) in others {
                let other = self.number(other);
                let pair = if mover == Color::BLACK { (last, other) } else { (other, last) };
                *self.pairs.entry(pair).or_default() += count;
            }
        }
        if let Some(result) = result {
            self.fix(last, result);
        }
    }

    /// An estimate of the graph's peak memory, for vectors of `inputs` values.
    pub fn bytes(&self, inputs: usize) -> u64 {
        (self.nodes.len() * (2 * size_of::<Node>() + 8 * inputs) + 72 * self.pairs.len()) as u64
    }

    pub fn finish(self) -> PreferenceGraph {
        let Self { numbers, mut nodes, pairs } = self;
        let mut sorted: Vec<_> = pairs.iter().collect();
        sorted.sort_unstable();
        for (&(high, low), &count) in sorted {
            let edge = |node| Edge { node, count: count as f32 };
            if pairs.contains_key(&(low, high)) {
                nodes[high as usize].equal.push(edge(low));
            } else {
                nodes[high as usize].lower.push(edge(low));
                nodes[low as usize].higher.push(edge(high));
            }
        }
        let mut vectors = vec![Vec::new(); nodes.len()];
        for (key, number) in numbers {
            vectors[number as usize] = key.into_iter().map(f32::from_bits).collect();
        }
        let mut played: Vec<usize> =
            (0..nodes.len()).filter(|&at| nodes[at].to_end.is_some()).collect();
        played.sort_by_key(|&at| nodes[at].to_end);
        PreferenceGraph { vectors, nodes, played }
    }
}

/// The distinct feature vectors of the games, and which were preferred to which.
pub struct PreferenceGraph {
    pub vectors: Vec<Vec<f32>>,
    pub nodes: Vec<Node>,
    /// The nodes that were played, from the endgame toward the opening.
    pub played: Vec<usize>,
}

impl PreferenceGraph {
    pub fn constraints(&self) -> u64 {
        self.nodes.iter().flat_map(|node| &node.lower).map(|edge| edge.count as u64).sum()
    }

    /// The fraction of the constraints that `values` meet.
    pub fn satisfied(&self, values: &[f64]) -> f64 {
        let met = |(node, &own): (&Node, &f64)| {
            let met = node.lower.iter().filter(|edge| values[edge.node as usize] < own);
            met.map(|edge| edge.count as u64).sum::<u64>()
        };
        let satisfied: u64 = self.nodes.iter().zip(values).map(met).sum();
        satisfied as f64 / self.constraints().max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::Material;
    use crate::features::Features;
    use crate::shogi::{Ending, Game, Reason};

    #[test]
    fn at_the_leaves_a_declined_capture_of_a_defended_pawn_loses_the_rook() {
        let Ok(Features::Dense(hands)) = Features::try_from("hands".to_owned()) else { panic!() };
        let game = Game::from_usi("sfen k8/7g1/7p1/9/9/9/9/7R1/K8 b - 1 moves 9i8i").unwrap();
        let game = GameRecord::of(&game, Ending::loss(Color::WHITE, Reason::Resignation));
        let declined = |searcher| -> Vec<Vec<f32>> {
            let constraints = GameConstraints::of(&game, hands, searcher).unwrap();
            let signs = |bits: &u32| f32::from_bits(*bits).signum() * f32::from(*bits != 0);
            let others = constraints.choices[0].others.iter();
            others.map(|(key, _)| key.iter().map(signs).collect()).collect()
        };
        assert_eq!(declined(None), [[1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]]);
        let mut searcher = Searcher::new(&Material::default(), 1 << 16, 1).unwrap();
        let at_leaves = declined(Some(&mut searcher));
        assert!(at_leaves.contains(&vec![1.0, 0.0, 0.0, 0.0, 0.0, 0.0, -1.0]), "{at_leaves:?}");
        assert!(!at_leaves.contains(&declined(None)[0]));
    }
}
