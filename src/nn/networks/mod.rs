//! The built-in networks, a file for each. Each lists its parts, and says what it computes from them.

mod linear;
mod nnue;
mod sfnn;
mod shards;
mod sigmoid;

use std::sync::Arc;

use burn::module::{Module, Param};
use burn::tensor::{self, Tensor};
use linear::{DenseLinear, SparseLinear};
use nnue::Nnue;
use sfnn::Sfnn;
use sigmoid::Sigmoid;

use super::layers::DenseLayer;
use super::layout::Part;
use super::stacked::StackedLayer;
use super::{
    Device, FeatureBatch, FeatureTransformer, InputSpec, Network, TensorLayout, initial_weights,
    weights_from,
};
use crate::features::Features;
use crate::model::{Architecture, Arrays, Checkpoint, NetworkKind};
use crate::support::{Error, Result};

/// The network of an [`Architecture`]. It trains on fused kernels, keeps its weights within the
/// engine's integers, and becomes a [`Checkpoint`].
#[derive(Module, Debug)]
pub struct BuiltinNetwork {
    layers: Layers,
    #[module(skip)]
    layout: Arc<TensorLayout>,
}

#[derive(Module, Debug)]
enum Layers {
    Nnue(Nnue),
    Sfnn(Sfnn),
    SparseLinear(SparseLinear),
    DenseLinear(DenseLinear),
    Sigmoid(Sigmoid),
}

/// The parameters of `architecture` on `device`, in the order of its module's fields. No shard of a
/// feature transformer gets more than `max_columns`.
pub(super) fn parts(architecture: &Architecture, max_columns: usize, device: &Device) -> Vec<Part> {
    match (&architecture.network, architecture.features) {
        (NetworkKind::Nnue(shape), _) => Nnue::parts(shape, max_columns),
        (NetworkKind::Sfnn(shape), _) => Sfnn::parts(shape, max_columns),
        (NetworkKind::Linear {}, Features::Sparse(_)) => SparseLinear::parts(device),
        (NetworkKind::Linear {}, Features::Dense(_)) => DenseLinear::parts(architecture),
        (NetworkKind::Sigmoid(_), _) => Sigmoid::parts(architecture),
    }
}

impl BuiltinNetwork {
    /// A network with random weights, which depend on `seed` alone.
    pub fn new(architecture: &Architecture, seed: u64, device: &Device) -> Result<Self> {
        Self::random(architecture, false, seed, device)
    }

    /// Like [`new`](Self::new), and training also learns weights for the
    /// [virtual features](crate::features::SparseFeatures::virtual_features).
    pub fn factorized(architecture: &Architecture, seed: u64, device: &Device) -> Result<Self> {
        Self::random(architecture, true, seed, device)
    }

    /// The same network with the weights of `checkpoint`, to be trained on under `score_scale`.
    pub fn with_weights(
        self,
        checkpoint: Checkpoint,
        score_scale: f32,
        device: &Device,
    ) -> Result<Self> {
        let layout = Arc::new((*self.layout).clone().with_progress(checkpoint.progress.as_ref()));
        let weights = weights_from(&layout, checkpoint, score_scale).map_err(|found| {
            Error::invalid(format!(
                "the checkpoint is {found}, but the network is {}",
                self.layout.architecture
            ))
        })?;
        Ok(Self::from_arrays(layout, &weights, device))
    }

    fn random(
        architecture: &Architecture,
        factorize: bool,
        seed: u64,
        device: &Device,
    ) -> Result<Self> {
        architecture.check().map_err(Error::Invalid)?;
        let layout = Arc::new(TensorLayout::new(architecture, factorize.into(), device));
        let weights = initial_weights(&layout, seed);
        Ok(Self::from_arrays(layout, &weights, device))
    }

    pub(crate) fn from_arrays(
        layout: Arc<TensorLayout>,
        weights: &Arrays,
        device: &Device,
    ) -> Self {
        let mut source = LayerSource { layout: &layout, weights, device: device.burn(), next: 0 };
        let layers = match (&layout.architecture.network, layout.architecture.features) {
            (NetworkKind::Nnue(_), _) => Layers::Nnue(Nnue::new(&mut source)),
            (NetworkKind::Sfnn(shape), _) => Layers::Sfnn(Sfnn::new(shape, &mut source)),
            (NetworkKind::Linear {}, Features::Sparse(_)) => {
                Layers::SparseLinear(SparseLinear::new(&mut source))
            }
            (NetworkKind::Linear {}, Features::Dense(_)) => {
                Layers::DenseLinear(DenseLinear::new(&mut source))
            }
            (NetworkKind::Sigmoid(_), _) => Layers::Sigmoid(Sigmoid::new(&mut source)),
        };
        Self { layers, layout }
    }
}

impl Network for BuiltinNetwork {
    fn inputs(&self) -> InputSpec {
        self.layout.inputs
    }

    fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        match &self.layers {
            Layers::Nnue(network) => network.forward(batch),
            Layers::Sfnn(network) => network.forward(batch),
            Layers::SparseLinear(network) => network.forward(batch),
            Layers::DenseLinear(network) => network.forward(batch),
            Layers::Sigmoid(network) => network.forward(batch),
        }
    }

    fn layout(&self) -> Option<&Arc<TensorLayout>> {
        Some(&self.layout)
    }
}

/// Hands out the parts of a layout in order, each as a layer with its weights.
struct LayerSource<'a> {
    layout: &'a TensorLayout,
    weights: &'a Arrays,
    device: tensor::Device,
    next: usize,
}

impl LayerSource<'_> {
    fn remaining(&self) -> usize {
        self.layout.parts.len() - self.next
    }

    fn parameter(&mut self) -> Param<Tensor<2>> {
        self.next += 1;
        Param::from_tensor(self.layout.weight_tensor(self.next - 1, self.weights, &self.device))
    }

    fn transformer(&mut self) -> FeatureTransformer {
        let rows = self.layout.table_rows.clone();
        FeatureTransformer { weight: self.parameter(), spec: self.layout.inputs, rows }
    }

    fn dense(&mut self) -> DenseLayer {
        let Part::Dense { layer, form, .. } = self.layout.parts[self.next].clone() else {
            unreachable!("a network asks for its layers in the order of its parts")
        };
        DenseLayer { weight: self.parameter(), form, shape: layer }
    }

    fn stacked(&mut self) -> StackedLayer {
        let Part::Stacked { layers, form, .. } = self.layout.parts[self.next].clone() else {
            unreachable!("a network asks for its layers in the order of its parts")
        };
        StackedLayer { weight: self.parameter(), layers, form }
    }
}
