//! Gradients, and the steps that the optimisers take with them.

use super::*;

#[test]
fn gradients_agree_with_finite_differences() {
    let states = random_states(40);
    for shape in [
        "width = 6, hidden = [5], activation = 'pairwise', buckets = 2",
        "kind = 'sfnn', width = 6, hidden = [3, 5], shortcut = true, buckets = 'hand16'",
    ] {
        check_gradients(&Learner::new(&architecture("kp", shape), true, &cpu()), &states);
    }
}

fn check_gradients(start: &Learner, states: &[PositionState]) {
    let device = cpu();
    let mut weights = start.weights();
    // A new net's output is so small that the loss would change by less than its rounding.
    for (_, array) in weights.iter_mut().filter(|(name, _)| name.starts_with("output.weight")) {
        array.values.iter_mut().for_each(|weight| *weight *= 10.0);
    }
    let step = |weights: &Arrays| {
        let mut learner = Learner::with_weights(&start.layout, weights, &device);
        let loss = learner.train(states, 1);
        (learner.first_moments(), loss)
    };
    for (name, first_moment) in step(&weights).0 {
        let (at, moment) = first_moment
            .values
            .iter()
            .enumerate()
            .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
            .unwrap();
        let loss = |change: f32| {
            let mut weights = weights.clone();
            weights.get_mut(&name).unwrap().values[at] += change;
            step(&weights).1
        };
        let slope = (loss(2e-3) - loss(-2e-3)) / 4e-3;
        assert!(
            (slope / (10.0 * moment) - 1.0).abs() < 0.05,
            "{name}: {slope} against {}",
            10.0 * moment
        );
    }
}

#[test]
fn a_step_changes_only_the_stacks_in_use_and_the_part_that_all_share() {
    let architecture = architecture("kp", "kind = 'sfnn', width = 8");
    for device in devices() {
        let mut learner = Learner::new(&architecture, false, &device);
        let before = learner.checkpoint();
        learner.train(&[*setup::START; 5], 1);
        let weights = learner.weights();
        let own = weights["output.bias"].values.iter().map(|&bias| bias != 0.0);
        assert!(own.eq((0..9).map(|stack| stack == 8)));
        assert_ne!(learner.checkpoint().layer("output").bias[0], before.layer("output").bias[0]);
    }
}

/// Ranger for one weight, as the papers on RAdam and Lookahead give it.
fn plain_ranger(mut weight: f64, gradients: &[f64], rate: f64, decay: f64) -> f64 {
    let (beta1, beta2) = (0.9_f64, 0.999_f64);
    let (mut first, mut second, mut slow) = (0.0, 0.0, weight);
    for (step, gradient) in (1..).zip(gradients) {
        first = beta1 * first + (1.0 - beta1) * gradient;
        second = beta2 * second + (1.0 - beta2) * gradient * gradient;
        let mean = first / (1.0 - beta1.powi(step));
        let most = 2.0 / (1.0 - beta2) - 1.0;
        let rho = most - 2.0 * f64::from(step) * beta2.powi(step) / (1.0 - beta2.powi(step));
        weight *= 1.0 - rate * decay;
        if rho > 5.0 {
            let factor =
                ((rho - 4.0) * (rho - 2.0) * most / ((most - 4.0) * (most - 2.0) * rho)).sqrt();
            weight -= rate * factor * mean / ((second / (1.0 - beta2.powi(step))).sqrt() + 1e-8);
        } else {
            weight -= rate * mean;
        }
        if step % 4 == 0 {
            slow += 0.3 * (weight - slow);
            weight = slow;
        }
    }
    weight
}

