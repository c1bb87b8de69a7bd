use std::sync::Arc;

use super::verify::relative_error;
use super::*;
use crate::eval::{FloatEvaluator, from_checkpoint};
use crate::features::Factorization;
use crate::features::tests::all_factors;
use crate::model::rounding;
use crate::model::testing::{architecture, architectures};
use crate::model::{Architecture, Arrays, Checkpoint};
use crate::shogi::testing::random_states;
use crate::shogi::{PositionState, setup};

/// The wgpu device, unless there is none and that is allowed.
pub fn wgpu() -> Option<Device> {
    if adapters().is_empty() {
        assert!(std::env::var_os("KEIKO_REQUIRE_ALL").is_none(), "there is no wgpu adapter");
        // Unlike `eprintln!`, this gets past the test harness.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            b"SKIPPED on wgpu: there is no adapter\n",
        )
        .unwrap();
        return None;
    }
    Some(Device::open(DeviceChoice::Wgpu(0)).unwrap())
}

pub fn cpu() -> Device {
    Device::open(DeviceChoice::Cpu).unwrap()
}

pub fn devices() -> Vec<Device> {
    [cpu()].into_iter().chain(wgpu()).collect()
}

/// A built-in network with a fresh optimiser.
struct Learner {
    network: Box<dyn AnyNetwork>,
    optimizer: Optimizer,
    layout: Arc<TensorLayout>,
}

impl Learner {
    fn new(
        architecture: &Architecture,
        factorize: impl Into<Factorization>,
        device: &Device,
    ) -> Self {
        let layout = Arc::new(TensorLayout::new(architecture, factorize.into(), device));
        Self::with_weights(&layout, &initial_weights(&layout, 1), device)
    }

    fn with_weights(layout: &Arc<TensorLayout>, weights: &Arrays, device: &Device) -> Self {
        let zeros = || layout.to_tensors(&layout.zeros(), &device.inner);
        Self {
            network: <dyn AnyNetwork>::boxed(BuiltinNetwork::from_arrays(
                Arc::clone(layout),
                weights,
                device,
            )),
            optimizer: Optimizer::new(
                zeros(),
                zeros(),
                Some(layout),
                &weight_limits(layout, weights, 600.0),
            ),
            layout: Arc::clone(layout),
        }
    }

    fn batch(&self, states: &[PositionState]) -> FeatureBatch {
        FeatureBatch::of(self.layout.inputs, 600.0, states.iter())
    }

    fn weights(&self) -> Arrays {
        self.layout.to_arrays(self.network.parameters()).unwrap()
    }

    fn first_moments(&self) -> Arrays {
        self.layout.to_arrays(self.optimizer.moments().0).unwrap()
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            arrays: fold(&self.layout, self.weights()),
            progress: self.layout.inputs.progress().cloned(),
            ..Checkpoint::zeros(&self.layout.architecture)
        }
    }

    /// Takes steps toward made-up targets, and returns the last loss.
    fn train(&mut self, states: &[PositionState], steps: u64) -> f32 {
        self.train_with(&self.batch(states), steps, STEP)
    }

    fn train_with(&mut self, batch: &FeatureBatch, steps: u64, settings: StepSettings) -> f32 {
        let count = batch.positions();
        let mut last = 0.0;
        for step in 1..=steps {
            let log_odds = first_output(self.network.forward(batch));
            let targets = (0..count).map(|at| (at % 7 % 3) as f32 / 2.0).collect();
            let targets = upload(targets, [count], &log_odds.device());
            let loss = kernels::add_squared_error(
                targets.zeros_like(),
                log_odds,
                targets,
                1.0 / count as f32,
            );
            self.network.step(
                &mut self.optimizer,
                loss.backward(),
                batch,
                StepSettings { step, ..settings },
            );
            last = download(loss.inner()).unwrap().iter().sum();
        }
        last
    }
}

const STEP: StepSettings = StepSettings {
    learning_rate: 0.003,
    beta1: 0.9,
    beta2: 0.999,
    weight_decay: 0.01,
    dense_decay: 0.01,
    feature_rate: 1.0,
    hidden_rate: 1.0,
    lookahead: None,
    step: 1,
};

fn assert_close(found: &Arrays, expected: &Arrays) {
    for (name, array) in expected {
        let error = relative_error(&found[name].values, &array.values);
        assert!(error < 2e-3, "{name}: {error}");
    }
}

