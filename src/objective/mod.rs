//! What a network is trained toward: the [`Objective`] trait, and a file for each built-in one.
//!
//! An objective's type is also its settings. [`Value`] is the usual one, and the one to wrap for
//! another loss function.

mod batch;
pub(crate) mod bootstrap;
pub(crate) mod games;
pub(crate) mod imitation;
pub(crate) mod mate;
mod needs;
pub(crate) mod policy_gradient;
pub(crate) mod rewards;
pub(crate) mod style;
pub(crate) mod td;
pub(crate) mod value;
pub(crate) mod vaps;
mod win_rate;

pub use batch::{Batch, ObjectiveContext};
use burn::tensor::Tensor;
pub use needs::Needs;
pub(crate) use needs::Players;
pub use value::{Loss, Value, ValueTargets};
pub use win_rate::WinRateModel;

use crate::data::Record;

/// A way of learning from data.
///
/// Training calls the three required methods in order, each on threads of its own:
/// [`extract`](Self::extract) makes items of what was read, the items are shuffled and cut into
/// batches, [`prepare`](Self::prepare) turns a batch of them into positions and targets, and
/// [`loss`](Self::loss) compares the network's outputs for those positions with the targets.
pub trait Objective: Send + Sync + 'static {
    /// What is shuffled and what a batch is counted in: usually a [`Sample`](crate::data::Sample).
    type Item: Clone + Send + Sync + 'static;
    /// What the loss needs beside the network's outputs.
    type Targets: Send + 'static;

    /// Appends the items that `record` gives.
    fn extract(&self, record: Record, context: &ObjectiveContext, items: &mut Vec<Self::Item>);

    /// Pushes the positions that the network must score onto `batch`, at least one, and returns
    /// their targets.
    fn prepare(&self, items: &[Self::Item], batch: &mut Batch) -> Self::Targets;

    /// The loss of one batch, which is the sum of the returned values. `outputs` has a row for each
    /// position that was pushed, in order, and a column for each output of the network.
    fn loss(&self, outputs: Tensor<2>, targets: &Self::Targets) -> Tensor<1>;

    /// What the objective needs from its data and from the trainer. The default is single positions.
    fn needs(&self) -> Needs {
        Needs::default()
    }

    /// Fails if a setting is out of range. The message starts with the setting's key.
    fn check(&self) -> Result<(), String> {
        Ok(())
    }

    /// Whether the setting `key` has no effect, given the others. A user who sets it is then warned.
    fn ignores(&self, _key: &str) -> bool {
        false
    }

    /// Adds the [`loss`](Self::loss) of one batch to the `total` of the batches before it, which has
    /// no gradient. Override it only to do both in one kernel.
    fn add_loss(
        &self,
        total: Option<Tensor<1>>,
        outputs: Tensor<2>,
        targets: &Self::Targets,
    ) -> Tensor<1> {
        let loss = self.loss(outputs, targets).sum();
        match total {
            Some(total) => total + loss,
            None => loss,
        }
    }
}

#[cfg(test)]
mod tests;
