//! The library as another crate sees it.

#![cfg(feature = "train")]

use std::path::Path;

use keiko::burn;
use keiko::burn::module::Module;
use keiko::burn::nn::{Dropout, DropoutConfig};
use keiko::burn::tensor::Tensor;
use keiko::data::{Dataset, ReadOptions, Record, Sample};
use keiko::model::Checkpoint;
use keiko::nn::{
    BuiltinNetwork, Device, DeviceChoice, FeatureBatch, FeatureTransformer, InputSpec, Network,
};
use keiko::objective::{Batch, Objective, ObjectiveContext, Value, ValueTargets};
use keiko::train::{GenerationMetrics, Hook, TrainConfig, TrainState, Trainer};
use keiko::{Error, Hint, Run};
use serde::{Deserialize, Serialize};

fn sample() -> Dataset {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("datasets/sample.pack");
    Dataset::open(&[path], ReadOptions::default()).unwrap()
}

fn starter(folder: &Path) -> Run<'static> {
    Run::new("starter", folder).device(DeviceChoice::Cpu)
}

fn weights(model: &Path) -> Vec<f32> {
    Checkpoint::open(model).unwrap().tensors().flat_map(|(_, _, values)| values).copied().collect()
}

/// The value objective, with its loss multiplied by `factor`.
#[derive(Serialize, Deserialize)]
#[serde(default)]
struct Scaled {
    factor: f32,
    /// It is not used. `vaps` has a key of this name too, with another default.
    alpha: f64,
    #[serde(flatten)]
    value: Value,
}

impl Default for Scaled {
    fn default() -> Self {
        Self { factor: 1.0, alpha: 0.25, value: Value::default() }
    }
}

impl Objective for Scaled {
    type Item = Sample;
    type Targets = ValueTargets;

    fn extract(&self, record: Record, context: &ObjectiveContext, items: &mut Vec<Sample>) {
        self.value.extract(record, context, items);
    }

    fn prepare(&self, samples: &[Sample], batch: &mut Batch) -> ValueTargets {
        self.value.prepare(samples, batch)
    }

    fn loss(&self, outputs: Tensor<2>, targets: &ValueTargets) -> Tensor<1> {
        self.value.loss(outputs, targets) * self.factor
    }

    fn check(&self) -> Result<(), String> {
        if self.factor.is_finite() { Ok(()) } else { Err("factor is not a number".into()) }
    }
}

#[test]
fn an_added_objective_trains_as_a_built_in_one_does_and_takes_its_own_keys() {
    keiko::add_objective::<Scaled>("scaled").unwrap();
    assert!(keiko::add_objective::<Scaled>("value").is_err());
    let folder = tempfile::tempdir().unwrap();
    let train = |name: &str, kind: &str, factor: &str| {
        let run = starter(&folder.path().join(name))
            .set("training.steps", 4)
            .set("training.keep", "last");
        run.set("objective.kind", kind).set("objective.factor", factor).train(&sample())
    };
    let built_in = weights(&train("a", "value", "").unwrap().model);
    assert!(weights(&train("b", "scaled", "1").unwrap().model) == built_in);
    assert!(weights(&train("c", "scaled", "-1").unwrap().model) != built_in);
    assert_eq!(
        train("d", "scaled", "nan").unwrap_err().to_string(),
        "objective.factor is not a number"
    );

    for (key, value) in [("objective.result_weight", "3"), ("objective.quiescence", "true")] {
        let run = starter(&folder.path().join("e")).set("objective.kind", "scaled").set(key, value);
        assert!(run.train(&sample()).unwrap_err().to_string().starts_with(key));
    }

    let staged = folder.path().join("staged.toml");
    let text = "objective.alpha = 1.0\nmodel.network = { width = 8, hidden = [] }\n\
        selfplay = { generations = 1, games = 8, nodes = 20, test_games = 0 }\n\
        [[stages]]\nname = 'a'\nobjective.kind = 'scaled'";
    std::fs::write(&staged, text).unwrap();
    Run::new(staged.to_str().unwrap(), folder.path().join("f"))
        .device(DeviceChoice::Cpu)
        .self_play()
        .unwrap();
    assert!(
        std::fs::read_to_string(folder.path().join("f/1-a/recipe.toml"))
            .unwrap()
            .contains("alpha = 1.0")
    );

    let refusal = train("b", "scaled", "2").unwrap_err();
    assert!(matches!(refusal, Error::WithHint { hint: Hint::OtherFolder, .. }), "{refusal}");
    assert!(
        refusal.to_string().ends_with("is 1.0 there and 2.0 here; choose another folder"),
        "{refusal}"
    );
}

