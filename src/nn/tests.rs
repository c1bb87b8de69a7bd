use std::sync::Arc;

use burn::module::Module;

use super::verify::relative_error;
use super::*;
use crate::eval::{Float, of_checkpoint};
use crate::model::testing::{architecture, architectures};
use crate::model::{Architecture, Arrays};
use crate::shogi::testing::random_states;
use crate::shogi::{PositionState, setup};

/// The wgpu device, unless there is none and that is allowed.
pub fn wgpu() -> Option<Hardware> {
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
    Some(Hardware::open(DeviceChoice::Wgpu(0)).unwrap())
}

pub fn cpu() -> Hardware {
    Hardware::open(DeviceChoice::Cpu).unwrap()
}

pub fn devices() -> Vec<Hardware> {
    [cpu()].into_iter().chain(wgpu()).collect()
}

fn net(
    architecture: &Architecture,
    factorize: bool,
    batch: usize,
    hardware: &Hardware,
) -> (Net, Arrays) {
    let plan = Arc::new(Plan::new(architecture, factorize, batch, hardware).unwrap());
    let weights = initial_weights(&plan, 1);
    (Net::new(plan, &weights, &hardware.device), weights)
}

fn inputs(net: &Net, states: &[PositionState]) -> Inputs {
    Inputs::new(&net.plan, states.iter().map(|state| (state, false)))
}

/// Takes steps toward made-up targets; returns the first moments and the last loss.
fn train(
    net: &mut Net,
    weights: &Arrays,
    states: &[PositionState],
    steps: u64,
    hardware: &Hardware,
) -> (Arrays, f32) {
    let (plan, count) = (Arc::clone(&net.plan), states.len());
    let mut optimizer = AdamW::new(
        &plan,
        [&plan.blank(); 2],
        &AdamW::limits(&plan, weights, 600.0),
        &hardware.device,
    );
    let (inputs, device, mut last) = (inputs(net, states), hardware.device.clone().autodiff(), 0.0);
    for step in 1..=steps {
        let targets =
            upload((0..count).map(|at| (at % 7 % 3) as f32 / 2.0).collect(), [count], &device);
        let loss = kernels::add_squared_error(
            upload(vec![0.0; count], [count], &device),
            net.forward(&inputs),
            targets,
            1.0 / count as f32,
        );
        optimizer.step(
            net,
            loss.backward(),
            &inputs,
            Hyper {
                learning_rate: 0.003,
                beta1: 0.9,
                beta2: 0.999,
                weight_decay: 0.01,
                feature_rate: 1.0,
                step,
            },
        );
        last = download(loss.inner()).unwrap().iter().sum();
    }
    let [first, _] = optimizer.moments(&plan).unwrap();
    (first, last)
}

fn assert_close(found: &Arrays, expected: &Arrays) {
    for (name, array) in expected {
        let error = relative_error(&found[name].values, &array.values);
        assert!(error < 2e-3, "{name}: {error}");
    }
}

#[test]
fn every_kernel_equals_plain_burn_operations() {
    for hardware in devices() {
        for check in verify::check_kernels(&hardware).unwrap() {
            assert!(check.passed, "{} {check:?}", hardware.name);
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
    for hardware in devices() {
        for (architecture, factorize) in
            architectures().into_iter().chain(floats.clone()).zip([false, true].into_iter().cycle())
        {
            let (mut net, weights) = net(&architecture, factorize, states.len(), &hardware);
            assert!(net.weights().unwrap() == weights);
            train(&mut net, &weights, &states, 3, &hardware);
            let outputs = download(net.valid().forward(&inputs(&net, &states))).unwrap();
            let checkpoint = fold(&net.plan, net.weights().unwrap(), 600.0, "");
            let (mut integer, float) =
                (of_checkpoint(&checkpoint).unwrap(), Float::new(&checkpoint));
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
    let (states, hardware) = (random_states(40), cpu());
    let (net, weights) = net(
        &architecture("kp", "width = 6, hidden = [5], activation = 'pairwise', buckets = 2"),
        true,
        40,
        &hardware,
    );
    let step = |weights: &Arrays| {
        train(
            &mut Net::new(Arc::clone(&net.plan), weights, &hardware.device),
            weights,
            &states,
            1,
            &hardware,
        )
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
        Hardware::open_adapter(0, |limits| wgpu::Limits {
            max_storage_buffers_per_shader_stage: 8,
            max_compute_invocations_per_workgroup: 256,
            ..limits
        })
        .unwrap()
    });
    for hardware in [cpu()].into_iter().chain(restricted) {
        let (mut net, weights) = net(&architecture("kp", "width = 32"), true, 24, &hardware);
        let states: Vec<_> = random_states(240).into_iter().step_by(10).collect();
        assert!(train(&mut net, &weights, &states, 150, &hardware).1 < 2e-3);
    }
}

#[test]
fn real_sizes_take_the_step_on_wgpu_that_they_take_on_the_cpu() {
    let Some(wgpu) = wgpu() else { return };
    let wgpu = Hardware {
        gpu: wgpu.gpu.map(|gpu| device::Gpu { max_buffer_bytes: 128 << 20, ..gpu }),
        ..wgpu
    };
    let states: Vec<_> = random_states(5000).into_iter().cycle().take(65_536).collect();
    for (width, batch, shards) in [(256, 65_536, 1), (512, 2048, 2)] {
        let step = |hardware: &Hardware| {
            let (mut net, weights) =
                net(&architecture("halfkp", &format!("width = {width}")), true, batch, hardware);
            (net.plan.shards(), train(&mut net, &weights, &states[..batch], 1, hardware).0)
        };
        let (found, expected) = (step(&wgpu), step(&cpu()));
        assert_eq!(found.0, shards);
        assert_close(&found.1, &expected.1);
    }
    let refusal =
        Plan::new(&architecture("halfkp", "width = 256"), true, 131_072, &wgpu).unwrap_err();
    assert!(refusal.to_string().ends_with("allows 128 MiB; --batch 65536 fits"), "{refusal}");
}

#[test]
fn clipping_keeps_any_step_exportable() {
    let (states, hardware) = (random_states(64), cpu());
    let (mut net, weights) =
        net(&architecture("halfkp", "width = 4, activation = 'squared'"), true, 64, &hardware);
    let (plan, inputs) = (Arc::clone(&net.plan), inputs(&net, &states));
    let mut optimizer = AdamW::new(
        &plan,
        [&plan.blank(); 2],
        &AdamW::limits(&plan, &weights, 600.0),
        &hardware.device,
    );
    let (gradients, hyper) = (
        net.forward(&inputs).backward(),
        Hyper {
            learning_rate: 50.0,
            beta1: 0.9,
            beta2: 0.999,
            weight_decay: 0.0,
            feature_rate: 1.0,
            step: 1,
        },
    );
    optimizer.step(&mut net, gradients, &inputs, hyper);
    let checkpoint = fold(&plan, net.weights().unwrap(), 600.0, "");
    assert!(checkpoint.layer("table").weight.iter().any(|weight| weight.abs() > 6.0));
    assert_eq!(crate::model::Quantized::of(&checkpoint).map(|net| net.fv_scale), Ok(16));
}
