use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use burn::module::Module;
use burn::nn::{Linear, LinearConfig};
use burn::tensor::Tensor;

use super::*;
use crate::data::{Dataset, ReadOptions, Record, sample, testing};
use crate::eval::Evaluator;
use crate::features::KP;
use crate::model::Architecture;
use crate::nn::tests::{cpu, devices};
use crate::nn::{
    BuiltinNetwork, Device, FeatureBatch, FeatureTransformer, InputSpec, Network, NetworkEvaluator,
    download, load_weights,
};
use crate::objective::Value;
use crate::shogi::setup;
use crate::support::{Error, ProgressMonitor, Result, Silent};

/// Two hundred of the built-in games, in a file in `folder`.
pub fn dataset(folder: &Path) -> Dataset {
    let games: Vec<_> = sample::games().take(200).flat_map(Record::into_games).collect();
    Dataset::open(&[testing::write(&folder.join("games.pack"), &games)], ReadOptions::default())
        .unwrap()
}

/// A user's network, with sizes that no kernel would take and a layer that the loss never sees.
#[derive(Module, Debug)]
struct Own {
    transformer: FeatureTransformer,
    output: Linear,
    unused: Linear,
}

impl Own {
    fn new(seed: u64, device: &Device) -> Self {
        // Burn's own random numbers are shared between the tests' threads.
        let constant = burn::nn::Initializer::Constant { value: 0.01 };
        let linear = |outputs| {
            LinearConfig::new(32, outputs).with_initializer(constant.clone()).init(&device.burn())
        };
        Self {
            transformer: FeatureTransformer::factorized(&KP, 16, seed, device).unwrap(),
            output: linear(3),
            unused: linear(1),
        }
    }
}

impl Network for Own {
    fn inputs(&self) -> InputSpec {
        self.transformer.inputs()
    }

    fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
        self.output.forward(self.transformer.forward(batch).clamp(0.0, 1.0))
    }
}

fn config(steps: u64) -> TrainConfig {
    let mut config = TrainConfig { steps: Some(steps), ..TrainConfig::default() };
    config.optimizer.batch = 256;
    config.optimizer.learning_rate = 0.01;
    config.data.validation_fraction = 0.2;
    config
}

fn weights<N: Network>(trainer: &Trainer<N>) -> Vec<Vec<f32>> {
    trainer
        .state()
        .network()
        .parameters()
        .into_iter()
        .map(|matrix| download(matrix).unwrap())
        .collect()
}

/// Notes what it is told, and interrupts after the step `stop_at`.
#[derive(Default)]
struct Recorder {
    events: Vec<String>,
    validation_losses: Vec<f64>,
    stop_at: Option<u64>,
}

impl Hook for Recorder {
    fn on_begin(&mut self, plan: &FitPlan, _: &mut TrainState) -> Result<()> {
        self.events.push(format!("begin {}/{}", plan.done_steps, plan.total_steps));
        Ok(())
    }

    fn on_steps(&mut self, metrics: &StepMetrics, _: &mut TrainState) -> Result<()> {
        self.events.push(format!("steps {}", metrics.step));
        if self.stop_at == Some(metrics.step) { Err(Error::Interrupted) } else { Ok(()) }
    }

    fn on_validation(&mut self, metrics: &ValidationMetrics, _: &mut TrainState) -> Result<()> {
        self.events.push(format!("validation {}", metrics.step));
        self.validation_losses.extend(metrics.validation_loss);
        Ok(())
    }

    fn on_end(&mut self, state: &mut TrainState) -> Result<()> {
        self.events.push(format!("end {}", state.step()));
        Ok(())
    }
}

