//! A value network as a Burn module: from positions to the log-odds that the side to move wins.

use std::sync::Arc;

use burn::module::{Module, Param};
use burn::tensor::{Device, Tensor};

use super::kernels::{self, Dense, Lists};
use super::plan::Part;
use super::{Inputs, Plan, download, upload};
use crate::features::Features;
use crate::model::Arrays;
use crate::support::Result;

/// The operations that a net is made of: Keiko's kernels, or their plain twins.
#[derive(Clone, Copy)]
pub struct Operations {
    pub sum_rows: fn(Tensor<2>, &Arc<Lists>) -> Tensor<2>,
    pub dense: fn(Tensor<2>, Tensor<2>, Dense) -> Tensor<2>,
    pub pick: fn(Tensor<2>, Tensor<1>) -> Tensor<1>,
}

const KERNELS: Operations =
    Operations { sum_rows: kernels::sum_rows, dense: kernels::dense, pick: kernels::pick };

#[derive(Module, Debug)]
pub struct Net {
    /// One for each part of the plan.
    pub(super) parameters: Vec<Param<Tensor<2>>>,
    #[module(skip)]
    pub plan: Arc<Plan>,
}

impl Net {
    pub fn new(plan: Arc<Plan>, weights: &Arrays, device: &Device) -> Self {
        let device = device.clone().autodiff();
        let tensor = |index: usize| {
            upload(plan.lay_out_weights(index, weights), plan.shape(&plan.parts[index]), &device)
        };
        let parameters = (0..plan.parts.len()).map(tensor).map(Param::from_tensor).collect();
        Self { parameters, plan }
    }

    pub fn weights(&self) -> Result<Arrays> {
        to_arrays(&self.plan, self.parameters.iter().map(|parameter| parameter.val().inner()))
    }

    pub fn forward(&self, inputs: &Inputs) -> Tensor<1> {
        self.forward_by(KERNELS, inputs)
    }

    pub fn forward_by(&self, operations: Operations, inputs: &Inputs) -> Tensor<1> {
        let layer = |index: usize, values: Tensor<2>| match self.plan.parts[index] {
            Part::Dense { dense, .. } => {
                (operations.dense)(values, self.parameters[index].val(), dense)
            }
            Part::Table { .. } => inputs.levels.iter().fold(values, operations.sum_rows),
        };
        let shards = self.plan.shards();
        let mut sums = (0..shards).map(|shard| layer(shard, self.parameters[shard].val()));
        let (start, next) = match self.plan.architecture.features {
            Features::Dense(_) => {
                let shape = [inputs.len(), inputs.counts.len() / inputs.len()];
                (Some(upload(inputs.counts.clone(), shape, &self.parameters[0].val().device())), 0)
            }
            _ if self.parameters.len() == 1 => {
                let width = self.plan.shape(&self.plan.parts[0])[1];
                let difference = |views: Tensor<2>| {
                    views.clone().narrow(1, 0, width) - views.narrow(1, width, width)
                };
                (sums.next().map(difference), 1)
            }
            _ => (
                sums.zip(shards..)
                    .map(|(sums, index)| layer(index, sums))
                    .reduce(|sum, part| sum + part),
                2 * shards,
            ),
        };
        let outputs = (next..self.parameters.len())
            .fold(start.expect("there is a first layer"), |values, index| layer(index, values));
        let selectors = upload(inputs.selectors.clone(), [inputs.len()], &outputs.device());
        let log_odds = (operations.pick)(outputs, selectors);
        if inputs.fixed.is_empty() {
            return log_odds;
        }
        upload(inputs.fixed.clone(), [inputs.len()], &log_odds.device()) + log_odds
    }
}

pub(super) fn to_tensors(plan: &Plan, arrays: &Arrays, device: &Device) -> Vec<Tensor<2>> {
    plan.parts
        .iter()
        .map(|part| upload(plan.lay_out(part, arrays), plan.shape(part), device))
        .collect()
}

pub(super) fn to_arrays(
    plan: &Plan,
    tensors: impl IntoIterator<Item = Tensor<2>>,
) -> Result<Arrays> {
    let mut arrays = plan.blank();
    for (part, tensor) in plan.parts.iter().zip(tensors) {
        plan.gather(part, &download(tensor)?, &mut arrays);
    }
    Ok(arrays)
}
