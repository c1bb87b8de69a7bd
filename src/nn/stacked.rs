//! A dense layer of an SFNN, which every stack has its own copy of.

use burn::module::{Module, Param};
use burn::tensor::Tensor;

use super::FeatureBatch;
use super::batch::SparseGradient;
use super::kernels::{Dense, LANES, Region};
use super::layers::Operations;
use crate::model::LayerShape;
use crate::model::quantize::{ONE, PRODUCT_ONE};
use crate::model::rounding::Rounding;

/// Computes only each position's own stack, and steps only the stacks that a batch uses.
///
/// A stack's weights are its own plus a part that all share, so that a rare one starts from what the
/// common ones have learned.
#[derive(Module, Debug)]
pub struct StackedLayer {
    /// A row for each stack, and then the shared one. Each row holds the matrix of a dense layer.
    pub(super) weight: Param<Tensor<2>>,
    /// The layers of the checkpoint whose outputs lie side by side here.
    #[module(skip)]
    pub(super) layers: Vec<LayerShape>,
    #[module(skip)]
    pub(super) form: Dense,
}

impl StackedLayer {
    /// The rows of `inputs` and of the result are those of [`FeatureBatch::stacks`].
    pub fn forward(&self, inputs: Tensor<2>, batch: &FeatureBatch) -> Tensor<2> {
        let Operations { sum_rows, dense, round, .. } = batch.operations;
        let stacks = batch.stacks();
        batch
            .note_sparse_gradient(self.weight.id, SparseGradient::Rows(stacks.weight_rows.clone()));
        let columns = side_by_side(&self.layers);
        let height = self.weight.dims()[1] / columns;
        let whole = sum_rows(self.weight.val(), &stacks.weight_rows);
        let mut weights = whole.reshape([stacks.used() * height, columns]);

        let mut first_column = 0;
        for layer in &self.layers {
            let end_column = first_column + layer.outputs;
            // Each part is within the engine's range, but their sum need not be.
            if let Some(rounding) = batch.rounding_of(layer).or(Rounding::clipping(layer)) {
                let region =
                    Region { rows: height - LANES, period: height, first_column, end_column };
                weights = round(weights, rounding, region);
            }
            first_column = end_column;
        }

        // The engine rounds every activation of an SFNN down, which would bias each layer's sums.
        let one = if self.layers[0].takes_products { PRODUCT_ONE as f32 } else { ONE as f32 };
        let levels = batch.rounding.map_or(0.0, |_| one);
        dense(inputs, weights, Dense { levels, ..self.form }, Some(stacks))
    }
}

/// The columns that the outputs of `layers` take together.
pub fn side_by_side(layers: &[LayerShape]) -> usize {
    layers.iter().map(|layer| layer.outputs).sum::<usize>().next_multiple_of(LANES)
}
