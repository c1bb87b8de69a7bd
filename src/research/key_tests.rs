//! Walks every key of every built-in recipe: a new value changes the run exactly when Keiko has no
//! warning for it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::data::{Dataset, GameRecord, ReadOptions, Record, sample, testing};
use crate::model::Model;
use crate::nn::tests::cpu;
use crate::pipeline::folder::BASE_FOLDER;
use crate::pipeline::offline::OfflineJob;
use crate::pipeline::selfplay::SelfPlayRun;
use crate::recipe::{BUILT_IN, Job, Method, Recipe, Request, Setting};
use crate::support::Silent;
use crate::train::hooks::HookList;
use crate::train::run_dir::{METRICS_FILE, STEPS_FOLDER};

/// Makes any recipe a matter of milliseconds, with room for every key to show.
const SMALL: &str = "training.epochs=1 data.validation_fraction=0.3 optimizer.warmup_steps=2 objective.nodes=30 \
    objective.positions_per_game=2 selfplay.generations=2 selfplay.minutes= selfplay.games=4 selfplay.epochs=2 selfplay.nodes=30 \
    selfplay.max_moves=24 selfplay.test_games=2 selfplay.test_nodes=5 selfplay.test_opponent=random selfplay.opponent_nodes=";

/// For each key, values of which one must change a run that uses the key.
const OTHER_VALUES: &[(&str, &[&str])] = &[
    ("model.features", &["halfkp", "v1", "v2", "kp"]),
    ("model.network.kind", &["linear", "nnue", "sigmoid"]),
    ("model.network.width", &["6"]),
    ("model.network.hidden", &["[3]", "3", "[3,5]"]),
    ("model.network.activation", &["screlu", "crelu"]),
    ("model.network.buckets", &["2", "hand4"]),
    ("model.network.shortcut", &["false"]),
    ("objective.kind", &["value", "td", "vaps", "pgleaf"]),
    ("objective.result_weight", &["0.9"]),
    ("objective.final_result_weight", &["0.8"]),
    ("objective.score_lambda", &["0.3"]),
    ("objective.score_scale", &["77"]),
    ("objective.loss", &["cross-entropy", "squared"]),
    ("objective.wrm.offset", &["100"]),
    ("objective.wrm.scale", &["100"]),
    ("objective.wrm.target_offset", &["100"]),
    ("objective.wrm.target_scale", &["100"]),
    ("objective.wrm.exponent", &["1.5"]),
    ("objective.quiescence", &["true", "false"]),
    ("objective.td_lambda", &["0.1"]),
    ("objective.discount", &["0.5"]),
    ("objective.nodes", &["1", "400"]),
    ("objective.positions_per_game", &["5"]),
    ("objective.teacher", &["record", "search"]),
    ("objective.alpha", &["9"]),
    ("objective.beta", &["0.01"]),
    ("objective.errors", &["['td']"]),
    ("objective.value_weight", &["30"]),
    ("objective.gae_lambda", &["0.2"]),
    ("objective.generation_weight", &["50"]),
    ("objective.imitation_weight", &["0.01"]),
    ("objective.result_term", &["0.9"]),
    ("objective.step_rewards", &["true"]),
    ("objective.teacher_temperature", &["300"]),
    ("objective.winners_only", &["true"]),
    ("residual.fade_from", &["1"]),
    ("residual.fade_until", &["41"]),
    ("policy.exploration", &["0.7"]),
    ("policy.window", &["1"]),
    ("policy.temperature", &["900"]),
    ("policy.cooling", &["0.1"]),
    ("policy.final_temperature", &["59.9"]),
    ("policy.depth", &["1"]),
    ("rewards.result", &["7"]),
    ("rewards.capture", &["3"]),
    ("rewards.styles", &["[{name='x',pieces=['P7g','L1i','N2i'],by_ply=30,reward=0}]"]),
    ("optimizer.kind", &["ranger"]),
    ("optimizer.learning_rate", &["0.011"]),
    ("optimizer.schedule", &["linear"]),
    ("optimizer.final_rate_fraction", &["0.9"]),
    ("optimizer.warmup_steps", &["50"]),
    ("optimizer.batch", &["3"]),
    ("optimizer.weight_decay", &["0.77"]),
    ("optimizer.feature_rate", &["0.55"]),
    ("optimizer.dense_decay", &["0.66"]),
    ("optimizer.hidden_rate", &["0.44"]),
    ("optimizer.lookahead_steps", &["2"]),
    ("optimizer.lookahead_alpha", &["0.1"]),
    ("optimizer.beta1", &["0.1"]),
    ("optimizer.beta2", &["0.1"]),
    ("training.seed", &["5"]),
    ("training.init", &["INIT"]),
    ("training.progress", &["progress.bin"]),
    ("training.factorize", &["true", "false"]),
    ("training.mirror", &["true", "false"]),
    ("training.swap_colors", &["true", "false"]),
    ("training.epochs", &["2"]),
    ("training.steps", &["1", "2"]),
    ("training.validate_every", &["1", "1000"]),
    ("training.keep", &["last", "best"]),
    ("training.checkpoint_every", &["1"]),
    ("training.rounding_fraction", &["1"]),
    ("training.precision", &["half"]),
    ("data.validation", &["['VALIDATION']"]),
    ("data.validation_fraction", &["0"]),
    ("data.validation_positions", &["1"]),
    ("data.memory_mb", &["1"]),
    ("data.positions_per_game", &["3"]),
    ("data.filter.min_ply", &["14"]),
    ("data.filter.max_ply", &["22"]),
    ("data.filter.max_score", &["300", "10", "0"]),
    ("data.filter.quiet", &["true", "false"]),
    ("selfplay.generations", &["1"]),
    ("selfplay.minutes", &["0.001"]),
    ("selfplay.games", &["5"]),
    ("selfplay.growth", &["2"]),
    ("selfplay.nodes", &["400"]),
    ("selfplay.window", &["1", "2"]),
    ("selfplay.epochs", &["4"]),
    ("selfplay.rate_decay", &["0.3"]),
    ("selfplay.opponent", &["random"]),
    ("selfplay.opponent_nodes", &["400"]),
    ("selfplay.openings", &["OPENINGS"]),
    ("selfplay.random_plies", &["5"]),
    ("selfplay.random_moves", &["0.4"]),
    ("selfplay.contempt", &["9000"]),
    ("selfplay.mate_search", &["fixed"]),
    ("selfplay.max_moves", &["11"]),
    ("selfplay.resign_score", &["1"]),
    ("selfplay.overlap", &["true"]),
    ("selfplay.test_opponent", &["builtin"]),
    ("selfplay.test_games", &["0"]),
    ("selfplay.test_fraction", &["1"]),
    ("selfplay.test_nodes", &["2000"]),
    ("regression.iterations", &["1"]),
    ("regression.nudge", &["0.3"]),
    ("regression.decay", &["0.3"]),
    ("regression.margin", &["0.7"]),
    ("regression.quiescence", &["true", "false"]),
    ("trees.count", &["1"]),
    ("trees.depth", &["1"]),
    ("trees.near_kings", &["true", "false"]),
    ("trees.additive", &["true", "false"]),
    ("trees.tuning_batch", &["7"]),
    ("trees.sample", &["77"]),
    ("trees.tuning_steps", &["5"]),
    ("trees.shrinkage", &["0.1"]),
    ("trees.regularization", &["1"]),
    ("trees.patience", &["1"]),
];

