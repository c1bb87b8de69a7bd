//! AdamW that keeps weights within what the engine's integers can hold.
//!
//! Burn's optimisers want a gradient as large as the table. This one visits only the rows that a
//! batch touched; the others keep their weights and moments.

use burn::module::Param;
use burn::tensor::{Device, Gradients, Tensor};

use super::kernels::{self, LANES, Update};
use super::net::{to_arrays, to_tensors};
use super::plan::Part;
use super::{Inputs, Net, Plan};
use crate::model::Arrays;
use crate::model::quantize::{HIDDEN_LIMIT, TABLE_LIMIT, output_limit};
use crate::support::Result;

const EPSILON: f32 = 1e-8;

#[derive(Clone, Copy, Debug)]
pub struct Hyper {
    pub learning_rate: f32,
    pub beta1: f32,
    pub beta2: f32,
    pub weight_decay: f32,
    /// The share of the rate at which each feature's own row learns.
    pub feature_rate: f32,
    /// Counted from 1.
    pub step: u64,
}

pub struct AdamW {
    /// The first and the second, for each parameter.
    moments: Vec<[Tensor<2>; 2]>,
    limits: Vec<f32>,
}

impl AdamW {
    pub fn new(plan: &Plan, moments: [&Arrays; 2], limits: &Limits, device: &Device) -> Self {
        let [first, second] = moments.map(|arrays| to_tensors(plan, arrays, device));
        let limit = |part| limits[&plan.array_names(part)[0]];
        Self {
            moments: first.into_iter().zip(second).map(Into::into).collect(),
            limits: plan.parts.iter().map(limit).collect(),
        }
    }

    /// The limits for training that begins from `weights`. A net from elsewhere may exceed the usual
    /// ones and still fit, so it keeps the range that it has.
    pub fn limits(plan: &Plan, weights: &Arrays, score_scale: f32) -> Limits {
        let terms = plan
            .table()
            .filter(|_| plan.is_factorized)
            .map_or(1, |features| 1 + features.factors(1).len());
        let limit = |name: &str| match name {
            _ if plan.architecture.as_nnue().is_none() => f32::MAX,
            "table.weight" => TABLE_LIMIT / terms as f32,
            "output.weight" => output_limit(score_scale),
            _ => HIDDEN_LIMIT,
        };
        let matrices = weights.iter().filter(|(name, _)| name.ends_with(".weight"));
        matrices
            .map(|(name, array)| {
                (
                    name.clone(),
                    array.values.iter().fold(limit(name), |most, value| most.max(value.abs())),
                )
            })
            .collect()
    }

    pub fn moments(&self, plan: &Plan) -> Result<[Arrays; 2]> {
        let moment =
            |order: usize| to_arrays(plan, self.moments.iter().map(|pair| pair[order].clone()));
        Ok([moment(0)?, moment(1)?])
    }

    /// `gradients` come from one forward pass over `inputs`.
    pub fn step(&mut self, net: &mut Net, mut gradients: Gradients, inputs: &Inputs, hyper: Hyper) {
        let Hyper { learning_rate, beta1, beta2, weight_decay, feature_rate, step } = hyper;
        let [first_bias, second_bias] =
            [beta1, beta2].map(|beta| (1.0 - f64::from(beta).powf(step as f64)) as f32);
        let state =
            std::mem::take(&mut net.parameters).into_iter().zip(std::mem::take(&mut self.moments));
        for (((parameter, [first, second]), part), &limit) in
            state.zip(&net.plan.parts).zip(&self.limits)
        {
            let (id, weights, mapper) = parameter.consume();
            let gradient = weights.grad_remove(&mut gradients).expect("every parameter is used");
            let (lists, slow_rows, unlimited_rows) = match part {
                Part::Table { .. } => {
                    (inputs.levels.first(), net.plan.architecture.features.inputs(), 0)
                }
                Part::Dense { .. } => (None, 0, LANES),
            };
            let update = Update {
                beta1,
                beta2,
                step_size: learning_rate * second_bias.sqrt() / first_bias,
                epsilon: EPSILON * second_bias.sqrt(),
                retained: 1.0 - learning_rate * weight_decay,
                limit,
                slow_rows,
                slow_share: feature_rate,
                limited_rows: net.plan.shape(part)[0] - unlimited_rows,
            };
            let [weights, first, second] =
                kernels::adamw([weights.inner(), first, second], gradient, lists, update);
            net.parameters.push(Param::from_mapped_value(
                id,
                Tensor::from_inner(weights).require_grad(),
                mapper,
            ));
            self.moments.push([first, second]);
        }
    }
}

/// The largest size allowed in each weight matrix, by its name.
pub type Limits = std::collections::BTreeMap<String, f32>;
