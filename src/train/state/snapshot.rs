//! Two states of one run, of which one takes the steps and the other follows for the hooks.

use super::{Learner, TrainMeta, TrainState};
use crate::train::run_dir::RunProgress;

/// Where some steps have brought a state.
pub(in crate::train) struct Snapshot {
    meta: TrainMeta,
    progress: RunProgress,
    learner: Option<Learner>,
}

impl TrainState {
    /// A state in no folder, which takes this one's weights away to train them.
    pub(in crate::train) fn lend(&mut self) -> Self {
        Self {
            inputs: self.inputs,
            device: self.device.clone(),
            meta: self.meta.clone(),
            progress: self.progress.clone(),
            output: self.output,
            recipe: self.recipe.clone(),
            base: self.base.clone(),
            new_validation: None,
            is_paused: self.is_paused,
            parameters: self.parameters.clone(),
            learner: self.learner.take(),
            checkpoint: std::mem::take(&mut self.checkpoint),
            dir: None,
            last_save: None,
        }
    }

    /// Where this state stands, with a copy of its weights and its optimiser if `has_weights`.
    pub(in crate::train) fn snapshot(&self, has_weights: bool) -> Snapshot {
        let Learner { network, optimizer, search_weights } = self.learner();
        let learner = has_weights.then(|| Learner {
            network: network.copy(),
            optimizer: optimizer.copy(),
            search_weights: search_weights.clone(),
        });
        Snapshot { meta: self.meta.clone(), progress: self.progress.clone(), learner }
    }

    pub(in crate::train) fn into_snapshot(self) -> Snapshot {
        Snapshot { meta: self.meta, progress: self.progress, learner: self.learner }
    }

    /// Moves on to the step of `snapshot`. What hooks have recorded stays.
    pub(in crate::train) fn follow(&mut self, snapshot: Snapshot) {
        if snapshot.meta.step != self.meta.step {
            self.checkpoint.take();
        }
        self.meta = snapshot.meta;
        self.progress.follow(snapshot.progress);
        self.learner = snapshot.learner;
    }

    /// Frees the copy of the weights that a snapshot has brought. Returns whether there was one.
    pub(in crate::train) fn drop_weights(&mut self) -> bool {
        self.learner.take().is_some()
    }
}
