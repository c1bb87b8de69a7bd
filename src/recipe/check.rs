//! Whether a recipe's values are in range, and whether its parts give each other what they need.

use super::{AutoKey, Method, Recipe};
use crate::features::Features;
use crate::features::mate::MATE;
use crate::model::NetworkKind;
use crate::objective::policy_gradient::PolicyGradient;
use crate::objective::{Loss, Players};
use crate::search::Backup;
use crate::support::ranges;

const MAX_POSITIONS_PER_STEP: usize = 1 << 21;

fn require(holds: bool, problem: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem.into()) }
}

impl Recipe {
    /// Names the first thing that stands in the way of training.
    pub(super) fn check(&self) -> Result<(), String> {
        self.model.check()?;
        self.objective.check().map_err(|problem| format!("objective.{problem}"))?;
        ranges::check(self)?;
        self.check_games()?;
        self.check_keys()?;
        self.check_model()?;
        require(
            !self.objective.needs().whole_games
                || self.auto.contains(AutoKey::Batch)
                || self.positions_per_step() <= MAX_POSITIONS_PER_STEP,
            "this objective counts optimizer.batch in games, and that many do not fit in a step; try 16",
        )
    }

    /// Whether self-play gives the games that the objective needs.
    fn check_games(&self) -> Result<(), String> {
        let selfplay = &self.selfplay;
        let needs = self.objective.needs();
        require(
            !needs.opponent || selfplay.opponent.is_some(),
            "objective.teacher = \"opponent\" needs selfplay.opponent",
        )?;
        require(
            !(needs.opponent && needs.on_policy()) || selfplay.random_moves == 0.0,
            "the opponent's random moves would be imitated too; set selfplay.random_moves = 0",
        )?;
        match needs.players {
            Players::Anyone | Players::Opponent => Ok(()),
            // An expectation visits every leaf.
            Players::Policy(Backup::Expectation) if self.policy.depth > 1 => {
                Err(format!("policy.depth is {}; use 0 to 1", self.policy.depth))
            }
            Players::Policy(_) => require(
                selfplay.window == 1 && selfplay.overlap != Some(true),
                "a policy gradient needs games from the current weights; set selfplay.window = 1, without selfplay.overlap",
            ),
        }
    }

    /// The keys that would mislead if they only drew a warning.
    fn check_keys(&self) -> Result<(), String> {
        let needs = self.objective.needs();
        let pays_for_style = self.rewards.styles.iter().any(|style| style.reward != 0.0);
        require(
            needs.step_rewards || (self.rewards.capture == 0.0 && !pays_for_style),
            "only a policy gradient can learn from [rewards], or TD with objective.step_rewards; use the objective.kind pgleaf, pg-expectation or vaps",
        )?;
        require(
            !self.objective.has_foreign("quiescence"),
            "objective.quiescence is for the kind \"value\"; the kind \"tdleaf\" also trains at leaves",
        )?;
        require(
            needs.search || !self.objective.value_targets().quiescence,
            "objective.quiescence needs a search, and this objective's `needs` does not ask for one",
        )?;
        let is_of_logistic = self.trees.is_some() || self.objective.method() != Method::Gradient;
        require(
            !(is_of_logistic && self.objective.value_targets().loss == Loss::Wrm),
            "objective.loss = \"wrm\" is for an evaluation that learns by gradient steps alone; leave it out",
        )?;
        require(
            !(needs.whole_games && self.objective.has_foreign("loss")),
            "this objective.kind has a loss of its own; leave out objective.loss",
        )
    }

    /// Whether the method can train the model.
    fn check_model(&self) -> Result<(), String> {
        const MATE_NEEDS_ITS_FEATURES: &str = "objective.kind = \"mate\" and model.features = \"mate\" belong together; start from the recipe mate-net";
        let has_mate_features = self.model.features == Features::Dense(&MATE);
        require(
            self.residual.is_none()
                || (self.objective.needs().policy
                    && !self.objective.uses("errors")
                    && self.trees.is_none()),
            "a residual only sways the choice of moves; use the objective.kind pgleaf, pg-expectation or supervised, or leave out [residual]",
        )?;
        require(
            self.residual.is_none()
                || self.objective.settings::<PolicyGradient>().value_weight == 0.0,
            "a residual has no values to learn; leave out objective.value_weight",
        )?;
        match self.objective.method() {
            Method::OnlineTd => require(
                !has_mate_features && matches!(self.model.network, NetworkKind::Sigmoid { .. }),
                "online-td trains a three-layer network; start from the recipe td-online",
            ),
            Method::Gradient => require(
                !(has_mate_features && self.objective.needs().whole_games),
                MATE_NEEDS_ITS_FEATURES,
            ),
            Method::MatePrediction => {
                require(has_mate_features, MATE_NEEDS_ITS_FEATURES)?;
                require(
                    self.trees.is_none(),
                    "trees correct an evaluation, not a mate predictor; leave out [trees]",
                )
            }
            Method::Regression => {
                require(!has_mate_features, MATE_NEEDS_ITS_FEATURES)?;
                require(
                    self.model.network == NetworkKind::Linear {}
                        && self.model.features.sparse().is_none(),
                    "regression fits a few weights; set model.network = { kind = \"linear\" } and model.features to hands, v1, v2 or v3",
                )
            }
        }
    }
}
