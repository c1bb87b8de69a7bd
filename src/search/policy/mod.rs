//! The move policy: a linear model of which quiet move is best. It orders moves and sets their reductions.

pub mod features;

use std::array::from_fn;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use features::{FEATURES, FIRST_DROP, GROUPS, KINDS, Surroundings, kind_of};
use wide::i16x8;

use crate::model::tensors::{Metadata, TensorFormat};
use crate::model::{Array, Arrays, DEFAULT_MODEL};
use crate::shogi::{HandPiece, Move32, Square, squares};
use crate::support::files::Existing;
use crate::support::{Error, IoContext, Result};

/// Logits are integers, with this many to a factor of e.
pub const LOGIT_UNIT: i32 = 256;
/// The name of the policy that takes all moves for equally likely.
pub const NO_POLICY: &str = "none";
const FORMAT: TensorFormat = TensorFormat { name: "keiko-move-policy", version: 1 };
/// The limit of a weight, under which no move's logit leaves 16 bits.
const MAX_WEIGHT: f32 = 5.0;
/// Room for any byte beyond the first feature of a group, so that no index needs a check.
const ROW: usize = FEATURES + 256;

pub struct MovePolicy {
    /// By kind of move, and then by feature.
    weights: Box<[[i16; ROW]; 32]>,
    /// The weights of the drops again, with a lane for each kind of piece.
    drop_weights: Box<[i16x8; ROW]>,
}

/// The logits of a position's drops, by square and by kind of piece.
pub struct DropLogits([[i16; 8]; Square::COUNT]);

impl DropLogits {
    #[inline(always)]
    pub fn get(&self, drop: Move32) -> i32 {
        self.0[drop.to_sq().to_index()][kind_of(drop) % 8].into()
    }
}

impl MovePolicy {
    pub fn built_in() -> Arc<Self> {
        static BUILT_IN: LazyLock<Arc<MovePolicy>> = LazyLock::new(|| {
            let bytes = include_bytes!("../../../checkpoints/move-policy.safetensors");
            Arc::new(MovePolicy::from_bytes(bytes).expect("a test opens it"))
        });
        Arc::clone(&BUILT_IN)
    }

    /// Opens a file, `builtin` or `none`.
    pub fn open(name: &Path) -> Result<Arc<Self>> {
        if name == DEFAULT_MODEL {
            return Ok(Self::built_in());
        } else if name == NO_POLICY {
            return Ok(Arc::new(Self::of(&[])));
        }
        // The header tells a net of gigabytes from a policy, before either is read.
        FORMAT.read_metadata(name)?;
        let bytes = std::fs::read(name).at("read", name)?;
        Self::from_bytes(&bytes).map(Arc::new).map_err(|problem| Error::file(name, problem))
    }

    /// Rounds `weights`. Kinds that they lack get zeros.
    pub fn of(weights: &[[f32; FEATURES]]) -> Self {
        let mut rounded = bytemuck::zeroed_box::<[[i16; ROW]; 32]>();
        for (row, floats) in rounded.iter_mut().zip(weights) {
            for (weight, float) in row.iter_mut().zip(floats) {
                *weight = (float.clamp(-MAX_WEIGHT, MAX_WEIGHT) * LOGIT_UNIT as f32).round() as i16;
            }
        }
        let lanes = |feature: usize| from_fn(|lane| rounded[FIRST_DROP + lane][feature]);
        let drop_weights = Box::new(from_fn(|feature| i16x8::from_array(lanes(feature))));
        Self { weights: rounded, drop_weights }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, String> {
        let (_, arrays) = FORMAT.read(bytes)?;
        let mut weights = vec![[0.0; FEATURES]; KINDS];
        for group in GROUPS {
            let is_sound = |array: &&Array| {
                array.shape == [KINDS, group.length]
                    && array.values.iter().all(|value| value.is_finite())
            };
            let array = arrays.get(group.name).filter(is_sound).ok_or_else(|| {
                format!("its tensor `{}` is missing or damaged; fit the policy again", group.name)
            })?;
            for (row, values) in weights.iter_mut().zip(array.values.chunks(group.length)) {
                row[group.first..][..group.length].copy_from_slice(values);
            }
        }
        Ok(Self::of(&weights))
    }

    pub fn save(&self, path: &Path, existing: Existing) -> Result<()> {
        let mut arrays = Arrays::new();
        for group in GROUPS {
            let rows = self.weights[..KINDS].iter().map(|row| &row[group.first..][..group.length]);
            let values = rows.flatten().map(|&weight| f32::from(weight) / LOGIT_UNIT as f32);
            let array = Array { shape: vec![KINDS, group.length], values: values.collect() };
            arrays.insert(group.name.into(), array);
        }
        FORMAT.write(path, Metadata::new(), &arrays, existing)
    }

    /// The logarithm of the probability that the quiet move `mv` is best, up to a constant.
    #[inline(always)]
    pub fn logit(&self, surroundings: &Surroundings, mv: Move32) -> i32 {
        let weights = &self.weights[kind_of(mv)];
        let mut logit = 0;
        surroundings.for_each_feature(mv, |feature| logit += i32::from(weights[feature]));
        logit
    }

    /// The [`logit`](Self::logit) of every drop. Most quiet moves are drops, and those on one square
    /// share most of their features, so they are summed at once.
    #[inline(always)]
    pub fn drop_logits(&self, surroundings: &Surroundings) -> DropLogits {
        let position = surroundings.position;
        let hand = position.hand(position.turn());
        let held = || HandPiece::iter().filter(|&kind| hand.count(kind) > 0);
        let empty = !position.pieces();
        let mut by_hand = [0; 8];
        for kind in held().map(HandPiece::to_piece_type) {
            let lane = kind.to_index() % 8;
            by_hand[lane] = self.weights[FIRST_DROP + lane][surroundings.hand_feature(kind)];
        }

        let mut logits = [[0; 8]; Square::COUNT];
        for to in squares(empty).map(Square::to_index) {
            let mut sums =
                i16x8::from_array(by_hand) + self.drop_weights[surroundings.no_threat(to, true)];
            surroundings.for_each_target_feature(to, |feature| sums += self.drop_weights[feature]);
            logits[to] = sums.to_array();
        }
        for kind in held().map(HandPiece::to_piece_type) {
            let lane = kind.to_index() % 8;
            for to in squares(surroundings.threatening_squares(kind) & empty).map(Square::to_index)
            {
                let weights = &self.weights[FIRST_DROP + lane][surroundings.no_threat(to, true)..];
                logits[to][lane] += weights[surroundings.threat(kind, to)] - weights[0];
            }
        }
        DropLogits(logits)
    }
}

#[cfg(test)]
mod tests;