/// These act only on more data, more time or rarer events than a quick run has. Other tests cover them.
const NOT_SEEN_IN_A_QUICK_RUN: [&str; 8] = [
    "data.memory_mb",
    "selfplay.minutes",
    "selfplay.overlap",
    "selfplay.mate_search",
    "selfplay.contempt",
    "selfplay.test_nodes",
    "training.keep",
    "trees.patience",
];

fn load(name: &str, settings: &str) -> Option<Recipe> {
    let pairs = settings.split_whitespace().filter_map(|pair| pair.split_once('='));
    Recipe::load(name, &pairs.collect::<Vec<_>>()).ok()
}

/// All that a run leaves: its weights, its games, and its log.
#[derive(PartialEq)]
struct Outcome {
    weights: Vec<Vec<f32>>,
    games: Vec<Record>,
    log: Vec<serde_json::Value>,
    keeps_steps: bool,
}

fn outcome(recipe: &Recipe, job: Job, dataset: &Dataset) -> Option<Outcome> {
    let out = tempfile::tempdir().unwrap();
    let out = out.path();
    let device = &cpu();
    let monitor = &Silent;
    let hooks = &mut HookList::default();
    if job == Job::Run {
        SelfPlayRun { recipe, out, device, cluster: None, monitor }.run(hooks).ok()?;
    } else {
        super::train(
            &OfflineJob { recipe, dataset, out, stop_after: None, device, monitor },
            hooks,
        )
        .ok()?;
    }
    let model = Model::open(out).unwrap().into_checkpoint().unwrap();
    let trees = model.trees.into_iter().map(|tree| [tree.leaves, tree.additive].concat());
    let without_times = |line: &str| {
        let mut line: serde_json::Value = serde_json::from_str(line).unwrap();
        for key in ["time", "seconds", "cpu_seconds", "positions_per_second"] {
            line[key].take();
        }
        line
    };
    Some(Outcome {
        keeps_steps: [out, &out.join(BASE_FOLDER)]
            .iter()
            .any(|run| run.join(STEPS_FOLDER).exists()),
        weights: model.arrays.into_values().map(|array| array.values).chain(trees).collect(),
        games: testing::read(&out.join("games"), 0.0).map(|(games, _)| games).unwrap_or_default(),
        log: fs::read_to_string(out.join(METRICS_FILE))
            .unwrap()
            .lines()
            .map(without_times)
            .collect(),
    })
}

