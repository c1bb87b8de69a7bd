//! The baseline for benchmarks: training with nothing but Burn's ordinary operations.

use burn::module::{Module, ModuleMapper, Param};
use burn::tensor::{Gradients, Tensor};

use super::kernels::Update;
use super::parameters::{from_matrix, parameters, to_matrix};
use super::stock::{OPERATIONS, adamw, add_squared_error};
use super::{BuiltinNetwork, FeatureBatch, Network, download, first_output, upload};
use crate::support::Result;

/// Trains on one batch again and again.
pub struct StockTrainer {
    network: BuiltinNetwork,
    batch: FeatureBatch,
    moments: Vec<[Tensor<2>; 2]>,
}

impl StockTrainer {
    pub fn new(network: BuiltinNetwork, batch: FeatureBatch) -> Self {
        let zeros = |matrix: Tensor<2>| [matrix.zeros_like(), matrix.zeros_like()];
        let moments = parameters(&network).into_iter().map(|found| zeros(found.matrix)).collect();
        let batch = FeatureBatch { operations: OPERATIONS, ..batch.with_lists() };
        Self { network, batch, moments }
    }

    /// Takes `steps` toward a draw in every position, and waits for the device.
    pub fn train(&mut self, steps: u64) -> Result<()> {
        let positions = self.batch.positions();
        for _ in 0..steps {
            let log_odds = first_output(self.network.forward(&self.batch));
            let targets = upload(vec![0.5; positions], [positions], &log_odds.device());
            let loss = add_squared_error(targets.zeros_like(), log_odds, targets, 1.0).mean();
            let mut step =
                StockStep { gradients: loss.backward(), moments: self.moments.iter_mut() };
            self.network = self.network.clone().map(&mut step);
        }
        download(parameters(&self.network).remove(0).matrix.narrow(0, 0, 1))?;
        Ok(())
    }
}

struct StockStep<'a> {
    gradients: Gradients,
    moments: std::slice::IterMut<'a, [Tensor<2>; 2]>,
}

impl ModuleMapper for StockStep<'_> {
    fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let [first, second] = self.moments.next().expect("there is a pair for each parameter");
        parameter.map(|weights| {
            let shape = weights.dims();
            let gradient = weights.grad(&self.gradients).expect("every parameter is used");
            let update = Update {
                beta1: 0.9,
                beta2: 0.999,
                step_size: 1e-4,
                adaptivity: 1.0,
                epsilon: 1e-8,
                retained: 1.0,
                limit: 2.0,
                limited_rows: shape[0],
                rest_limit: 2.0,
                limited_columns: usize::MAX,
                slow_fraction: 1.0,
                slow_rows: 0,
            };
            let state = [to_matrix(weights.inner()), first.clone(), second.clone()];
            let updated;
            [updated, *first, *second] = adamw(state, to_matrix(gradient), update);
            from_matrix(updated, shape).autodiff().require_grad()
        })
    }
}
