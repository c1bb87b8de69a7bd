//! The classic NNUE: a feature transformer for both views, an activation, and small dense layers.

use burn::module::Module;
use burn::tensor::Tensor;

use super::LayerSource;
use super::shards::{first_layer_sums, shards};
use crate::model::NnueShape;
use crate::nn::kernels::InputActivation;
use crate::nn::layers::DenseLayer;
use crate::nn::layout::Part;
use crate::nn::{FeatureBatch, FeatureTransformer};

#[derive(Module, Debug)]
pub struct Nnue {
    /// In shards of columns. There is one, unless a GPU buffer is too small for that.
    transformer: Vec<FeatureTransformer>,
    /// The first dense layer, with a part for each shard.
    first: Vec<DenseLayer>,
    /// The other dense layers. The last has an output for each bucket.
    rest: Vec<DenseLayer>,
}

impl Nnue {
    pub fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        let mut values = first_layer_sums(&self.transformer, batch, |shard, accumulators| {
            self.first[shard].forward(accumulators, batch)
        });
        for layer in &self.rest {
            values = layer.forward(values, batch);
        }
        values
    }

    pub(super) fn new(source: &mut LayerSource) -> Self {
        let shards = source.layout.shards();
        Self {
            transformer: (0..shards).map(|_| source.transformer()).collect(),
            first: (0..shards).map(|_| source.dense()).collect(),
            rest: (0..source.remaining()).map(|_| source.dense()).collect(),
        }
    }

    /// No shard of the feature transformer gets more than `max_columns`.
    pub(super) fn parts(shape: &NnueShape, max_columns: usize) -> Vec<Part> {
        let shards = shards(shape.width, shape.activation, max_columns);
        let mut parts: Vec<Part> = shards.iter().map(|shard| shard.transformer.clone()).collect();
        let mut layers = shape.dense_layers().into_iter();
        let first = layers.next().expect("there is an output layer");
        for shard in shards {
            parts.push(Part::Dense {
                layer: first.clone(),
                inputs: shard.inputs,
                form: shard.form,
            });
        }
        parts.extend(layers.map(|layer| Part::dense(layer, InputActivation::Crelu)));
        parts
    }
}
