//! Any evaluator with trees on top, laid out flat and walked without a branch.

use std::sync::Arc;

use super::Evaluator;
use super::simd::{InstructionSet, Kernel, Lanes};
use crate::features::planes::{Orientation, Planes};
use crate::model::Tree;
use crate::shogi::{Move32, Position, Score};

/// Each step of a walk waits for a load, so this many trees are walked side by side.
const GROUP_SIZE: usize = 10;
/// Leaves are stored as scores times this.
const LEAF_SCALE: f32 = 8.0;
/// The trees seldom carry a score across a bound that is this far away.
const LAZY_MARGIN: i32 = 400;

/// One value for each tree of a [`TreeGroup`].
type PerTree<T> = [T; GROUP_SIZE];

/// Up to [`GROUP_SIZE`] trees, filled up with ones that add nothing.
struct TreeGroup {
    /// By orientation, then by node: which bit of the planes is asked about.
    bits: [Vec<PerTree<u16>>; 4],
    leaves: Vec<PerTree<i16>>,
}

impl TreeGroup {
    fn of(trees: &[Tree], score_scale: f32) -> Self {
        fn per_tree<T: Default>(trees: &[Tree], value: impl Fn(&Tree) -> T) -> PerTree<T> {
            std::array::from_fn(|at| trees.get(at).map_or_else(T::default, &value))
        }
        let width = trees[0].leaves.len();
        let bits = Orientation::ALL.map(|orientation| {
            let bit = |tree: &Tree, node: usize| {
                orientation.bit_of(tree.inputs[node.saturating_sub(1)].into())
            };
            (0..width).map(|node| per_tree(trees, |tree| bit(tree, node))).collect()
        });
        let leaf = |tree: &Tree, leaf: usize| {
            (tree.leaves[leaf] * score_scale * LEAF_SCALE).round() as i16
        };
        Self { bits, leaves: (0..width).map(|at| per_tree(trees, |tree| leaf(tree, at))).collect() }
    }

    #[inline(always)]
    fn sum(&self, planes: &Planes) -> i32 {
        let bits = &self.bits[planes.orientation.index()];
        let mut nodes = [1; GROUP_SIZE];
        for _ in 0..bits.len().ilog2() {
            for (tree, node) in nodes.iter_mut().enumerate() {
                *node = 2 * *node + planes.bit(bits[*node][tree]);
            }
        }
        let mut sum = 0;
        for (tree, node) in nodes.into_iter().enumerate() {
            sum += i32::from(self.leaves[node - bits.len()][tree]);
        }
        sum
    }
}

/// An evaluator whose score is that of `base` plus the leaves of boosted trees.
pub struct Boosted {
    base: Box<dyn Evaluator>,
    groups: Arc<[TreeGroup]>,
    instructions: InstructionSet,
}

impl Boosted {
    pub fn new(base: Box<dyn Evaluator>, trees: &[Tree], score_scale: f32) -> Self {
        let groups =
            trees.chunks(GROUP_SIZE).map(|trees| TreeGroup::of(trees, score_scale)).collect();
        Self { base, groups, instructions: InstructionSet::best() }
    }

    fn refined(&self, base: Score, position: &Position) -> Score {
        let sum = self.instructions.run(SumTrees { groups: &self.groups, position });
        Score::evaluation(base.0 + sum / LEAF_SCALE as i32)
    }
}

impl Evaluator for Boosted {
    fn reset(&mut self, position: &Position) {
        self.base.reset(position);
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.base.push(position, mv);
    }

    fn pop(&mut self) {
        self.base.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        let base = self.base.evaluate(position);
        self.refined(base, position)
    }

    fn evaluate_near(&mut self, position: &Position, bound: Score) -> Score {
        let base = self.base.evaluate(position);
        if (base.0 - bound.0).abs() > LAZY_MARGIN { base } else { self.refined(base, position) }
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self { base: self.base.fork(), groups: Arc::clone(&self.groups), ..*self })
    }
}

struct SumTrees<'a> {
    groups: &'a [TreeGroup],
    position: &'a Position,
}

impl Kernel for SumTrees<'_> {
    type Output = i32;

    #[inline(always)]
    fn run<L: Lanes>(self, _: L) -> i32 {
        let planes = Planes::of(self.position);
        let mut sum = 0;
        for group in self.groups {
            sum += group.sum(&planes);
        }
        sum
    }
}
