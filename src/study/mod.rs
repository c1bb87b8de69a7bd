//! Experiments that return figures.

mod cache;
pub mod compare;
pub mod mate;
mod measure;
pub mod nonlinearity;
mod ratings;
