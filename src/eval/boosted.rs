//! Any evaluator with trees on top, laid out flat and walked without a branch.

use std::sync::Arc;

use super::Evaluator;
use super::simd::{InstructionSet, Kernel, Lanes};
use crate::features::planes::{ATTACK_INPUTS, ATTACK_WORDS, FIRST_ATTACK_BIT, Orientation, Planes};
use crate::model::Tree;
use crate::shogi::{AttackCounts, Move32, Position, Score};

/// Each step of a walk waits for a load, so this many trees are walked side by side.
const GROUP_SIZE: usize = 10;
/// Leaves and weights are stored as scores times this.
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
            let bits = orientation.bits();
            let bit =
                |tree: &Tree, node: usize| bits[usize::from(tree.inputs[node.saturating_sub(1)])];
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

/// The additive terms of all trees as one: by orientation, a weight for each bit of each attack word.
struct AdditiveTerm([[[i32; ATTACK_WORDS]; 32]; 4]);

impl AdditiveTerm {
    /// No sum of such weights overflows.
    const MAX_WEIGHT: f32 = (1 << 20) as f32;

    fn of(trees: &[Tree], score_scale: f32) -> Option<Self> {
        trees.first().filter(|tree| !tree.additive.is_empty())?;
        let mut term = Self([[[0; _]; _]; _]);
        for (index, input) in ATTACK_INPUTS.enumerate() {
            let log_odds: f32 = trees.iter().map(|tree| tree.additive[index]).sum();
            let weight = (log_odds * score_scale * LEAF_SCALE).round();
            for (weights, orientation) in term.0.iter_mut().zip(Orientation::ALL) {
                let bit = usize::from(orientation.bits()[input]) - FIRST_ATTACK_BIT;
                weights[bit % 32][bit / 32] =
                    weight.clamp(-Self::MAX_WEIGHT, Self::MAX_WEIGHT) as i32;
            }
        }
        Some(term)
    }

    /// Each word has a lane of its own, so that the compiler makes vectors of them.
    #[inline(always)]
    fn sum(&self, planes: &Planes) -> i32 {
        let mut words = *planes.attack_words();
        let mut sums = [0; ATTACK_WORDS];
        for weights in self.0[planes.orientation.index()].iter().rev() {
            for lane in 0..ATTACK_WORDS {
                sums[lane] += weights[lane] & words[lane].cast_signed() >> 31;
                words[lane] <<= 1;
            }
        }
        sums.iter().sum()
    }
}

struct Ensemble {
    groups: Vec<TreeGroup>,
    additive: Option<AdditiveTerm>,
}

/// An evaluator whose score is that of `base` plus the values of boosted trees.
pub struct Boosted {
    base: Box<dyn Evaluator>,
    ensemble: Arc<Ensemble>,
    attacks: AttackCounts,
    instructions: InstructionSet,
}

impl Boosted {
    pub fn new(base: Box<dyn Evaluator>, trees: &[Tree], score_scale: f32) -> Self {
        let groups =
            trees.chunks(GROUP_SIZE).map(|trees| TreeGroup::of(trees, score_scale)).collect();
        let additive = AdditiveTerm::of(trees, score_scale);
        Self::sharing(base, Arc::new(Ensemble { groups, additive }))
    }

    fn sharing(base: Box<dyn Evaluator>, ensemble: Arc<Ensemble>) -> Self {
        let attacks = AttackCounts::default();
        Self { base, ensemble, attacks, instructions: InstructionSet::best() }
    }

    fn refined(&mut self, base: Score, position: &Position) -> Score {
        let kernel = SumTrees { ensemble: &self.ensemble, attacks: &mut self.attacks, position };
        Score::evaluation(base.0 + self.instructions.run(kernel) / LEAF_SCALE as i32)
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
        Box::new(Self::sharing(self.base.fork(), Arc::clone(&self.ensemble)))
    }
}

struct SumTrees<'a> {
    ensemble: &'a Ensemble,
    attacks: &'a mut AttackCounts,
    position: &'a Position,
}

impl Kernel for SumTrees<'_> {
    type Output = i32;

    #[inline(always)]
    fn run<L: Lanes>(self, _: L) -> i32 {
        let planes = Planes::with(self.position, self.attacks.update(self.position));
        let mut sum = 0;
        if let Some(additive) = &self.ensemble.additive {
            sum += additive.sum(&planes);
        }
        for group in &self.ensemble.groups {
            sum += group.sum(&planes);
        }
        sum
    }
}
