//! Each device and each fast path gives the results of its plain twin.

use super::*;
use crate::features::{BUILT_IN, Features, KingBucket};

#[test]
fn every_kernel_equals_plain_burn_operations() {
    for device in devices() {
        for check in verify::check_kernels(&device).unwrap() {
            assert!(check.passed, "{} {check:?}", device.name);
        }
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
fn pieces_train_as_lists_of_features_do_on_every_set() {
    let states = random_states(300);
    let far_apart = |file: u8, rank: u8| KingBucket { bucket: 120 + file + rank, mirrored: false };
    crate::add_feature_set("high-buckets", far_apart).unwrap();
    let added = Features::try_from("high-buckets".to_owned()).unwrap();
    let sets = BUILT_IN.iter().chain([&added]).filter_map(|set| set.sparse()?.as_king_buckets());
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
