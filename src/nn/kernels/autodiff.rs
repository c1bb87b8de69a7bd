//! Links each operation to its gradient in Burn's graph.

use std::fmt;
use std::sync::Arc;

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::CheckpointStrategy;
use burn::backend::autodiff::grads::Gradients;
use burn::backend::autodiff::ops::{Backward, Ops, OpsKind};
use burn::backend::tensor::{FloatTensor, IntTensor};
use burn::backend::{Autodiff, Backend, TensorMetadata};

use super::{
    Dense, Forward, IndexLists, Region, Reverse, Selectors, StackRuns, Transform, WinRateError,
};
use crate::model::rounding::Rounding;

/// A backward pass as a closure from the output's gradient to those of `N` inputs.
struct Rule<F>(F);

impl<F> fmt::Debug for Rule<F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Rule")
    }
}

impl<B: Backend, F, const N: usize> Backward<B, N> for Rule<F>
where
    F: FnOnce(FloatTensor<B>) -> [FloatTensor<B>; N] + Send + 'static,
{
    type State = ();

    fn backward(self, ops: Ops<(), N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        for (parent, gradient) in
            ops.parents.into_iter().zip(self.0(gradients.consume::<B>(&ops.node)))
        {
            if let Some(parent) = parent {
                gradients.register::<B>(parent.id, gradient);
            }
        }
    }
}

fn track<B: Backend, C: CheckpointStrategy, const N: usize>(
    inputs: [&FloatTensor<Autodiff<B, C>>; N],
    output: FloatTensor<B>,
    rule: impl FnOnce(FloatTensor<B>) -> [FloatTensor<B>; N] + Send + 'static,
) -> FloatTensor<Autodiff<B, C>> {
    match Backward::<B, N>::prepare::<C>(Rule(rule), inputs.map(|input| input.node()))
        .compute_bound()
        .stateful()
    {
        OpsKind::Tracked(prepared) => prepared.finish((), output),
        OpsKind::UnTracked(prepared) => prepared.finish(output),
    }
}

impl<B: Forward + Reverse, C: CheckpointStrategy> Forward for Autodiff<B, C> {
    fn sum_rows(source: FloatTensor<Self>, lists: Arc<IndexLists>) -> FloatTensor<Self> {
        let sums = B::sum_rows(source.primitive().clone(), Arc::clone(&lists));
        track::<B, C, 1>([&source], sums, |gradient| [B::sum_rows_gradient(gradient, lists)])
    }

    fn transform(table: FloatTensor<Self>, pass: Transform) -> FloatTensor<Self> {
        let sums = B::transform(table.primitive().clone(), pass);
        track::<B, C, 1>([&table], sums, |gradient| [gradient])
    }

    fn dense(
        inputs: FloatTensor<Self>,
        weights: FloatTensor<Self>,
        layer: Dense,
        stacks: Option<Arc<StackRuns>>,
    ) -> FloatTensor<Self> {
        let x = inputs.primitive().clone();
        let w = weights.primitive().clone();
        let outputs = B::dense(x.clone(), w.clone(), layer, stacks.clone());
        track::<B, C, 2>([&inputs, &weights], outputs, move |gradient| {
            B::dense_gradients(gradient, x, w, layer, stacks).into()
        })
    }

    fn square_and_clip(sums: FloatTensor<Self>, units: usize) -> FloatTensor<Self> {
        let x = sums.primitive().clone();
        let activations = B::square_and_clip(x.clone(), units);
        track::<B, C, 1>([&sums], activations, move |gradient| {
            [B::square_and_clip_gradient(gradient, x, units)]
        })
    }

    fn unsort(
        values: FloatTensor<Self>,
        column: usize,
        stacks: Arc<StackRuns>,
    ) -> FloatTensor<Self> {
        let columns = values.shape()[1];
        let taken = B::unsort(values.primitive().clone(), column, Arc::clone(&stacks));
        track::<B, C, 1>([&values], taken, move |gradient| {
            [B::unsort_gradient(gradient, column, columns, stacks)]
        })
    }

    fn output(
        inputs: FloatTensor<Self>,
        weights: FloatTensor<Self>,
        layer: Dense,
        selectors: Arc<Selectors>,
    ) -> FloatTensor<Self> {
        let x = inputs.primitive().clone();
        let w = weights.primitive().clone();
        let outputs = B::output(x.clone(), w.clone(), layer, Arc::clone(&selectors));
        track::<B, C, 2>([&inputs, &weights], outputs, move |gradient| {
            B::output_gradients(gradient, x, w, layer, selectors).into()
        })
    }

    fn rearrange(
        values: FloatTensor<Self>,
        sources: IntTensor<Self>,
        inverse: IntTensor<Self>,
    ) -> FloatTensor<Self> {
        let taken = B::float_select(values.primitive().clone(), 0, sources);
        track::<B, C, 1>([&values], taken, |gradient| [B::float_select(gradient, 0, inverse)])
    }

    fn add_squared_error(
        totals: FloatTensor<Self>,
        log_odds: FloatTensor<Self>,
        targets: FloatTensor<Self>,
        weight: f32,
    ) -> FloatTensor<Self> {
        let x = log_odds.primitive().clone();
        let targets = targets.into_primitive();
        let totals =
            B::add_squared_error(totals.into_primitive(), x.clone(), targets.clone(), weight);
        track::<B, C, 1>([&log_odds], totals, move |gradient| {
            [B::squared_error_gradient(gradient, x, targets, weight)]
        })
    }

    fn add_win_rate_error(
        totals: FloatTensor<Self>,
        outputs: FloatTensor<Self>,
        targets: FloatTensor<Self>,
        loss: WinRateError,
    ) -> FloatTensor<Self> {
        let x = outputs.primitive().clone();
        let targets = targets.into_primitive();
        let totals =
            B::add_win_rate_error(totals.into_primitive(), x.clone(), targets.clone(), loss);
        track::<B, C, 1>([&outputs], totals, move |gradient| {
            [B::win_rate_error_gradient(gradient, x, targets, loss)]
        })
    }

    fn round(weights: FloatTensor<Self>, rounding: Rounding, region: Region) -> FloatTensor<Self> {
        let rounded = B::round(weights.primitive().clone(), rounding, region);
        track::<B, C, 1>([&weights], rounded, |gradient| [gradient])
    }
}
