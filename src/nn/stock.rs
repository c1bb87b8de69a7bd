//! The plain twins of the kernels, from Burn's ordinary operations. Far slower, and easy to trust.

use std::sync::Arc;

use burn::module::Param;
use burn::tensor::activation::sigmoid;
use burn::tensor::module::embedding;
use burn::tensor::{Int, Tensor, TensorData};

use super::kernels::{Dense, GROUP, LANES, Lists, Squash, Update};
use super::net::Operations;
use super::{Inputs, Net, download, upload};
use crate::support::Result;

pub const OPERATIONS: Operations = Operations { sum_rows, dense, pick };

/// The gradient of `source` has all its rows.
pub fn sum_rows(source: Tensor<2>, lists: &Arc<Lists>) -> Tensor<2> {
    let ([height, width], device) = (source.dims(), source.device());
    let longest = (0..lists.count()).map(|list| lists.span(list).len()).max().unwrap_or(0);
    let padded = |list| {
        lists.rows[lists.span(list)]
            .iter()
            .map(|&row| row as i32)
            .chain(std::iter::repeat(height as i32))
            .take(longest)
    };
    let rows: Vec<i32> = (0..lists.count()).flat_map(padded).collect();
    let source = if rows.len() == lists.rows.len() {
        source
    } else {
        Tensor::cat(vec![source, Tensor::zeros([1, width], &device)], 0)
    };
    let rows =
        Tensor::<2, Int>::from_data(TensorData::new(rows, [lists.count(), longest]), &device);
    embedding(source, rows)
        .sum_dim(1)
        .reshape([lists.count() / lists.per_row, lists.per_row * width])
}

pub fn dense(inputs: Tensor<2>, weights: Tensor<2>, layer: Dense) -> Tensor<2> {
    let (rows, count) = (inputs.dims()[0], weights.dims()[0] - LANES);
    let squashed = match layer.squash {
        Squash::None => inputs,
        Squash::Clipped => inputs.clamp(0.0, 1.0),
        Squash::Squared => inputs.clamp(0.0, 1.0).square(),
        Squash::Sigmoid => sigmoid(inputs),
        Squash::Pairwise => {
            let pairs = inputs.clamp(0.0, 1.0).reshape([rows * count / GROUP, 2 * GROUP]);
            (pairs.clone().narrow(1, 0, GROUP) * pairs.narrow(1, GROUP, GROUP))
                .reshape([rows, count])
        }
    };
    squashed.matmul(weights.clone().narrow(0, 0, count))
        + weights.narrow(0, count, 1) * layer.bias_input
}

pub fn pick(outputs: Tensor<2>, selectors: Tensor<1>) -> Tensor<1> {
    let columns = (selectors.clone().abs() - 1.0).int().unsqueeze_dim(1);
    outputs.gather(1, columns).squeeze_dim(1) * selectors.sign()
}

pub fn add_squared_error(
    totals: Tensor<1>,
    log_odds: Tensor<1>,
    targets: Tensor<1>,
    weight: f32,
) -> Tensor<1> {
    totals + (sigmoid(log_odds) - targets).square() * weight
}

/// Updates every row.
pub fn adamw(
    [weights, first, second]: [Tensor<2>; 3],
    gradient: Tensor<2>,
    update: Update,
) -> [Tensor<2>; 3] {
    let first = first * update.beta1 + gradient.clone() * (1.0 - update.beta1);
    let second = second * update.beta2 + gradient.square() * (1.0 - update.beta2);
    let height = weights.dims()[0];
    let sizes = (0..height)
        .map(|row| update.step_size * if row < update.slow_rows { update.slow_share } else { 1.0 });
    let sizes = upload(sizes.collect(), [height, 1], &weights.device());
    let weights = weights * update.retained
        - first.clone() * sizes / (second.clone().sqrt() + update.epsilon);
    let limited =
        weights.clone().narrow(0, 0, update.limited_rows).clamp(-update.limit, update.limit);
    [weights.slice_assign(0..update.limited_rows, limited), first, second]
}

/// Takes `steps` on one batch with nothing but these operations, to time them.
pub fn train(net: &mut Net, inputs: &Inputs, targets: &[f32], steps: u64) -> Result<()> {
    let zeros = |parameter: &Param<Tensor<2>>| parameter.val().inner().zeros_like();
    let mut moments: Vec<[Tensor<2>; 2]> =
        net.parameters.iter().map(|parameter| [zeros(parameter), zeros(parameter)]).collect();
    for _ in 0..steps {
        let log_odds = net.forward_by(OPERATIONS, inputs);
        let targets = upload(targets.to_vec(), [targets.len()], &log_odds.device());
        let gradients =
            add_squared_error(targets.zeros_like(), log_odds, targets, 1.0).mean().backward();
        for (parameter, [first, second]) in net.parameters.iter_mut().zip(&mut moments) {
            let (weights, limited_rows) = (parameter.val(), parameter.val().dims()[0]);
            let update = Update {
                beta1: 0.9,
                beta2: 0.999,
                step_size: 1e-4,
                epsilon: 1e-8,
                retained: 1.0,
                limit: 2.0,
                limited_rows,
                slow_share: 1.0,
                slow_rows: 0,
            };
            let gradient = weights.grad(&gradients).expect("every parameter is used");
            let updated;
            [updated, *first, *second] =
                adamw([weights.inner(), first.clone(), second.clone()], gradient, update);
            *parameter = Param::from_tensor(Tensor::from_inner(updated));
        }
    }
    download(net.parameters[0].val().inner().narrow(0, 0, 1)).map(drop)
}
