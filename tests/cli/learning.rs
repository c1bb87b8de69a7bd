//! Every objective learns a known answer from nothing. A flipped sign or viewpoint gives the opposite
//! answer, or none.

use crate::common::{Sandbox, number};

const COUNTS: &str = r#"
    model = { features = "v1", network.kind = "linear" }
    optimizer = { learning_rate = 0.05, schedule = "constant", batch = 4, warmup_steps = 1, weight_decay = 0 }
    # The best checkpoint would hide a step the wrong way.
    training = { steps = 40, keep = "last" }
    selfplay = { generations = 4, games = 24, growth = 1, window = 1, epochs = 1, max_moves = 40, test_games = 0, nodes = 30 }
"#;
const TRAIN: &str = "train counts.toml --data sample.pack";
const RUN: &str = "run counts.toml";

fn with_recipe() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("counts.toml", COUNTS);
    sandbox
}

/// The mean value of the seven kinds of piece, after `command` with these `settings` has made `out`.
fn mean_value(sandbox: &Sandbox, command: &str, settings: &str, out: &str) -> f64 {
    let settings: String =
        settings.split_whitespace().map(|pair| format!(" --set {pair}")).collect();
    sandbox.ok(&format!("{command}{settings} --device cpu --out {out}"));
    let values = &sandbox.json(&format!("inspect {out}"))["piece_values"];
    ["P", "L", "N", "S", "G", "B", "R"].map(|piece| number(&values[piece])).iter().sum::<f64>()
        / 7.0
}

fn assert_pieces_are_good(command: &str, settings: &str) {
    let value = mean_value(&with_recipe(), command, settings, "out");
    assert!(value > 40.0, "{command} {settings}: {value}");
}

#[test]
fn results_and_moves_teach_that_pieces_are_good() {
    for settings in [
        "objective.kind=value optimizer.batch=512",
        "objective.kind=td",
        "objective.kind=td training.swap_colors=true data.filter.quiet=true",
        "objective.kind=tdleaf objective.nodes=20",
        "objective.kind=rootstrap objective.nodes=20 objective.result_term=0.5",
        "objective.kind=treestrap objective.nodes=50 objective.result_term=0.5 objective.positions_per_game=8",
        "objective.kind=supervised objective.teacher=record objective.positions_per_game=8",
        "objective.kind=supervised objective.teacher=record objective.positions_per_game=8 objective.winners_only=true",
    ] {
        assert_pieces_are_good(TRAIN, settings);
    }
    assert_pieces_are_good("train td-online --data sample.pack --epochs 5", "");
}

#[test]
fn a_reward_for_captures_teaches_a_policy_that_pieces_are_good() {
    for kind in ["pgleaf", "pg-expectation", "vaps objective.errors=[]"] {
        let settings = format!(
            "rewards.result=0 rewards.capture=1 objective.discount=0.7 objective.kind={kind}"
        );
        assert_pieces_are_good(RUN, &settings);
    }
}

#[test]
fn a_stronger_opponent_teaches_it_through_the_value_term_and_through_imitation() {
    for settings in [
        "objective.kind=pgleaf objective.value_weight=1 objective.gae_lambda=0.95 selfplay.max_moves=200",
        r#"objective.kind=vaps objective.errors=[\"supervised\"] objective.teacher=opponent objective.generation_weight=0"#,
    ] {
        assert_pieces_are_good(
            RUN,
            &format!("objective.alpha=0 selfplay.opponent=material {settings}"),
        );
    }
}

#[test]
fn a_models_own_search_confirms_what_it_knows() {
    let sandbox = with_recipe();
    let start = mean_value(&sandbox, TRAIN, "optimizer.batch=512", "start");
    let after = |kind: &str, settings: &str| {
        let settings = format!(
            "training.init=start objective.nodes=100 objective.positions_per_game=4 objective.kind={kind} {settings}"
        );
        mean_value(&sandbox, TRAIN, &settings, &settings.replace([' ', '='], "-")) / start
    };
    for kind in ["rootstrap", "treestrap"] {
        let ratio = after(kind, "");
        assert!((0.8..1.2).contains(&ratio), "{kind}: {ratio}");
    }
    // A teacher's one move makes a warm policy sharper.
    for teacher in ["search", "line", "review"] {
        let ratio =
            after("supervised", &format!("policy.temperature=400 objective.teacher={teacher}"));
        assert!(ratio > 1.0, "{teacher}: {ratio}");
    }
}

#[test]
fn the_chances_of_winning_alone_sharpen_a_warm_policy() {
    const NNUE: &str = "model.features=kp model.network.kind=nnue model.network.width=16 model.network.hidden=[] \
        training.factorize=true optimizer.learning_rate=0.005";
    for model in ["", NNUE] {
        let sandbox = with_recipe();
        let start = mean_value(&sandbox, TRAIN, &format!("optimizer.batch=512 {model}"), "start");
        let settings = format!(
            "training.init=start objective.kind=pgleaf objective.gae_lambda=0.3 policy.temperature=100 selfplay.generations=2 {model}"
        );
        let after = mean_value(&sandbox, RUN, &settings, "after");
        assert!(start > 40.0 && after > 1.15 * start, "{model}: {start} {after}");
    }
}

