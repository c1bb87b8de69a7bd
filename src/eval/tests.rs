use rand::RngExt;

use super::accumulator::DeltaStack;
use super::nnue::Nnue;
use super::*;
use crate::features::output_bucket;
use crate::model::testing::{architecture, architectures, random_checkpoint, random_trees};
use crate::model::{Activation, IntegerLayer};
use crate::shogi::testing::{random_game, random_states};
use crate::shogi::{PositionState, setup, state_of};

/// The integer network, straight from its definition.
fn plain_score(net: &Quantized, state: &PositionState) -> Score {
    let width = net.shape.width;
    let mut values = Vec::new();
    for side in [state.side_to_move, state.side_to_move.flip()] {
        let rows = net.features.active_list(state, side);
        let unit = |at: usize| {
            let sum: i16 = rows.iter().map(|&row| net.transformer[row as usize * width + at]).sum();
            i32::from(sum + net.transformer_bias[at]).clamp(0, 127)
        };
        values.extend((0..net.shape.activation.outputs(width)).map(
            |at| match net.shape.activation {
                Activation::Crelu => unit(at),
                Activation::Screlu => (unit(at) * unit(at) + 64) / 128,
                Activation::Pairwise => (unit(at) * unit(at + width / 2) + 64) / 128,
            },
        ));
    }
    let affine = |layer: &IntegerLayer, values: &[i32]| -> Vec<i32> {
        let dot = |row: &[i8]| row.iter().zip(values).map(|(&w, x)| i32::from(w) * x).sum::<i32>();
        layer
            .weight
            .chunks(values.len())
            .zip(&layer.bias)
            .map(|(row, bias)| bias + dot(row))
            .collect()
    };
    let (output, hidden) = net.dense.split_last().unwrap();
    for layer in hidden {
        values = affine(layer, &values).iter().map(|sum| (sum >> 6).clamp(0, 127)).collect();
    }
    Score(affine(output, &values)[output_bucket(state.hands, net.shape.buckets)] / net.fv_scale)
}

/// Walks random games back and forth, asking for only some of the scores, as a search does.
fn check_along_games(evaluator: &mut dyn Evaluator, expected: impl Fn(&Position) -> Score) {
    let mut random = crate::support::random::stream(3, "test", 0);
    for game in (0..4).map(|seed| random_game(seed, 200)) {
        let mut position = setup::position_of(game.start());
        let mut played = Vec::new();
        evaluator.reset(&position);
        while played.len() < game.moves().len() {
            if let Some(mv) = played.pop_if(|_| random.random_bool(0.3)) {
                position.undo_move32(mv).unwrap();
                evaluator.pop();
            } else {
                let mv = position.move32_from_move(game.moves()[played.len()]);
                evaluator.push(&position, mv);
                position.apply_move32(mv);
                played.push(mv);
            }
            if random.random_bool(0.4) {
                assert_eq!(evaluator.evaluate(&position), expected(&position));
            }
        }
    }
}

#[test]
fn every_instruction_set_updates_to_what_plain_code_rebuilds() {
    for architecture in architectures() {
        let net = Quantized::of(&random_checkpoint(&architecture)).unwrap();
        for instructions in InstructionSet::available() {
            let expected = |position: &Position| plain_score(&net, &state_of(position));
            check_along_games(nnue::evaluator(&net, instructions).as_mut(), expected);
            let mut by_deltas = Nnue::new(&net, DeltaStack::new(net.features), instructions);
            check_along_games(&mut by_deltas, expected);
        }
    }
}

#[test]
fn material_updates_to_what_it_recounts() {
    check_along_games(&mut Material::default(), |position| {
        Material::default().evaluate_afresh(position)
    });
    let white_is_a_rook_down = setup::parse_sfen("4k4/9/9/9/9/9/9/9/4K4 w R 1").unwrap();
    assert_eq!(
        Material::default().evaluate_afresh(&setup::position_of(&white_is_a_rook_down)),
        Score(-990)
    );
}

#[test]
fn integers_stay_within_a_pawn_of_floats_and_within_20_on_average() {
    let positions: Vec<Position> = random_states(400).iter().map(setup::position_of).collect();
    for architecture in architectures() {
        let checkpoint = random_checkpoint(&architecture);
        let mut integer = from_checkpoint(&checkpoint).unwrap();
        let mut float = FloatEvaluator::new(&checkpoint);
        let error =
            |position| (integer.evaluate_afresh(position).0 - float.evaluate(position).0).abs();
        let errors: Vec<i32> = positions.iter().map(error).collect();
        assert!(errors.iter().all(|&error| error < 90), "{architecture}");
        assert!(errors.iter().sum::<i32>() < 20 * errors.len() as i32, "{architecture}");
    }
}

#[test]
fn pairs_update_to_what_they_rebuild_and_agree_with_floats() {
    let checkpoint = random_checkpoint(&architecture("pairs", "kind = 'linear'"));
    let mut integer = from_checkpoint(&checkpoint).unwrap();
    let float = FloatEvaluator::new(&checkpoint);
    let fresh = integer.fork();
    check_along_games(integer.as_mut(), |position| {
        let rebuilt = fresh.fork().evaluate_afresh(position);
        assert!((rebuilt.0 - float.clone().evaluate(position).0).abs() <= 1);
        rebuilt
    });
}

#[test]
fn flat_trees_equal_a_recursive_walk_on_any_base() {
    let positions: Vec<Position> = random_states(1000).iter().map(setup::position_of).collect();
    for (count, depth, features, network) in [
        (1, 1, "v1", "kind = 'linear'"),
        (10, 10, "kp", "width = 8"),
        (23, 5, "kp", "kind = 'linear'"),
    ] {
        let mut checkpoint = Checkpoint {
            score_scale: 512.0,
            ..random_checkpoint(&architecture(features, network))
        };
        let mut base = from_checkpoint(&checkpoint).unwrap();
        checkpoint.trees = random_trees(count, depth);
        // Whole scores leave nothing to round.
        let leaves = checkpoint.trees.iter_mut().flat_map(|tree| &mut tree.leaves);
        for leaf in leaves {
            *leaf = (*leaf * 512.0).round() / 512.0;
        }
        let mut boosted = from_checkpoint(&checkpoint).unwrap();
        for position in &positions {
            let planes = crate::features::planes::Planes::of(position);
            let walked = checkpoint
                .trees
                .iter()
                .map(|tree| tree.leaves[tree.leaf(&|input| planes.input(input))]);
            let rough = base.evaluate_afresh(position);
            let exact = rough + (512.0 * walked.sum::<f32>()) as i32;
            assert_eq!(boosted.evaluate_afresh(position), exact);
            for side in [-1, 1] {
                assert_eq!(boosted.evaluate_near(position, rough + side * 100), exact);
                assert_eq!(boosted.evaluate_near(position, rough + side * 2000), rough);
            }
        }
    }
}

#[test]
fn noise_is_fixed_by_the_position_and_has_its_deviation() {
    let positions: Vec<Position> = random_states(4000).iter().map(setup::position_of).collect();
    let noise = |position| {
        Noisy::new(200.0).evaluate_afresh(position).0
            - Material::default().evaluate_afresh(position).0
    };
    let mean_square = positions.iter().map(|position| noise(position).pow(2)).sum::<i32>() / 4000;
    assert!((190..210).contains(&mean_square.isqrt()), "{mean_square}");
    check_along_games(&mut Noisy::new(200.0), |position| {
        Noisy::new(200.0).evaluate_afresh(position)
    });
}