#[test]
fn ranger_takes_the_steps_of_its_papers_on_both_devices() {
    let states = random_states(20);
    let gradients: Vec<f64> = (0..14).map(|step| f64::from(step % 5) - 1.5).collect();
    let lookahead = Some(Lookahead { steps: 4, alpha: 0.3 });
    for device in devices() {
        let mut learner =
            Learner::new(&architecture("kp", "width = 4, hidden = []"), false, &device);
        let batch = learner.batch(&states);
        for (step, &gradient) in (1..).zip(&gradients) {
            // The output's bias gets exactly this gradient.
            let loss = learner.network.forward(&batch).mean() * gradient;
            let settings =
                StepSettings { step, learning_rate: 0.05, dense_decay: 0.4, lookahead, ..STEP };
            learner.network.step(&mut learner.optimizer, loss.backward(), &batch, settings);
        }
        let found = f64::from(learner.weights()["output.bias"].values[0]);
        let expected = plain_ranger(0.0, &gradients, 0.05, 0.4);
        assert!((found / expected - 1.0).abs() < 1e-3, "{found} against {expected}");
    }
}

#[test]
fn each_layer_gets_its_own_rate_and_decay() {
    let states = random_states(200);
    let step = |settings: StepSettings| {
        let mut learner = Learner::new(&architecture("kp", "width = 8"), false, &cpu());
        learner.train_with(&learner.batch(&states), 1, settings);
        learner.weights()
    };
    let usual = step(STEP);
    let changed = |settings| {
        let weights = step(settings);
        let names =
            usual.keys().filter(|&name| name.ends_with(".weight") && weights[name] != usual[name]);
        names.map(|name| name.trim_end_matches(".weight")).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(changed(StepSettings { hidden_rate: 0.5, ..STEP }), "dense.0");
    assert_eq!(changed(StepSettings { weight_decay: 2.0, ..STEP }), "table");
    assert_eq!(changed(StepSettings { dense_decay: 2.0, ..STEP }), "dense.0 dense.1 output");
}

#[test]
fn half_precision_recovers_from_an_overflow() {
    const JUMP: f32 = 1e6;
    let states = random_states(200);
    for device in devices().into_iter().filter(Device::has_half_precision) {
        // Without momentum, the first moment of each step is its gradient.
        let gradients = |precision| {
            let mut learner = Learner::new(&architecture("kp", "width = 16"), false, &device);
            let batch = FeatureBatch { precision, ..learner.batch(&states) };
            let settings = StepSettings { learning_rate: 0.0, beta1: 0.0, ..STEP };
            [1.0, 1.0, JUMP, JUMP].map(|factor| {
                let loss = learner.network.forward(&batch).mean() * factor;
                learner.network.step(&mut learner.optimizer, loss.backward(), &batch, settings);
                learner.first_moments()["table.weight"].values.clone()
            })
        };
        let [half, full] = [Precision::Half, Precision::Full].map(gradients);
        let [_, before, overflowing, after] =
            [0, 1, 2, 3].map(|at| relative_error(&half[at], &full[at]));
        assert!((0.9..=1.0).contains(&overflowing), "{overflowing}");
        assert!(
            [before, after].iter().all(|error| (1e-6..0.02).contains(error)),
            "{before} {after}"
        );
    }
}

#[test]
fn a_loss_or_a_weight_that_is_not_finite_stays_so_for_the_host_to_see() {
    for device in devices() {
        let values = |values: [f32; 4]| upload(values.into(), [4], &device.inner);
        let outputs = values([f32::NAN, f32::INFINITY, 0.0, -90.0]);
        let losses = kernels::add_squared_error(values([0.0; 4]), outputs, values([0.5; 4]), 1.0);
        let losses = download(losses).unwrap();
        assert!(losses[0].is_nan() && losses[2..] == [0.0, 0.25], "{losses:?}");

        let mut learner = Learner::new(&architecture("kp", "width = 16"), false, &device);
        let batch = learner.batch(&random_states(8));
        let gradients = (learner.network.forward(&batch) * f32::NAN).backward();
        learner.network.step(&mut learner.optimizer, gradients, &batch, STEP);
        assert!(learner.weights()["output.weight"].values[0].is_nan());
    }
}