#[test]
fn a_filter_that_leaves_no_position_is_refused() {
    let command =
        format!("{TRAIN} --set objective.kind=td --set data.filter.min_ply=3000 --out out");
    with_recipe().run(&command).refused(&["nothing to train on"]);
}

#[test]
fn a_soft_teacher_sharpens_a_warmer_policy_and_softens_a_colder_one() {
    let sandbox = with_recipe();
    let start = mean_value(&sandbox, TRAIN, "optimizer.batch=512", "start");
    let after = |temperature: u32| {
        let settings = format!(
            "training.init=start objective.kind=supervised objective.nodes=200 objective.positions_per_game=4 \
             optimizer.learning_rate=0.01 policy.temperature=50 objective.teacher_temperature={temperature}"
        );
        mean_value(&sandbox, TRAIN, &settings, &temperature.to_string())
    };
    let [sharp, soft] = [1, 1000].map(after);
    assert!(soft < start && soft < sharp - 10.0, "{soft} {start} {sharp}");
}

#[test]
fn a_style_is_learned_by_both_colours_on_a_base_that_stays_as_it_is() {
    let sandbox = Sandbox::new();
    let recipe = r#"
        extends = "style"
        rewards.styles = [{ name = "lance", pieces = ["L9h"], by_ply = 8, reward = REWARD }]
        residual = { fade_from = 8, fade_until = 10 }
        optimizer = { learning_rate = 0.02, warmup_steps = 1, batch = 16 }
        selfplay = { generations = 6, games = 100, max_moves = 10, random_plies = 0, test_games = 2, test_nodes = 20 }
    "#;
    let fraction = |reward: &str| {
        sandbox.write("lance.toml", recipe.replace("REWARD", reward));
        sandbox.ok(&format!("run lance.toml --init builtin-v1 --device cpu --out run{reward}"));
        let study = sandbox
            .json(&format!("study style run{reward} --games 20 --nodes 50 --random-plies 2"));
        number(&study["styles"]["lance"])
    };
    let [rewarded, punished] = ["1", "-1"].map(fraction);
    assert!(rewarded > 0.8 && punished < 0.2, "{rewarded} {punished}");

    let position = "startpos moves 9i9h";
    assert_eq!(sandbox.evaluate("run1", position), sandbox.evaluate("builtin-v1", position));
    sandbox.run("export run1 --to yaneuraou --out eval").refused(&["residual", "keiko-engine"]);
    sandbox.ok("run starter --init run1 --generations 1 --set selfplay.games=4 --set selfplay.test_games=0 --device cpu --out again");
    let parameters = |model| sandbox.json(&format!("inspect {model}"))["parameters"].clone();
    assert_eq!(parameters("again"), parameters("builtin-v1"));
    sandbox.run("study style builtin").refused(&["has no residual"]);
}

#[test]
fn a_policy_follows_its_warm_start_and_plays_at_its_own_temperature() {
    let sandbox = Sandbox::new();
    let brief = "--generations 2 --set warm_start.generations=1 --set selfplay.games=40 --set selfplay.test_games=0 --device cpu";
    sandbox.ok(&format!("run policy {brief} --set model.features=v1 --out run"));
    let model = sandbox.json("inspect run");
    assert_eq!(model["parameters"], 14);
    let temperature = number(&model["temperature"]);
    assert!(temperature < 40.0, "{temperature}");

    let games = |name: &str, option: &str| {
        sandbox.ok(&format!(
            "match policy:run material --games 2 --nodes 20 {option} --out {name}.usi"
        ));
        sandbox.text(&format!("{name}.usi"))
    };
    assert!(games("own", "") != games("usual", "--option1 Temperature=50"));

    sandbox.ok(&format!("run vaps {brief} --init run --out later"));
    assert_eq!(sandbox.json("inspect later")["parameters"], 14);
}

#[test]
fn the_study_of_methods_has_a_row_for_each() {
    let sandbox = Sandbox::new();
    let study = "study methods td-v1 supervised --minutes 0.005 --games 2 --nodes 20 --device cpu";
    let rows = &sandbox.json(study)["rows"];
    assert!(rows[0]["recipe"] == "td-v1" && rows[0]["search"]["elo"].is_f64(), "{rows}");
    assert!(rows[0]["policy"].is_null() && rows[1]["policy"]["elo"].is_f64(), "{rows}");
    assert_eq!(sandbox.json(study)["rows"][0]["positions"], rows[0]["positions"]);
    let stored = sandbox.text("checkpoints/methods/td-v1/strength.json");
    sandbox
        .write("checkpoints/methods/td-v1/strength.json", stored.replace("ters\":241", "ters\":7"));
    let parameters = |study: &str| sandbox.json(study)["rows"][0]["parameters"].clone();
    assert_eq!([parameters(study), parameters(&study.replace("20", "30"))], [7, 241]);

    sandbox.run("study methods td-v1 regression").refused(&["regression does not learn from play"]);
    sandbox.run("study methods td-v1 td-v1").refused(&["name of an earlier recipe"]);
    sandbox.run("study methods td-v1 tdlef").refused(&["did you mean `tdleaf`?"]);
}
