//! Suzuki and Kotani's three-layer network: dense features, sigmoid units, and an output.

use burn::module::Module;
use burn::tensor::Tensor;

use super::LayerSource;
use crate::model::Architecture;
use crate::nn::FeatureBatch;
use crate::nn::kernels::InputActivation;
use crate::nn::layers::DenseLayer;
use crate::nn::layout::Part;

#[derive(Module, Debug)]
pub struct Sigmoid {
    hidden: DenseLayer,
    /// It applies the sigmoid to its inputs.
    output: DenseLayer,
}

impl Sigmoid {
    pub fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        let hidden = self.hidden.forward_features(batch);
        self.output.forward(hidden, batch)
    }

    pub(super) fn new(source: &mut LayerSource) -> Self {
        Self { hidden: source.dense(), output: source.dense() }
    }

    pub(super) fn parts(architecture: &Architecture) -> Vec<Part> {
        let activations = [InputActivation::None, InputActivation::Sigmoid];
        let layers = architecture.dense_layers().into_iter().zip(activations);
        layers.map(|(layer, activation)| Part::dense(layer, activation)).collect()
    }
}
