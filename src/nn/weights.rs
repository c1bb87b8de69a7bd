//! The weights of a built-in network on the host: where they start, and how they become a checkpoint's.

use rand::RngExt;
use rayon::prelude::*;

use super::TensorLayout;
use super::layout::{SHARED_BY_STACKS, VIRTUAL_WEIGHTS};
use super::limits::clip_imported;
use crate::features::PieceSquare;
use crate::model::rounding::Rounding;
use crate::model::{Arrays, Checkpoint, LayerShape, NetworkKind, TABLE_WEIGHT};
use crate::support::random;

/// Random weights that know nothing. Accumulators start spread about the middle of their range.
pub fn initial_weights(layout: &TensorLayout, seed: u64) -> Arrays {
    let architecture = &layout.architecture;
    let mut arrays = layout.zeros();
    // Material is a good start, and noise in rarely seen features would never be trained away.
    if architecture.features.corrects_material() {
        return arrays;
    }
    let is_linear = architecture.network == NetworkKind::Linear {};
    let random_virtual = layout.inputs.virtual_features.map_or(0, |shared| shared.random_count());
    let has_shared_start = random_virtual > 0;
    for (name, array) in &mut arrays {
        let mut random = random::stream(seed, name, 0);
        let mut spread = |bound: f32| array.values.fill_with(|| random.random_range(-bound..bound));
        // Every stack starts as the part that all share.
        let name = match (architecture.as_sfnn(), name.starts_with("table.")) {
            (Some(_), false) => name.strip_suffix(SHARED_BY_STACKS),
            _ => Some(name.as_str()),
        };
        let Some(name) = name else { continue };
        match (name, &array.shape[..]) {
            (TABLE_WEIGHT | VIRTUAL_WEIGHTS, _) if is_linear => spread(0.001),
            (_, [_]) if !architecture.is_nnue_or_sfnn() => {}
            // With virtual features, a rare feature starts as its relatives do and not as noise.
            (TABLE_WEIGHT, _) => spread(if has_shared_start { 0.005 } else { 0.04 }),
            (VIRTUAL_WEIGHTS, _) => spread(0.03),
            // A net that knows nothing should say so: its noise would only slow its first searches.
            ("output.weight" | "shortcut.weight", &[_, inputs]) => {
                spread(0.1 / (inputs as f32).sqrt())
            }
            (_, &[_, inputs]) => spread((inputs as f32).sqrt().recip()),
            ("output.bias" | "shortcut.bias", _) => {}
            _ => array.values.fill(0.3),
        }
    }
    if let Some(shared) = arrays.get_mut(VIRTUAL_WEIGHTS) {
        shared.values[random_virtual * shared.shape[1]..].fill(0.0);
    }
    // Most data never trains the weights of missing pieces, and they must not add noise to a handicap.
    if let Some(features) = architecture.features.sparse().and_then(|set| set.as_king_buckets())
        && let Some(transformer) = arrays.get_mut(TABLE_WEIGHT)
    {
        for (index, weights) in transformer.values.chunks_mut(transformer.shape[1]).enumerate() {
            if features.piece_of(index) == PieceSquare::MISSING {
                weights.fill(0.0);
            }
        }
    }
    arrays
}

/// Weights that give the scores of `checkpoint` under `score_scale`. If `checkpoint` has another
/// architecture than the layout, the error is its description.
pub fn weights_from(
    layout: &TensorLayout,
    checkpoint: Checkpoint,
    score_scale: f32,
) -> Result<Arrays, String> {
    if !checkpoint.is_plain(&layout.architecture) {
        return Err(checkpoint.description());
    }
    let mut arrays = layout.zeros();
    arrays.extend(checkpoint.arrays);
    clip_imported(layout, &mut arrays);
    let layers = layout.architecture.dense_layers().into_iter();
    let last_layers: Vec<String> =
        layers.filter(LayerShape::is_output).map(|layer| layer.name).collect();
    // A linear model on sparse features is nothing but its table.
    let is_last = |name: &str| {
        last_layers.is_empty() || last_layers.iter().any(|last| name.starts_with(last))
    };
    let outputs = arrays.iter_mut().filter(|(name, _)| is_last(name));
    for value in outputs.flat_map(|(_, array)| &mut array.values) {
        *value *= checkpoint.score_scale / score_scale;
    }
    Ok(arrays)
}

/// The arrays of a checkpoint: the weights of each feature and each stack, with all that they share added in.
pub fn fold(layout: &TensorLayout, mut weights: Arrays) -> Arrays {
    fold_features(layout, &mut weights);
    for layer in layout.architecture.dense_layers() {
        fold_stacks(&layer, &mut weights);
    }
    weights
}

fn fold_stacks(layer: &LayerShape, weights: &mut Arrays) {
    for ((name, _), clipping) in layer.tensors().into_iter().zip([Rounding::clipping(layer), None])
    {
        let Some(shared) = weights.remove(&format!("{name}{SHARED_BY_STACKS}")) else { continue };
        let own = &mut weights.get_mut(&name).expect("the architecture lists it").values;
        for (value, added) in own.iter_mut().zip(shared.values.iter().cycle()) {
            *value += added;
        }
        if let Some(clipping) = clipping {
            clipping.apply_to_all(own);
        }
    }
}

fn fold_features(layout: &TensorLayout, weights: &mut Arrays) {
    if let Some(virtual_features) = layout.inputs.virtual_features
        && let Some(virtual_weights) = weights.remove(VIRTUAL_WEIGHTS)
        && let Some(transformer) = weights.get_mut(TABLE_WEIGHT)
    {
        let width = transformer.shape[1];
        let rows = transformer.values.par_chunks_mut(width).enumerate();
        rows.for_each_init(Vec::new, |shared, (index, values)| {
            virtual_features.append(index as u32, shared);
            for row in shared.drain(..) {
                let added = &virtual_weights.values[row as usize * width..];
                for (value, added) in values.iter_mut().zip(added) {
                    *value += added;
                }
            }
        });
    }
}
