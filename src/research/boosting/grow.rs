//! Grows one regression tree by greedy squared-error splits.
//!
//! Residuals are summed as integers, so the tree does not depend on the number of threads.

use std::ops::{Add, Range, Sub};

use rayon::prelude::*;

use super::row::Row;
use crate::model::Tree;

/// A node with no more rows than this is a leaf.
const MAX_UNSPLIT_ROWS: i64 = 10;
const ROWS_PER_JOB: usize = 8192;

/// A number of rows, and the sum of their residuals.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct ResidualSum {
    rows: i64,
    residual: i64,
}

impl Add for ResidualSum {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, residual: self.residual + other.residual }
    }
}

impl Sub for ResidualSum {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { rows: self.rows - other.rows, residual: self.residual - other.residual }
    }
}

impl ResidualSum {
    fn mean(self, regularization: f64) -> f64 {
        self.residual as f64 / Row::ONE / (self.rows as f64 + regularization).max(1.0)
    }

    /// By how much one value for all these rows lowers their squared error.
    fn gain(self, regularization: f64) -> f64 {
        self.mean(regularization) * self.residual as f64 / Row::ONE
    }
}

/// The residuals summed over all rows of a node, and over the rows that have each input.
struct Histogram {
    all: ResidualSum,
    having: Vec<ResidualSum>,
}

impl Histogram {
    /// Counts the first `inputs` of the inputs.
    fn of(rows: &[Row], inputs: usize) -> Self {
        let parts = rows.par_chunks(ROWS_PER_JOB).map(|rows| Self::count(rows, inputs));
        parts
            .reduce_with(|sum, part| sum.combined(&part, ResidualSum::add))
            .unwrap_or_else(|| Self::count(&[], inputs))
    }

    fn count(rows: &[Row], inputs: usize) -> Self {
        let mut all = ResidualSum::default();
        let mut having = vec![ResidualSum::default(); inputs];
        for row in rows {
            let own = ResidualSum { rows: 1, residual: row.residual.into() };
            all = all + own;
            row.for_each_input(0..inputs, |input| having[input] = having[input] + own);
        }
        Self { all, having }
    }

    fn combined(
        mut self,
        other: &Self,
        operation: impl Fn(ResidualSum, ResidualSum) -> ResidualSum,
    ) -> Self {
        self.all = operation(self.all, other.all);
        for (own, &other) in self.having.iter_mut().zip(&other.having) {
            *own = operation(*own, other);
        }
        self
    }

    /// The first of the inputs that lower the error most, if any lowers it.
    fn best_split(&self, regularization: f64) -> Option<usize> {
        let mut best = None;
        let mut best_gain = self.all.gain(regularization);
        for (input, &having) in self.having.iter().enumerate() {
            let gain = having.gain(regularization) + (self.all - having).gain(regularization);
            if gain > best_gain && (1..self.all.rows).contains(&having.rows) {
                best = Some(input);
                best_gain = gain;
            }
        }
        best
    }
}

enum Node {
    Leaf(ResidualSum),
    Split { input: usize, without: Box<Node>, with: Box<Node> },
}

/// A tree whose leaves hold mean residuals. A branch that ends early fills several places of the
/// complete tree, so `leaves` says which places belong together.
pub struct GrownTree {
    pub tree: Tree,
    pub leaves: Vec<Range<usize>>,
}

/// Fits a tree of at most `depth` levels on the first `inputs` of the inputs to the residuals of
/// `rows`, which it reorders.
pub fn grow(rows: &mut [Row], inputs: usize, depth: u32, regularization: f64) -> GrownTree {
    let root = split(Histogram::of(rows, inputs), rows, depth, regularization);
    let tree = Tree {
        inputs: vec![0; (1 << depth) - 1],
        leaves: vec![0.0; 1 << depth],
        additive: Vec::new(),
    };
    let mut grown = GrownTree { tree, leaves: Vec::new() };
    grown.lay_out(&root, 1, 0..1 << depth, regularization);
    grown
}

