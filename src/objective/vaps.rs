//! Value and policy search (VAPS), after Baird and Moore: a policy gradient and any error terms, as
//! one weighted sum.

use std::collections::BTreeSet;

use garde::Validate;
use serde::{Deserialize, Serialize};

use super::bootstrap::{Bootstrap, BootstrapTerm, Scope};
use super::games::{GameObjective, LossTerms};
use super::imitation::{Imitation, ImitationTerm, Teacher};
use super::policy_gradient::{PgLeaf, PolicyGradient};
use super::td::{Td, TdTerm};
use super::{Needs, ObjectiveContext};
use crate::shogi::MAX_GAME_MOVES;
use crate::support::ranges::{MANY, within};

/// The keys that are not described here mean what they do for each term alone.
#[derive(Clone, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct Vaps {
    /// The weight of the return.
    #[garde(custom(within(0.0..=1e6)))]
    pub alpha: f64,
    /// The weight of the errors.
    #[garde(custom(within(0.0..=1e6)))]
    pub beta: f64,
    /// The fraction of a game's error that also counts against its return.
    #[garde(custom(within(0.0..=1e6)))]
    pub generation_weight: f64,
    /// The weight of `supervised` among the errors.
    #[garde(custom(within(0.0..=1e6)))]
    pub imitation_weight: f64,
    #[garde(custom(within(0.0..=1e6)))]
    pub value_weight: f64,
    #[garde(custom(within(0.0..=1.0)))]
    pub gae_lambda: f64,
    #[garde(skip)]
    pub errors: BTreeSet<ErrorKind>,
    #[garde(custom(within(0.0..=1.0)))]
    pub td_lambda: f64,
    #[garde(custom(within(0.0..=1.0)))]
    pub discount: f64,
    #[garde(custom(within(1..=MANY)))]
    pub nodes: u64,
    #[garde(custom(within(1..=MAX_GAME_MOVES)))]
    pub positions_per_game: usize,
    #[garde(skip)]
    pub step_rewards: bool,
    #[garde(custom(within(0.0..=1.0)))]
    pub result_term: f64,
    #[garde(skip)]
    pub teacher: Teacher,
    #[garde(inner(custom(within(0.1..=1e5))))]
    pub teacher_temperature: Option<f64>,
    #[garde(skip)]
    pub winners_only: bool,
}

/// The error terms that the sum may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    Td,
    Tdleaf,
    Rootstrap,
    Treestrap,
    Supervised,
}

impl Default for Vaps {
    fn default() -> Self {
        let PolicyGradient { alpha, value_weight, gae_lambda, .. } = PolicyGradient::default();
        let Td { td_lambda, discount, step_rewards } = Td::default();
        let Imitation { teacher, teacher_temperature, winners_only, nodes, positions_per_game } =
            Imitation::default();
        Self {
            alpha,
            beta: 1.0,
            generation_weight: 1.0,
            imitation_weight: 1.0,
            value_weight,
            gae_lambda,
            errors: [ErrorKind::Tdleaf].into(),
            td_lambda,
            discount,
            nodes,
            positions_per_game,
            step_rewards,
            result_term: Bootstrap::default().result_term,
            teacher,
            teacher_temperature,
            winners_only,
        }
    }
}

impl Vaps {
    fn has(&self, kinds: &[ErrorKind]) -> bool {
        kinds.iter().any(|kind| self.errors.contains(kind))
    }

    fn policy_gradient(&self) -> PgLeaf {
        let Self { alpha, value_weight, gae_lambda, discount, positions_per_game, .. } = *self;
        PgLeaf(PolicyGradient { alpha, value_weight, gae_lambda, discount, positions_per_game })
    }

    fn td(&self) -> Td {
        let Self { td_lambda, discount, step_rewards, .. } = *self;
        Td { td_lambda, discount, step_rewards }
    }

    fn bootstrap(&self) -> Bootstrap {
        let Self { nodes, positions_per_game, result_term, .. } = *self;
        Bootstrap { nodes, positions_per_game, result_term }
    }

    fn imitation(&self) -> Imitation {
        let Self { teacher, teacher_temperature, winners_only, nodes, positions_per_game, .. } =
            *self;
        Imitation { teacher, teacher_temperature, winners_only, nodes, positions_per_game }
    }
}

impl GameObjective for Vaps {
    fn terms(&self, context: &ObjectiveContext) -> LossTerms {
        let mut terms = self.policy_gradient().terms(context);
        terms.beta = self.beta as f32;
        terms.generation_weight = self.generation_weight as f32;
        if self.has(&[ErrorKind::Td]) {
            terms.errors.push(Box::new(TdTerm::new(self.td(), None)));
        }
        if self.has(&[ErrorKind::Tdleaf]) {
            terms.errors.push(Box::new(TdTerm::new(self.td(), Some(self.nodes))));
        }
        let scopes = [(ErrorKind::Rootstrap, Scope::Root), (ErrorKind::Treestrap, Scope::Tree)];
        let scopes =
            scopes.into_iter().filter_map(|(kind, scope)| self.has(&[kind]).then_some(scope));
        terms.errors.push(Box::new(BootstrapTerm::new(self.bootstrap(), scopes.collect())));
        if self.has(&[ErrorKind::Supervised]) {
            let term = ImitationTerm::new(self.imitation(), context);
            terms.errors.push(Box::new(term.beside_policy_gradient(self.imitation_weight as f32)));
        }
        terms
    }

    fn needs(&self) -> Needs {
        let game_endings = self.has(&[ErrorKind::Td, ErrorKind::Tdleaf]);
        let opponent = self.has(&[ErrorKind::Supervised]) && self.teacher == Teacher::Opponent;
        Needs { game_endings, opponent, ..self.policy_gradient().needs() }
    }

    fn nodes(&self) -> u64 {
        self.nodes
    }

    fn ignores(&self, key: &str) -> bool {
        use ErrorKind::*;
        match key {
            "beta" | "generation_weight" => self.errors.is_empty(),
            "td_lambda" | "step_rewards" => !self.has(&[Td, Tdleaf]),
            "result_term" => !self.has(&[Rootstrap, Treestrap]),
            "teacher" | "imitation_weight" | "teacher_temperature" | "winners_only" => {
                !self.has(&[Supervised]) || self.imitation().ignores(key)
            }
            "nodes" => {
                let teacher_searches = self.has(&[Supervised]) && self.teacher.searches();
                !teacher_searches && !self.has(&[Tdleaf, Rootstrap, Treestrap])
            }
            _ => false,
        }
    }
}
