//! A residual: a model that only sways the choice of moves of another, its base, and only in the opening.

use std::sync::Arc;

use garde::Validate;
use serde::{Deserialize, Serialize};

use super::Checkpoint;

/// The model beneath a residual. It takes no part in training.
#[derive(Clone, Debug, PartialEq)]
pub struct Base {
    pub model: Arc<Checkpoint>,
    pub fade: Fade,
}

/// When a residual fades out: a recipe's `[residual]` table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct Fade {
    /// The last ply at which it counts in full.
    #[garde(skip)]
    pub fade_from: u16,
    /// The first ply at which it counts for nothing.
    #[garde(custom(comes_after(self.fade_from)))]
    pub fade_until: u16,
}

fn comes_after(fade_from: u16) -> impl Fn(&u16, &()) -> garde::Result {
    move |&ply, ()| {
        if ply > fade_from {
            return Ok(());
        }
        Err(garde::Error::new(format!("is {ply}; use a ply after fade_from, which is {fade_from}")))
    }
}

impl Default for Fade {
    fn default() -> Self {
        Self { fade_from: 40, fade_until: 50 }
    }
}

impl Fade {
    /// How much the residual counts, from 0 to 1.
    pub fn weight_at(self, ply: u16) -> f32 {
        let left = self.fade_until.saturating_sub(ply);
        (f32::from(left) / f32::from(self.fade_until - self.fade_from)).min(1.0)
    }
}
