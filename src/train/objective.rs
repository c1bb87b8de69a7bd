//! An objective of any type, so that a recipe can choose one and the loop is compiled once.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::data::{StreamOrder, TrainData, count_items};
use crate::data::Record;
use crate::data::loader::{Cursor, Loader, ValidationSplit};
use crate::objective::{Batch, Needs, Objective, ObjectiveContext};
use crate::support::Result;

/// [`Objective::prepare`], with its items.
pub type Prepare = Box<dyn FnOnce(&mut Batch) -> AddLoss + Send>;
/// [`Objective::add_loss`], with its targets.
pub type AddLoss = Box<dyn FnOnce(Option<Tensor<1>>, Tensor<2>) -> Tensor<1> + Send>;

/// An [`Objective`] without its types. The methods are those of that trait.
pub trait AnyObjective: Send + Sync {
    fn needs(&self) -> Needs;

    fn check(&self) -> Result<(), String>;

    fn ignores(&self, key: &str) -> bool;

    /// How many items `record` gives.
    fn count(&self, record: Record, context: &ObjectiveContext) -> u64;

    /// Starts to read `data`; see [`TrainData::stream`].
    fn stream(
        &self,
        data: &TrainData,
        rule: ValidationSplit,
        context: &ObjectiveContext,
        order: StreamOrder,
    ) -> Result<Box<dyn ItemStream>>;
}

/// The shuffled items of an objective.
pub trait ItemStream: Send {
    /// The work of preparing the next `count` items.
    fn take(&mut self, count: usize) -> Result<Prepare>;

    /// The place after the last item taken.
    fn cursor(&self) -> &Cursor;
}

impl dyn AnyObjective {
    pub fn shared(objective: impl Objective) -> Arc<Self> {
        Arc::new(Erased(Arc::new(objective)))
    }
}

struct Erased<O>(Arc<O>);

impl<O: Objective> AnyObjective for Erased<O> {
    fn needs(&self) -> Needs {
        self.0.needs()
    }

    fn check(&self) -> Result<(), String> {
        self.0.check()
    }

    fn ignores(&self, key: &str) -> bool {
        self.0.ignores(key)
    }

    fn count(&self, record: Record, context: &ObjectiveContext) -> u64 {
        count_items(&*self.0, context, record)
    }

    fn stream(
        &self,
        data: &TrainData,
        rule: ValidationSplit,
        context: &ObjectiveContext,
        order: StreamOrder,
    ) -> Result<Box<dyn ItemStream>> {
        let loader = data.stream(rule, &self.0, context, order)?;
        Ok(Box::new(Items { objective: Arc::clone(&self.0), loader }))
    }
}

struct Items<O: Objective> {
    objective: Arc<O>,
    loader: Loader<O::Item>,
}

impl<O: Objective> ItemStream for Items<O> {
    fn take(&mut self, count: usize) -> Result<Prepare> {
        let items = self.loader.select(count)?;
        let objective = Arc::clone(&self.objective);
        Ok(Box::new(move |batch| {
            let targets = objective.prepare(&items.into_vec(), batch);
            Box::new(move |total, outputs| objective.add_loss(total, outputs, &targets))
        }))
    }

    fn cursor(&self) -> &Cursor {
        self.loader.cursor()
    }
}
