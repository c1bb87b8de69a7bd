//! How large training lets weights grow, so that the engine's integers always hold them.

use std::collections::BTreeMap;

use indicatif::HumanCount;
use tracing::warn;

use super::TensorLayout;
use super::layout::VIRTUAL_WEIGHTS;
use crate::model::quantize::{HIDDEN_LIMIT, output_limit, transformer_limit};
use crate::model::{Arrays, TABLE_BIAS, TABLE_WEIGHT};

/// A real feature keeps one part in this many of the range, however many virtual ones it has.
const MAX_PARTS: usize = 3;

/// The largest size allowed in each weight matrix of a built-in network, by the matrix's name.
pub type WeightLimits = BTreeMap<String, f32>;

/// The limits for training that begins from `weights`. A net from elsewhere may exceed the usual
/// ones and still fit, so it keeps the range that it has.
pub fn weight_limits(layout: &TensorLayout, weights: &Arrays, score_scale: f32) -> WeightLimits {
    let architecture = &layout.architecture;
    let virtual_terms = layout.inputs.virtual_features.map_or(0, |shared| shared.max_per_feature());
    let whole = transformer_limit(architecture);
    let usual = |name: &str| match name {
        _ if !architecture.is_nnue_or_sfnn() => f32::MAX,
        TABLE_WEIGHT => whole / (1 + virtual_terms).min(MAX_PARTS) as f32,
        "output.weight" => output_limit(score_scale),
        _ => HIDDEN_LIMIT,
    };
    let mut limits = WeightLimits::new();
    for (name, array) in weights.iter().filter(|(name, _)| name.ends_with(".weight")) {
        let bias = weights.get(TABLE_BIAS).filter(|_| name == TABLE_WEIGHT);
        let values = [array].into_iter().chain(bias).flat_map(|array| &array.values);
        let limit = values.fold(usual(name), |max, value| max.max(value.abs()));
        limits.insert(name.clone(), limit);
    }
    let of_real_features = match architecture.as_sfnn() {
        Some(_) => (virtual_terms > 0).then(|| limits[TABLE_WEIGHT]),
        None => (architecture.is_nnue_or_sfnn() && virtual_terms >= MAX_PARTS)
            .then(|| usual(TABLE_WEIGHT)),
    };
    if let Some(taken) = of_real_features {
        limits.insert(VIRTUAL_WEIGHTS.into(), (whole - taken).max(0.0) / virtual_terms as f32);
    }
    limits
}

/// An SFNN's accumulators have so little room that a net from elsewhere cannot keep any range that it
/// has. This clips its feature transformer to what leaves them safe however training goes on.
pub fn clip_imported(layout: &TensorLayout, weights: &mut Arrays) {
    if layout.architecture.as_sfnn().is_none() {
        return;
    }
    let parts = MAX_PARTS - usize::from(layout.inputs.virtual_features.is_some());
    let limit = transformer_limit(&layout.architecture) * parts as f32 / MAX_PARTS as f32;
    let mut clipped = 0;
    let arrays =
        weights.iter_mut().filter(|(name, _)| [TABLE_WEIGHT, TABLE_BIAS].contains(&name.as_str()));
    let values = arrays.flat_map(|(_, array)| &mut array.values);
    for weight in values.filter(|weight| weight.abs() > limit) {
        *weight = limit.copysign(*weight);
        clipped += 1;
    }
    if clipped > 0 {
        warn!(
            "{} weights and biases of the first net's feature transformer are clipped to ±{limit:.2}, so that no accumulator can wrap",
            HumanCount(clipped)
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::architecture;
    use crate::nn::tests::cpu;

    #[test]
    fn a_large_bias_of_the_first_net_is_kept_unless_an_sfnn_could_wrap() {
        let limit_after = |network: &str, bias: f32| {
            let layout = TensorLayout::new(&architecture("kp", network), true.into(), &cpu());
            let mut weights = layout.zeros();
            weights.get_mut(TABLE_BIAS).unwrap().values[1] = bias;
            clip_imported(&layout, &mut weights);
            let kept = weights[TABLE_BIAS].values[1];
            assert_eq!(weight_limits(&layout, &weights, 600.0)[TABLE_WEIGHT], kept.abs());
            kept
        };
        assert_eq!(limit_after("width = 16", -5.0), -5.0);
        assert_eq!(limit_after("kind = 'sfnn', width = 16", 2.0), 2.0);
        assert!((2.0..2.1).contains(&limit_after("kind = 'sfnn', width = 16", 5.0)));
    }
}
