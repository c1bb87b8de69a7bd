use std::sync::Arc;

use burn::tensor;
use rand::RngExt;

use super::bootstrap::{Bootstrap, RootStrap, TreeStrap};
use super::games::{GameObjective, LossTerms, OnGames};
use super::imitation::{Imitation, Teacher};
use super::policy_gradient::{Decision, PgExpectation, PgLeaf, PolicyGradient};
use super::td::{Td, TdLeaf, TdTerm};
use super::vaps::Vaps;
use super::*;
use crate::data::{Sample, sample};
use crate::eval::Material;
use crate::model::testing::architecture;
use crate::nn::tests::{cpu, devices};
use crate::nn::verify::relative_error;
use crate::nn::{Cell, TensorLayout, download, kernels, upload};
use crate::search::{Branch, softmax};
use crate::shogi::Score;
use crate::support::random::stream;
use crate::support::statistics::sigmoid;

fn gradient(terms: &LossTerms, outputs: &[f32], device: &tensor::Device) -> Vec<f32> {
    let outputs =
        upload(outputs.to_vec(), [outputs.len()], &device.clone().autodiff()).require_grad();
    download(outputs.grad(&terms.loss(&outputs, &outputs.clone().detach()).backward()).unwrap())
        .unwrap()
}

/// Checks the gradient of the loss on three games, along itself, against finite differences.
fn check_gradient(settings: impl GameObjective + std::fmt::Debug) {
    let name = format!("{settings:?}");
    let games: Vec<_> =
        sample::games().take(3).flat_map(Record::into_games).map(Arc::new).collect();
    let mut context = ObjectiveContext::default();
    context.policy.temperature = 600.0;
    if let Players::Policy(backup) = settings.needs().players {
        context.policy.backup = backup;
    }
    let inputs =
        TensorLayout::new(&architecture("v1", "kind = 'linear'"), false.into(), &cpu()).inputs;
    let material = Material::default();
    let mut batch = Batch::new(inputs, 0, &context, 0.0, Some(&material), stream(1, "test", 0));
    let terms = OnGames(settings).prepare(&games, &mut batch);

    let mut random = stream(2, "test", 0);
    let outputs: Vec<f32> =
        (0..batch.finish().positions()).map(|_| random.random_range(-1.0..1.0)).collect();
    let expected = gradient(&terms, &outputs, &cpu().inner);
    // The noise would show an output that the gradient wrongly ignores.
    let largest = expected.iter().fold(0.0_f32, |max, slope| max.max(slope.abs()));
    let direction: Vec<f32> =
        expected.iter().map(|slope| slope / largest + random.random_range(-0.1..0.1)).collect();
    let tensor = |step: f32| {
        let moved = outputs.iter().zip(&direction).map(|(x, d)| x + step * d).collect();
        upload(moved, [outputs.len()], &cpu().inner)
    };
    let loss = |step: f32| download(terms.loss(&tensor(step), &tensor(0.0))).unwrap()[0];
    let slope: f32 = expected.iter().zip(&direction).map(|(slope, d)| slope * d).sum();
    assert!(((loss(0.01) - loss(-0.01)) / 0.02 / slope - 1.0).abs() < 0.02, "{name}");
    for device in devices() {
        assert!(
            relative_error(&gradient(&terms, &outputs, &device.inner), &expected) < 1e-3,
            "{name}"
        );
    }
}

#[test]
fn every_objective_has_the_gradient_of_finite_differences_on_both_devices() {
    let positions_per_game = 3;
    check_gradient(Td::default());
    check_gradient(TdLeaf::default());
    let bootstrap = Bootstrap { positions_per_game, result_term: 0.3, ..Default::default() };
    check_gradient(RootStrap(bootstrap));
    check_gradient(TreeStrap(bootstrap));
    let policy_gradient = PolicyGradient {
        positions_per_game,
        value_weight: 5.0,
        gae_lambda: 0.7,
        ..Default::default()
    };
    check_gradient(PgLeaf(policy_gradient));
    check_gradient(PgExpectation(policy_gradient));
    check_gradient(Vaps { positions_per_game, ..Default::default() });
    for teacher in [Teacher::Search, Teacher::Line, Teacher::Record, Teacher::Review] {
        check_gradient(Imitation { teacher, positions_per_game, ..Default::default() });
    }
    let teacher_temperature = Some(200.0);
    check_gradient(Imitation { teacher_temperature, positions_per_game, ..Default::default() });
}

#[test]
fn the_weight_of_the_result_moves_in_a_straight_line() {
    let value = Value { result_weight: 0.25, final_result_weight: Some(0.75), ..Value::default() };
    assert_eq!(value.result_weight_at(0.5), 0.5);
}

