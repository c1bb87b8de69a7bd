//! SFNN: a feature transformer with pairwise products, then the three dense layers of the position's
//! stack, and a shortcut past them.

use burn::module::Module;
use burn::tensor::Tensor;

use super::LayerSource;
use super::shards::{first_layer_sums, shards};
use crate::model::{Activation, SfnnShape};
use crate::nn::kernels::{Dense, InputActivation, LANES};
use crate::nn::layout::{Part, padded};
use crate::nn::stacked::StackedLayer;
use crate::nn::{FeatureBatch, FeatureTransformer};

#[derive(Module, Debug)]
pub struct Sfnn {
    /// In shards of columns. There is one, unless a GPU buffer is too small for that.
    transformer: Vec<FeatureTransformer>,
    /// A part for each shard. The shortcut is an output after the `units`.
    first: Vec<StackedLayer>,
    second: StackedLayer,
    output: StackedLayer,
    #[module(skip)]
    units: usize,
    #[module(skip)]
    has_shortcut: bool,
}

impl Sfnn {
    pub fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        let operations = batch.operations;
        let sums = first_layer_sums(&self.transformer, batch, |shard, accumulators| {
            self.first[shard].forward(accumulators, batch)
        });
        let activations = (operations.square_and_clip)(sums.clone(), self.units);
        let outputs = self.output.forward(self.second.forward(activations, batch), batch);
        let mut log_odds = (operations.unsort)(outputs, 0, batch.stacks());
        if self.has_shortcut {
            log_odds = log_odds + (operations.unsort)(sums, self.units, batch.stacks());
        }
        log_odds.unsqueeze_dim(1)
    }

    pub(super) fn new(shape: &SfnnShape, source: &mut LayerSource) -> Self {
        let shards = source.layout.shards();
        Self {
            transformer: (0..shards).map(|_| source.transformer()).collect(),
            first: (0..shards).map(|_| source.stacked()).collect(),
            second: source.stacked(),
            output: source.stacked(),
            units: shape.hidden[0],
            has_shortcut: shape.shortcut,
        }
    }

    /// No shard of the feature transformer gets more than `max_columns`.
    pub(super) fn parts(shape: &SfnnShape, max_columns: usize) -> Vec<Part> {
        let layers = shape.dense_layers();
        let [first, second, output, shortcut @ ..] = &layers[..] else {
            unreachable!("an SFNN has three dense layers")
        };
        let shards = shards(shape.width, Activation::Pairwise, max_columns);
        let mut parts: Vec<Part> = shards.iter().map(|shard| shard.transformer.clone()).collect();
        for shard in shards {
            let layers = [first].into_iter().chain(shortcut).cloned().collect();
            parts.push(Part::Stacked { layers, inputs: shard.inputs, form: shard.form });
        }
        // The squares of all of the first layer's columns come first, and then their CReLUs.
        let columns = (first.outputs + shortcut.len()).next_multiple_of(LANES);
        let place = |at: usize| {
            (at % columns < first.outputs).then_some(at / columns * first.outputs + at % columns)
        };
        parts.push(Part::Stacked {
            layers: vec![second.clone()],
            inputs: (0..2 * columns).map(place).collect(),
            form: Dense::after(InputActivation::None),
        });
        parts.push(Part::Stacked {
            layers: vec![output.clone()],
            inputs: padded(output.inputs, LANES),
            form: Dense::after(InputActivation::Crelu),
        });
        parts
    }
}
