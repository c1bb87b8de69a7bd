use rand::RngExt;

use super::accumulator::DeltaStack;
use super::*;
use crate::features::output_bucket;
use crate::model::testing::{architecture, architectures, random_checkpoint, random_trees};
use crate::model::{Activation, Base, Fade, IntegerLayer};
use crate::shogi::testing::{random_game, random_states};
use crate::shogi::{Move32, PositionState, advance, after_pass, legal_moves, setup, state_of};

/// The values after the feature transformer. `activate` takes a view's clipped accumulator.
fn transformed(
    net: &Quantized,
    state: &PositionState,
    activate: impl Fn(&[i32]) -> Vec<i32>,
) -> Vec<i32> {
    let view = |side| {
        let rows = net.features().active_list(state, side);
        let unit = |at: usize| {
            let weights = rows.iter().map(|&row| net.transformer[row as usize * net.width() + at]);
            let sum = weights.fold(net.transformer_bias[at], i16::wrapping_add);
            // An SFNN's sums wrap at 15 bits.
            let sum = if net.architecture.as_sfnn().is_some() { sum << 1 >> 1 } else { sum };
            i32::from(sum).clamp(0, 127)
        };
        activate(&(0..net.width()).map(unit).collect::<Vec<_>>())
    };
    [state.side_to_move, state.side_to_move.flip()].map(view).concat()
}

fn products(units: &[i32], offset: i32) -> Vec<i32> {
    let (left, right) = units.split_at(units.len() / 2);
    left.iter().zip(right).map(|(left, right)| (left * right + offset) / 128).collect()
}

fn affine(layer: &IntegerLayer, values: &[i32]) -> Vec<i32> {
    let dot = |row: &[i8]| row.iter().zip(values).map(|(&w, x)| i32::from(w) * x).sum::<i32>();
    layer.weight.chunks(values.len()).zip(&layer.bias).map(|(row, bias)| bias + dot(row)).collect()
}

fn crelu(sums: &[i32]) -> Vec<i32> {
    sums.iter().map(|sum| (sum >> 6).clamp(0, 127)).collect()
}

/// The integer network, straight from its definition.
fn plain_score(net: &Quantized, state: &PositionState) -> Score {
    let Some((_, shape)) = net.architecture.as_nnue() else { return plain_sfnn_score(net, state) };
    let mut values = transformed(net, state, |units| match shape.activation {
        Activation::Crelu => units.into(),
        Activation::Screlu => products(&units.repeat(2), 64),
        Activation::Pairwise => products(units, 64),
    });
    let (output, hidden) = net.dense.split_last().unwrap();
    for layer in hidden {
        values = crelu(&affine(layer, &values));
    }
    Score(affine(output, &values)[output_bucket(state.hands, shape.buckets)] / net.fv_scale)
}

fn plain_sfnn_score(net: &Quantized, state: &PositionState) -> Score {
    let buckets = net.architecture.as_sfnn().unwrap().buckets;
    let stack = buckets.stack_of(state, net.progress.as_ref());
    let layer = |index: usize, values: &[i32]| {
        let outputs = net.dense[index].bias.len() / buckets.stacks();
        affine(&net.dense[index].rows(stack * outputs..(stack + 1) * outputs), values)
    };
    let products = transformed(net, state, |units| products(units, 0));
    let sums = layer(0, &products);
    let squares = sums.iter().map(|&sum| (i64::from(sum).pow(2) >> 19).min(127) as i32);
    let values: Vec<i32> = squares.chain(crelu(&sums)).collect();
    let shortcut = if net.dense.len() == 4 { layer(3, &products)[0] } else { 0 };
    Score::evaluation((layer(2, &crelu(&layer(1, &values)))[0] + shortcut) / net.fv_scale)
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
            let deltas = DeltaStack::new(net.features());
            check_along_games(
                nnue::with_accumulators(&net, deltas, instructions).as_mut(),
                expected,
            );
        }
    }
}

#[test]
fn an_sfnn_of_extreme_weights_wraps_and_saturates_as_plain_code_does() {
    let mut random = crate::support::random::stream(3, "test", 0);
    let sfnn = architecture("kp", "kind = 'sfnn', width = 128, hidden = [15, 32]");
    let mut net = Quantized::of(&random_checkpoint(&sfnn)).unwrap();
    net.transformer_bias.fill_with(|| [0, 60, 16_383, -16_384, 32_700][random.random_range(0..5)]);
    for layer in &mut net.dense {
        layer.weight.fill_with(|| [-128, 127, 0, 1][random.random_range(0..4)]);
    }
    net.dense[0].bias[8 * 15] = -1_000_000;
    for instructions in InstructionSet::available() {
        let expected = |position: &Position| plain_score(&net, &state_of(position));
        check_along_games(nnue::evaluator(&net, instructions).as_mut(), expected);
    }
}

