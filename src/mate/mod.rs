//! Proof-number search for mates by checks, and the predictor that guides it.

mod hands;
mod heuristic;
mod moves;
mod node;
mod predictor;
mod prober;
mod rule;
mod solver;
mod table;

pub use predictor::{Guide, Predictor};
pub use prober::{MateProber, MateSearch};
pub use rule::Rule;
pub use solver::{Budget, Solution, Solver};

#[cfg(test)]
mod tests;