fn split(histogram: Histogram, rows: &mut [Row], depth: u32, regularization: f64) -> Node {
    if depth == 0 || histogram.all.rows <= MAX_UNSPLIT_ROWS {
        return Node::Leaf(histogram.all);
    }
    let Some(input) = histogram.best_split(regularization) else {
        return Node::Leaf(histogram.all);
    };
    let mut lacking = 0;
    for at in 0..rows.len() {
        if !rows[at].has(input) {
            rows.swap(lacking, at);
            lacking += 1;
        }
    }
    let (without, with) = rows.split_at_mut(lacking);
    // Only the smaller side is counted; the other is what remains.
    let smaller =
        Histogram::of(if with.len() < lacking { with } else { without }, histogram.having.len());
    let larger = histogram.combined(&smaller, ResidualSum::sub);
    let (first, second) = if with.len() < lacking { (larger, smaller) } else { (smaller, larger) };
    let (without, with) = rayon::join(
        || split(first, without, depth - 1, regularization),
        || split(second, with, depth - 1, regularization),
    );
    Node::Split { input, without: Box::new(without), with: Box::new(with) }
}

impl GrownTree {
    /// Writes `node` as node `number` of the complete tree, above the leaves at `places`.
    fn lay_out(&mut self, node: &Node, number: usize, places: Range<usize>, regularization: f64) {
        match node {
            Node::Leaf(total) => {
                self.tree.leaves[places.clone()].fill(total.mean(regularization) as f32);
                self.leaves.push(places);
            }
            Node::Split { input, without, with } => {
                let middle = places.start.midpoint(places.end);
                self.tree.inputs[number - 1] = *input as u16;
                self.lay_out(without, 2 * number, places.start..middle, regularization);
                self.lay_out(with, 2 * number + 1, middle..places.end, regularization);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::features::planes::{INPUTS, PAPER_INPUTS, Planes};
    use crate::shogi::setup;
    use crate::shogi::testing::random_states;

    type Example = (Planes, f64);

    fn mean(examples: &[&Example]) -> f64 {
        examples.iter().map(|example| example.1).sum::<f64>() / examples.len() as f64
    }

    fn divide<'a>(examples: &[&'a Example], input: usize) -> [Vec<&'a Example>; 2] {
        [false, true].map(|is_set| {
            examples.iter().copied().filter(|example| example.0.input(input) == is_set).collect()
        })
    }

    fn error_after(examples: &[&Example], input: usize) -> f64 {
        let error = |side: &Vec<&Example>| {
            let mean = mean(side);
            side.iter().map(|example| (example.1 - mean).powi(2)).sum::<f64>()
        };
        divide(examples, input).iter().map(error).sum()
    }

    /// Returns how many splits it checked.
    fn check(tree: &Tree, node: usize, examples: &[&Example]) -> usize {
        if node >= tree.leaves.len() || examples.len() <= MAX_UNSPLIT_ROWS as usize {
            for example in examples {
                let value = tree.leaves[tree.leaf(&|input| example.0.input(input))];
                assert!((f64::from(value) - mean(examples)).abs() < 1e-5);
            }
            return 0;
        }
        let chosen = usize::from(tree.inputs[node - 1]);
        let min_error =
            (0..INPUTS).map(|input| error_after(examples, input)).fold(f64::MAX, f64::min);
        assert!(error_after(examples, chosen) < min_error + 1e-4, "node {node}");
        let [without, with] = divide(examples, chosen);
        1 + check(tree, 2 * node, &without) + check(tree, 2 * node + 1, &with)
    }

    #[test]
    fn every_split_is_the_one_that_an_exhaustive_search_finds() {
        let mut random = crate::support::random::stream(5, "test", 0);
        let example =
            |state| (Planes::of(&setup::position_of(state)), random.random_range(-1.0..1.0));
        let examples: Vec<Example> = random_states(3000).iter().step_by(7).map(example).collect();
        let mut rows: Vec<Row> =
            examples.iter().map(|(planes, residual)| Row::new(planes, *residual as f32)).collect();
        let grown = grow(&mut rows, INPUTS, 6, 0.0);
        let splits = check(&grown.tree, 1, &examples.iter().collect::<Vec<_>>());
        assert!(splits > 10 && grown.leaves.len() == splits + 1);

        let many = rows.repeat(2 * ROWS_PER_JOB / rows.len() + 1);
        assert_eq!(Histogram::of(&many, INPUTS).having, Histogram::count(&many, INPUTS).having);

        let last_input = |grown: GrownTree| usize::from(*grown.tree.inputs.iter().max().unwrap());
        assert!(last_input(grown) >= PAPER_INPUTS);
        assert!(last_input(grow(&mut rows, PAPER_INPUTS, 6, 0.0)) < PAPER_INPUTS);
    }
}
