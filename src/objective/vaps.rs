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
    #[garde(custom(has_games_for(&self.errors)))]
    pub teacher: Teacher,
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

/// A game records only one side's moves as samples, and the policy gradient needs the policy's.
fn has_games_for(errors: &BTreeSet<ErrorKind>) -> impl Fn(&Teacher, &()) -> garde::Result {
    move |&teacher, ()| match teacher {
        Teacher::Opponent if errors.contains(&ErrorKind::Supervised) => Err(garde::Error::new(
            "= \"opponent\" needs selfplay.opponent, and the kind \"supervised\"",
        )),
        _ => Ok(()),
    }
}

impl Default for Vaps {
    fn default() -> Self {
        let Td { td_lambda, discount } = Td::default();
        let Imitation { teacher, nodes, positions_per_game } = Imitation::default();
        let errors = [ErrorKind::Tdleaf].into();
        Self {
            alpha: 1.0,
            beta: 1.0,
            errors,
            td_lambda,
            discount,
            nodes,
            positions_per_game,
            teacher,
        }
    }
}

impl Vaps {
    fn has(&self, kinds: &[ErrorKind]) -> bool {
        kinds.iter().any(|kind| self.errors.contains(kind))
    }

    fn policy_gradient(&self) -> PgLeaf {
        PgLeaf(PolicyGradient {
            discount: self.discount,
            positions_per_game: self.positions_per_game,
        })
    }

    fn td(&self) -> Td {
        Td { td_lambda: self.td_lambda, discount: self.discount }
    }

    fn imitation(&self) -> Imitation {
        Imitation {
            teacher: self.teacher,
            nodes: self.nodes,
            positions_per_game: self.positions_per_game,
        }
    }
}

impl GameObjective for Vaps {
    fn terms(&self, context: &ObjectiveContext) -> LossTerms {
        let mut terms = self.policy_gradient().terms(context);
        terms.alpha = self.alpha as f32;
        terms.beta = self.beta as f32;
        if self.has(&[ErrorKind::Td]) {
            terms.errors.push(Box::new(TdTerm::new(self.td(), None)));
        }
        if self.has(&[ErrorKind::Tdleaf]) {
            terms.errors.push(Box::new(TdTerm::new(self.td(), Some(self.nodes))));
        }
        let scopes = [(ErrorKind::Rootstrap, Scope::Root), (ErrorKind::Treestrap, Scope::Tree)];
        let scopes =
            scopes.into_iter().filter_map(|(kind, scope)| self.has(&[kind]).then_some(scope));
        let bootstrap =
            Bootstrap { nodes: self.nodes, positions_per_game: self.positions_per_game };
        terms.errors.push(Box::new(BootstrapTerm::new(bootstrap, scopes.collect())));
        if self.has(&[ErrorKind::Supervised]) {
            terms.errors.push(Box::new(ImitationTerm::new(self.imitation(), context)));
        }
        terms
    }

    fn needs(&self) -> Needs {
        let game_endings = self.has(&[ErrorKind::Td, ErrorKind::Tdleaf]);
        Needs { game_endings, ..self.policy_gradient().needs() }
    }

    fn nodes(&self) -> u64 {
        self.nodes
    }

    fn ignores(&self, key: &str) -> bool {
        use ErrorKind::*;
        match key {
            "td_lambda" => !self.has(&[Td, Tdleaf]),
            "teacher" => !self.has(&[Supervised]),
            "nodes" => {
                let teacher_searches = self.has(&[Supervised]) && self.teacher.searches();
                !teacher_searches && !self.has(&[Tdleaf, Rootstrap, Treestrap])
            }
            _ => false,
        }
    }
}