/// The settings that make the built-in recipe `name` small.
fn shrunk(name: &str) -> String {
    let recipe = load(name, "").unwrap();
    let mut settings = SMALL.to_owned();
    settings += if recipe.objective.needs().whole_games {
        " optimizer.batch=2"
    } else {
        " optimizer.batch=32"
    };
    if recipe.model.features.sparse().is_some() {
        settings += " model.features=kp";
    }
    if recipe.model.is_nnue_or_sfnn() {
        settings += " model.network.width=4";
    }
    if recipe.trees.is_some() {
        settings += " trees.count=2 trees.depth=2 trees.sample=200";
    }
    if recipe.objective.method() == Method::MatePrediction {
        settings += " optimizer.batch=2";
    }
    if recipe.objective.method() == Method::Regression {
        settings += " regression.iterations=3";
    }
    if recipe.objective.needs().on_policy() {
        // It learns only from games that somebody wins.
        settings += " selfplay.resign_score=300 selfplay.opponent=material selfplay.max_moves=60";
    }
    if recipe.objective.kind() == "supervised" {
        // Else all moves of an untrained model would lie within any window.
        settings += " policy.temperature=2";
    }
    settings + " stages= warm_start="
}

fn small_dataset(folder: &Path) -> Dataset {
    let short_and_won = |game: &GameRecord| game.plies.len() < 50 && game.ending.winner.is_some();
    let games: Vec<GameRecord> =
        sample::games().flat_map(Record::into_games).filter(short_and_won).take(10).collect();
    Dataset::open(&[testing::write(&folder.join("games.pack"), &games)], ReadOptions::default())
        .unwrap()
}

#[test]
fn every_key_has_other_values_to_try() {
    let known: BTreeSet<&str> =
        OTHER_VALUES.iter().map(|(key, _)| *key).chain(["version", "growth", "stages"]).collect();
    for (name, _) in BUILT_IN {
        for key in load(name, "").unwrap().entries().keys() {
            assert!(known.contains(key.as_str()) || key.starts_with("warm_start."), "{key}");
        }
    }
}

