use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::offline::OfflineJob;
use super::selfplay::{RunSummary, SelfPlayRun};
use crate::data::{Dataset, sample, testing};
use crate::model::{MODEL_FILE, Model};
use crate::nn::Device;
use crate::nn::tests::{cpu, devices, wgpu};
use crate::recipe::Recipe;
use crate::support::{Error, ProgressMonitor, Result, Silent};
use crate::train::data::TrainData;
use crate::train::hooks::HookList;
use crate::train::run_dir::METRICS_FILE;
use crate::train::tests::dataset;
use crate::train::{Hook, TrainState, TrainSummary, ValidationMetrics};

pub fn recipe(name: &str, settings: &str) -> Recipe {
    let overrides: Vec<_> =
        settings.split_whitespace().map(|pair| pair.split_once('=').unwrap()).collect();
    Recipe::load(name, &overrides).unwrap()
}

fn small(settings: &str) -> Recipe {
    let small = "model.network.width=16 optimizer.batch=512 training.factorize=true training.rounding_fraction=0 training.steps=40";
    let recipe = recipe("kp256", &format!("{small} data.validation_fraction=0.2 {settings}"));
    // Each automatic key keeps its default.
    Recipe { auto: Default::default(), ..recipe }
}

fn train(
    recipe: &Recipe,
    dataset: &Dataset,
    out: &Path,
    stop_after: Option<u64>,
    device: &Device,
    monitor: &dyn ProgressMonitor,
) -> Result<TrainSummary> {
    OfflineJob { recipe, dataset, out, stop_after, device, monitor }.train(&mut HookList::default())
}

pub fn metric(out: &Path, event: &str, key: &str) -> Vec<f64> {
    let lines = fs::read_to_string(out.join(METRICS_FILE)).unwrap();
    let lines = lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    lines.filter(|line| line["event"] == event).map(|line| line[key].as_f64().unwrap()).collect()
}

fn run(recipe: &Recipe, out: &Path) -> RunSummary {
    let run = SelfPlayRun { recipe, out, device: &cpu(), cluster: None, monitor: &Silent };
    run.run(&mut HookList::default()).unwrap()
}

/// Acts after a number of training steps.
struct After<F>(AtomicU64, F);

impl<F: Fn() -> bool + Sync> ProgressMonitor for After<F> {
    fn advance(&self, units: u64) {
        if units == 512 {
            self.0.fetch_sub(self.0.load(Ordering::Relaxed).min(1), Ordering::Relaxed);
        }
    }

    fn interrupted(&self) -> bool {
        self.0.load(Ordering::Relaxed) == 0 && self.1()
    }
}

#[test]
fn both_devices_learn_alike_and_keep_the_best_model() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let recipe = small("training.steps=100 optimizer.learning_rate=0.005");
    let kept = |device: &Device| {
        let out = folder.path().join(&device.name);
        let kept =
            train(&recipe, &dataset, &out, None, device, &Silent).unwrap().validation_loss.unwrap();
        let losses = metric(&out, "validation", "validation_loss");
        assert_eq!(kept, losses.iter().copied().fold(f64::INFINITY, f64::min));
        assert!(kept < 0.85 * losses[0], "{losses:?}");
        kept
    };
    let losses: Vec<f64> = devices().iter().map(kept).collect();
    assert!(losses.iter().all(|loss| (loss / losses[0] - 1.0).abs() < 0.02), "{losses:?}");
}

#[test]
fn a_run_continues_after_an_interruption_as_if_there_had_been_none() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    // The second interruption comes while the weights are rounded, and between two moves of the slow ones.
    let recipe = small(
        "data.memory_mb=1 training.keep=last training.rounding_fraction=0.6 optimizer.kind=ranger",
    );
    let [whole, broken] = ["whole", "broken"].map(|name| folder.path().join(name));
    train(&recipe, &dataset, &whole, None, &cpu(), &Silent).unwrap();
    for steps in [7, 13] {
        let outcome =
            train(&recipe, &dataset, &broken, None, &cpu(), &After(steps.into(), || true));
        assert!(matches!(outcome, Err(Error::Interrupted)));
    }
    assert_eq!(train(&recipe, &dataset, &broken, None, &cpu(), &Silent).unwrap().steps, 40);
    assert!(
        fs::read(whole.join(MODEL_FILE)).unwrap() == fs::read(broken.join(MODEL_FILE)).unwrap()
    );
    let refusal =
        train(&small("data.memory_mb=2"), &dataset, &broken, None, &cpu(), &Silent).unwrap_err();
    assert!(refusal.to_string().contains("data.memory_mb is 1 there and 2 here"));
}

