//! Burn modules, the optimiser and devices.

mod boltzmann;
mod device;
mod grid;
mod inputs;
pub mod kernels;
mod net;
mod optimizer;
mod plan;
pub mod stock;
pub mod verify;
mod weights;

pub use boltzmann::{Boltzmann, Forest};
pub use device::{DeviceChoice, Hardware, adapters, download, upload};
pub use grid::{Cell, Grid};
pub use inputs::Inputs;
pub use net::Net;
pub use optimizer::{AdamW, Hyper, Limits};
pub use plan::Plan;
pub use weights::{fold, initial_weights, weights_from};

#[cfg(test)]
pub mod tests;
