//! When each key takes effect, so that Keiko can say when it does not.

use super::load::flatten;
use super::warm_start::WARM_START;
use super::{Method, Recipe, Setting, Stage};
use crate::features::mate::MATE;
use crate::features::{Factorization, Features, VirtualFeatures};
use crate::objective::Loss;
use crate::train::{MIN_EXPONENTIAL_FRACTION, OptimizerKind, Schedule};

/// What a recipe is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// Training on data that exists already.
    Train,
    /// Training by self-play.
    Run,
    /// Training as a candidate of a comparison.
    Compare,
    /// Timing the steps.
    Bench,
}

/// Something that a key needs: whether it holds, and what to say if it does not.
type Condition = (bool, &'static str);

const NOT_A_VALUE_TARGET: &str =
    "this objective.kind does not train on it; it only changes the validation loss";

impl Recipe {
    /// Why `key` changes nothing in `job`, if that is so. With stages, it must change nothing in any of
    /// those that take it from the top.
    pub fn why_unused(&self, key: &str, job: Job) -> Option<&'static str> {
        let stages = self.stages().unwrap_or_default();
        if stages.is_empty() || job != Job::Run {
            return Usage { recipe: self, job, before: None }.first_unmet_at_all_steps(key);
        }
        let mut why = "every stage has its own";
        for index in
            (0..stages.len()).filter(|&index| !flatten(&stages[index].keys).contains_key(key))
        {
            why = match key {
                "training.init" if index > 0 => "it is for the first stage, which has its own",
                _ => Usage::of_stage(&stages, index).first_unmet_at_all_steps(key)?,
            };
        }
        Some(why)
    }

    /// The keys in `[[stages]]` that change nothing, each with the reason. `settings` have replaced some.
    pub(super) fn unused_stage_keys(&self, settings: &[Setting]) -> Vec<(String, &'static str)> {
        let stages = self.stages().unwrap_or_default();
        let mut unused = Vec::new();
        for (index, stage) in stages.iter().enumerate() {
            for key in flatten(&stage.keys).keys() {
                if settings.iter().all(|setting| setting.key != *key)
                    && let Some(why) = Usage::of_stage(&stages, index).first_unmet_at_all_steps(key)
                {
                    unused.push((format!("{key} of stage `{}`", stage.name), why));
                }
            }
        }
        unused
    }

    /// Warnings about values that do not mean what they seem to.
    pub(super) fn adjustments(&self) -> Vec<String> {
        let parts = self.parts();
        let any = |test: fn(&Self) -> bool| parts.iter().any(test);
        let mut lines = Vec::new();
        if any(|recipe| {
            recipe.optimizer.schedule == Schedule::Exponential
                && recipe.optimizer.final_rate_fraction == 0.0
        }) {
            lines.push(format!("an exponential schedule cannot reach 0, so optimizer.final_rate_fraction is taken as {MIN_EXPONENTIAL_FRACTION}"));
        }
        if any(|recipe| {
            recipe.model.features == Features::Dense(&MATE)
                && recipe.objective.method() != Method::MatePrediction
        }) {
            lines.push("model.features = \"mate\" under this objective.kind gives an evaluation, and no mate predictor".into());
        }
        lines
    }
}

/// One recipe, or one stage, in one job.
struct Usage<'a> {
    recipe: &'a Recipe,
    job: Job,
    /// The stage before this one.
    before: Option<&'a Recipe>,
}

impl<'a> Usage<'a> {
    fn of_stage(stages: &'a [Stage], index: usize) -> Self {
        let before = index.checked_sub(1).map(|before| &stages[before].recipe);
        Self { recipe: &stages[index].recipe, job: Job::Run, before }
    }

