//! What training computes is what the engine plays with, and stays within its integers.

use super::*;

#[test]
fn burn_floats_and_integers_agree_on_every_architecture() {
    let states = random_states(300);
    let floats = [
        ("v1", "kind = 'linear'"),
        ("kp", "kind = 'linear'"),
        ("v2", "kind = 'sigmoid', hidden = 5"),
        ("v3", "kind = 'sigmoid'"),
    ];
    let floats = floats.map(|(features, network)| architecture(features, network));
    for device in devices() {
        for (architecture, factorize) in architectures()
            .into_iter()
            .chain(floats.clone())
            .zip([false.into(), true.into(), all_factors()].into_iter().cycle())
        {
            let mut learner = Learner::new(&architecture, factorize, &device);
            assert!(learner.weights() == initial_weights(&learner.layout, 1));
            learner.train(&states, 3);
            let outputs = download(learner.network.infer(&learner.batch(&states))).unwrap();
            let checkpoint = learner.checkpoint();
            let mut integer = from_checkpoint(&checkpoint).unwrap();
            let float = FloatEvaluator::new(&checkpoint);
            for (state, output) in states.iter().zip(outputs) {
                assert!((float.log_odds(state) - output).abs() < 1e-4, "{architecture}");
                assert!(
                    (integer.evaluate_afresh(&setup::position_of(state)).0 as f32 - 600.0 * output)
                        .abs()
                        < 90.0,
                    "{architecture}"
                );
            }
        }
    }
}

#[test]
fn clipping_keeps_any_step_exportable() {
    let states = random_states(64);
    let device = cpu();
    let architecture = architecture("halfkp", "width = 4, activation = 'screlu'");
    for factorization in [Factorization::Usual, all_factors()] {
        let mut learner = Learner::new(&architecture, factorization, &device);
        let batch = learner.batch(&states);
        let gradients = learner.network.forward(&batch).backward();
        let settings =
            StepSettings { learning_rate: 50.0, weight_decay: 0.0, dense_decay: 0.0, ..STEP };
        learner.network.step(&mut learner.optimizer, gradients, &batch, settings);
        let checkpoint = learner.checkpoint();
        let largest =
            checkpoint.layer("table").weight.iter().fold(0.0, |max, weight| weight.abs().max(max));
        assert!((6.0..6.2001).contains(&largest), "{largest}");
        assert_eq!(crate::model::Quantized::of(&checkpoint).map(|net| net.fv_scale), Ok(16));
    }
}

#[test]
fn a_batch_with_rounding_is_scored_as_the_rounded_checkpoint_scores_it() {
    const FV_SCALE: i32 = 24;
    let states = random_states(300);
    for device in devices() {
        let classic = architectures().into_iter().filter(|one| one.as_nnue().is_some());
        for (architecture, factorization) in
            classic.zip([false.into(), all_factors()].into_iter().cycle())
        {
            let mut learner = Learner::new(&architecture, factorization, &device);
            let mut batch = learner.batch(&states);
            batch.round_weights(FV_SCALE);
            let first_loss = learner.train_with(&batch, 1, STEP);
            assert!(learner.train_with(&batch, 8, STEP) < first_loss, "{architecture}");

            let exact = learner.checkpoint();
            let mut rounded = exact.clone();
            rounding::round_weights(&mut rounded, FV_SCALE);
            let outputs = download(learner.network.infer(&batch)).unwrap();
            let mean_error = |checkpoint: &Checkpoint| {
                let float = FloatEvaluator::new(checkpoint);
                let errors = states
                    .iter()
                    .zip(&outputs)
                    .map(|(state, output)| (float.log_odds(state) - output).abs());
                errors.sum::<f32>() / states.len() as f32
            };
            assert!(mean_error(&rounded) < 0.02 * mean_error(&exact), "{architecture}");

            let integers = crate::model::Quantized::of(&rounded).unwrap();
            let exact = Checkpoint { fv_scale: Some(FV_SCALE), ..exact };
            assert_eq!(integers.fv_scale, FV_SCALE);
            assert!(integers.dense == crate::model::Quantized::of(&exact).unwrap().dense);
        }
    }
}

#[test]
fn an_sfnn_with_rounding_trains_on_the_scores_that_the_engine_gives() {
    const FV_SCALE: i32 = 24;
    let states = random_states(300);
    for device in devices() {
        for architecture in architectures().into_iter().filter(|one| one.as_sfnn().is_some()) {
            let mut learner = Learner::new(&architecture, all_factors(), &device);
            let mut batch = learner.batch(&states);
            batch.round_weights(FV_SCALE);
            let first_loss = learner.train_with(&batch, 1, STEP);
            assert!(learner.train_with(&batch, 8, STEP) < first_loss, "{architecture}");

            let mut checkpoint = learner.checkpoint();
            rounding::round_weights(&mut checkpoint, FV_SCALE);
            let mut integer = from_checkpoint(&checkpoint).unwrap();
            let outputs = download(learner.network.infer(&batch)).unwrap();
            let is_equal = |(state, output): &(&PositionState, f32)| {
                let score = integer.evaluate_afresh(&setup::position_of(state));
                (score.0 as f32 - 600.0 * output).abs() < 1.1
            };
            // The biases are not rounded, so a sum may fall on the other side of a step.
            assert!(states.iter().zip(outputs).filter(is_equal).count() > 280, "{architecture}");
        }
    }
}

#[test]
fn no_step_can_wrap_an_sfnns_accumulator_or_leave_its_integers() {
    let states = random_states(64);
    let architecture = architecture("halfka", "kind = 'sfnn', width = 4");
    let mut imported = crate::model::testing::random_checkpoint(&architecture);
    let table = &mut imported.arrays.get_mut("table.weight").unwrap().values;
    table.iter_mut().step_by(997).for_each(|weight| *weight = 9.0);
    for factorization in [Factorization::None, Factorization::Usual, all_factors()] {
        let layout = Arc::new(TensorLayout::new(&architecture, factorization, &cpu()));
        let starts =
            [initial_weights(&layout, 1), weights_from(&layout, imported.clone(), 600.0).unwrap()];
        for weights in starts {
            let mut learner = Learner::with_weights(&layout, &weights, &cpu());
            let settings =
                StepSettings { learning_rate: 50.0, weight_decay: 0.0, dense_decay: 0.0, ..STEP };
            learner.train_with(&learner.batch(&states), 1, settings);
            let net = crate::model::Quantized::of(&learner.checkpoint()).unwrap();
            let largest = net.transformer.iter().map(|weight| weight.abs()).max().unwrap();
            assert!((260..=16_383 / 41).contains(&largest), "{largest}");
            assert_eq!(net.dense[0].weight.iter().map(|weight| weight.abs()).max(), Some(127));
        }
    }
}
