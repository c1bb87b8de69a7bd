//! Positions as a net takes them. This is the work of the threads that build batches.

use std::sync::Arc;

use super::Plan;
use super::kernels::{LANES, Lists};
use crate::features::{Features, Pairs, Slots, Table, output_bucket};
use crate::shogi::PositionState;
use crate::shogi::exchange::material;

pub struct Inputs {
    /// Each level sums rows of the one before, starting from the table. The last gives both sides'
    /// accumulators; with factorised features, a first one adds each feature to its shared rows.
    pub levels: Vec<Arc<Lists>>,
    /// Dense features, a padded row for each position.
    pub counts: Vec<f32>,
    /// For each position, the output that scores it. See [`pick`](super::kernels::pick).
    pub selectors: Vec<f32>,
    /// For each position, log-odds that are added and not trained; or empty.
    pub fixed: Vec<f32>,
}

impl Inputs {
    /// Takes positions, each with whether to swap its left and right.
    pub fn new<'a>(
        plan: &Plan,
        positions: impl ExactSizeIterator<Item = (&'a PositionState, bool)>,
    ) -> Self {
        match plan.architecture.features {
            Features::Sparse(features) => Self::sparse(plan, features, positions),
            Features::Pairs => {
                let mut fixed = Vec::with_capacity(positions.len());
                let positions = positions
                    .inspect(|(state, _)| fixed.push(material(state).0 as f32 / plan.score_scale));
                let inputs = Self::sparse(plan, &Pairs, positions);
                Self { fixed, ..inputs }
            }
            Features::Dense(features) => {
                let (mut counts, mut selectors) = (Vec::new(), Vec::new());
                for (state, _) in positions {
                    counts.extend((features.values)(state));
                    counts.resize(counts.len().next_multiple_of(LANES), 0.0);
                    selectors.push(features.sign(state));
                }
                Self { levels: Vec::new(), counts, selectors, fixed: Vec::new() }
            }
        }
    }

    fn sparse<'a>(
        plan: &Plan,
        features: &impl Table,
        positions: impl ExactSizeIterator<Item = (&'a PositionState, bool)>,
    ) -> Self {
        let shape = plan.architecture.as_nnue().map(|(_, shape)| shape);
        let (count, bias) = (positions.len(), plan.architecture.features.inputs() as u32);
        let mut rows = Vec::with_capacity(2 * count * (features.most_active() + 1));
        let (mut offsets, mut selectors) = (vec![0], Vec::with_capacity(count));
        for (state, is_mirrored) in positions {
            let slots = if is_mirrored { Slots::of(state).mirrored() } else { Slots::of(state) };
            for side in [state.side_to_move, state.side_to_move.flip()] {
                features.list(side, &slots, &mut rows);
                // A linear model subtracts the second view, which would cancel its bias.
                if shape.is_some() || side == state.side_to_move {
                    rows.push(bias);
                }
                offsets.push(rows.len() as u32);
            }
            selectors.push(
                1.0 + output_bucket(state.hands, shape.map_or(1, |shape| shape.buckets)) as f32,
            );
        }
        let lists = Lists::new(rows, offsets, 2, bias as usize + 1);
        let levels = if plan.is_factorized {
            let (lists, touched) = lists.compacted();
            vec![with_factors(features, &touched, bias, plan.table_height()), lists]
        } else {
            vec![lists]
        };
        if plan.is_for_gpu {
            levels.iter().for_each(|lists| _ = lists.packed());
        }
        Self {
            levels: levels.into_iter().map(Arc::new).collect(),
            counts: Vec::new(),
            selectors,
            fixed: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.selectors.len()
    }
}

fn with_factors(features: &impl Table, touched: &[u32], bias: u32, height: usize) -> Lists {
    let (mut rows, mut offsets) = (Vec::new(), vec![0]);
    for &row in touched {
        rows.push(row);
        if row != bias {
            rows.extend(features.factors(row as usize).iter().map(|shared| bias + 1 + shared));
        }
        offsets.push(rows.len() as u32);
    }
    Lists::new(rows, offsets, 1, height)
}