#[test]
fn the_state_is_never_older_than_the_model() {
    /// Makes the model file unwritable once step 20 has been validated.
    struct BlockModel;

    impl Hook for BlockModel {
        fn on_validation(
            &mut self,
            metrics: &ValidationMetrics,
            state: &mut TrainState,
        ) -> Result<()> {
            if metrics.step == 20 {
                fs::remove_file(state.model_path()).unwrap();
                fs::create_dir(state.model_path()).unwrap();
            }
            Ok(())
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let recipe = small("training.keep=last");
    let [whole, broken] = ["whole", "broken"].map(|name| folder.path().join(name));
    let train = |out: &Path, last_step, hook: &mut dyn Hook| {
        let stop_after = Some(last_step);
        OfflineJob {
            recipe: &recipe,
            dataset: &dataset,
            out,
            stop_after,
            device: &cpu(),
            monitor: &Silent,
        }
        .train(hook)
    };
    train(&whole, 20, &mut HookList::default()).unwrap();
    train(&broken, 20, &mut BlockModel).unwrap_err();
    fs::remove_dir(broken.join(MODEL_FILE)).unwrap();
    assert_eq!(train(&broken, 1, &mut HookList::default()).unwrap().steps, 20);
    assert!(read_file(&whole, MODEL_FILE) == read_file(&broken, MODEL_FILE));
}

#[test]
fn training_from_a_checkpoint_starts_at_its_scores() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let [first, second] = ["first", "second"].map(|name| folder.path().join(name));
    train(&small(""), &dataset, &first, None, &cpu(), &Silent).unwrap();
    let recipe = small(&format!(
        "training.steps=0 objective.score_scale=fit training.init={}",
        first.display()
    ));
    train(&recipe, &dataset, &second, None, &cpu(), &Silent).unwrap();
    let [first, second] =
        [first, second].map(|out| Model::open(&out).unwrap().into_checkpoint().unwrap());
    assert_ne!(first.score_scale, second.score_scale);
    let state = sample::positions(10)[5].state;
    let [first, second] = [first, second].map(|checkpoint| {
        checkpoint.score_scale * crate::eval::FloatEvaluator::new(&checkpoint).log_odds(&state)
    });
    assert!((first - second).abs() < 0.01 && first != 0.0);
}

#[test]
fn a_loss_that_is_not_finite_stops_the_run_and_spares_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let recipe = small("");
    for device in devices() {
        let out = folder.path().join(&device.name);
        train(&recipe, &dataset, &out, Some(10), &device, &Silent).unwrap();
        let job = OfflineJob {
            recipe: &recipe,
            dataset: &dataset,
            out: &out,
            stop_after: None,
            device: &device,
            monitor: &Silent,
        };
        let config = job.config(600.0);
        let mut state = job.open(&config).unwrap();
        let files = || [read_file(&out, MODEL_FILE), read_file(&out, "state.safetensors")];
        let before = files();
        state.meta.score_scale = f32::NAN;
        let outcome =
            job.fit(&mut state, &config, &TrainData::of(&dataset), &mut HookList::default());
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains("the loss is not finite") && files() == before, "{message}");
    }
}

fn read_file(out: &Path, name: &str) -> Vec<u8> {
    fs::read(out.join(name)).unwrap()
}