#[test]
fn ordering_the_columns_keeps_every_score_and_groups_the_zeros() {
    let sfnn = architecture("kp", "kind = 'sfnn', width = 130");
    let net = Quantized::of(&random_checkpoint(&sfnn)).unwrap();
    let states = random_states(600);
    let mut ordered = net.clone();
    let density = crate::model::column_order::reorder(&mut ordered, &states[..300]);
    assert!(density.after < density.before - 0.03, "{density:?}");
    assert!(ordered != net);
    for state in &states[300..] {
        assert_eq!(plain_score(&ordered, state), plain_score(&net, state));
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

/// Checks that `checkpoint` updates to what it rebuilds, and that this is within `tolerance` of floats.
fn check_against_floats(checkpoint: &Checkpoint, tolerance: i32) {
    let mut incremental = from_checkpoint(checkpoint).unwrap();
    let float = FloatEvaluator::new(checkpoint);
    let fresh = incremental.fork();
    check_along_games(incremental.as_mut(), |position| {
        let rebuilt = fresh.fork().evaluate_afresh(position);
        let error = (rebuilt.0 - float.clone().evaluate(position).0).abs();
        assert!(error <= tolerance, "{}: {error}", checkpoint.description());
        rebuilt
    });
}

#[test]
fn small_models_update_to_what_they_rebuild_and_agree_with_floats() {
    for (features, kind, tolerance) in [
        ("pairs", "linear", 1),
        ("kp", "linear", 1),
        ("halfka", "linear", 1),
        ("v1", "linear", 0),
        ("hands", "linear", 0),
        ("v2", "sigmoid", 0),
    ] {
        let architecture = architecture(features, &format!("kind = '{kind}'"));
        check_against_floats(&random_checkpoint(&architecture), tolerance);
    }
}

#[test]
fn a_residual_leaves_the_scores_to_its_base_and_gives_each_quiet_move_its_change_until_it_has_faded()
 {
    let base = random_checkpoint(&architecture("v2", "kind = 'sigmoid'"));
    let residual = random_checkpoint(&architecture("kp", "kind = 'linear'"));
    let mut plain_base = FloatEvaluator::new(&base);
    let plain_residual = FloatEvaluator::new(&residual);
    let fade = Fade { fade_from: 20, fade_until: 30 };
    let both = Checkpoint { base: Some(Base { model: base.into(), fade }), ..residual };
    let mut evaluator = from_checkpoint(&both).unwrap();
    for (plies, weight) in [(10, 1.0), (23, 0.5), (40, 0.0)] {
        let game = random_game(1, plies);
        assert_eq!(
            evaluator.evaluate_afresh(game.position()),
            plain_base.evaluate(game.position())
        );
        let bonuses = evaluator.move_bonuses(game.position()).unwrap();
        let is_quiet = |mv: &&Move32| {
            let mut after = game.state();
            let before = advance(&mut after, mv.to_move());
            after.hands == before.hands
        };
        let quiet = legal_moves(game.position()).iter().filter(is_quiet).count();
        assert_eq!(bonuses.len(), if weight > 0.0 { quiet } else { 0 });
        for (mv, bonus) in bonuses {
            let mut after = game.state();
            let passed = after_pass(&advance(&mut after, mv.to_move()));
            let change = plain_residual.log_odds(&passed) - plain_residual.log_odds(&after);
            assert!((bonus as f32 - weight * change * both.score_scale).abs() < 1.5);
        }
    }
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
        for tree in &mut checkpoint.trees {
            if count == 10 {
                tree.additive.clear();
            }
            for value in tree.leaves.iter_mut().chain(&mut tree.additive) {
                *value = (*value * 512.0).round() / 512.0;
            }
        }
        let mut boosted = from_checkpoint(&checkpoint).unwrap();
        for position in &positions {
            let planes = crate::features::planes::Planes::of(position);
            let walked =
                checkpoint.trees.iter().map(|tree| tree.value(&|input| planes.input(input)));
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
