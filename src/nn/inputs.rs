//! Positions as a net takes them. This is the work of the threads that build batches.

use std::sync::Arc;

use super::Plan;
use super::kernels::Lists;
use crate::features::{FeatureSet, Slots, output_bucket};
use crate::shogi::PositionState;

pub struct Inputs {
    /// Each level sums rows of the one before, starting from the table. The last gives both sides'
    /// accumulators; with factorised features, a first one adds each feature to its shared rows.
    pub levels: Vec<Arc<Lists>>,
    /// For each position, the output that scores it. See [`pick`](super::kernels::pick).
    pub selectors: Vec<f32>,
}

impl Inputs {
    /// Takes positions, each with whether to swap its left and right.
    pub fn new<'a>(
        plan: &Plan,
        positions: impl ExactSizeIterator<Item = (&'a PositionState, bool)>,
    ) -> Self {
        let (features, shape) = plan.architecture.as_nnue().expect("the only kind");
        let (count, length, bias) =
            (positions.len(), features.active() + 1, features.rows() as u32);
        let (mut rows, mut selectors) =
            (Vec::with_capacity(2 * count * length), Vec::with_capacity(count));
        for (state, is_mirrored) in positions {
            let slots = if is_mirrored { Slots::of(state).mirrored() } else { Slots::of(state) };
            for side in [state.side_to_move, state.side_to_move.flip()] {
                rows.extend_from_slice(&features.active_rows(side, &slots));
                rows.push(bias);
            }
            selectors.push(1.0 + output_bucket(state.hands, shape.buckets) as f32);
        }
        let lists = Lists::new(
            rows,
            (0..=2 * count).map(|list| (list * length) as u32).collect(),
            2,
            features.rows() + 1,
        );
        let levels = if plan.is_factorized {
            let (lists, touched) = lists.compacted();
            vec![with_factors(features, &touched, plan.table_height()), lists]
        } else {
            vec![lists]
        };
        if plan.is_for_gpu {
            levels.iter().for_each(|lists| _ = lists.packed());
        }
        Self { levels: levels.into_iter().map(Arc::new).collect(), selectors }
    }

    pub fn len(&self) -> usize {
        self.selectors.len()
    }
}

fn with_factors(features: &FeatureSet, touched: &[u32], height: usize) -> Lists {
    let (mut rows, mut offsets, bias) = (Vec::new(), vec![0], features.rows() as u32);
    for &row in touched {
        rows.push(row);
        if row != bias {
            rows.extend(features.factors(row as usize).iter().map(|shared| bias + 1 + shared));
        }
        offsets.push(rows.len() as u32);
    }
    Lists::new(rows, offsets, 1, height)
}
