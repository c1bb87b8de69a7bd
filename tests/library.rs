//! The library as another crate sees it.

#![cfg(feature = "train")]

use std::path::Path;

use keiko::burn::tensor::Tensor;
use keiko::data::{Dataset, ReadOptions, Record, Sample};
use keiko::model::Checkpoint;
use keiko::nn::DeviceChoice;
use keiko::objective::{Batch, Objective, ObjectiveContext, Value};
use keiko::train::{GenerationMetrics, Hook, TrainState};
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
    #[serde(flatten)]
    value: Value,
}

impl Default for Scaled {
    fn default() -> Self {
        Self { factor: 1.0, value: Value::default() }
    }
}

impl Objective for Scaled {
    type Item = Sample;
    type Targets = Vec<f32>;

    fn extract(&self, record: Record, context: &ObjectiveContext, items: &mut Vec<Sample>) {
        self.value.extract(record, context, items);
    }

    fn prepare(&self, samples: &[Sample], batch: &mut Batch) -> Vec<f32> {
        self.value.prepare(samples, batch)
    }

    fn loss(&self, outputs: Tensor<2>, targets: &Vec<f32>) -> Tensor<1> {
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

#[test]
fn a_dataset_is_read_whole_and_is_never_empty() {
    let games = sample().read().flat_map(|record| record.unwrap().into_games()).count();
    assert!(games > 200, "{games}");
    assert!(Dataset::open(&[] as &[&str], ReadOptions::default()).is_err());
}
