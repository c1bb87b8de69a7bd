//! Whether a training step fits on a device, and which batch would.

use indicatif::HumanCount;

use super::kernels::gpu::{CHUNK, part_rows, transposition_words};
use super::kernels::{LANES, MAX_RUN_ROWS, Precision, View};
use super::layout::Part;
use super::stacked::side_by_side;
use super::{Device, TensorLayout};
use crate::support::{Error, Hint, Result};

/// The pages that CubeCL keeps for small buffers, the uploads on their way, and blocks that are part empty.
const POOL_BYTES: u64 = 192 << 20;

/// What decides the memory of a step, besides the network.
#[derive(Clone, Copy, Debug)]
pub struct StepShape {
    pub positions: usize,
    /// Whether the optimiser keeps a second set of weights, as Ranger does.
    pub has_slow_weights: bool,
    pub precision: Precision,
    /// Whether any step of the schedule rounds the weights.
    pub rounds: bool,
}

impl TensorLayout {
    /// Refuses a `step` that `device` cannot hold, and names a batch that it can.
    pub(crate) fn check_step(&self, step: StepShape, device: &Device) -> Result<()> {
        if step.precision == Precision::Half && !device.has_half_precision() {
            return Err(Error::invalid(format!(
                "{device} has no half precision that works; update its driver, or set training.precision = \"full\""
            )));
        }
        let Some(gpu) = &device.gpu else { return self.check_step_within(step, device, u64::MAX) };
        device.release_unused_memory()?;
        self.check_step_within(step, device, gpu.available_bytes(self.most_bytes(step)))
    }

    /// Whether `device` has room for a `step`, and for validating a copy of the weights and the optimiser.
    pub(crate) fn has_room_for_copy(&self, step: StepShape, device: &Device) -> bool {
        let wanted = self.most_bytes(step) + self.layer_bytes(step);
        device.gpu.as_ref().is_none_or(|gpu| gpu.available_bytes(wanted) >= wanted)
    }

    fn check_step_within(&self, step: StepShape, device: &Device, memory: u64) -> Result<()> {
        let Some(problem) = self.obstacle(step, device, memory) else { return Ok(()) };
        let problem = format!("{} at batch {} {problem}", self.architecture, step.positions);
        let largest_that_fits = |bytes: &dyn Fn(StepShape) -> u64| {
            let smaller = (0..=step.positions.ilog2()).rev();
            let mut steps = smaller.map(|power| StepShape { positions: 1 << power, ..step });
            let fits =
                |step| self.obstacle(step, device, memory).is_none() && bytes(step) <= memory;
            steps.find(|&step| fits(step)).map(|step| step.positions)
        };
        // Without room for the worst case, half the spare memory is left for what cannot be foreseen.
        let least = self.least_bytes(StepShape { positions: 1, ..step });
        let with_slack = |step| 2 * self.least_bytes(step) - least;
        let hint = largest_that_fits(&|step| self.most_bytes(step))
            .map(Hint::Batch)
            .or_else(|| largest_that_fits(&with_slack).map(Hint::TryBatch));
        Err(match hint {
            Some(hint) => Error::Invalid(problem).hint(hint),
            None => Error::Invalid(problem + "; no batch fits, so use smaller layers")
                .or_hint(Hint::UseCpu),
        })
    }

    /// Why `step` cannot run on `device`, which has `memory` bytes.
    fn obstacle(&self, step: StepShape, device: &Device, memory: u64) -> Option<String> {
        let mebibytes = |bytes: u64| HumanCount(bytes.div_ceil(1 << 20));
        let largest = self.largest_buffer(step.positions);
        if largest > device.max_buffer_floats() {
            Some(format!(
                "needs a buffer of {} MiB, and {device} allows {} MiB",
                mebibytes(bytes_of(largest)),
                mebibytes(bytes_of(device.max_buffer_floats()))
            ))
        } else if self.list_entries(step.positions) > i32::MAX as usize
            || (self.table_rows.is_some() && 2 * self.padded_batch(step.positions) > View::MAX_ROWS)
        {
            Some("has too many active features for one step".into())
        } else if self.least_bytes(step) > memory {
            Some(format!(
                "needs {} MiB or more, and {device} has {} MiB free",
                mebibytes(self.least_bytes(step)),
                mebibytes(memory)
            ))
        } else {
            None
        }
    }

    /// The memory of the layers' weights and outputs. The factors are measured peaks.
    fn layer_bytes(&self, step: StepShape) -> u64 {
        // The weights, two moments, and a copy on its way to or from the host.
        let weight_copies = 4 + usize::from(step.has_slow_weights);
        // The outputs, their gradient, and what CubeCL's pool leaves unused between them.
        const OUTPUT_COPIES: usize = 3;
        let floats = |part: &Part| {
            let [height, width] = self.shape(part);
            let outputs = match part {
                Part::Transformer { .. } => 2 * width,
                Part::Dense { .. } => width,
                Part::Stacked { layers, .. } => side_by_side(layers),
            };
            weight_copies * height * width
                + OUTPUT_COPIES * outputs * self.padded_batch(step.positions)
        };
        bytes_of(self.parts.iter().map(floats).sum())
    }

