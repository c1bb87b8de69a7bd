//! Turns positions into a batch. The threads that build batches do this work.

use std::sync::{Arc, Mutex};

use super::batch::Inputs;
use super::kernels::{
    IndexLists, LANES, PieceBatch, Pieces, Precision, Selector, Selectors, StackRuns,
};
use super::layers::KERNELS;
use super::{FeatureBatch, InputSpec};
use crate::features::{DenseSet, Features, KingBucketSet, SparseFeatures, output_bucket};
use crate::shogi::PositionState;
use crate::shogi::exchange::material;
use crate::shogi::setup::mirror_image;

/// Collects a [`FeatureBatch`], position by position.
pub struct FeatureBatchBuilder {
    spec: InputSpec,
    score_scale: f32,
    collected: Collected,
    selectors: Selectors,
    material: Vec<f32>,
    /// For an SFNN, the stack of each position.
    stacks: Vec<u32>,
}

/// The inputs of the positions so far.
enum Collected {
    Dense(&'static DenseSet, Vec<f32>),
    Lists(&'static dyn SparseFeatures, Views),
    Pieces(&'static KingBucketSet, Vec<Pieces>),
}

/// The active features of all views, back to back, and where each view's begin.
struct Views {
    indices: Vec<u32>,
    offsets: Vec<u32>,
}

impl FeatureBatchBuilder {
    /// `score_scale` turns material into log-odds, and `capacity` is the expected number of positions.
    pub fn new(spec: InputSpec, score_scale: f32, capacity: usize) -> Self {
        let collected = match (spec.features, spec.king_buckets()) {
            (_, Some(set)) => Collected::Pieces(set, Vec::with_capacity(capacity)),
            (Features::Sparse(set), _) => {
                Collected::Lists(set, Views::with_capacity(2 * capacity * (set.max_active() + 1)))
            }
            (Features::Dense(set), _) => Collected::Dense(set, Vec::new()),
        };
        let selectors = Selectors::with_capacity(capacity);
        Self { spec, score_scale, collected, selectors, material: Vec::new(), stacks: Vec::new() }
    }

    pub fn positions(&self) -> usize {
        self.selectors.len()
    }

    /// Adds a position, with its left and right swapped if `mirrored`.
    pub fn push(&mut self, position: &PositionState, mirrored: bool) {
        let spec = &self.spec;
        let mut is_negated = false;
        match &mut self.collected {
            Collected::Pieces(_, positions) => positions.push(Pieces::of(position, mirrored)),
            Collected::Lists(set, views) => {
                views.push(*set, position, mirrored, spec.has_bias_in_both_views);
                if set.corrects_material() {
                    self.material.push(material(position).0 as f32 / self.score_scale);
                }
            }
            Collected::Dense(set, values) => {
                values.extend((set.values)(position));
                values.resize(values.len().next_multiple_of(LANES), 0.0);
                is_negated = set.sign(position.side_to_move) < 0.0;
            }
        }
        let output = output_bucket(position.hands, spec.output_buckets);
        self.selectors.push(Selector { output, is_negated });
        if let Some(rule) = spec.stack_rule {
            let seen = if mirrored { &mirror_image(position) } else { position };
            self.stacks.push(rule.stack_of(seen, spec.progress()) as u32);
        }
    }

    pub fn finish(self) -> FeatureBatch {
        let Self { spec, score_scale, collected, selectors, material, stacks } = self;
        let stacks = spec.stack_rule.map(|rule| Arc::new(StackRuns::new(&stacks, rule.stacks())));
        let inputs = match collected {
            Collected::Dense(_, values) => Inputs::Dense(values),
            Collected::Pieces(set, mut positions) => {
                if let Some(stacks) = &stacks {
                    positions = stacks.sources().map(|source| positions[source].clone()).collect();
                }
                Inputs::Pieces(Arc::new(PieceBatch::new(set, positions)))
            }
            Collected::Lists(set, mut views) => {
                if let Some(stacks) = &stacks {
                    views = views.of_positions(stacks.sources());
                }
                let lists = IndexLists::new(views.indices, views.offsets, 2, set.count() + 1);
                Inputs::Lists(vec![Arc::new(lists)])
            }
        };
        let mut batch = FeatureBatch {
            spec,
            inputs,
            selectors: Arc::new(selectors),
            material,
            stacks,
            score_scale,
            rounding: None,
            precision: Precision::Full,
            operations: KERNELS,
            sparse_gradients: Mutex::default(),
        };
        if spec.virtual_features.is_some() {
            batch.gather_weights_first();
        }
        batch
    }
}

impl Views {
    fn with_capacity(indices: usize) -> Self {
        Self { indices: Vec::with_capacity(indices), offsets: vec![0] }
    }

    /// Adds both views of `position`. The first has the bias, and the second if `has_bias_in_both`.
    fn push(
        &mut self,
        set: &dyn SparseFeatures,
        position: &PositionState,
        mirrored: bool,
        has_bias_in_both: bool,
    ) {
        let bias = set.count() as u32;
        let mut has_bias = true;
        set.active_in_both_views(position, mirrored, &mut self.indices, &mut |indices| {
            if has_bias {
                indices.push(bias);
            }
            has_bias = has_bias_in_both;
            self.offsets.push(indices.len() as u32);
        });
    }

    /// The views of these `positions`, in that order.
    fn of_positions(&self, positions: impl Iterator<Item = usize>) -> Self {
        let mut taken = Self::with_capacity(self.indices.len() * 9 / 8);
        for view in positions.flat_map(|position| [2 * position, 2 * position + 1]) {
            let span = self.offsets[view] as usize..self.offsets[view + 1] as usize;
            taken.indices.extend_from_slice(&self.indices[span]);
            taken.offsets.push(taken.indices.len() as u32);
        }
        taken
    }
}
