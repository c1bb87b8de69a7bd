//! Positions as a network takes them.

use std::sync::{Arc, Mutex};

use burn::module::ParamId;

use super::FeatureBatchBuilder;
use super::kernels::{IndexLists, PieceBatch, Precision, Selectors, StackRuns, Transform, View};
use super::layers::Operations;
use crate::data::progress;
use crate::features::{BucketRule, Features, KingBucketSet, ProgressTable, VirtualFeatures};
use crate::model::LayerShape;
use crate::model::rounding::Rounding;
use crate::shogi::PositionState;

/// Says how positions become the inputs of one network. Get it from
/// [`FeatureTransformer::inputs`](super::FeatureTransformer::inputs).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InputSpec {
    pub(crate) features: Features,
    /// Those that are active beside the real ones.
    pub(crate) virtual_features: Option<VirtualFeatures>,
    pub(super) output_buckets: usize,
    /// How an SFNN chooses its stack.
    pub(super) stack_rule: Option<BucketRule>,
    /// It takes the place of the built-in progress table.
    pub(super) own_progress: Option<&'static ProgressTable>,
    /// False for a linear model, which subtracts the second view and would cancel its bias.
    pub(super) has_bias_in_both_views: bool,
}

impl InputSpec {
    /// The progress table, if the rule for the stacks needs one.
    pub(crate) fn progress(&self) -> Option<&'static ProgressTable> {
        let is_needed = self.stack_rule.is_some_and(BucketRule::uses_progress);
        is_needed.then(|| self.own_progress.unwrap_or_else(progress::built_in))
    }

    /// The feature set, if batches hold its pieces in place of its features.
    pub(crate) fn king_buckets(&self) -> Option<&'static KingBucketSet> {
        let set = self.features.sparse()?.as_king_buckets()?;
        let fits_in_a_view = set.bucket_count() <= View::MAX_BUCKETS as usize;
        (self.has_bias_in_both_views && fits_in_a_view).then_some(set)
    }

    /// The rows of a feature transformer: the features, the bias, then any virtual features.
    pub(super) fn transformer_rows(&self) -> usize {
        let Some(features) = self.features.sparse() else { return 0 };
        features.count() + 1 + self.virtual_features.map_or(0, |shared| shared.count())
    }
}

/// The inputs of a network's first layer.
pub(super) enum Inputs {
    /// Dense features, a padded row for each position.
    Dense(Vec<f32>),
    /// Each level sums rows of the one before, starting from the feature transformer's weights. The
    /// last gives both accumulators. With factorisation or rounding, a first one gives the whole
    /// weights of each feature in the batch.
    Lists(Vec<Arc<IndexLists>>),
    Pieces(Arc<PieceBatch>),
}

/// What a parameter has in the place of a gradient for all its rows.
#[derive(Clone)]
pub(super) enum SparseGradient {
    /// The gradient of the rows that these lists touch.
    Rows(Arc<IndexLists>),
    /// The gradient of the accumulators that this pass gave.
    Accumulators(Transform),
}

/// The features of a batch of positions, for [`Network::forward`](super::Network::forward).
pub struct FeatureBatch {
    pub(super) spec: InputSpec,
    pub(super) inputs: Inputs,
    pub(super) selectors: Arc<Selectors>,
    /// For each position, its material as log-odds, if the features only correct that.
    pub(super) material: Vec<f32>,
    /// For an SFNN, the order of the positions in `inputs`.
    pub(super) stacks: Option<Arc<StackRuns>>,
    pub(super) score_scale: f32,
    /// If the network is to round as the engine does, the `FV_SCALE` that it rounds for.
    pub(super) rounding: Option<i32>,
    pub(crate) precision: Precision,
    pub(super) operations: Operations,
    /// The parameters of which a network has summed rows.
    pub(super) sparse_gradients: Mutex<Vec<(ParamId, SparseGradient)>>,
}

impl FeatureBatch {
    /// How many positions the batch holds.
    pub fn positions(&self) -> usize {
        self.selectors.len()
    }

