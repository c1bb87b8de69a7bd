//! When each key takes effect, so that Keiko can say when it does not.

use super::load::flatten;
use super::{ErrorTerm, GoalKind, MIN_EXPONENTIAL_SHARE, Recipe, Schedule, Setting, Teacher};
use crate::data::Contents;
use crate::features::Features;
use crate::features::mate::MATE;
use crate::model::DEFAULT_MODEL;
use crate::shogi::{PositionState, setup};
use crate::support::Monitor;

/// What a recipe is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    Train,
    Run,
    Compare,
    Bench,
}

/// Something that a key needs: whether it holds, and what to say if it does not.
type Condition = (bool, &'static str);

impl Recipe {
    /// Why `key` changes nothing in `job`, if that is so. With stages, in none of those that take it from the top.
    pub fn why_unused(&self, key: &str, job: Job) -> Option<&'static str> {
        let stages = self.stages().unwrap_or_default();
        if stages.is_empty() || job != Job::Run {
            return self.first_unmet(key, job, None);
        }
        let inheriting =
            (0..stages.len()).filter(|&index| !flatten(&self.stages[index]).contains_key(key));
        let mut why = "every stage has its own";
        for index in inheriting {
            why = match index.checked_sub(1) {
                Some(_) if key == "training.init" => "it is for the first stage, which has its own",
                before => {
                    stages[index].1.first_unmet(key, job, before.map(|before| &stages[before].1))?
                }
            };
        }
        Some(why)
    }

    /// The keys in `[[stages]]` that change nothing, each with the reason. `settings` have replaced some.
    pub(super) fn unused_stage_keys(&self, settings: &[Setting]) -> Vec<(String, &'static str)> {
        let stages = self.stages().unwrap_or_default();
        let mut unused = Vec::new();
        for (index, ((name, stage), table)) in stages.iter().zip(&self.stages).enumerate() {
            let before = index.checked_sub(1).map(|before| &stages[before].1);
            for key in flatten(table)
                .keys()
                .filter(|&key| settings.iter().all(|setting| setting.key != *key))
            {
                unused.extend(
                    stage
                        .first_unmet(key, Job::Run, before)
                        .map(|why| (format!("{key} of stage `{name}`"), why)),
                );
            }
        }
        unused
    }

    /// `before` is the stage before this one.
    fn first_unmet(&self, key: &str, job: Job, before: Option<&Self>) -> Option<&'static str> {
        self.conditions(key, job, before).into_iter().find(|(holds, _)| !holds).map(|(_, why)| why)
    }

    fn conditions(&self, key: &str, job: Job, before: Option<&Self>) -> Vec<Condition> {
        let Self { objective, policy, optimizer, training, data, selfplay, .. } = self;
        let kind = objective.kind;
        let has_error =
            |terms: &[ErrorTerm]| objective.errors().iter().any(|term| terms.contains(term));
        let is_policy_gradient = objective.follows_policy();
        let is_td = has_error(&[ErrorTerm::Td, ErrorTerm::Tdleaf]);
        let imitates = has_error(&[ErrorTerm::Supervised]);
        let has_policy = is_policy_gradient || imitates;
        let changes_shape = before.is_some_and(|before| before.model != self.model);

        let in_run = (job == Job::Run, "only `keiko run` plays games");
        let on_data = (
            job != Job::Run,
            "it is for `keiko train`; a run has selfplay.epochs, and keeps its latest net",
        );
        let not_in_bench = (job != Job::Bench, "a benchmark only times steps");
        let has_own_model =
            (self.trains_own_model(), "the trees are grown on the model of training.init");
        let descends = (kind != GoalKind::Regression, "regression takes no gradient steps");
        let has_table = (
            self.model.features.table().is_some(),
            "these features are counts, which have no squares and no table",
        );
        let validates =
            (data.validation_share > 0.0 || job == Job::Compare, "data.validation_share is 0");
        let value_target = (
            self.trains_on_values(),
            "this objective.kind does not train on it; it only changes the validation loss",
        );
        let tests = (selfplay.test_games > 0, "selfplay.test_games is 0");
        let of_kind = |holds: bool| vec![has_own_model, (holds, "this objective does not use it")];

        let (table, _) = key.split_once('.').unwrap_or((key, ""));
        match (table, key) {
            ("model", _) | (_, "objective.kind") => vec![has_own_model],
            (_, "objective.result_weight") => {
                let starts_from_it = (kind == GoalKind::Value && self.trains_own_model())
                    || objective.final_result_weight.is_none();
                vec![value_target, (starts_from_it, "trees use objective.final_result_weight")]
            }
            (_, "objective.final_result_weight" | "data.positions_per_game") => vec![value_target],
            (_, "objective.foresight") => {
                let uses_scores =
                    objective.result_weight_at(0.0) < 1.0 || objective.result_weight_at(1.0) < 1.0;
                vec![
                    value_target,
                    (uses_scores, "objective.result_weight leaves the scores no share"),
                ]
            }
            (_, "objective.score_scale") => of_kind(kind != GoalKind::Mate),
            (_, "objective.loss") => of_kind(matches!(kind, GoalKind::Value | GoalKind::Mate)),
            (_, "objective.quiescence") => of_kind(kind == GoalKind::Value),
            (_, "objective.td_lambda") => of_kind(is_td),
            (_, "objective.discount") => of_kind(is_td || is_policy_gradient),
            (_, "objective.nodes") => {
                let asks_search =
                    imitates && !matches!(objective.teacher, Teacher::Opponent | Teacher::Record);
                let searches =
                    has_error(&[ErrorTerm::Tdleaf, ErrorTerm::Rootstrap, ErrorTerm::Treestrap]);
                of_kind(kind == GoalKind::Mate || searches || asks_search)
            }
            (_, "objective.positions_per_game") => {
                of_kind(kind == GoalKind::Mate || self.samples_plies())
            }
            (_, "objective.teacher") => of_kind(imitates),
            (_, "objective.alpha" | "objective.beta" | "objective.errors") => {
                of_kind(kind == GoalKind::Vaps)
            }

            (_, "policy.cooling") => {
                let has_room = (
                    policy.final_temperature < policy.temperature,
                    "policy.final_temperature is no lower than policy.temperature",
                );
                [of_kind(has_policy), vec![in_run, has_room]].concat()
            }
            (_, "policy.final_temperature") => {
                [of_kind(has_policy), vec![in_run, (policy.cooling < 1.0, "policy.cooling is 1")]]
                    .concat()
            }
            ("policy", _) => of_kind(has_policy),
            (_, "rewards.styles") if !is_policy_gradient => vec![in_run, tests],
            ("rewards", _) => of_kind(is_policy_gradient),

            (_, "optimizer.final_rate_share") => {
                vec![
                    has_own_model,
                    descends,
                    (optimizer.schedule != Schedule::Constant, "optimizer.schedule is constant"),
                ]
            }
            (_, "optimizer.feature_rate" | "training.factorize") => {
                vec![has_own_model, descends, has_table]
            }
            ("optimizer", _) => vec![has_own_model, descends],

            (_, "training.seed") => {
                vec![(descends.0 || self.trees.is_some(), "regression draws no random numbers")]
            }
            (_, "training.init") => vec![
                (
                    descends.0 || self.trees.is_some(),
                    "regression starts from the results of the games",
                ),
                (
                    before.is_none() || changes_shape,
                    "the stage goes on from the net of the one before",
                ),
            ],
            (_, "training.mirror") => {
                let may_mirror = (
                    !is_policy_gradient,
                    "a policy gradient must see its moves as they were drawn",
                );
                vec![has_own_model, descends, has_table, may_mirror]
            }
            (_, "training.epochs") if job == Job::Run => {
                vec![(
                    changes_shape,
                    "a run has selfplay.epochs, and uses this only for a stage with a new [model]",
                )]
            }
            (_, "training.epochs") => vec![
                not_in_bench,
                has_own_model,
                descends,
                (training.steps.is_none(), "training.steps is set"),
            ],
            (_, "training.steps") => vec![on_data, not_in_bench, has_own_model],
            (_, "training.validate_every") => vec![not_in_bench, has_own_model, descends],
            (_, "training.keep") => vec![on_data, not_in_bench, has_own_model, descends, validates],

            (_, "data.validation_share") => {
                vec![not_in_bench, (job != Job::Compare, "all candidates hold out the same games")]
            }
            (_, "data.validation_positions") => vec![not_in_bench, validates],
            (_, "data.memory_mb") => vec![not_in_bench],
            ("data", _) => vec![(self.filters_positions(), value_target.1)],

            (_, "selfplay.nodes") => {
                let is_for_opponent =
                    selfplay.opponent.is_some() && selfplay.opponent_nodes.is_none();
                vec![
                    in_run,
                    (
                        !is_policy_gradient || is_for_opponent,
                        "the policy plays, and looks as far as policy.depth says",
                    ),
                ]
            }
            (_, "selfplay.contempt" | "selfplay.mate_search") => {
                vec![in_run, (!is_policy_gradient, "the policy plays, and not the search")]
            }
            (_, "selfplay.opponent_nodes") => {
                vec![in_run, (selfplay.opponent.is_some(), "there is no selfplay.opponent")]
            }
            (_, "selfplay.test_opponent" | "selfplay.test_nodes") => vec![in_run, tests],
            ("selfplay", _) => vec![in_run],

            (_, "regression.iterations") => [
                of_kind(kind == GoalKind::Regression),
                vec![(training.steps.is_none(), "training.steps is set")],
            ]
            .concat(),
            ("regression", _) => of_kind(kind == GoalKind::Regression),
            (_, "trees.patience") => vec![not_in_bench, validates],
            ("trees", _) => vec![not_in_bench],
            _ => Vec::new(),
        }
    }

    fn trains_own_model(&self) -> bool {
        self.trees.is_none() || self.training.init.is_none()
    }

    /// Whether anything is trained toward the blend of score and result.
    fn trains_on_values(&self) -> bool {
        self.objective.kind == GoalKind::Value || self.trees.is_some()
    }

    /// Whether the objective takes some positions of each game, and not all.
    fn samples_plies(&self) -> bool {
        let takes_some = |term: &ErrorTerm| !matches!(term, ErrorTerm::Td | ErrorTerm::Tdleaf);
        self.objective.follows_policy() || self.objective.errors().iter().any(takes_some)
    }

    fn filters_positions(&self) -> bool {
        self.trains_on_values() || self.samples_plies()
    }

    /// Whether the weights depend on the search, even on given data.
    pub fn searches_in_training(&self) -> bool {
        let searches =
            !matches!(self.objective.kind, GoalKind::Value | GoalKind::Td | GoalKind::Regression);
        searches || self.objective.quiescence || self.trees.is_some()
    }

    /// Whether a run of it plays against the built-in net.
    pub fn plays_builtin(&self) -> bool {
        let tester = (self.selfplay.test_games > 0).then_some(&self.selfplay.test_opponent);
        self.selfplay
            .opponent
            .iter()
            .chain(tester)
            .any(|name| name.trim_start_matches("policy:") == DEFAULT_MODEL)
    }

    /// Lines about values that do not mean what they seem to.
    pub(super) fn adjustments(&self) -> Vec<String> {
        let stages = self.stages().unwrap_or_default();
        let any = |test: fn(&Self) -> bool| {
            if stages.is_empty() { test(self) } else { stages.iter().any(|(_, stage)| test(stage)) }
        };
        let mut lines = Vec::new();
        if any(|recipe| {
            recipe.optimizer.schedule == Schedule::Exponential
                && recipe.optimizer.final_rate_share == 0.0
        }) {
            lines.push(format!("an exponential schedule cannot reach 0, so optimizer.final_rate_share is taken as {MIN_EXPONENTIAL_SHARE}"));
        }
        if any(|recipe| {
            recipe.model.features == Features::Dense(&MATE)
                && recipe.objective.kind != GoalKind::Mate
        }) {
            lines.push("model.features = \"mate\" under this objective.kind gives an evaluation, and no mate predictor".into());
        }
        lines
    }

    /// Warns of each key that needs something which the data lacks.
    pub fn warn_about_data(&self, contents: &Contents, monitor: &dyn Monitor) {
        const NO_PLY: &str = "have no ply, as in HCPE";
        const NO_SCORE: &str = "have no score";
        const SHUFFLED: &str = "are not in the order of their games";
        let filter = self.filters_positions().then_some(&self.data.filter);
        let looks_ahead = self.trains_on_values() && self.objective.foresight > 0.0;
        let keys = [
            (
                "data.filter.min_ply",
                filter.is_some_and(|filter| filter.min_ply > 0),
                contents.without_ply,
                NO_PLY,
            ),
            (
                "data.filter.max_ply",
                filter.is_some_and(|filter| filter.max_ply.is_some()),
                contents.without_ply,
                NO_PLY,
            ),
            (
                "data.filter.max_score",
                filter.is_some_and(|filter| filter.max_score.is_some()),
                contents.without_score,
                NO_SCORE,
            ),
            ("objective.foresight", looks_ahead, contents.without_score, NO_SCORE),
            ("objective.foresight", looks_ahead, contents.alone, SHUFFLED),
            (
                "data.positions_per_game",
                self.trains_on_values() && self.data.positions_per_game.is_some(),
                contents.alone,
                SHUFFLED,
            ),
        ];
        for (key, is_used, count, lack) in keys {
            if let Some(share) = contents.share(count).filter(|_| is_used) {
                monitor.warn(&format!("{key} has no effect on {share}, which {lack}"));
            }
        }
        if let Some(share) = contents
            .share(contents.without_move)
            .filter(|_| filter.is_some_and(|filter| filter.quiet))
        {
            monitor.warn(&format!(
                "data.filter.quiet cannot drop captures from {share}, which have no move"
            ));
        }
        if let Some(share) = contents.share(contents.without_ply).filter(|_| self.has_ply_input()) {
            let features = self.model.features.name();
            monitor.warn(&format!("model.features `{features}` have the ply as an input, but {share} {NO_PLY}; use v1, or other data"));
        }
        let needs_endings = self.objective.kind == GoalKind::Regression
            || self
                .objective
                .errors()
                .iter()
                .any(|term| matches!(term, ErrorTerm::Td | ErrorTerm::Tdleaf));
        if let Some(share) = contents.share(contents.in_excerpts).filter(|_| needs_endings) {
            monitor.warn(&format!(
                "{share} are from filtered or shuffled games, whose fragments do not reach the result that this objective learns from; give whole games"
            ));
        }
    }

    fn has_ply_input(&self) -> bool {
        let Features::Dense(features) = self.model.features else { return false };
        (features.values)(&setup::START)
            != (features.values)(&PositionState { ply: 100, ..*setup::START })
    }
}
