//! From a dataset to an objective's items: what is held out, and the stream of the rest.

use std::sync::Arc;

use super::DataConfig;
use crate::data::loader::{Cursor, DatasetSplit, Loader, ValidationSplit};
use crate::data::{DataIdentity, Dataset, Record};
use crate::objective::{Objective, ObjectiveContext, Value};
use crate::support::{Error, Hint, ProgressMonitor, Result};

/// Replaces a record by the positions that stand for it in training.
pub type Relabel = Arc<dyn Fn(Record) -> Record + Send + Sync>;

/// What a network learns from.
pub struct TrainData<'a> {
    pub dataset: &'a Dataset,
    /// Applies to each record after it has been held out or not.
    pub relabel: Option<Relabel>,
}

/// A dataset with its held-out games set aside.
pub struct SplitData {
    /// Says which games are held out.
    pub rule: ValidationSplit,
    /// The held-out records, and the counts of the rest.
    pub found: DatasetSplit,
    /// The data that the held-out records come from, if the user has named some.
    pub validation_data: Option<DataIdentity>,
}

impl SplitData {
    /// `context` as validation has it. A user's test set is not filtered, so that its figures compare
    /// with those of other recipes and other trainers.
    pub fn validation_context(&self, context: &ObjectiveContext) -> ObjectiveContext {
        match self.validation_data {
            Some(_) => ObjectiveContext { score_scale: context.score_scale, ..Default::default() },
            None => context.clone(),
        }
    }
}

/// Where a stream of items starts, and in what order it goes.
pub struct StreamOrder {
    pub memory_mb: u64,
    pub seed: u64,
    pub cursor: Cursor,
}

fn relabelled(relabel: Option<&Relabel>, record: Record) -> Record {
    match relabel {
        Some(relabel) => relabel(record),
        None => record,
    }
}

impl<'a> TrainData<'a> {
    pub fn of(dataset: &'a Dataset) -> Self {
        Self { dataset, relabel: None }
    }

    /// Reads enough to hold out games and to estimate the items of the rest, which `count` gives for
    /// each record. If the data is so small that nothing is held out, the fraction is raised.
    pub fn split(
        &self,
        config: &DataConfig,
        count: &(dyn Fn(Record) -> u64 + Sync),
        monitor: &dyn ProgressMonitor,
    ) -> Result<SplitData> {
        const TINY: u64 = 100_000;
        const MAX_FRACTION: f64 = 0.5;
        let count = |record: &Record| count(relabelled(self.relabel.as_ref(), record.clone()));
        let survey = |fraction| {
            let rule = ValidationSplit { fraction };
            DatasetSplit::of(self.dataset, rule, config.validation_positions, &count, monitor)
        };
        let has_own_validation = !config.validation.is_empty();
        let mut fraction = if has_own_validation { 0.0 } else { config.validation_fraction };
        let mut found = survey(fraction)?;
        while found.held_out.is_empty()
            && (1..TINY).contains(&found.training)
            && 0.0 < fraction
            && fraction < MAX_FRACTION
        {
            fraction = (2.0 * fraction).min(MAX_FRACTION);
            found = survey(fraction)?;
        }
        if found.training == 0 {
            fraction = 0.0;
            found = survey(fraction)?;
        }
        if found.training == 0 {
            let problem = "has nothing to train on: no finished games or scored positions pass the recipe's filter";
            return Err(Error::file(&self.dataset.sources[0].path, problem).hint(Hint::InspectData));
        }
        let mut validation_data = None;
        if has_own_validation {
            let dataset = Dataset::open(&config.validation, self.dataset.options)?;
            found.held_out = self.read_validation(&dataset, config, monitor)?;
            validation_data = Some(DataIdentity::of(&dataset)?);
        }
        let held_out = std::mem::take(&mut found.held_out).into_iter();
        found.held_out = held_out.map(|record| relabelled(self.relabel.as_ref(), record)).collect();
        Ok(SplitData { rule: ValidationSplit { fraction }, found, validation_data })
    }

    /// The records of `dataset`, as far as validation can afford them.
    fn read_validation(
        &self,
        dataset: &Dataset,
        config: &DataConfig,
        monitor: &dyn ProgressMonitor,
    ) -> Result<Vec<Record>> {
        /// Test sets are used whole, so that their figures compare with other trainers'.
        const USUAL_MAX_POSITIONS: u64 = 2_000_000;
        if let Some(shared) = dataset.file_shared_with(self.dataset) {
            let problem = "is both trained and validated on, which would hide overfitting; move it out of the training data";
            return Err(Error::file(shared, problem));
        }
        let wanted = config.validation_positions.max(USUAL_MAX_POSITIONS);
        let count = |record: &Record| {
            let record = relabelled(self.relabel.as_ref(), record.clone());
            count_items(&Value::default(), &ObjectiveContext::default(), record)
        };
        let found = DatasetSplit::of(dataset, ValidationSplit::ALL, wanted, &count, monitor)?;
        if found.held_out.is_empty() {
            let problem = "has nothing to validate on: no finished games and no scored positions";
            return Err(Error::file(&dataset.sources[0].path, problem).hint(Hint::InspectData));
        }
        Ok(found.held_out)
    }

    /// Streams the items of the records that `rule` does not hold out, shuffled, epoch after epoch.
    pub fn stream<O: Objective>(
        &self,
        rule: ValidationSplit,
        objective: &Arc<O>,
        context: &ObjectiveContext,
        order: StreamOrder,
    ) -> Result<Loader<O::Item>> {
        /// A ply of a game record, with its share of the rest.
        const BYTES_PER_PLY: usize = 16;
        let position_bytes =
            if objective.needs().whole_games { BYTES_PER_PLY } else { size_of::<O::Item>() };
        // One window is trained on while the next is read, with a chunk of reading beside it.
        let window = (order.memory_mb << 20) * 2 / 5 / position_bytes.max(1) as u64;
        let objective = Arc::clone(objective);
        let context = context.clone();
        let relabel = self.relabel.clone();
        let extract = move |record, items: &mut Vec<O::Item>| {
            if !rule.holds_out(&record) {
                objective.extract(relabelled(relabel.as_ref(), record), &context, items);
            }
        };
        Loader::start(self.dataset, Arc::new(extract), window, order.seed, order.cursor)
    }
}

/// How many items `objective` makes of `record`.
pub fn count_items<O: Objective>(objective: &O, context: &ObjectiveContext, record: Record) -> u64 {
    let mut items = Vec::new();
    objective.extract(record, context, &mut items);
    items.len() as u64
}