    /// The features of `positions` as they are.
    pub(crate) fn of<'a>(
        spec: InputSpec,
        score_scale: f32,
        positions: impl ExactSizeIterator<Item = &'a PositionState>,
    ) -> Self {
        let mut builder = FeatureBatchBuilder::new(spec, score_scale, positions.len());
        for position in positions {
            builder.push(position, false);
        }
        builder.finish()
    }

    /// The same batch with lists of features, whatever its feature set. That is the plain twin of
    /// pieces, and faster for very few positions.
    pub(crate) fn with_lists(mut self) -> Self {
        if let Inputs::Pieces(pieces) = &self.inputs {
            self.inputs = Inputs::Lists(vec![Arc::new(pieces.to_lists())]);
        }
        if self.spec.virtual_features.is_some() || self.rounding.is_some() {
            self.gather_weights_first();
        }
        self
    }

    /// Splits sums over lists into two levels, if they are not yet, so that weights can be rounded in between.
    pub(crate) fn gather_weights_first(&mut self) {
        let Inputs::Lists(levels) = &mut self.inputs else { return };
        if levels.len() != 1 {
            return;
        }
        let views = Arc::into_inner(levels.remove(0)).expect("no network has had the batch");
        let (views, touched) = views.compacted();
        *levels = vec![Arc::new(whole_weights(&self.spec, &touched)), Arc::new(views)];
    }

    /// Makes an NNUE score this batch with its weights rounded as the engine has them.
    pub(crate) fn round_weights(&mut self, fv_scale: i32) {
        self.gather_weights_first();
        self.rounding = Some(fv_scale);
    }

    /// How the weights of `layer` are rounded, if they are.
    pub(super) fn rounding_of(&self, layer: &LayerShape) -> Option<Rounding> {
        self.rounding.map(|fv_scale| Rounding::dense(layer, self.score_scale, fv_scale))
    }

    pub(super) fn stacks(&self) -> &Arc<StackRuns> {
        self.stacks.as_ref().expect("the batch was made for an SFNN")
    }

    /// Makes the form that the kernels of a GPU or a CPU take now, which keeps that work off the
    /// training thread.
    pub(crate) fn make_ready(&self, is_gpu: bool) {
        if !is_gpu {
            if let Inputs::Pieces(pieces) = &self.inputs {
                pieces.slots();
            }
            return;
        }
        match &self.inputs {
            Inputs::Dense(_) => {}
            Inputs::Lists(levels) => levels.iter().for_each(|lists| _ = lists.packed()),
            Inputs::Pieces(pieces) => _ = pieces.packed(),
        }
        self.selectors.packed();
        if let Some(stacks) = &self.stacks {
            stacks.packed();
            stacks.weight_rows.packed();
        }
    }

    pub(super) fn note_sparse_gradient(&self, parameter: ParamId, gradient: SparseGradient) {
        self.sparse_gradients.lock().expect("no holder panics").push((parameter, gradient));
    }

    /// What the gradient of `parameter` stands for, if that is sparse.
    pub(super) fn sparse_gradient(&self, parameter: ParamId) -> Option<SparseGradient> {
        let noted = self.sparse_gradients.lock().expect("no holder panics");
        noted.iter().find(|(id, _)| *id == parameter).map(|(_, gradient)| gradient.clone())
    }
}

/// A list for each of the `touched` rows: the row itself, and the rows of its virtual features.
fn whole_weights(spec: &InputSpec, touched: &[u32]) -> IndexLists {
    let bias = spec.features.count() as u32;
    let mut indices = Vec::new();
    let mut offsets = vec![0];
    for &row in touched {
        indices.push(row);
        if let Some(virtual_features) = spec.virtual_features.filter(|_| row != bias) {
            let first = indices.len();
            virtual_features.append(row, &mut indices);
            for index in &mut indices[first..] {
                *index += bias + 1;
            }
        }
        offsets.push(indices.len() as u32);
    }
    IndexLists::new(indices, offsets, 1, spec.transformer_rows())
}
