//! Carries a network's weights over to a wider one, which then gives the same scores.

use super::{TensorLayout, initial_weights};
use crate::model::{Activation, Architecture, Array, Arrays, NetworkKind};

/// Whether `new` is `old` with a wider feature transformer.
pub fn is_wider(new: &Architecture, old: &Architecture) -> bool {
    new.transformer_width() > old.transformer_width() && without_width(new) == without_width(old)
}

fn without_width(architecture: &Architecture) -> Architecture {
    let mut architecture = architecture.clone();
    match &mut architecture.network {
        NetworkKind::Nnue(shape) => shape.width = 0,
        NetworkKind::Sfnn(shape) => shape.width = 0,
        NetworkKind::Linear {} | NetworkKind::Sigmoid(_) => {}
    }
    architecture
}

/// The `old` weights in a `layout` that [`is_wider`], and has the same virtual features. A new unit
/// starts at random, and its outgoing weights at zero.
pub fn widened(layout: &TensorLayout, old: &Arrays, seed: u64) -> Arrays {
    const VIEWS: usize = 2;
    let nnue = layout.architecture.as_nnue();
    // A pairwise activation multiplies one half of an accumulator by the other.
    let is_pairwise = nnue.is_none_or(|(_, shape)| shape.activation == Activation::Pairwise);
    let mut arrays = initial_weights(layout, seed);
    for (name, array) in &mut arrays {
        if name.starts_with("table.") {
            copy_blocks(&old[name], array, 1 + usize::from(is_pairwise));
        } else if old[name].shape == array.shape {
            array.clone_from(&old[name]);
        } else {
            array.values.fill(0.0);
            copy_blocks(&old[name], array, VIEWS);
        }
    }
    arrays
}

/// Cuts each row of both arrays into so many `blocks`, and copies each narrow one to the start of the wide.
fn copy_blocks(narrow: &Array, wide: &mut Array, blocks: usize) {
    let block_length = |array: &Array| array.shape[array.shape.len() - 1] / blocks;
    let [narrow_length, wide_length] = [narrow, wide].map(block_length);
    for (from, to) in narrow.values.chunks(narrow_length).zip(wide.values.chunks_mut(wide_length)) {
        to[..narrow_length].copy_from_slice(from);
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::eval::FloatEvaluator;
    use crate::model::Checkpoint;
    use crate::model::testing::architecture;
    use crate::nn::fold;
    use crate::nn::tests::cpu;
    use crate::shogi::testing::random_states;

    fn layout(features: &str, network: &str, width: usize) -> TensorLayout {
        let architecture = architecture(features, &format!("width = {width}, {network}"));
        TensorLayout::new(&architecture, true.into(), &cpu())
    }

    fn scores(layout: &TensorLayout, weights: Arrays) -> Vec<f32> {
        let checkpoint =
            Checkpoint { arrays: fold(layout, weights), ..Checkpoint::zeros(&layout.architecture) };
        let evaluator = FloatEvaluator::new(&checkpoint);
        random_states(60).iter().map(|state| evaluator.log_odds(state)).collect()
    }

    #[test]
    fn a_widened_net_gives_the_same_scores() {
        for network in [
            "hidden = [], activation = 'screlu', buckets = 2",
            "hidden = [8, 8], activation = 'pairwise'",
            "kind = 'sfnn', hidden = [7, 8]",
        ] {
            let [narrow, wide] = [16, 40].map(|width| layout("kp", network, width));
            assert!(is_wider(&wide.architecture, &narrow.architecture));
            let mut weights = initial_weights(&narrow, 1);
            let mut random = crate::support::random::stream(1, "test", 0);
            for value in weights.values_mut().flat_map(|array| &mut array.values) {
                *value += random.random_range(-0.05..0.05);
            }
            let after = scores(&wide, widened(&wide, &weights, 2));
            let before = scores(&narrow, weights);
            assert!(before.iter().any(|score| (score - before[0]).abs() > 1e-3), "{network}");
            assert!(
                before.iter().zip(after).all(|(old, new)| (old - new).abs() < 1e-5),
                "{network}"
            );
        }
    }

    #[test]
    fn nothing_but_the_width_may_differ() {
        let old = layout("kp", "hidden = []", 16);
        for new in [
            layout("kp", "hidden = []", 16),
            layout("kp", "hidden = []", 8),
            layout("ka2", "hidden = []", 32),
            layout("kp", "hidden = [8]", 32),
        ] {
            assert!(!is_wider(&new.architecture, &old.architecture));
        }
    }
}
