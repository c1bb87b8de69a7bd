use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::folder::METRICS_FILE;
use super::session::{Session, Terms};
use super::*;
use crate::data::{DataIdentity, Dataset, ReadOptions, sample, testing};
use crate::model::{MODEL_FILE, Model};
use crate::nn::Hardware;
use crate::nn::tests::{cpu, devices, wgpu};
use crate::recipe::Recipe;
use crate::support::{Error, Monitor, Silent};

pub fn recipe(name: &str, settings: &str) -> Recipe {
    let overrides: Vec<_> = settings
        .split_whitespace()
        .map(|pair| pair.split_once('=').unwrap())
        .map(|(key, value)| (key.into(), value.into()))
        .collect();
    Recipe::load(name, &overrides).unwrap()
}

fn small(settings: &str) -> Recipe {
    recipe(
        "kp256",
        &format!(
            "model.network.width=16 optimizer.batch=512 training.factorize=true training.steps=40 data.validation_share=0.2 {settings}"
        ),
    )
}

pub fn dataset(folder: &Path) -> Dataset {
    let games: Vec<_> =
        sample::games().take(200).flat_map(crate::data::Record::into_games).collect();
    Dataset::open(
        &[testing::write(&folder.join("games.pack"), &games)],
        ReadOptions::default(),
        &Silent,
    )
    .unwrap()
}

pub fn metric(out: &Path, event: &str, key: &str) -> Vec<f64> {
    let lines = fs::read_to_string(out.join(METRICS_FILE)).unwrap();
    let lines = lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    lines.filter(|line| line["event"] == event).map(|line| line[key].as_f64().unwrap()).collect()
}

pub fn run(recipe: &Recipe, out: &Path) -> cycle::Cycled {
    cycle::run(recipe, out, cycle::Machines { hardware: &cpu(), cluster: None }, &Silent).unwrap()
}

/// Acts after a number of training steps.
struct After<F>(AtomicU64, F);

impl<F: Fn() -> bool + Sync> Monitor for After<F> {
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
    let (dataset, recipe) =
        (dataset(folder.path()), small("training.steps=100 optimizer.learning_rate=0.005"));
    let kept = |hardware: &Hardware| {
        let out = folder.path().join(&hardware.name);
        let kept = train::train(&recipe, &dataset, &out, None, hardware, &Silent)
            .unwrap()
            .validation_loss
            .unwrap();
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
    let (dataset, recipe) = (dataset(folder.path()), small("data.memory_mb=1 training.keep=last"));
    let [whole, broken] = ["whole", "broken"].map(|name| folder.path().join(name));
    train::train(&recipe, &dataset, &whole, None, &cpu(), &Silent).unwrap();
    for steps in [7, 13] {
        let outcome =
            train::train(&recipe, &dataset, &broken, None, &cpu(), &After(steps.into(), || true));
        assert!(matches!(outcome, Err(Error::Interrupted)));
    }
    assert_eq!(train::train(&recipe, &dataset, &broken, None, &cpu(), &Silent).unwrap().steps, 40);
    assert!(
        fs::read(whole.join(MODEL_FILE)).unwrap() == fs::read(broken.join(MODEL_FILE)).unwrap()
    );
    let refusal =
        train::train(&small("data.memory_mb=2"), &dataset, &broken, None, &cpu(), &Silent)
            .unwrap_err();
    assert!(refusal.to_string().contains("data.memory_mb is 1 there and 2 here"));
}

#[test]
fn the_state_is_never_older_than_the_model() {
    /// Makes the model file unwritable once step 20 has been validated.
    struct Saboteur(std::path::PathBuf);

    impl Monitor for Saboteur {
        fn note(&self, message: &str) {
            if message.split_whitespace().take(2).eq(["step", "20"]) {
                fs::remove_file(&self.0).and_then(|()| fs::create_dir(&self.0)).unwrap();
            }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let dataset = dataset(folder.path());
    let recipe = small("training.keep=last");
    let [whole, broken] = ["whole", "broken"].map(|name| folder.path().join(name));
    let train = |out: &Path, last_step, monitor: &dyn Monitor| {
        train::train(&recipe, &dataset, out, Some(last_step), &cpu(), monitor)
    };
    train(&whole, 20, &Silent).unwrap();
    train(&broken, 20, &Saboteur(broken.join(MODEL_FILE))).unwrap_err();
    fs::remove_dir(broken.join(MODEL_FILE)).unwrap();
    assert_eq!(train(&broken, 1, &Silent).unwrap().steps, 20);
    assert!(session_file(&whole, MODEL_FILE) == session_file(&broken, MODEL_FILE));
}

#[test]
fn training_from_a_checkpoint_starts_at_its_scores() {
    let folder = tempfile::tempdir().unwrap();
    let (dataset, [first, second]) =
        (dataset(folder.path()), ["first", "second"].map(|name| folder.path().join(name)));
    train::train(&small(""), &dataset, &first, None, &cpu(), &Silent).unwrap();
    let recipe = small(&format!(
        "training.steps=0 objective.score_scale=fit training.init={}",
        first.display()
    ));
    train::train(&recipe, &dataset, &second, None, &cpu(), &Silent).unwrap();
    let [first, second] =
        [first, second].map(|out| Model::open(&out).unwrap().into_checkpoint().unwrap());
    assert_ne!(first.score_scale, second.score_scale);
    let state = sample::positions(10)[5].state;
    let [first, second] = [first, second].map(|checkpoint| {
        checkpoint.score_scale * crate::eval::Float::new(&checkpoint).log_odds(&state)
    });
    assert!((first - second).abs() < 0.01 && first != 0.0);
}

#[test]
fn a_loss_that_is_not_finite_stops_the_run_and_spares_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let (dataset, recipe) = (dataset(folder.path()), small(""));
    for hardware in devices() {
        let out = folder.path().join(&hardware.name);
        let mut session = Session::open(
            &recipe,
            &out,
            &DataIdentity::named("test"),
            None,
            600.0,
            &hardware,
            &Silent,
        )
        .unwrap();
        let terms =
            |stop_after| Terms { epochs: 1.0, steps: Some(40), stop_after, stands_alone: true };
        session.study(&dataset, &terms(Some(10)), &Silent).unwrap();
        let files = || [session_file(&out, MODEL_FILE), session_file(&out, "state.safetensors")];
        let before = files();
        session.student.enrolment.score_scale = f32::NAN;
        let message = session.study(&dataset, &terms(None), &Silent).unwrap_err().to_string();
        assert!(message.contains("the loss is not finite") && files() == before, "{message}");
    }
}

fn session_file(out: &Path, name: &str) -> Vec<u8> {
    fs::read(out.join(name)).unwrap()
}

#[test]
fn a_lost_device_leaves_a_run_that_the_cpu_can_finish() {
    let Some(_) = wgpu() else { return };
    let (folder, doomed) =
        (tempfile::tempdir().unwrap(), Hardware::open_adapter(0, |limits| limits).unwrap());
    let (dataset, recipe, out) = (dataset(folder.path()), small(""), folder.path().join("run"));
    let lose = || {
        doomed.gpu.as_ref().unwrap().handle.destroy();
        false
    };
    let message = train::train(&recipe, &dataset, &out, None, &doomed, &After(12.into(), lose))
        .unwrap_err()
        .to_string();
    assert!(message.contains("the device failed"), "{message}");
    assert_eq!(train::train(&recipe, &dataset, &out, None, &cpu(), &Silent).unwrap().steps, 40);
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