#[test]
fn the_win_rate_model_gives_the_formulas_values_and_trains_on_what_it_predicts() {
    let wrm = WinRateModel { exponent: 2.5, ..WinRateModel::default() };
    let value = Value { loss: Loss::Wrm, wrm, result_weight: 0.0, ..Value::default() };
    let sample = Sample { score: Some(Score(650)), ..sample::positions(1)[0] };
    // (1 + sigmoid(380 / 380) - sigmoid(-920 / 380)) / 2
    let target = value.target(&sample, 600.0, 0.0);
    assert!((target - 0.824_739).abs() < 1e-5, "{target}");
    // (1 + sigmoid(30 / 340) - sigmoid(-570 / 340)) / 2
    let prediction = value.prediction(0.5, 600.0);
    assert!((prediction - 0.682_241).abs() < 1e-5, "{prediction}");

    let vector = |number: f32| upload(vec![number], [1], &cpu().inner);
    let loss = kernels::add_win_rate_error(
        vector(0.0),
        vector(0.5),
        vector(target),
        value.wrm.error(600.0, 1.0),
    );
    let expected = (f64::from(target) - prediction).powf(2.5);
    assert!((f64::from(download(loss).unwrap()[0]) / expected - 1.0).abs() < 1e-4);
}

#[test]
fn the_forward_view_equals_the_backward_view_with_traces() {
    let outputs = [0.3, -1.2, 0.8, 2.0, -0.4, 0.1, 1.1];
    let rewards = [0.0, 0.1, 0.0, -0.3, 0.2, 0.0, 0.1];
    let games = [(0..5, 1.0), (5..7, 0.0)];
    for (td_lambda, discount) in [(0.0, 1.0), (0.7, 0.9), (1.0, 1.0)] {
        let mut term = TdTerm::new(Td { td_lambda, discount, step_rewards: true }, None);
        let mut expected = [0.0; 7];
        for (plies, result) in games.clone() {
            term.predictions.rows.push(plies.clone().map(|at| Cell::of(at, 1.0)).collect());
            term.rewards.rows.push(rewards[plies.clone()].into());
            term.results.push(Some(result));
            let mut trace = [0.0; 7];
            for at in plies.clone() {
                let now = sigmoid(outputs[at]);
                let next = if at + 1 == plies.end { result } else { sigmoid(outputs[at + 1]) };
                trace = trace.map(|entry| entry * (discount * td_lambda) as f32);
                trace[at] += now * (1.0 - now);
                let difference = rewards[at] + discount as f32 * (next - 0.5) - (now - 0.5);
                for (sum, entry) in expected.iter_mut().zip(trace) {
                    *sum -= difference * entry / 2.0;
                }
            }
        }
        let terms = LossTerms { games: 2, ..LossTerms::of(term) };
        assert!(relative_error(&gradient(&terms, &outputs, &cpu().inner), &expected) < 1e-5);
    }
}

/// Two moves in a row, of two options each. Outputs 0 and 1 value the first; 2 to 5 the second.
#[test]
fn the_mean_policy_gradient_is_the_exact_one_even_for_stale_games() {
    const RETURNS: [f32; 4] = [1.0, -1.0, 0.5, 2.0];
    let probabilities = |outputs: &[f32; 6], game: usize| {
        [
            softmax(&outputs[..2], 1.0)[game / 2],
            softmax(&outputs[2 + game / 2 * 2..][..2], 1.0)[game % 2],
        ]
    };
    let outputs = [0.2, -0.3, 0.9, 0.1, -0.5, 0.4];
    // Only the last move may be stale here: correcting each move alone is exact for no other.
    for played_with in [outputs, [0.2, -0.3, 0.3, 0.3, 0.0, 0.1]] {
        let mut mean = [0.0; 6];
        for (game, worth) in RETURNS.into_iter().enumerate() {
            let mut context = ObjectiveContext { score_scale: 1.0, ..ObjectiveContext::default() };
            context.policy.temperature = 1.0;
            let mut terms = LossTerms { games: 1, ..PgLeaf::default().terms(&context) };
            let term = terms.policy_gradient.as_mut().unwrap();
            let [first, second] = probabilities(&played_with, game);
            let baseline = 0.7;
            for (start, choice, probability) in
                [(0, game / 2, first), (2 + game / 2 * 2, game % 2, second)]
            {
                let branches = [Branch::Leaf(start, 1.0), Branch::Leaf(start + 1, 1.0)];
                term.positions.push(&branches, 1.0, &mut |&leaf| leaf);
                term.decisions.push(Decision {
                    game: 0,
                    choice,
                    advantage: worth - baseline,
                    probability,
                    win_rate: 0.5,
                });
            }
            for (mean, slope) in mean.iter_mut().zip(gradient(&terms, &outputs, &cpu().inner)) {
                *mean -= first * second * slope;
            }
        }
        let exact = [0, 1, 2, 3, 4, 5].map(|at| {
            let value = |step: f32| {
                let mut outputs = outputs;
                outputs[at] += step;
                (0..4)
                    .map(|game| {
                        RETURNS[game] * probabilities(&outputs, game).iter().product::<f32>()
                    })
                    .sum::<f32>()
            };
            (value(0.01) - value(-0.01)) / 0.02
        });
        let checked = if played_with == outputs { 0 } else { 2 };
        assert!(relative_error(&mean[checked..], &exact[checked..]) < 1e-3, "{mean:?} {exact:?}");
    }
}
