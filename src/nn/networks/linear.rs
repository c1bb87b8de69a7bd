//! Linear models: one weight for each input.

use burn::module::Module;
use burn::tensor::Tensor;

use super::LayerSource;
use crate::model::Architecture;
use crate::nn::kernels::{GROUP, InputActivation};
use crate::nn::layers::DenseLayer;
use crate::nn::layout::{Part, padded};
use crate::nn::{Device, FeatureBatch, FeatureTransformer, upload};

/// The sum over the mover's view, less the sum over the opponent's.
#[derive(Module, Debug)]
pub struct SparseLinear {
    transformer: FeatureTransformer,
}

impl SparseLinear {
    pub fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        let views = self.transformer.forward(batch);
        let width = views.dims()[1] / 2;
        let log_odds = views.clone().narrow(1, 0, 1) - views.narrow(1, width, 1);
        if batch.material.is_empty() {
            return log_odds;
        }
        upload(batch.material.clone(), [batch.positions(), 1], &log_odds.device()) + log_odds
    }

    pub(super) fn new(source: &mut LayerSource) -> Self {
        Self { transformer: source.transformer() }
    }

    pub(super) fn parts(device: &Device) -> Vec<Part> {
        // A CPU sums single weights faster than padded rows.
        vec![Part::Transformer { columns: padded(1, if device.is_gpu() { GROUP } else { 1 }) }]
    }
}

/// A weighted sum of dense features.
#[derive(Module, Debug)]
pub struct DenseLinear {
    output: DenseLayer,
}

impl DenseLinear {
    pub fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        self.output.forward_features(batch)
    }

    pub(super) fn new(source: &mut LayerSource) -> Self {
        Self { output: source.dense() }
    }

    pub(super) fn parts(architecture: &Architecture) -> Vec<Part> {
        let layers = architecture.dense_layers().into_iter();
        layers.map(|layer| Part::dense(layer, InputActivation::None)).collect()
    }
}