#[test]
fn no_built_in_recipe_sets_a_key_in_vain() {
    for (name, text) in BUILT_IN {
        let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
        fs::write(&file, text).unwrap();
        // `supervised` has a key for the teachers that its comment offers.
        let teacher =
            Setting { key: "objective.teacher".into(), value: "search".into(), given_as: None };
        let settings = if *name == "supervised" { vec![teacher] } else { Vec::new() };
        let request = Request::new(file.path().to_str().unwrap(), settings).unwrap();
        let recipe = request.recipe().unwrap();
        let unused_in = |job| -> BTreeSet<String> {
            request
                .warnings(&recipe, job)
                .iter()
                .map(|warning| warning.split(" has no").next().unwrap().into())
                .collect()
        };
        let on_data =
            if recipe.stages.is_empty() { unused_in(Job::Train) } else { unused_in(Job::Run) };
        assert_eq!(&on_data & &unused_in(Job::Run), BTreeSet::new(), "{name}");
    }
}

fn walk(job: Job) {
    let folder = tempfile::tempdir().unwrap();
    let dataset = small_dataset(folder.path());
    let openings = folder.path().join("openings.sfen");
    fs::write(&openings, "startpos moves 1g1f").unwrap();
    let validation = folder.path().join("validation.pack");
    testing::write(
        &validation,
        &sample::games().flat_map(Record::into_games).take(1).collect::<Vec<_>>(),
    );
    let mut faults = Vec::new();
    let mut seen_to_act = BTreeSet::new();
    for (name, _) in BUILT_IN {
        let small = shrunk(name);
        let recipe = load(name, &small).unwrap();
        let is_for_other_job =
            if job == Job::Run { recipe.needs_data() } else { recipe.needs_own_games() };
        if is_for_other_job {
            continue;
        }
        let usual = outcome(&recipe, job, &dataset).expect(name);
        let init = folder.path().join("init.safetensors");
        crate::model::testing::random_checkpoint(&recipe.model).save(&init).unwrap();
        let setting = |key: &str, value: &str| {
            let value = value
                .replace("INIT", init.to_str().unwrap())
                .replace("VALIDATION", validation.to_str().unwrap())
                .replace("OPENINGS", openings.to_str().unwrap());
            format!(" {key}={value}")
        };
        let mut all_unused = small.clone();
        for &(key, values) in OTHER_VALUES {
            // A table of another learner would turn that on.
            let is_foreign = (key.starts_with("trees.") && recipe.trees.is_none())
                || (key.starts_with("residual.") && recipe.residual.is_none());
            let variants = values.iter().filter_map(|value| {
                Some((value, load(name, &(small.clone() + &setting(key, value)))?))
            });
            let variants: Vec<_> =
                variants.filter(|(_, variant)| *variant != recipe && !is_foreign).collect();
            let Some((value, first)) = variants.first() else { continue };
            if first.why_unused(key, job).is_some() {
                all_unused += &setting(key, value);
                continue;
            }
            // Recipes that differ only in their shape and numbers use a key alike.
            let kind = (!key.starts_with("optimizer.") && !key.starts_with("model."))
                .then_some(recipe.objective.kind());
            let class = format!(
                "{key} {kind:?} {} {} {}",
                recipe.model.as_nnue().is_some(),
                recipe.model.as_sfnn().is_some(),
                recipe.trees.is_some()
            );
            // A quick run holds out a single game.
            let is_hidden = NOT_SEEN_IN_A_QUICK_RUN.contains(&key)
                || (job == Job::Run && key == "data.validation_positions");
            let acts = |(_, variant): &(_, Recipe)| {
                outcome(variant, job, &dataset).is_none_or(|changed| changed != usual)
            };
            if !is_hidden && seen_to_act.insert(class) && !variants.iter().any(acts) {
                faults.push(format!("{name}: {key} has no effect, and no warning"));
            }
        }
        // Some of these change the validation loss, and say so.
        let last = " training.keep=last";
        let [before, after] = [small + last, all_unused + last].map(|settings| {
            outcome(&load(name, &settings).expect(&settings), job, &dataset).expect(&settings)
        });
        if (before.weights, before.games) != (after.weights, after.games) {
            faults.push(format!("{name}: a key has an effect in spite of its warning"));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
    assert!(seen_to_act.len() > 150, "{}", seen_to_act.len());
}

#[test]
fn in_training_every_key_acts_or_is_warned_of() {
    walk(Job::Train);
}

#[test]
fn in_a_run_every_key_acts_or_is_warned_of() {
    walk(Job::Run);
}
