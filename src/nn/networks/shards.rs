//! Cuts a feature transformer into shards of columns, for a GPU whose buffers cannot hold it whole.

use burn::tensor::Tensor;

use crate::model::Activation;
use crate::nn::kernels::{Dense, GROUP, InputActivation};
use crate::nn::layout::{Part, Places, padded};
use crate::nn::{FeatureBatch, FeatureTransformer};

/// Some columns of a feature transformer, and the part of the first dense layer that reads them.
pub struct Shard {
    pub transformer: Part,
    pub inputs: Places,
    pub form: Dense,
}

/// No shard gets more than `max_columns`. There is one if that allows it.
pub fn shards(width: usize, activation: Activation, max_columns: usize) -> Vec<Shard> {
    // A unit is one value after the activation.
    let units_per_view = activation.outputs(width);
    let (activation, columns_per_unit) = match activation {
        Activation::Crelu => (InputActivation::Crelu, 1),
        Activation::Screlu => (InputActivation::Screlu, 1),
        Activation::Pairwise => (InputActivation::Pairwise, 2),
    };
    let units = padded(units_per_view, GROUP);
    let groups = units.len() / GROUP;
    let count = groups.div_ceil((max_columns / (columns_per_unit * GROUP)).max(1));
    // The places of `units` in each of `copies`, which lie one after another in their array.
    let repeated = |units: &[Option<usize>], copies: usize| -> Places {
        let in_copy =
            |copy| units.iter().map(move |unit| unit.map(|unit| copy * units_per_view + unit));
        (0..copies).flat_map(in_copy).collect()
    };
    let shard = |(index, units): (usize, &[Option<usize>])| {
        let columns = units.chunks(GROUP).flat_map(|group| repeated(group, columns_per_unit));
        Shard {
            transformer: Part::Transformer { columns: columns.collect() },
            inputs: repeated(units, 2),
            form: Dense { bias_input: f32::from(index == 0), ..Dense::after(activation) },
        }
    };
    units.chunks(groups.div_ceil(count) * GROUP).enumerate().map(shard).collect()
}

/// The sums of the first dense layer. `first` gives the share of one shard, from its number and its
/// accumulators.
pub fn first_layer_sums(
    transformer: &[FeatureTransformer],
    batch: &FeatureBatch,
    first: impl Fn(usize, Tensor<2>) -> Tensor<2>,
) -> Tensor<2> {
    let shares = transformer.iter().enumerate().map(|(at, shard)| first(at, shard.forward(batch)));
    shares.reduce(|sum, share| sum + share).expect("there is a shard")
}
