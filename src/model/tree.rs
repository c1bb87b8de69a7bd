//! Regression trees over the binary inputs, whose leaves are added to a model's log-odds.

use super::{Array, Arrays};
use crate::features::planes::{ATTACK_INPUTS, INPUTS};

const INPUTS_TENSOR: &str = "trees.inputs";
const LEAVES_TENSOR: &str = "trees.leaves";
const ADDITIVE_TENSOR: &str = "trees.additive";

/// A complete tree. Node 1 is the root, and node n goes on to 2n, or to 2n + 1 if its input is set.
#[derive(Clone, Debug, PartialEq)]
pub struct Tree {
    /// The input that each of the nodes 1, 2, ... tests.
    pub inputs: Vec<u16>,
    /// What each leaf adds to the log-odds of the side to move.
    pub leaves: Vec<f32>,
    /// What each of [`ATTACK_INPUTS`] adds beside the leaf, if it is set. Empty without an additive term.
    pub additive: Vec<f32>,
}

impl Tree {
    pub const MAX_DEPTH: u32 = 14;

    /// What the tree and its additive term add to the log-odds of a position.
    pub fn value(&self, is_set: &impl Fn(usize) -> bool) -> f32 {
        let weights = ATTACK_INPUTS.zip(&self.additive).filter(|&(input, _)| is_set(input));
        self.leaves[self.leaf(is_set)] + weights.map(|(_, weight)| weight).sum::<f32>()
    }

    #[cfg(feature = "train")]
    pub fn scale(&mut self, factor: f32) {
        for value in self.leaves.iter_mut().chain(&mut self.additive) {
            *value *= factor;
        }
    }

    /// The leaf that a position ends in.
    pub fn leaf(&self, is_set: &impl Fn(usize) -> bool) -> usize {
        self.leaf_below(1, is_set)
    }

    fn leaf_below(&self, node: usize, is_set: &impl Fn(usize) -> bool) -> usize {
        match self.inputs.get(node - 1) {
            Some(&input) => self.leaf_below(2 * node + usize::from(is_set(input.into())), is_set),
            None => node - self.leaves.len(),
        }
    }

    /// Trees of one depth as tensors with a row for each; no trees as none.
    pub fn to_arrays(trees: &[Self]) -> Arrays {
        let Some(first) = trees.first() else { return Arrays::new() };
        let inputs = trees.iter().flat_map(|tree| &tree.inputs).map(|&input| input.into());
        let leaves = trees.iter().flat_map(|tree| &tree.leaves).copied();
        let array = |width, values| Array { shape: vec![trees.len(), width], values };
        let mut arrays = Arrays::from([
            (INPUTS_TENSOR.into(), array(first.inputs.len(), inputs.collect())),
            (LEAVES_TENSOR.into(), array(first.leaves.len(), leaves.collect())),
        ]);
        if !first.additive.is_empty() {
            let weights = trees.iter().flat_map(|tree| &tree.additive).copied();
            arrays.insert(ADDITIVE_TENSOR.into(), array(first.additive.len(), weights.collect()));
        }
        arrays
    }

    /// Removes from `arrays` what [`to_arrays`](Self::to_arrays) made.
    pub fn take_from(arrays: &mut Arrays) -> Result<Vec<Self>, String> {
        let (inputs, leaves) = match (arrays.remove(INPUTS_TENSOR), arrays.remove(LEAVES_TENSOR)) {
            (None, None) => return Ok(Vec::new()),
            (Some(inputs), Some(leaves)) => (inputs, leaves),
            _ => {
                return Err(format!(
                    "it has only one of the tensors {INPUTS_TENSOR} and {LEAVES_TENSOR}"
                ));
            }
        };
        let is_width = |width: usize| {
            width.is_power_of_two() && (1..=Self::MAX_DEPTH).contains(&width.ilog2())
        };
        let width = match leaves.shape[..] {
            [count, width] if is_width(width) && inputs.shape == [count, width - 1] => width,
            _ => {
                return Err(format!(
                    "tensors {INPUTS_TENSOR} and {LEAVES_TENSOR} are not complete trees"
                ));
            }
        };
        let is_input = |value: &f32| value.fract() == 0.0 && (0.0..INPUTS as f32).contains(value);
        if let Some(value) = inputs.values.iter().find(|value| !is_input(value)) {
            return Err(format!("tensor {INPUTS_TENSOR} holds {value}, which is no input"));
        }
        let additive = match arrays.remove(ADDITIVE_TENSOR) {
            None => Vec::new(),
            Some(array) if array.shape == [leaves.shape[0], ATTACK_INPUTS.len()] => array.values,
            Some(_) => {
                let needs = format!("{} weights for each tree", ATTACK_INPUTS.len());
                return Err(format!("tensor {ADDITIVE_TENSOR} does not have {needs}"));
            }
        };
        for (name, values) in [(LEAVES_TENSOR, &leaves.values), (ADDITIVE_TENSOR, &additive)] {
            if let Some(value) = values.iter().find(|value| !value.is_finite()) {
                return Err(format!("tensor {name} holds {value}; use an earlier checkpoint"));
            }
        }
        let mut additive = additive.chunks(ATTACK_INPUTS.len());
        let trees = inputs.values.chunks(width - 1).zip(leaves.values.chunks(width));
        Ok(trees
            .map(|(inputs, leaves)| Self {
                inputs: inputs.iter().map(|&input| input as u16).collect(),
                leaves: leaves.into(),
                additive: additive.next().unwrap_or_default().into(),
            })
            .collect())
    }
}