    /// The memory that `step` takes whatever the data. A table on king buckets has room for the gradient
    /// of every row, and for a copy of every row if a step reads other weights than it stores.
    fn least_bytes(&self, step: StepShape) -> u64 {
        let Some(rows) = &self.table_rows else { return self.layer_bytes(step) };
        let is_copied = step.rounds || rows.group_count() > 0;
        let copied_rows =
            if is_copied && step.precision == Precision::Full { rows.bias() } else { 0 };
        let floats = (self.table_gradient_rows() + copied_rows) * self.transformer_width();
        self.layer_bytes(step) + bytes_of(floats)
    }

    /// The memory that `step` takes if its positions touch as many rows as they can.
    fn most_bytes(&self, step: StepShape) -> u64 {
        // A touched row has a gradient, and a copy with its virtual features folded in.
        const TOUCHED_COPIES: usize = 2;
        let entries = self.list_entries(step.positions);
        let (rows, words) = match &self.table_rows {
            Some(rows) => {
                (self.table_gradient_rows(), transposition_words(rows.set, step.positions))
            }
            None => (self.inputs.transformer_rows().min(entries), 2 * entries),
        };
        let width = self.transformer_width();
        let chunk_sums = entries / CHUNK * width;
        let halves = if step.precision == Precision::Half { step.positions * width } else { 0 };
        let floats = TOUCHED_COPIES * rows * width + words + chunk_sums + halves;
        self.layer_bytes(step) + bytes_of(floats) + POOL_BYTES
    }

    fn transformer_width(&self) -> usize {
        let shards = self.parts.iter().filter(|part| matches!(part, Part::Transformer { .. }));
        shards.map(|part| self.shape(part)[1]).sum()
    }

    fn stacks_in_use(&self, batch: usize) -> usize {
        self.inputs.stack_rule.map_or(0, |rule| rule.stacks().min(batch))
    }

    /// The rows of each stack in use are padded.
    fn padded_batch(&self, batch: usize) -> usize {
        batch + self.stacks_in_use(batch) * (LANES - 1)
    }

    /// The most rows that the lists of a batch name: both views, with their bias.
    fn list_entries(&self, batch: usize) -> usize {
        self.inputs.features.sparse().map_or(0, |features| 2 * batch * (features.max_active() + 1))
    }

    /// The floats in the largest buffer that a step of `batch` positions needs.
    fn largest_buffer(&self, batch: usize) -> usize {
        let stacks = self.stacks_in_use(batch);
        let batch = self.padded_batch(batch);
        let entries = self.list_entries(batch);
        // The host sends lists both ways round, with their offsets.
        let list_words = if self.table_rows.is_some() { entries } else { 3 * entries };
        let floats = |part: &Part| {
            let [height, width] = self.shape(part);
            match part {
                Part::Transformer { .. } => {
                    let rows = self.table_gradient_rows().max(2 * batch).max(entries / CHUNK);
                    (rows * width).max(list_words)
                }
                Part::Dense { .. } => (batch * width)
                    .max(batch.div_ceil(part_rows(batch, [height, width])) * height * width),
                Part::Stacked { layers, .. } => {
                    let runs = batch / MAX_RUN_ROWS + stacks;
                    (2 * batch * side_by_side(layers)).max(height.max(runs) * width)
                }
            }
        };
        self.parts.iter().map(floats).max().unwrap_or(0)
    }
}

fn bytes_of(floats: usize) -> u64 {
    (floats as u64).saturating_mul(size_of::<f32>() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::architecture;
    use crate::nn::tests::{cpu, wgpu};

    const GIBIBYTE: u64 = 1 << 30;

    fn check(positions: usize, has_slow_weights: bool, memory: u64) -> Result<(), String> {
        let layout =
            TensorLayout::new(&architecture("halfkp", "width = 1024"), true.into(), &cpu());
        let step =
            StepShape { positions, has_slow_weights, precision: Precision::Full, rounds: true };
        layout.check_step_within(step, &cpu(), memory).map_err(|error| error.to_string())
    }

    #[test]
    fn a_step_beyond_the_whole_memory_is_refused_with_a_batch_that_fits() {
        check(65_536, false, 5 * GIBIBYTE).unwrap();
        let refusal = check(131_072, false, 5 * GIBIBYTE).unwrap_err();
        assert!(refusal.ends_with("has 5,120 MiB free; a batch of 65536 fits"), "{refusal}");
    }

    #[test]
    fn a_batch_that_is_not_sure_to_fit_is_still_named() {
        let memory = 3 * GIBIBYTE;
        let refusal = check(65_536, false, memory).unwrap_err();
        let (_, advice) = refusal.rsplit_once("a batch of ").expect(&refusal);
        let batch = advice.strip_suffix(" may fit").expect(&refusal);
        check(batch.parse().unwrap(), false, memory).unwrap();
    }

    #[test]
    fn weights_that_fill_the_memory_leave_no_batch() {
        let memory = 13 * GIBIBYTE / 4;
        check(256, false, memory).unwrap();
        assert!(check(256, true, memory).unwrap_err().contains("no batch fits"));
    }

    #[test]
    fn the_trial_takes_no_more_memory_than_it_is_asked_about() {
        let Some(_) = wgpu() else { return };
        let gpu = Device::open_adapter(0, |limits| limits).unwrap().gpu.unwrap();
        for wanted in [200 << 20, 100 << 20] {
            assert!((wanted..wanted + (32 << 20)).contains(&gpu.available_bytes(wanted)));
        }
    }
}
