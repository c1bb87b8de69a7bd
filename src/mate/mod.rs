//! Proof-number search for mates by checks, and the predictor that guides it.

mod guide;
mod hands;
mod heuristic;
mod moves;
mod node;
mod path;
mod predictor;
mod prober;
mod problem_line;
mod rule;
mod solution;
mod solver;
mod table;

pub use guide::Guide;
pub use predictor::Predictor;
pub use prober::{MateProber, MateSearch};
pub use problem_line::problem_line;
pub use rule::Rule;
pub use solution::{Budget, Limit, Solution};
pub use solver::Solver;

#[cfg(test)]
mod tests;
