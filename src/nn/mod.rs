//! Networks as Burn modules, and the devices, kernels and optimiser that train them.
//!
//! [`BuiltinNetwork`] is any architecture that a recipe can describe. For one of your own, put a
//! [`FeatureTransformer`] in a Burn module and implement [`Network`].

mod batch;
mod boltzmann;
mod builder;
mod capacity;
mod device;
mod evaluator;
mod grid;
pub(crate) mod kernels;
mod layers;
mod layout;
mod limits;
mod network;
mod networks;
mod optimizer;
mod parameters;
mod stacked;
pub(crate) mod stock;
pub(crate) mod stock_trainer;
pub(crate) mod verify;
mod weights;
mod widening;

pub use batch::{FeatureBatch, InputSpec};
pub(crate) use boltzmann::{Boltzmann, MoveTrees};
pub(crate) use builder::FeatureBatchBuilder;
pub(crate) use capacity::StepShape;
pub(crate) use device::{Adapter, Remembered, adapters};
pub use device::{Device, DeviceChoice, download, upload};
pub use evaluator::NetworkEvaluator;
pub(crate) use grid::{Cell, Grid};
pub use kernels::Precision;
pub use layers::FeatureTransformer;
pub(crate) use layout::TensorLayout;
pub(crate) use limits::{WeightLimits, weight_limits};
pub use network::Network;
pub(crate) use network::{AnyNetwork, first_output};
pub use networks::BuiltinNetwork;
pub(crate) use optimizer::{Lookahead, Optimizer, StepSettings};
pub(crate) use parameters::{ParameterMap, write_weights};
pub use parameters::{load_weights, save_weights};
pub(crate) use weights::{fold, initial_weights, weights_from};
pub(crate) use widening::{is_wider, widened};

#[cfg(test)]
pub(crate) mod tests;
