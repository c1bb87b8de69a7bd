//! Any evaluator with trees on top, laid out flat and walked without a branch.

use std::sync::Arc;

use super::Evaluator;
use super::simd::{InstructionSet, Kernel, Lanes};
use crate::features::planes::{Orientation, Planes};
use crate::model::Tree;
use crate::shogi::{Move32, Position, Score};

/// Each step of a walk waits for a load, so this many trees are walked side by side.
const ABREAST: usize = 10;
/// Leaves are stored in these fractions of a unit of score.
const FRACTIONS: f32 = 8.0;
/// The trees seldom carry a score across a bound that is this far away.
const REACH: i32 = 400;

/// The same node of several trees.
type Rank<T> = [T; ABREAST];

/// Up to [`ABREAST`] trees, filled up with ones that add nothing.
struct Grove {
    /// By orientation, then by node: which bit of the planes is asked about.
    bits: [Vec<Rank<u16>>; 4],
    leaves: Vec<Rank<i16>>,
}

impl Grove {
    fn of(trees: &[Tree], score_scale: f32) -> Self {
        fn rank<T: Default>(trees: &[Tree], value: impl Fn(&Tree) -> T) -> Rank<T> {
            std::array::from_fn(|at| trees.get(at).map_or_else(T::default, &value))
        }
        let width = trees[0].leaves.len();
        let bits = Orientation::ALL.map(|orientation| {
            let bit = |tree: &Tree, node: usize| {
                orientation.bit_of(tree.inputs[node.saturating_sub(1)].into())
            };
            (0..width).map(|node| rank(trees, |tree| bit(tree, node))).collect()
        });
        let leaf =
            |tree: &Tree, leaf: usize| (tree.leaves[leaf] * score_scale * FRACTIONS).round() as i16;
        Self { bits, leaves: (0..width).map(|at| rank(trees, |tree| leaf(tree, at))).collect() }
    }

    #[inline(always)]
    fn sum(&self, planes: &Planes) -> i32 {
        let bits = &self.bits[planes.orientation.index()];
        let mut nodes = [1; ABREAST];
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

pub struct Boosted {
    base: Box<dyn Evaluator>,
    groves: Arc<[Grove]>,
    instructions: InstructionSet,
}

impl Boosted {
    pub fn new(base: Box<dyn Evaluator>, trees: &[Tree], score_scale: f32) -> Self {
        let groves = trees.chunks(ABREAST).map(|trees| Grove::of(trees, score_scale)).collect();
        Self { base, groves, instructions: InstructionSet::best() }
    }

    fn refined(&self, base: Score, position: &Position) -> Score {
        let sum = self.instructions.run(Walk { groves: &self.groves, position });
        Score::evaluation(base.0 + sum / FRACTIONS as i32)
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
        if (base.0 - bound.0).abs() > REACH { base } else { self.refined(base, position) }
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self { base: self.base.fork(), groves: Arc::clone(&self.groves), ..*self })
    }
}

struct Walk<'a> {
    groves: &'a [Grove],
    position: &'a Position,
}

impl Kernel for Walk<'_> {
    type Output = i32;

    #[inline(always)]
    fn run<L: Lanes>(self, _: L) -> i32 {
        let (planes, mut sum) = (Planes::of(self.position), 0);
        for grove in self.groves {
            sum += grove.sum(&planes);
        }
        sum
    }
}
