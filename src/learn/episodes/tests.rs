use burn::tensor::Device;

use super::*;
use crate::data::sample;
use crate::eval::Material;
use crate::learn::tests::recipe;
use crate::nn::tests::{cpu, devices};
use crate::nn::verify::relative_error;
use crate::nn::{download, upload};
use crate::recipe::{Goal, GoalKind};
use crate::support::random::stream;

fn gradient(terms: &Terms, outputs: &[f32], device: &Device) -> Vec<f32> {
    let outputs =
        upload(outputs.to_vec(), [outputs.len()], &device.clone().autodiff()).require_grad();
    download(outputs.grad(&terms.loss(&outputs, &outputs.clone().detach()).backward()).unwrap())
        .unwrap()
}

fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + (-x).exp())
}

#[test]
fn every_objective_has_the_gradient_of_finite_differences_on_both_devices() {
    let games: Vec<_> =
        sample::games().take(3).flat_map(Record::into_games).map(Arc::new).collect();
    let kinds = ["td", "tdleaf", "rootstrap", "treestrap", "pgleaf", "pg-expectation", "vaps"]
        .map(|kind| format!("objective.kind={kind}"));
    let teachers = ["search", "line", "record", "review"]
        .map(|teacher| format!("objective.kind=supervised objective.teacher={teacher}"));
    for settings in kinds.into_iter().chain(teachers) {
        let recipe = recipe(
            "policy",
            &format!(
                "{settings} objective.positions_per_game=3 objective.nodes=300 policy.temperature=600"
            ),
        );
        let plan = Plan::new(&recipe.model, false, 1, &cpu()).unwrap();
        let mut random = stream(1, "test", 0);
        let (inputs, terms) = Episodes::new(&recipe, 600.0, 1, Box::new(Material::default()))
            .prepare(&games, &plan, 0.0, &mut random);
        let outputs: Vec<f32> = (0..inputs.len()).map(|_| random.random_range(-1.0..1.0)).collect();
        let expected = gradient(&terms, &outputs, &cpu().device);
        // Along the gradient, with noise so that an output that it wrongly ignores would show.
        let largest = expected.iter().fold(0.0_f32, |most, slope| most.max(slope.abs()));
        let direction: Vec<f32> =
            expected.iter().map(|slope| slope / largest + random.random_range(-0.1..0.1)).collect();
        let tensor = |step: f32| {
            upload(
                outputs.iter().zip(&direction).map(|(x, d)| x + step * d).collect(),
                [outputs.len()],
                &cpu().device,
            )
        };
        let loss = |step: f32| download(terms.loss(&tensor(step), &tensor(0.0))).unwrap()[0];
        let slope: f32 = expected.iter().zip(&direction).map(|(slope, d)| slope * d).sum();
        assert!(((loss(0.01) - loss(-0.01)) / 0.02 / slope - 1.0).abs() < 0.02, "{settings}");
        for hardware in devices() {
            assert!(
                relative_error(&gradient(&terms, &outputs, &hardware.device), &expected) < 1e-3,
                "{settings}"
            );
        }
    }
}

#[test]
fn the_forward_view_equals_the_backward_view_with_traces() {
    let (outputs, games) = ([0.3, -1.2, 0.8, 2.0, -0.4, 0.1, 1.1], [(0..5, 1.0), (5..7, 0.0)]);
    for (td_lambda, discount) in [(0.0, 1.0), (0.7, 0.9), (1.0, 1.0)] {
        let mut terms = Terms::new(
            &Goal { kind: GoalKind::Td, td_lambda, discount, ..Goal::default() },
            1.0,
            1.0,
            2,
        );
        let mut expected = [0.0; 7];
        for (plies, result) in games.clone() {
            terms.add_game(
                false,
                plies.clone().map(|at| Cell::of(at, 1.0)).collect(),
                Some(result),
            );
            let mut trace = [0.0; 7];
            for at in plies.clone() {
                let (now, next) = (
                    sigmoid(outputs[at]),
                    if at + 1 == plies.end { result } else { sigmoid(outputs[at + 1]) },
                );
                trace = trace.map(|entry| entry * (discount * td_lambda) as f32);
                trace[at] += now * (1.0 - now);
                let difference = discount as f32 * (next - 0.5) - (now - 0.5);
                expected
                    .iter_mut()
                    .zip(trace)
                    .for_each(|(sum, entry)| *sum -= difference * entry / 2.0);
            }
        }
        assert!(relative_error(&gradient(&terms, &outputs, &cpu().device), &expected) < 1e-5);
    }
}

/// Two moves in a row, of two options each. Outputs 0 and 1 value the first; 2 to 5 the second.
#[test]
fn the_mean_policy_gradient_is_the_exact_one_even_for_stale_games() {
    const RETURNS: [f32; 4] = [1.0, -1.0, 0.5, 2.0];
    let chances = |outputs: &[f32; 6], game: usize| {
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
            let mut terms =
                Terms::new(&Goal { kind: GoalKind::Pgleaf, ..Goal::default() }, 1.0, 1.0, 1);
            let [first, second] = chances(&played_with, game);
            let baseline = 0.7;
            for (start, choice, chance) in
                [(0, game / 2, first), (2 + game / 2 * 2, game % 2, second)]
            {
                let branches = [Branch::Leaf(start, 1.0), Branch::Leaf(start + 1, 1.0)];
                terms.add_decision(
                    Decision { game: 0, choice, advantage: worth - baseline, chance },
                    &branches,
                    &mut |&leaf| leaf,
                );
            }
            mean.iter_mut()
                .zip(gradient(&terms, &outputs, &cpu().device))
                .for_each(|(mean, slope)| *mean -= first * second * slope);
        }
        let exact = [0, 1, 2, 3, 4, 5].map(|at| {
            let value = |step: f32| {
                let mut outputs = outputs;
                outputs[at] += step;
                (0..4)
                    .map(|game| RETURNS[game] * chances(&outputs, game).iter().product::<f32>())
                    .sum::<f32>()
            };
            (value(0.01) - value(-0.01)) / 0.02
        });
        let checked = if played_with == outputs { 0 } else { 2 };
        assert!(relative_error(&mean[checked..], &exact[checked..]) < 1e-3, "{mean:?} {exact:?}");
    }
}