#[test]
fn a_users_network_learns_alike_on_both_devices_and_plays_what_it_computes() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let mut last_losses = Vec::new();
    for device in devices() {
        let mut trainer = Trainer::new(Own::new(0, &device), config(60), &device).unwrap();
        let mut recorder = Recorder::default();
        trainer.fit(Value::default(), &dataset, &mut [&mut recorder], &Silent).unwrap();
        let [first, .., last] = recorder.validation_losses[..] else {
            panic!("too few validations")
        };
        assert!(last < 0.85 * first, "{first} {last}");
        last_losses.push(last);

        let state = sample::positions(10)[5].state;
        let batch = FeatureBatch::of(trainer.network().inputs(), 600.0, [state].iter());
        let expected = 600.0 * download(trainer.network().valid().forward(&batch)).unwrap()[0];
        let position = setup::position_of(&state);
        let by_state = trainer.state().evaluator().unwrap().evaluate(&position);
        assert_eq!(by_state, NetworkEvaluator::new(trainer.network(), 600.0).evaluate(&position));
        assert!(
            expected.abs() > 5.0 && (by_state.0 as f32 - expected).abs() <= 1.0,
            "{by_state} {expected}"
        );
        assert!(trainer.state().checkpoint().is_err());
    }
    assert!(
        last_losses.iter().all(|loss| (loss / last_losses[0] - 1.0).abs() < 0.02),
        "{last_losses:?}"
    );
}

#[test]
fn hooks_hear_of_each_event_and_may_stop_training_without_changing_it() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let config = TrainConfig { validate_every: Some(2), ..config(3) };
    let new = || Trainer::new(Own::new(0, &cpu()), config.clone(), &cpu()).unwrap();
    let mut whole = new();
    whole.fit(Value::default(), &dataset, &mut [], &Silent).unwrap();

    let mut stopped = new();
    let mut recorder = Recorder { stop_at: Some(1), ..Recorder::default() };
    let mut fit = || stopped.fit(Value::default(), &dataset, &mut [&mut recorder], &Silent);
    assert!(matches!(fit(), Err(Error::Interrupted)));
    fit().unwrap();
    assert_eq!(
        recorder.events.join(", "),
        "begin 0/3, validation 0, steps 1, end 1, begin 1/3, steps 2, validation 2, steps 3, validation 3, end 3"
    );
    assert!(weights(&whole) == weights(&stopped));

    whole.fit(Value::default(), &dataset, &mut [], &Silent).unwrap();
    assert_eq!(whole.state().step(), 6);
    whole.fit_in(folder.path().join("run"), Value::default(), &dataset, &mut [], &Silent).unwrap();
    whole.fit(Value::default(), &dataset, &mut [], &Silent).unwrap();
    assert_eq!(whole.state().step(), 12);
    whole.config_mut().score_scale = 100.0;
    assert!(whole.fit(Value::default(), &dataset, &mut [], &Silent).is_err());
}

#[test]
fn a_users_network_continues_from_its_folder_as_if_it_had_not_paused() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    // The search makes the state hold a second set of weights.
    let objective = Value { quiescence: true, ..Value::default() };
    let train = |name: &str, seed, stop_after| {
        let mut config =
            TrainConfig { stop_after, validation: None, validate_every: Some(4), ..config(6) };
        config.optimizer.batch = 32;
        let mut trainer = Trainer::new(Own::new(seed, &cpu()), config, &cpu()).unwrap();
        let summary = trainer
            .fit_in(folder.path().join(name), objective.clone(), &dataset, &mut [], &Silent)
            .unwrap();
        (weights(&trainer), summary)
    };
    let (expected, _) = train("whole", 0, None);
    train("paused", 0, Some(2));
    let (found, summary) = train("paused", 1, None);
    assert!(found == expected && (summary.steps, summary.new_steps) == (6, 4));

    let loaded = load_weights(Own::new(2, &cpu()), &summary.model).unwrap();
    assert!(weights(&Trainer::new(loaded, config(1), &cpu()).unwrap()) == expected);
    let other = BuiltinNetwork::new(&Architecture::nnue(&KP, 16, &[]).unwrap(), 0, &cpu()).unwrap();
    assert!(
        load_weights(other, &summary.model).unwrap_err().to_string().contains("another network")
    );
}

