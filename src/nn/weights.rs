//! Training weights on the host: where they start, and how they become a checkpoint.

use rand::RngExt;

use super::Plan;
use super::plan::SHARED;
use crate::features::{Features, Slot};
use crate::model::{Arrays, Checkpoint, Network};
use crate::support::random;

/// Weights that know nothing. Accumulators start spread about the middle of their range.
pub fn initial_weights(plan: &Plan, seed: u64) -> Arrays {
    let (mut arrays, is_linear) = (plan.blank(), plan.architecture.network == Network::Linear {});
    for (name, array) in &mut arrays {
        let mut random = random::stream(seed, name, 0);
        let mut spread = |bound: f32| array.values.fill_with(|| random.random_range(-bound..bound));
        match (name.as_str(), &array.shape[..]) {
            // Noise in a million rarely seen rows would never be trained away.
            _ if plan.architecture.features == Features::Pairs => {}
            ("table.weight" | SHARED, _) if is_linear => spread(0.001),
            (_, [_]) if plan.architecture.as_nnue().is_none() => {}
            // With shared rows, a rare feature starts as its relatives do and not as noise.
            ("table.weight", _) => spread(if plan.is_factorized { 0.005 } else { 0.04 }),
            (SHARED, _) => spread(0.03),
            // A net that knows nothing should say so: its noise would only slow its first searches.
            ("output.weight", &[_, inputs]) => spread(0.1 / (inputs as f32).sqrt()),
            (_, &[_, inputs]) => spread((inputs as f32).sqrt().recip()),
            ("output.bias", _) => {}
            _ => array.values.fill(0.3),
        }
    }
    // Most data never trains the rows of missing pieces, and they must not add noise to a handicap.
    if let (Some(features), Some(table)) =
        (plan.architecture.features.sparse(), arrays.get_mut("table.weight"))
    {
        let rows = table.values.chunks_mut(table.shape[1]).enumerate();
        rows.filter(|&(row, _)| features.slot_of(row) == Slot::MISSING)
            .for_each(|(_, row)| row.fill(0.0));
    }
    arrays
}

/// Weights that give the scores of `checkpoint` under `score_scale`. It has the plan's architecture.
pub fn weights_from(plan: &Plan, checkpoint: Checkpoint, score_scale: f32) -> Arrays {
    let mut arrays = plan.blank();
    arrays.extend(checkpoint.arrays);
    let last_layer = if arrays.contains_key("output.bias") { "output." } else { "table." };
    let outputs = arrays.iter_mut().filter(|(name, _)| name.starts_with(last_layer));
    outputs
        .flat_map(|(_, array)| &mut array.values)
        .for_each(|value| *value *= checkpoint.score_scale / score_scale);
    arrays
}

/// Adds the shared rows into the features' own.
pub fn fold(plan: &Plan, mut arrays: Arrays, score_scale: f32, recipe: &str) -> Checkpoint {
    if let (Some(features), Some(shared), Some(table)) =
        (plan.table(), arrays.remove(SHARED), arrays.get_mut("table.weight"))
    {
        let width = table.shape[1];
        for (row, values) in table.values.chunks_mut(width).enumerate() {
            for factor in features.factors(row) {
                values
                    .iter_mut()
                    .zip(&shared.values[factor as usize * width..])
                    .for_each(|(value, shared)| *value += shared);
            }
        }
    }
    Checkpoint {
        architecture: plan.architecture.clone(),
        arrays,
        trees: Vec::new(),
        score_scale,
        recipe: recipe.to_owned(),
    }
}