    /// In a run, a key counts if the warm start or any step of the growth uses it.
    fn first_unmet_at_all_steps(&self, key: &str) -> Option<&'static str> {
        let warm_start = self.recipe.warm_start().ok().flatten().filter(|_| self.job == Job::Run);
        let warm_usage = warm_start.as_ref().map(|warm| Usage { recipe: &warm.recipe, ..*self });
        if let Some(own) = key.strip_prefix(WARM_START).and_then(|key| key.strip_prefix('.')) {
            return self.first_unmet(key).or_else(|| warm_usage?.first_unmet(own));
        }
        let why = self.first_unmet(key)?;
        if warm_start.as_ref().is_some_and(|warm| !warm.keys.contains_key(key)) {
            warm_usage?.first_unmet(key)?;
        }
        let plan = self.recipe.growth_plan().ok().filter(|_| self.job == Job::Run);
        for [before, step] in plan.iter().flat_map(|plan| plan.steps.array_windows()) {
            Usage { recipe: &step.recipe, job: self.job, before: Some(&before.recipe) }
                .first_unmet(key)?;
        }
        Some(why)
    }

    fn first_unmet(&self, key: &str) -> Option<&'static str> {
        let (table, key) = key.split_once('.').unwrap_or((key, ""));
        let conditions = match table {
            "model" => vec![self.has_own_model()],
            "objective" => self.objective(key),
            "policy" => self.policy(key),
            "rewards" => self.rewards(key),
            "optimizer" => self.optimizer(key),
            "training" => self.training(key),
            "data" => self.data(key),
            "selfplay" => self.selfplay(key),
            "growth" => vec![self.in_run()],
            WARM_START => {
                vec![self.in_run(), (self.recipe.training.init.is_none(), "training.init is given")]
            }
            "residual" => vec![self.not_in_bench()],
            "regression" => self.regression(key),
            "trees" if key == "patience" => vec![self.not_in_bench(), self.validates()],
            "trees" if key == "tuning_steps" => {
                let counts =
                    self.recipe.trees.as_ref().is_none_or(|trees| trees.tuning_batch.is_none());
                vec![self.not_in_bench(), (counts, "trees.tuning_batch sets the steps")]
            }
            "trees" => vec![self.not_in_bench()],
            _ => Vec::new(),
        };
        conditions.into_iter().find(|(holds, _)| !holds).map(|(_, why)| why)
    }

    fn objective(&self, key: &str) -> Vec<Condition> {
        let objective = &self.recipe.objective;
        let targets = objective.value_targets();
        let trains_on_values = (self.recipe.trains_on_values(), NOT_A_VALUE_TARGET);
        match key.split('.').next().unwrap_or(key) {
            "kind" => vec![self.has_own_model()],
            "score_scale" => self.if_used(objective.method() != Method::MatePrediction),
            "result_weight" => {
                let starts_from_it = (objective.uses(key) && self.has_own_model().0)
                    || targets.final_result_weight.is_none();
                vec![trains_on_values, (starts_from_it, "trees use objective.final_result_weight")]
            }
            "final_result_weight" => vec![trains_on_values],
            "score_lambda" => {
                let uses_scores =
                    targets.result_weight_at(0.0) < 1.0 || targets.result_weight_at(1.0) < 1.0;
                vec![
                    trains_on_values,
                    (uses_scores, "objective.result_weight leaves the scores no share"),
                ]
            }
            "wrm" if objective.uses("loss") => {
                vec![self.has_own_model(), (targets.loss == Loss::Wrm, "objective.loss is not wrm")]
            }
            "step_rewards" if objective.uses(key) => {
                let rewards = &self.recipe.rewards;
                let has_steps = rewards.capture != 0.0 || !rewards.styles.is_empty();
                vec![self.has_own_model(), (has_steps, "[rewards] has nothing but the result")]
            }
            key => self.if_used(objective.uses(key)),
        }
    }

    fn policy(&self, key: &str) -> Vec<Condition> {
        let policy = &self.recipe.policy;
        let mut conditions = self.if_used(self.recipe.objective.needs().policy);
        let is_scheduled =
            (policy.exploration.is_none(), "policy.exploration sets the temperature");
        match key {
            "exploration" => conditions.push(self.in_run()),
            "cooling" => conditions.extend([
                is_scheduled,
                self.in_run(),
                (
                    policy.final_temperature < policy.temperature,
                    "policy.final_temperature is no lower than policy.temperature",
                ),
            ]),
            "final_temperature" => conditions.extend([
                is_scheduled,
                self.in_run(),
                (policy.cooling < 1.0, "policy.cooling is 1"),
            ]),
            _ => {}
        }
        conditions
    }

    fn rewards(&self, key: &str) -> Vec<Condition> {
        let is_paid = self.recipe.objective.needs().step_rewards;
        match key {
            // The tests count how often each style is reached.
            "styles" if !is_paid => vec![self.in_run(), self.tests()],
            "result" => self.if_used(self.is_on_policy()),
            _ => self.if_used(is_paid),
        }
    }

    fn optimizer(&self, key: &str) -> Vec<Condition> {
        let optimizer = &self.recipe.optimizer;
        let dense_layers = self.recipe.model.dense_layers().len();
        let mut conditions = vec![self.has_own_model(), self.takes_steps()];
        match key {
            "learning_rate" if self.is_online_td() => return vec![self.has_own_model()],
            "final_rate_fraction" => {
                let decays = self.job == Job::Run && self.recipe.selfplay.rate_decay < 1.0;
                conditions.push((
                    optimizer.schedule != Schedule::Constant || decays,
                    "optimizer.schedule is constant",
                ));
            }
            "feature_rate" => conditions.push(self.is_sparse()),
            "weight_decay" if optimizer.dense_decay.is_some() => conditions.push(self.is_sparse()),
            "dense_decay" => conditions.push((dense_layers > 0, "this model has no dense layer")),
            "hidden_rate" => conditions.push((dense_layers > 1, "this model has no hidden layer")),
            "lookahead_steps" | "lookahead_alpha" => {
                conditions.push((
                    optimizer.kind == OptimizerKind::Ranger,
                    "optimizer.kind is not ranger",
                ));
            }
            _ => {}
        }
        conditions
    }

    fn training(&self, key: &str) -> Vec<Condition> {
        let own_model = self.has_own_model();
        let takes_steps = self.takes_steps();
        let not_in_bench = self.not_in_bench();
        let is_more_than_regression =
            self.recipe.objective.method() != Method::Regression || self.recipe.trees.is_some();
        let changes_shape = self.before.is_some_and(|before| before.model != self.recipe.model);
        let on_data = (
            self.job != Job::Run,
            "it is for training on data; a run has selfplay.epochs, and keeps its latest net",
        );
        let may_mirror =
            (!self.is_on_policy(), "a policy gradient must see its moves as they were drawn");
        match key {
            "seed" => vec![(is_more_than_regression, "regression draws no random numbers")],
            "init" => vec![
                (is_more_than_regression, "regression starts from the results of the games"),
                (
                    self.before.is_none() || changes_shape,
                    "the stage goes on from the net of the one before",
                ),
            ],
            "progress" => vec![
                own_model,
                (self.recipe.model.uses_progress(), "the model has no progress buckets"),
            ],
            "factorize" => {
                let factorization = match self.recipe.training.factorize {
                    Factorization::None => Factorization::Usual,
                    chosen => chosen,
                };
                let set = self.recipe.model.features.sparse();
                let shared = set.and_then(|set| VirtualFeatures::of(set, factorization));
                let has_virtual = shared.is_some_and(|shared| shared.count() > 0);
                vec![
                    own_model,
                    takes_steps,
                    self.is_sparse(),
                    (has_virtual, "this feature set has no such virtual features"),
                ]
            }
            "mirror" => vec![own_model, takes_steps, self.is_sparse(), may_mirror],
            "swap_colors" => {
                let differs = (
                    self.recipe.tells_colors_apart(),
                    "these features are the same for both colours",
                );
                vec![own_model, takes_steps, differs, may_mirror]
            }
            "epochs" if self.is_online_td() => vec![own_model, self.has_no_step_count()],
            "epochs" if self.job == Job::Run => {
                vec![(
                    changes_shape,
                    "a run has selfplay.epochs, and uses this only for a new [model]",
                )]
            }
            "epochs" => vec![not_in_bench, own_model, takes_steps, self.has_no_step_count()],
            "steps" => vec![on_data, not_in_bench, own_model],
            "validate_every" => vec![not_in_bench, own_model, takes_steps],
            "checkpoint_every" => vec![on_data, not_in_bench, own_model, takes_steps],
            "rounding_fraction" => {
                let is_nnue = self.recipe.model.is_nnue_or_sfnn();
                vec![not_in_bench, own_model, (is_nnue, "only an nnue plays in integers")]
            }
            "precision" => {
                let model = &self.recipe.model;
                let set = model.features.sparse().and_then(|set| set.as_king_buckets());
                let has_halves = model.is_nnue_or_sfnn() && set.is_some();
                vec![
                    own_model,
                    takes_steps,
                    (has_halves, "only an NNUE on king buckets has half precision"),
                ]
            }
            "keep" => vec![on_data, not_in_bench, own_model, takes_steps, self.validates()],
            _ => Vec::new(),
        }
    }

    fn data(&self, key: &str) -> Vec<Condition> {
        let not_compared = (self.job != Job::Compare, "all candidates hold out the same games");
        let holds_out = (self.recipe.data.validation.is_empty(), "data.validation is given");
        match key {
            "validation" => vec![self.not_in_bench(), not_compared],
            "validation_fraction" => vec![self.not_in_bench(), not_compared, holds_out],
            "validation_positions" => vec![self.not_in_bench(), self.validates()],
            "memory_mb" => vec![self.not_in_bench()],
            "positions_per_game" => vec![(self.recipe.trains_on_values(), NOT_A_VALUE_TARGET)],
            _ => vec![(self.recipe.filters_positions(), NOT_A_VALUE_TARGET)],
        }
    }

    fn selfplay(&self, key: &str) -> Vec<Condition> {
        let selfplay = &self.recipe.selfplay;
        let own = match key {
            "nodes" => {
                let is_for_opponent =
                    selfplay.opponent.is_some() && selfplay.opponent_nodes.is_none();
                (
                    !self.is_on_policy() || is_for_opponent,
                    "the policy plays, and looks as far as policy.depth says",
                )
            }
            "contempt" | "mate_search" => {
                (!self.is_on_policy(), "the policy plays, and not the search")
            }
            "opponent_nodes" => (selfplay.opponent.is_some(), "there is no selfplay.opponent"),
            "test_opponent" | "test_nodes" | "test_fraction" => self.tests(),
            _ => return vec![self.in_run()],
        };
        vec![self.in_run(), own]
    }

    fn regression(&self, key: &str) -> Vec<Condition> {
        let mut conditions = self.if_used(self.recipe.objective.method() == Method::Regression);
        if key == "iterations" {
            conditions.push(self.has_no_step_count());
        }
        conditions
    }

    fn is_on_policy(&self) -> bool {
        self.recipe.objective.needs().on_policy()
    }

    /// The conditions of a key that the objective uses, or does not.
    fn if_used(&self, is_used: bool) -> Vec<Condition> {
        vec![self.has_own_model(), (is_used, "this objective does not use it")]
    }

    fn has_own_model(&self) -> Condition {
        let holds = self.recipe.trees.is_none() || self.recipe.training.init.is_none();
        (holds, "the trees are grown on the model of training.init")
    }

    fn takes_steps(&self) -> Condition {
        match self.recipe.objective.method() {
            Method::Gradient | Method::MatePrediction => (true, ""),
            Method::Regression => (false, "regression takes no gradient steps"),
            Method::OnlineTd => (false, "online-td takes a plain step for each position"),
        }
    }

    fn is_online_td(&self) -> bool {
        self.recipe.objective.method() == Method::OnlineTd
    }

    fn is_sparse(&self) -> Condition {
        (
            self.recipe.model.features.sparse().is_some(),
            "these features are counts, which have no squares and no feature transformer",
        )
    }

    fn has_no_step_count(&self) -> Condition {
        (self.recipe.training.steps.is_none(), "training.steps is set")
    }

    fn validates(&self) -> Condition {
        (
            self.recipe.data.validation_fraction > 0.0
                || !self.recipe.data.validation.is_empty()
                || self.job == Job::Compare,
            "data.validation_fraction is 0",
        )
    }

    fn tests(&self) -> Condition {
        (self.recipe.selfplay.test_games > 0, "selfplay.test_games is 0")
    }

    fn in_run(&self) -> Condition {
        (self.job == Job::Run, "only a self-play run plays games")
    }

    fn not_in_bench(&self) -> Condition {
        (self.job != Job::Bench, "a benchmark only times steps")
    }
}
