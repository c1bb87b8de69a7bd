//! What the training loop needs to know about a way of learning.

use burn::tensor::Tensor;

use crate::data::Record;
use crate::eval::Evaluator;
use crate::nn::{Inputs, Plan};
use crate::support::random::Random;

pub trait Objective: Send + Sync + 'static {
    /// What is shuffled, and what a batch is counted in.
    type Item: Clone + Send + Sync + 'static;
    /// What the loss needs beside the net's outputs.
    type Targets: Send;

    /// Roughly, for each position that is read.
    const BYTES_PER_POSITION: usize;

    /// What an item is, for progress bars.
    const UNIT: &str;

    /// Whether preparing a batch searches, and so takes most of the time and wants recent weights.
    fn searches(&self) -> bool;

    /// Gives it those weights.
    fn refresh(&self, evaluator: Box<dyn Evaluator>);

    /// Runs on the loader's threads.
    fn extract(&self, record: Record, items: &mut Vec<Self::Item>);

    /// How many items [`extract`](Self::extract) makes of `record`.
    fn count(&self, record: &Record) -> u64 {
        let mut items = Vec::new();
        self.extract(record.clone(), &mut items);
        items.len() as u64
    }

    /// Runs on the threads that build batches. `progress` goes from 0 to 1.
    fn prepare(
        &self,
        items: &[Self::Item],
        plan: &Plan,
        progress: f64,
        random: &mut Random,
    ) -> (Inputs, Self::Targets);

    /// Adds the batch's loss to a running one, which is the sum of a tensor's values. Only the
    /// new part has a gradient.
    fn add_loss(
        &self,
        total: Option<Tensor<1>>,
        log_odds: Tensor<1>,
        targets: &Self::Targets,
    ) -> Tensor<1>;
}
