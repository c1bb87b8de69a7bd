//! A network with an optimiser, and the devices, for the tests of training.

mod integers;
mod twins;
mod updates;

use std::sync::Arc;

use super::verify::relative_error;
use super::*;
use crate::eval::{FloatEvaluator, from_checkpoint};
use crate::features::Factorization;
use crate::features::tests::all_factors;
use crate::model::rounding;
use crate::model::testing::{architecture, architectures};
use crate::model::{Architecture, Arrays, Checkpoint};
use crate::shogi::testing::random_states;
use crate::shogi::{PositionState, setup};

/// The wgpu device, unless there is none and that is allowed.
pub fn wgpu() -> Option<Device> {
    if adapters().is_empty() {
        assert!(std::env::var_os("KEIKO_REQUIRE_ALL").is_none(), "there is no wgpu adapter");
        // Unlike `eprintln!`, this gets past the test harness.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            b"SKIPPED on wgpu: there is no adapter\n",
        )
        .unwrap();
        return None;
    }
    Some(Device::open(DeviceChoice::Wgpu(0)).unwrap())
}

pub fn cpu() -> Device {
    Device::open(DeviceChoice::Cpu).unwrap()
}

pub fn devices() -> Vec<Device> {
    [cpu()].into_iter().chain(wgpu()).collect()
}

/// A built-in network with a fresh optimiser.
struct Learner {
    network: Box<dyn AnyNetwork>,
    optimizer: Optimizer,
    layout: Arc<TensorLayout>,
}

impl Learner {
    fn new(
        architecture: &Architecture,
        factorize: impl Into<Factorization>,
        device: &Device,
    ) -> Self {
        let layout = Arc::new(TensorLayout::new(architecture, factorize.into(), device));
        Self::with_weights(&layout, &initial_weights(&layout, 1), device)
    }

    fn with_weights(layout: &Arc<TensorLayout>, weights: &Arrays, device: &Device) -> Self {
        let zeros = || layout.to_tensors(&layout.zeros(), &device.inner);
        Self {
            network: <dyn AnyNetwork>::boxed(BuiltinNetwork::from_arrays(
                Arc::clone(layout),
                weights,
                device,
            )),
            optimizer: Optimizer::new(
                zeros(),
                zeros(),
                Some(layout),
                &weight_limits(layout, weights, 600.0),
            ),
            layout: Arc::clone(layout),
        }
    }

    fn batch(&self, states: &[PositionState]) -> FeatureBatch {
        FeatureBatch::of(self.layout.inputs, 600.0, states.iter())
    }

    fn weights(&self) -> Arrays {
        self.layout.to_arrays(self.network.parameters()).unwrap()
    }

    fn first_moments(&self) -> Arrays {
        self.layout.to_arrays(self.optimizer.moments().0).unwrap()
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            arrays: fold(&self.layout, self.weights()),
            progress: self.layout.inputs.progress().cloned(),
            ..Checkpoint::zeros(&self.layout.architecture)
        }
    }

    /// Takes steps toward made-up targets, and returns the last loss.
    fn train(&mut self, states: &[PositionState], steps: u64) -> f32 {
        self.train_with(&self.batch(states), steps, STEP)
    }

    fn train_with(&mut self, batch: &FeatureBatch, steps: u64, settings: StepSettings) -> f32 {
        let count = batch.positions();
        let mut last = 0.0;
        for step in 1..=steps {
            let log_odds = first_output(self.network.forward(batch));
            let targets = (0..count).map(|at| (at % 7 % 3) as f32 / 2.0).collect();
            let targets = upload(targets, [count], &log_odds.device());
            let loss = kernels::add_squared_error(
                targets.zeros_like(),
                log_odds,
                targets,
                1.0 / count as f32,
            );
            self.network.step(
                &mut self.optimizer,
                loss.backward(),
                batch,
                StepSettings { step, ..settings },
            );
            last = download(loss.inner()).unwrap().iter().sum();
        }
        last
    }
}

const STEP: StepSettings = StepSettings {
    learning_rate: 0.003,
    beta1: 0.9,
    beta2: 0.999,
    weight_decay: 0.01,
    dense_decay: 0.01,
    feature_rate: 1.0,
    hidden_rate: 1.0,
    lookahead: None,
    step: 1,
};

fn assert_close(found: &Arrays, expected: &Arrays) {
    for (name, array) in expected {
        let error = relative_error(&found[name].values, &array.values);
        assert!(error < 2e-3, "{name}: {error}");
    }
}
