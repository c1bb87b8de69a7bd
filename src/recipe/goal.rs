//! The `[objective]` and `[policy]` tables: what a model is trained toward.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::model::DEFAULT_SCORE_SCALE;
use crate::search::Horizon;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GoalKind {
    Value,
    Td,
    Tdleaf,
    Rootstrap,
    Treestrap,
    Pgleaf,
    PgExpectation,
    Supervised,
    Vaps,
    Regression,
    /// Whether the side to move has a mate, as the solver says.
    Mate,
}

impl GoalKind {
    /// Whether a batch is counted in games and not in positions.
    pub fn takes_whole_games(self) -> bool {
        !matches!(self, Self::Value | Self::Regression | Self::Mate)
    }
}

/// How a prediction is set against its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loss {
    Squared,
    CrossEntropy,
    /// With weight decay, a soft-margin support vector machine.
    Hinge,
}

/// A part of a game's error δ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorTerm {
    Td,
    Tdleaf,
    Rootstrap,
    Treestrap,
    Supervised,
}

/// Whose moves the supervised term imitates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Teacher {
    /// Our own deeper search.
    Search,
    /// The same, also in the positions along its best line.
    Line,
    /// The opponent in a run's games.
    Opponent,
    /// Whoever played the games.
    Record,
    /// Our search, going backward from the end of the game.
    Review,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Goal {
    pub kind: GoalKind,
    /// The game's result makes this share of the target, and the search's score the rest.
    pub result_weight: f64,
    /// If set, the share moves in a straight line to this.
    pub final_result_weight: Option<f64>,
    /// How far later scores in a game stand in for a position's own: the λ of a λ-return.
    pub foresight: f64,
    pub score_scale: ScoreScale,
    pub loss: Loss,
    /// Trains at the leaf of a quiescence search under recent weights, not at the position itself.
    pub quiescence: bool,
    pub td_lambda: f64,
    pub discount: f64,
    /// For each search that an objective makes.
    pub nodes: u64,
    /// How many positions of a game the terms other than TD take.
    pub positions_per_game: usize,
    pub teacher: Teacher,
    /// These three are for `vaps`. Every other kind is one choice of them.
    pub alpha: f64,
    pub beta: f64,
    pub errors: BTreeSet<ErrorTerm>,
}

impl Default for Goal {
    fn default() -> Self {
        let score_scale = ScoreScale::Fixed(DEFAULT_SCORE_SCALE);
        Self {
            kind: GoalKind::Value,
            result_weight: 0.5,
            final_result_weight: None,
            foresight: 0.0,
            score_scale,
            loss: Loss::Squared,
            quiescence: false,
            td_lambda: 0.9,
            discount: 1.0,
            nodes: 300,
            positions_per_game: 32,
            teacher: Teacher::Search,
            alpha: 1.0,
            beta: 1.0,
            errors: [ErrorTerm::Tdleaf].into(),
        }
    }
}

impl Goal {
    pub fn errors(&self) -> Vec<ErrorTerm> {
        match self.kind {
            GoalKind::Value
            | GoalKind::Regression
            | GoalKind::Mate
            | GoalKind::Pgleaf
            | GoalKind::PgExpectation => Vec::new(),
            GoalKind::Td => vec![ErrorTerm::Td],
            GoalKind::Tdleaf => vec![ErrorTerm::Tdleaf],
            GoalKind::Rootstrap => vec![ErrorTerm::Rootstrap],
            GoalKind::Treestrap => vec![ErrorTerm::Treestrap],
            GoalKind::Supervised => vec![ErrorTerm::Supervised],
            GoalKind::Vaps => self.errors.iter().copied().collect(),
        }
    }

    pub fn alpha_and_beta(&self) -> (f32, f32) {
        if self.kind == GoalKind::Vaps { (self.alpha as f32, self.beta as f32) } else { (1.0, 1.0) }
    }

    /// Whether it needs games that the Boltzmann policy played under the current weights.
    pub fn follows_policy(&self) -> bool {
        matches!(self.kind, GoalKind::Pgleaf | GoalKind::PgExpectation | GoalKind::Vaps)
    }

    pub fn imitates_opponent(&self) -> bool {
        self.teacher == Teacher::Opponent && self.errors().contains(&ErrorTerm::Supervised)
    }

    /// `progress` runs from 0 to 1.
    pub fn result_weight_at(&self, progress: f64) -> f32 {
        (self.result_weight
            + progress
                * (self.final_result_weight.unwrap_or(self.result_weight) - self.result_weight))
            as f32
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", expecting = "a number, or \"fit\"")]
pub enum ScoreScale {
    /// From how the data's scores predict its results.
    Fit,
    #[serde(untagged)]
    Fixed(f32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// In the first generation. Each later one has `cooling` times that, down to the final one.
    pub temperature: f64,
    pub cooling: f64,
    pub final_temperature: f64,
    pub depth: u8,
}

impl Default for Policy {
    fn default() -> Self {
        let Horizon { depth, temperature, .. } = Horizon::default();
        Self { temperature: temperature.into(), cooling: 1.0, final_temperature: 1.0, depth }
    }
}