#[test]
fn every_kernel_equals_plain_burn_operations() {
    for device in devices() {
        for check in verify::check_kernels(&device).unwrap() {
            assert!(check.passed, "{} {check:?}", device.name);
        }
    }
}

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
fn both_devices_overfit_a_small_set_within_wgpus_default_limits() {
    let restricted = wgpu().map(|_| {
        Device::open_adapter(0, |limits| wgpu::Limits {
            max_storage_buffers_per_shader_stage: 8,
            max_compute_invocations_per_workgroup: 256,
            ..limits
        })
        .unwrap()
    });
    for device in [cpu()].into_iter().chain(restricted) {
        let mut learner = Learner::new(&architecture("kp", "width = 32"), true, &device);
        let states: Vec<_> = random_states(240).into_iter().step_by(10).collect();
        assert!(learner.train(&states, 150) < 2e-3);
    }
}

#[test]
fn real_sizes_take_the_step_on_wgpu_that_they_take_on_the_cpu() {
    let Some(wgpu) = wgpu() else { return };
    let wgpu = Device {
        gpu: wgpu.gpu.map(|gpu| device::Gpu { max_buffer_bytes: 128 << 20, ..gpu }),
        ..wgpu
    };
    let states: Vec<_> = random_states(5000).into_iter().cycle().take(65_536).collect();
    let step_of = |positions| StepShape {
        positions,
        has_slow_weights: false,
        precision: Precision::Full,
        rounds: false,
    };
    for (width, batch, shards) in [(256, 65_536, 1), (512, 2048, 2)] {
        let step = |device: &Device| {
            let mut learner =
                Learner::new(&architecture("halfkp", &format!("width = {width}")), true, device);
            learner.layout.check_step(step_of(batch), device).unwrap();
            learner.train(&states[..batch], 1);
            (learner.layout.shards(), learner.first_moments())
        };
        let found = step(&wgpu);
        let expected = step(&cpu());
        assert_eq!(found.0, shards);
        assert_close(&found.1, &expected.1);
    }
    let refusal = TensorLayout::new(&architecture("halfkp", "width = 256"), true.into(), &wgpu)
        .check_step(step_of(131_072), &wgpu)
        .unwrap_err();
    assert!(refusal.to_string().ends_with("allows 128 MiB; a batch of 65536 fits"), "{refusal}");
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

#[test]
fn a_sharded_sfnn_takes_the_step_of_a_whole_one() {
    let Some(wgpu) = wgpu() else { return };
    let small = |gpu| device::Gpu { max_buffer_bytes: 1 << 20, ..gpu };
    let wgpu = Device { gpu: wgpu.gpu.map(small), ..wgpu };
    let states = random_states(999);
    let step = |device: &Device| {
        let sfnn = architecture("ka2", "kind = 'sfnn', width = 300, buckets = 'hand16_k3k3'");
        let mut learner = Learner::new(&sfnn, true, device);
        learner.train(&states, 2);
        (learner.layout.shards(), learner.first_moments())
    };
    let (shards, found) = step(&wgpu);
    assert_eq!(shards, 3);
    assert_close(&found, &step(&cpu()).1);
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
fn pieces_train_as_lists_of_features_do_on_every_set() {
    let states = random_states(300);
    let sets = crate::features::BUILT_IN.iter().filter_map(|set| set.sparse()?.as_king_buckets());
    let factorizations = [all_factors(), false.into(), true.into()].into_iter().cycle();
    for (set, factorization) in sets.zip(factorizations) {
        let architecture = Architecture::nnue(set, 16, &[]).unwrap();
        let moments = |device: &Device, form: fn(FeatureBatch) -> FeatureBatch| {
            let mut learner = Learner::new(&architecture, factorization, device);
            // The second batch leaves out rows that the first has used.
            for states in [&states[..], &states[..40]] {
                learner.train_with(&form(learner.batch(states)), 1, STEP);
            }
            learner.first_moments()
        };
        let expected = moments(&cpu(), FeatureBatch::with_lists);
        for device in devices() {
            assert_close(&moments(&device, |batch| batch), &expected);
        }
    }
}

#[test]
fn a_step_on_pieces_repeats_to_the_bit() {
    let states: Vec<_> = random_states(900).into_iter().cycle().take(6000).collect();
    for device in devices() {
        let weights = || {
            let mut learner = Learner::new(&architecture("kp", "width = 32"), true, &device);
            learner.train(&states, 2);
            learner.weights()
        };
        assert!(weights() == weights());
    }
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