#[test]
fn a_run_from_code_tells_its_hooks_and_writes_its_report() {
    struct StopAfterTwo(Vec<u64>);

    impl Hook for StopAfterTwo {
        fn on_generation(
            &mut self,
            metrics: &GenerationMetrics,
            _: &mut TrainState,
        ) -> keiko::Result<()> {
            assert!(metrics.elo.is_some());
            self.0.push(metrics.generation);
            if metrics.generation == 2 { Err(Error::Interrupted) } else { Ok(()) }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let mut hook = StopAfterTwo(Vec::new());
    let mut run = || {
        let mut run = Run::new("starter", folder.path()).device(DeviceChoice::Cpu);
        for (key, value) in
            [("generations", 3), ("games", 8), ("nodes", 20), ("test_games", 2), ("test_nodes", 20)]
        {
            run = run.set(&format!("selfplay.{key}"), value);
        }
        run.hook(&mut hook).self_play()
    };
    assert!(matches!(run(), Err(Error::Interrupted)));
    assert_eq!(run().unwrap().generations, 3);
    assert_eq!(hook.0, [1, 2, 3]);
    assert!(
        std::fs::read_to_string(folder.path().join("report.html")).unwrap().contains("Strength")
    );
}

/// Burn has one generator for a whole process, so no other test in this file may draw from it.
#[test]
fn a_network_with_dropout_resumes_to_the_same_weights() {
    #[derive(Module, Debug)]
    struct Noisy {
        transformer: FeatureTransformer,
        dropout: Dropout,
    }

    impl Network for Noisy {
        fn inputs(&self) -> InputSpec {
            self.transformer.inputs()
        }

        fn forward(&self, batch: &FeatureBatch) -> Tensor<2> {
            self.dropout.forward(self.transformer.forward(batch)).mean_dim(1)
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let device = Device::open(DeviceChoice::Cpu).unwrap();
    let train = |name: &str, stop_after| {
        let transformer =
            FeatureTransformer::new(keiko::features::named("kp").unwrap(), 16, 0, &device).unwrap();
        let network = Noisy { transformer, dropout: DropoutConfig::new(0.5).init() };
        let mut config = TrainConfig::default();
        config.steps = Some(4);
        config.stop_after = stop_after;
        config.optimizer.batch = 64;
        let mut trainer = Trainer::new(network, config, &device).unwrap();
        let summary = trainer.fit_in(
            folder.path().join(name),
            Value::default(),
            &sample(),
            &mut [],
            &keiko::Silent,
        );
        std::fs::read(summary.unwrap().model).unwrap()
    };
    let whole = train("whole", None);
    assert!(train("paused", Some(2)) != whole);
    assert!(train("paused", None) == whole);
}

#[test]
fn a_dataset_is_read_whole_and_is_never_empty() {
    let games = sample().read().flat_map(|record| record.unwrap().into_games()).count();
    assert!(games > 200, "{games}");
    assert!(Dataset::open(&[] as &[&str], ReadOptions::default()).is_err());
}

#[test]
fn a_network_goes_on_from_a_checkpoint_of_its_own_shape() {
    let device = Device::open(DeviceChoice::Cpu).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/run-v1");
    let checkpoint = Checkpoint::open(&fixture).unwrap();
    let scale = checkpoint.score_scale();
    let random = || BuiltinNetwork::new(checkpoint.architecture(), 1, &device).unwrap();

    let network = random().with_weights(checkpoint.clone(), scale, &device).unwrap();
    let trainer = Trainer::new(network, TrainConfig::default(), &device).unwrap();
    assert!(trainer.state().checkpoint().unwrap().tensors().eq(checkpoint.tensors()));
    let other = Checkpoint::open("builtin-v1").unwrap();
    assert!(random().with_weights(other, scale, &device).is_err());
}