#[test]
fn a_lost_device_leaves_a_run_that_the_cpu_can_finish() {
    let Some(_) = wgpu() else { return };
    let folder = tempfile::tempdir().unwrap();
    let doomed = Device::open_adapter(0, |limits| limits).unwrap();
    let dataset = dataset(folder.path());
    let recipe = small("");
    let out = folder.path().join("run");
    let lose = || {
        doomed.gpu.as_ref().unwrap().handle.destroy();
        false
    };
    let message = train(&recipe, &dataset, &out, None, &doomed, &After(12.into(), lose))
        .unwrap_err()
        .to_string();
    assert!(message.contains("the device failed"), "{message}");
    assert_eq!(train(&recipe, &dataset, &out, None, &cpu(), &Silent).unwrap().steps, 40);
    assert_eq!(metric(&out, "train", "step"), (1..=40).map(f64::from).collect::<Vec<_>>());
}

#[test]
fn the_cycle_plays_ahead_while_it_trains_without_doubling_games() {
    let folder = tempfile::tempdir().unwrap();
    let settings = "selfplay.games=20 selfplay.growth=1 selfplay.nodes=50 selfplay.test_games=2 selfplay.test_nodes=50 selfplay.overlap=true";
    for generations in [2, 3] {
        let recipe = recipe("starter", &format!("{settings} selfplay.generations={generations}"));
        assert_eq!(run(&recipe, folder.path()).generations, generations);
    }
    assert_eq!(metric(folder.path(), "generation", "games"), [20.0; 3]);
    let records = testing::read(&folder.path().join("games"), 0.0).unwrap().0;
    assert_eq!(
        records
            .iter()
            .map(|game| game.fingerprint())
            .collect::<std::collections::HashSet<_>>()
            .len(),
        60
    );
}

#[test]
fn a_stage_of_another_shape_starts_from_the_games_of_the_old_one() {
    let folder = tempfile::tempdir().unwrap();
    let staged = |second: &str| {
        let base = "selfplay = { generations = 1, games = 12, nodes = 50, test_games = 0, max_moves = 60 }";
        let first = "model.network = { width = 16, hidden = [] }";
        let text = format!(
            "{base}\n{first}\noptimizer.batch = 64\n[[stages]]\nname = 'a'\n[[stages]]\nname = 'b'\n{second}"
        );
        Recipe::parse(&text).unwrap()
    };
    let [same, grown] = ["same", "grown"].map(|name| folder.path().join(name));
    run(&staged(""), &same);
    let model = run(&staged("model.network.kind = 'linear'\ntraining.epochs = 3"), &grown).model;
    assert_eq!(
        Model::open(&model).unwrap().into_checkpoint().unwrap().architecture.to_string(),
        "kp linear"
    );
    let [same, grown] = [same, grown].map(|out| out.join("2-b"));
    let games = |out: &Path| testing::read(&out.join("games"), 0.0).unwrap().0;
    assert!(games(&same) == games(&grown));
    let steps = |out: &Path| metric(out, "generation", "step")[0];
    assert!(steps(&grown) > 1.5 * steps(&same));
}

#[test]
fn a_run_that_is_interrupted_as_its_net_grows_goes_on_exactly() {
    let folder = tempfile::tempdir().unwrap();
    let text = "
        model.network = { width = 8, hidden = [] }
        optimizer.batch = 512
        training.epochs = 2
        selfplay = { generations = 3, games = 16, nodes = 30, epochs = 2, max_moves = 80, test_games = 0 }
        growth = [{ generation = 2, model.network.width = 16 }, { generation = 3, model.features = 'ka2' }]";
    let recipe = &Recipe::parse(text).unwrap();
    let [whole, broken] = ["whole", "broken"].map(|name| folder.path().join(name));
    run(recipe, &whole);
    let mut interruptions = 0;
    loop {
        let monitor = &After(2.into(), || true);
        let run = SelfPlayRun { recipe, out: &broken, device: &cpu(), cluster: None, monitor };
        match run.run(&mut HookList::default()) {
            Err(Error::Interrupted) => interruptions += 1,
            outcome => break drop(outcome.unwrap()),
        }
    }
    assert!(interruptions > 6, "{interruptions}");
    assert!(read_file(&whole, MODEL_FILE) == read_file(&broken, MODEL_FILE));
}
