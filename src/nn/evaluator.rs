//! Lets any [`Network`] play, in floats.

use std::sync::Mutex;

use burn::tensor;

use super::{FeatureBatch, Network, download, first_output};
use crate::eval::Evaluator;
use crate::shogi::{Position, Score, state_of};

/// Evaluates with a [`Network`]'s first output, one position at a time on the CPU.
///
/// It is enough to measure a network's strength at equal nodes. It is far slower than the integer
/// evaluator that [`eval::from_checkpoint`](crate::eval::from_checkpoint) gives a built-in network.
pub struct NetworkEvaluator<N> {
    /// Burn does not promise that threads can share a module.
    network: Mutex<N>,
    score_scale: f32,
}

impl<N: Network> NetworkEvaluator<N> {
    /// Copies `network` to the CPU. Its log-odds times `score_scale` are the score.
    pub fn new(network: &N, score_scale: f32) -> Self {
        let network = network.valid().to_device(&tensor::Device::flex());
        Self { network: network.into(), score_scale }
    }
}

impl<N: Network> Evaluator for NetworkEvaluator<N> {
    fn evaluate(&mut self, position: &Position) -> Score {
        let network = self.network.get_mut().expect("no holder panics");
        let batch =
            FeatureBatch::of(network.inputs(), self.score_scale, [state_of(position)].iter())
                .with_lists();
        let log_odds =
            download(first_output(network.forward(&batch))).expect("a CPU is never lost");
        Score::from_log_odds(log_odds[0], self.score_scale)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        let network = self.network.lock().expect("no holder panics").clone();
        Box::new(Self { network: network.into(), score_scale: self.score_scale })
    }
}