#[test]
fn a_hook_that_stops_at_a_validation_leaves_that_model() {
    struct EarlyStop;

    impl Hook for EarlyStop {
        fn on_validation(&mut self, metrics: &ValidationMetrics, _: &mut TrainState) -> Result<()> {
            if metrics.step == 2 { Err(Error::Interrupted) } else { Ok(()) }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let config = TrainConfig { validate_every: Some(2), ..config(6) };
    let mut trainer = Trainer::new(Own::new(0, &cpu()), config.clone(), &cpu()).unwrap();
    let out = folder.path().join("run");
    let outcome = trainer.fit_in(&out, Value::default(), &dataset, &mut [&mut EarlyStop], &Silent);
    assert!(matches!(outcome, Err(Error::Interrupted)) && trainer.state().step() == 2);
    let kept = load_weights(Own::new(1, &cpu()), out.join(state::WEIGHTS_FILE)).unwrap();
    assert!(weights(&Trainer::new(kept, config, &cpu()).unwrap()) == weights(&trainer));
}

#[test]
fn a_folder_with_other_work_is_refused_and_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let out = folder.path().join("run");
    let train = |width, config| {
        let network =
            BuiltinNetwork::new(&Architecture::nnue(&KP, width, &[]).unwrap(), 0, &cpu()).unwrap();
        Trainer::new(network, config, &cpu())?.fit_in(
            &out,
            Value::default(),
            &dataset,
            &mut [],
            &Silent,
        )
    };
    let model = train(8, config(2)).unwrap().model;
    let before = std::fs::read(&model).unwrap();
    let refusal = |width, config| train(width, config).unwrap_err().to_string();
    assert!(
        refusal(8, TrainConfig { seed: 1, ..config(4) })
            .ends_with("seed is 0 there; choose another folder")
    );
    assert!(refusal(16, config(4)).contains("other settings: architecture is"));
    let mut own = Trainer::new(Own::new(0, &cpu()), config(4), &cpu()).unwrap();
    assert!(own.fit_in(&out, Value::default(), &dataset, &mut [], &Silent).is_err());
    assert!(refusal(8, TrainConfig { epochs: f64::NAN, ..config(4) }).starts_with("epochs is NaN"));
    std::fs::remove_file(out.join(run_dir::STATE_FILE)).unwrap();
    assert!(refusal(8, config(4)).contains("would be overwritten"));
    assert!(std::fs::read(&model).unwrap() == before);
}

/// Counts the steps that a thread of their own takes, and interrupts after `most` of those.
struct StepsAhead {
    count: AtomicU64,
    most: u64,
}

impl ProgressMonitor for StepsAhead {
    fn advance(&self, _units: u64) {
        let is_ahead = std::thread::current().name() == Some("steps");
        self.count.fetch_add(is_ahead.into(), Ordering::Relaxed);
    }

    fn interrupted(&self) -> bool {
        self.count.load(Ordering::Relaxed) >= self.most
    }
}

#[test]
fn steps_that_run_ahead_of_the_hooks_leave_the_folder_as_steps_that_wait() {
    let Some(device) = crate::nn::tests::wgpu() else { return };
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let train = |name: &str, hooks: &mut [&mut dyn Hook], most: u64, expected_ahead: u64| {
        let mut config = config(40);
        config.validate_every = Some(10);
        config.checkpoint_every = Some(7);
        config.rounding_fraction = 0.5;
        config.precision = crate::nn::Precision::Half;
        let architecture = Architecture::nnue(&KP, 16, &[]).unwrap();
        let network = BuiltinNetwork::factorized(&architecture, 1, &device).unwrap();
        let mut trainer = Trainer::new(network, config, &device).unwrap();
        let run = folder.path().join(name);
        let monitor = StepsAhead { count: AtomicU64::new(0), most };
        let outcome = trainer.fit_in(&run, Value::default(), &dataset, hooks, &monitor);
        assert_eq!(matches!(outcome, Err(Error::Interrupted)), most < 40);
        assert_eq!(monitor.count.into_inner(), expected_ahead);
        let metrics = std::fs::read_to_string(run.join("metrics.jsonl")).unwrap();
        let losses = |line: &str| {
            let line: serde_json::Value = serde_json::from_str(line).unwrap();
            ["step", "loss", "validation_loss", "integer_loss"].map(|key| line[key].clone())
        };
        let files = ["model.safetensors", "steps/step-00000021.safetensors"];
        let files = files.map(|file| std::fs::read(run.join(file)).unwrap());
        (weights(&trainer), metrics.lines().map(losses).collect::<Vec<_>>(), files)
    };
    // A hook of the user's makes the steps wait.
    let waiting = train("waiting", &mut [&mut Recorder::default()], u64::MAX, 0);
    assert!(train("ahead", &mut [], u64::MAX, 40) == waiting);
    train("resumed", &mut [], 24, 24);
    assert!(train("resumed", &mut [], u64::MAX, 16) == waiting);
}
