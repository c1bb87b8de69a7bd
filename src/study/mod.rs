//! Experiments that return figures.

pub mod compare;
mod measure;
pub mod nonlinearity;
mod ratings;
