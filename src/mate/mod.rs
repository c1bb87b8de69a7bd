//! Proof-number search for mates by checks, and the predictor that guides it.

mod effort;
mod hands;
mod moves;
mod node;
mod predictor;
mod rule;
mod scout;
mod solver;
mod table;

pub use predictor::{Guide, Predictor};
pub use rule::Rule;
pub use scout::{MateSearch, Scout};
pub use solver::{Budget, Solution, Solver};

#[cfg(test)]
mod tests;
