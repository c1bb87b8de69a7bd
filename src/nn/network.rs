//! What the training loop needs to know about a network.

use std::any::Any;
use std::sync::Arc;

use burn::module::Module;
use burn::tensor::{Gradients, Tensor};

use super::parameters::{copy_of, parameters, with_parameters};
use super::{FeatureBatch, InputSpec, NetworkEvaluator, Optimizer, StepSettings, TensorLayout};
use crate::eval::Evaluator;

/// A Burn module that scores batches of positions.
///
/// The first output is the log-odds that the side to move wins: validation and play use that one.
/// Further outputs mean whatever the objective trains them to.
pub trait Network: Module + 'static {
    /// The inputs that [`forward`](Self::forward) expects.
    fn inputs(&self) -> InputSpec;

    /// A row for each position of `batch`, with a column for each output.
    fn forward(&self, batch: &FeatureBatch) -> Tensor<2>;

    /// How the parameters make up a checkpoint. Only a built-in network has that, and it is no part of
    /// the public interface.
    #[doc(hidden)]
    fn layout(&self) -> Option<&Arc<TensorLayout>> {
        None
    }
}

/// The first column of a network's `outputs`.
pub fn first_output(outputs: Tensor<2>) -> Tensor<1> {
    // Slicing costs a pass over the batch in each direction, which one column does not need.
    let column = if outputs.dims()[1] == 1 { outputs } else { outputs.narrow(1, 0, 1) };
    column.squeeze_dim(1)
}

/// A [`Network`] of any type, so that the training loop is compiled once.
pub trait AnyNetwork: Any + Send {
    fn forward(&self, batch: &FeatureBatch) -> Tensor<2>;

    /// Like [`forward`](Self::forward), without gradients or dropout.
    fn infer(&self, batch: &FeatureBatch) -> Tensor<2>;

    fn step(
        &mut self,
        optimizer: &mut Optimizer,
        gradients: Gradients,
        batch: &FeatureBatch,
        settings: StepSettings,
    );

    /// Each parameter as a matrix, in the module's order.
    fn parameters(&self) -> Vec<Tensor<2>>;

    fn set_parameters(&mut self, matrices: Vec<Tensor<2>>);

    /// A network with the same weights, which the steps of this one leave alone.
    fn copy(&self) -> Box<dyn AnyNetwork>;

    /// A float evaluator for the network with `matrices` as its parameters.
    fn evaluator(&self, matrices: Vec<Tensor<2>>, score_scale: f32) -> Box<dyn Evaluator>;
}

/// Holds a network that Burn's by-value methods can borrow. A clone would not do, since the optimiser
/// updates weights in place.
struct Holder<N>(Option<N>);

impl<N: Network> Holder<N> {
    fn get(&self) -> &N {
        self.0.as_ref().expect("an update puts the network back")
    }

    fn update(&mut self, change: impl FnOnce(N) -> N) {
        self.0 = self.0.take().map(change);
    }
}

impl<N: Network> AnyNetwork for Holder<N> {
    fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        self.get().forward(batch)
    }

    fn infer(&self, batch: &FeatureBatch) -> Tensor<2> {
        self.get().valid().forward(batch)
    }

    fn step(
        &mut self,
        optimizer: &mut Optimizer,
        gradients: Gradients,
        batch: &FeatureBatch,
        settings: StepSettings,
    ) {
        self.update(|network| optimizer.step(network, gradients, batch, settings));
    }

    fn parameters(&self) -> Vec<Tensor<2>> {
        parameters(self.get()).into_iter().map(|parameter| parameter.matrix).collect()
    }

    fn set_parameters(&mut self, matrices: Vec<Tensor<2>>) {
        self.update(|network| with_parameters(network, matrices));
    }

    fn copy(&self) -> Box<dyn AnyNetwork> {
        let matrices = self.parameters().into_iter().map(copy_of).collect();
        <dyn AnyNetwork>::boxed(with_parameters(self.get().clone(), matrices))
    }

    fn evaluator(&self, matrices: Vec<Tensor<2>>, score_scale: f32) -> Box<dyn Evaluator> {
        let network = with_parameters(self.get().clone(), matrices);
        Box::new(NetworkEvaluator::new(&network, score_scale))
    }
}

impl dyn AnyNetwork {
    pub fn boxed(network: impl Network) -> Box<Self> {
        Box::new(Holder(Some(network)))
    }

    /// The network, if it is an `N`.
    pub fn downcast<N: Network>(&self) -> Option<&N> {
        (self as &dyn Any).downcast_ref().map(Holder::get)
    }
}
