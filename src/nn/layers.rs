//! The layers that run on Keiko's own kernels.

use std::sync::Arc;

use burn::module::{Module, Param};
use burn::tensor::Tensor;

use super::batch::{Inputs, SparseGradient};
use super::kernels::{
    self, Dense, GROUP, IndexLists, LANES, Region, Selectors, StackRuns, TableRows, Transform,
};
use super::{Device, FeatureBatch, InputSpec, TensorLayout, initial_weights, upload};
use crate::features::SparseFeatures;
use crate::model::rounding::Rounding;
use crate::model::{Architecture, LayerShape};
use crate::support::{Error, Hint, Result};

/// The operations that the layers are made of: Keiko's kernels, or their plain twins.
#[derive(Clone, Copy)]
pub struct Operations {
    pub sum_rows: fn(Tensor<2>, &Arc<IndexLists>) -> Tensor<2>,
    pub dense: fn(Tensor<2>, Tensor<2>, Dense, Option<&Arc<StackRuns>>) -> Tensor<2>,
    pub output: fn(Tensor<2>, Tensor<2>, Dense, &Arc<Selectors>) -> Tensor<2>,
    pub round: fn(Tensor<2>, Rounding, Region) -> Tensor<2>,
    pub square_and_clip: fn(Tensor<2>, usize) -> Tensor<2>,
    pub unsort: fn(Tensor<2>, usize, &Arc<StackRuns>) -> Tensor<1>,
}

pub const KERNELS: Operations = Operations {
    sum_rows: kernels::sum_rows,
    dense: kernels::dense,
    output: kernels::output,
    round: kernels::round,
    square_and_clip: kernels::square_and_clip,
    unsort: kernels::unsort,
};

/// The first layer of an NNUE: for each view, a bias plus the weights of the active features.
///
/// Its gradient and its optimiser step touch only the features that a batch holds, so its cost does
/// not grow with the number of features.
#[derive(Module, Debug)]
pub struct FeatureTransformer {
    /// A row for each feature, for the bias, and for each virtual feature.
    pub(super) weight: Param<Tensor<2>>,
    #[module(skip)]
    pub(super) spec: InputSpec,
    /// Only a set of king buckets has them.
    #[module(skip)]
    pub(super) rows: Option<Arc<TableRows>>,
}

impl FeatureTransformer {
    /// A layer with random weights, which depend on `seed` alone. `width` is a multiple of 16.
    pub fn new(
        features: &'static dyn SparseFeatures,
        width: usize,
        seed: u64,
        device: &Device,
    ) -> Result<Self> {
        Self::random(features, width, false, seed, device)
    }

    /// Like [`new`](Self::new), with the set's [virtual features](SparseFeatures::virtual_features) added in.
    pub fn factorized(
        features: &'static dyn SparseFeatures,
        width: usize,
        seed: u64,
        device: &Device,
    ) -> Result<Self> {
        Self::random(features, width, true, seed, device)
    }

    fn random(
        features: &'static dyn SparseFeatures,
        width: usize,
        factorize: bool,
        seed: u64,
        device: &Device,
    ) -> Result<Self> {
        if !width.is_multiple_of(GROUP) {
            return Err(Error::invalid(format!(
                "a feature transformer's width is a multiple of {GROUP}, and {width} is not"
            )));
        }
        let layout =
            TensorLayout::new(&Architecture::nnue(features, width, &[])?, factorize.into(), device);
        if layout.shards() > 1 {
            let problem = format!(
                "a feature transformer of width {width} on `{}` does not fit in one buffer of {}; make it narrower",
                features.name(),
                device.description
            );
            return Err(Error::invalid(problem).or_hint(Hint::UseCpu));
        }
        let weight = layout.weight_tensor(0, &initial_weights(&layout, seed), &device.burn());
        Ok(Self {
            weight: Param::from_tensor(weight),
            spec: layout.inputs,
            rows: layout.table_rows,
        })
    }

    /// What a network that starts with this layer returns from [`Network::inputs`](super::Network::inputs).
    pub fn inputs(&self) -> InputSpec {
        self.spec
    }

    /// A row for each position: the accumulator of the side to move, then the other side's. No
    /// activation is applied.
    ///
    /// # Panics
    ///
    /// If `batch` was made for the [`inputs`](Self::inputs) of another layer.
    pub fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        assert_eq!(
            batch.spec, self.spec,
            "all feature transformers of a network take the same inputs"
        );
        match (&batch.inputs, &self.rows) {
            (Inputs::Pieces(pieces), Some(rows)) => {
                let pass = Transform {
                    batch: Arc::clone(pieces),
                    rows: Arc::clone(rows),
                    rounds: batch.rounding.is_some(),
                    precision: batch.precision,
                };
                let sums = kernels::transform(self.weight.val(), &pass);
                batch.note_sparse_gradient(self.weight.id, SparseGradient::Accumulators(pass));
                sums
            }
            (Inputs::Lists(levels), _) => self.sum_levels(levels, batch),
            _ => unreachable!("the batch was made for this layer"),
        }
    }

    fn sum_levels(&self, levels: &[Arc<IndexLists>], batch: &FeatureBatch) -> Tensor<2> {
        batch.note_sparse_gradient(self.weight.id, SparseGradient::Rows(Arc::clone(&levels[0])));
        let Operations { sum_rows, round, .. } = batch.operations;
        let (views, before) = levels.split_last().expect("sparse features have lists");
        let mut weights = before.iter().fold(self.weight.val(), sum_rows);
        if batch.rounding.is_some() {
            let shape = weights.dims();
            weights = round(weights, Rounding::TRANSFORMER, Region::top(shape[0], shape));
        }
        sum_rows(weights, views)
    }
}

/// An activation, then a matrix product with a bias, in one kernel.
#[derive(Module, Debug)]
pub struct DenseLayer {
    /// A row for each input, then the bias.
    pub(super) weight: Param<Tensor<2>>,
    #[module(skip)]
    pub(super) form: Dense,
    #[module(skip)]
    pub(super) shape: LayerShape,
}

impl DenseLayer {
    /// The last layer of a network gives each position only the output that scores it.
    pub fn forward(&self, inputs: Tensor<2>, batch: &FeatureBatch) -> Tensor<2> {
        let Operations { dense, output, round, .. } = batch.operations;
        let mut weight = self.weight.val();
        if let Some(rounding) = batch.rounding_of(&self.shape) {
            let shape = weight.dims();
            weight = round(weight, rounding, Region::top(shape[0] - LANES, shape));
        }
        if self.shape.is_output() {
            output(inputs, weight, self.form, &batch.selectors)
        } else {
            dense(inputs, weight, self.form, None)
        }
    }

    /// Applies the layer to the dense features of `batch`.
    pub fn forward_features(&self, batch: &FeatureBatch) -> Tensor<2> {
        let Inputs::Dense(values) = &batch.inputs else {
            unreachable!("the batch was made for this layer")
        };
        let shape = [batch.positions(), values.len() / batch.positions()];
        self.forward(upload(values.clone(), shape, &self.weight.val().device()), batch)
    }
}
