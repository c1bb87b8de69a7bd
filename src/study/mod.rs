//! Experiments that return figures.

pub mod compare;
pub mod mate;
mod measure;
pub mod nonlinearity;
mod ratings;
