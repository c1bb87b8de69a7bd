//! A model as plain data: its [`Architecture`], and its weights in a [`Checkpoint`].

mod architecture;
mod checkpoint;
pub(crate) mod column_order;
pub(crate) mod compact;
pub(crate) mod nnbin;
pub(crate) mod quantize;
mod residual;
pub(crate) mod rounding;
mod sfnn_shape;
pub(crate) mod tensors;
mod tree;

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

pub use architecture::Architecture;
pub(crate) use architecture::{
    Activation, LayerShape, NetworkKind, NnueShape, TABLE_BIAS, TABLE_WEIGHT,
};
pub use checkpoint::{Checkpoint, DEFAULT_SCORE_SCALE};
pub(crate) use checkpoint::{Layer, Output, progress_in, progress_to_arrays, take_progress};
pub(crate) use nnbin::NnbinOptions;
pub(crate) use quantize::{IntegerLayer, Quantized};
pub(crate) use residual::{Base, Fade};
pub(crate) use sfnn_shape::SfnnShape;
pub(crate) use tensors::{Array, Arrays};
pub(crate) use tree::Tree;

use crate::support::{Error, IoContext, Result};

/// What plays when no model is named.
pub(crate) const DEFAULT_MODEL: &str = "builtin";
pub(crate) const BUILT_IN: &[u8] = include_bytes!("../../checkpoints/builtin.safetensors");
/// The name of the first release's built-in net. It never changes, so figures can be measured against it.
pub(crate) const FIRST_BUILT_IN_MODEL: &str = "builtin-v1";
const BUILT_IN_NETS: [(&str, &[u8]); 2] = [
    (DEFAULT_MODEL, BUILT_IN),
    (FIRST_BUILT_IN_MODEL, include_bytes!("../../checkpoints/builtin-v1.safetensors")),
];
const MATERIAL: &str = "material";
/// The checkpoint's name inside a run folder.
pub(crate) const MODEL_FILE: &str = "model.safetensors";

/// Anything that can score a position.
#[derive(Clone, Debug)]
pub(crate) enum Model {
    /// Standard piece values.
    Material,
    Checkpoint(Checkpoint),
    /// A net that was stored as integers, and plays exactly as stored.
    Quantized(Quantized),
}

impl Model {
    /// Opens a checkpoint, a run folder, an nn.bin or its folder, or a model known by name.
    pub fn open(name: &Path) -> Result<Self> {
        Self::open_with(name, NnbinOptions::default())
    }

    /// Like [`open`](Self::open). Only an nn.bin takes the `options`.
    pub fn open_with(name: &Path, options: NnbinOptions) -> Result<Self> {
        if name.as_os_str() == MATERIAL {
            return Ok(Self::Material);
        }
        if let Some(bytes) = built_in_net(name) {
            return Ok(Self::Checkpoint(
                Checkpoint::from_bytes(bytes).expect("a built-in net is sound"),
            ));
        }
        let path = Self::file_of(name)?;
        let bytes = fs::read(&path).at("read the model", &path)?;
        if nnbin::is_nnbin(&path, &bytes) {
            return nnbin::read(&path, &bytes, options).map(Self::Quantized);
        }
        let checkpoint = Checkpoint::from_bytes(&bytes).map_err(|why| Error::file(&path, why))?;
        Ok(Self::Checkpoint(checkpoint))
    }

    /// Whether `name` looks like a model and not like data.
    pub fn is_named_by(name: &Path) -> bool {
        let starts_as_nnbin = |path: &Path| {
            let mut head = [0; 4];
            fs::File::open(path).and_then(|mut file| file.read_exact(&mut head)).is_ok()
                && nnbin::is_nnbin(path, &head)
        };
        name.as_os_str() == MATERIAL
            || built_in_net(name).is_some()
            || Self::file_of(name).is_ok_and(|path| {
                path.extension().is_some_and(|end| end == "safetensors") || starts_as_nnbin(&path)
            })
    }

    /// The file that `name` stands for.
    pub fn file_of(name: &Path) -> Result<PathBuf> {
        if !name.is_dir() {
            return Ok(name.to_owned());
        }
        let inside = [MODEL_FILE, nnbin::NET_FILE].map(|file| name.join(file));
        inside.into_iter().find(|path| path.exists()).ok_or_else(|| {
            Error::file(
                name,
                "holds neither model.safetensors nor nn.bin; name a run folder or a model file",
            )
        })
    }

    /// Whether this is an SFNN's nn.bin, which may need to be told its bucket rule.
    pub fn is_imported_sfnn(&self) -> bool {
        matches!(self, Self::Quantized(net) if net.architecture.as_sfnn().is_some())
    }

    /// The model's weights as floats. `None` if it has no weights.
    pub fn into_checkpoint(self) -> Option<Checkpoint> {
        match self {
            Self::Material => None,
            Self::Checkpoint(checkpoint) => Some(checkpoint),
            Self::Quantized(net) => Some(net.to_checkpoint()),
        }
    }
}

/// The file of the built-in net called `name`. With a slash at its end, the name is a folder's.
fn built_in_net(name: &Path) -> Option<&'static [u8]> {
    BUILT_IN_NETS.iter().find(|&&(known, _)| name.as_os_str() == known).map(|&(_, bytes)| bytes)
}

#[cfg(test)]
pub(crate) mod testing {
    use rand::RngExt;

    use super::*;
    use crate::features::planes::{ATTACK_INPUTS, INPUTS};
    use crate::features::tests::{Opaque, random_table};
    use crate::features::{KingBucket, register};

    pub fn architecture(features: &str, network: &str) -> Architecture {
        toml::from_str(&format!("features = '{features}'\nnetwork = {{ {network} }}")).unwrap()
    }

    /// Small nets that between them have every feature set, activation and awkward size.
    pub fn architectures() -> Vec<Architecture> {
        static ADDED: std::sync::Once = std::sync::Once::new();
        let by_file = |file: u8, _| KingBucket { bucket: file.abs_diff(5) / 2, mirrored: file > 5 };
        ADDED.call_once(|| {
            crate::add_feature_set("added", by_file).unwrap();
            for (name, has_deltas) in [("refreshed", false), ("by-deltas", true)] {
                register(Opaque { name, has_deltas, count: 1710 }).unwrap();
            }
        });
        vec![
            architecture("kp", "width = 64, hidden = [32, 32]"),
            architecture("kp", "width = 21, hidden = [], activation = 'squared', buckets = 3"),
            architecture("halfkp", "width = 8, hidden = [50, 7]"),
            architecture(
                "halfka",
                "width = 12, hidden = [8], activation = 'pairwise', buckets = 4",
            ),
            architecture("added", "width = 16, hidden = []"),
            architecture("refreshed", "width = 8, hidden = []"),
            architecture("by-deltas", "width = 8, hidden = [4]"),
            architecture("ka2", "width = 8, hidden = [4]"),
            architecture("ka2", "kind = 'sfnn', width = 128, hidden = [7, 32]"),
            architecture(
                "halfka2",
                "kind = 'sfnn', width = 10, hidden = [20, 5], buckets = 'none'",
            ),
            architecture(
                "kp",
                "kind = 'sfnn', width = 70, hidden = [4, 40], shortcut = true, buckets = 'hand4_k3k3_progress3'",
            ),
            architecture(
                "by-deltas",
                "kind = 'sfnn', width = 8, hidden = [39, 4], buckets = 'hand16'",
            ),
        ]
    }

    pub fn random_trees(count: usize, depth: u32) -> Vec<Tree> {
        let mut random = crate::support::random::stream(7, "test trees", 0);
        let tree = |_| Tree {
            inputs: (1..1 << depth).map(|_| random.random_range(0..INPUTS as u16)).collect(),
            leaves: (0..1 << depth).map(|_| random.random_range(-0.3..0.3)).collect(),
            additive: ATTACK_INPUTS.map(|_| random.random_range(-0.01..0.01)).collect(),
        };
        (0..count).map(tree).collect()
    }

    /// Weights of the size that training leaves.
    pub fn random_checkpoint(architecture: &Architecture) -> Checkpoint {
        let mut random = crate::support::random::stream(7, "test weights", 0);
        let mut checkpoint = Checkpoint::zeros(architecture);
        for (name, array) in &mut checkpoint.arrays {
            let range = match (name.as_str(), &array.shape[..]) {
                ("table.weight", _) => -0.1..0.1,
                (name, &[.., inputs]) if name.ends_with(".weight") => {
                    let bound = (2.0 / (inputs as f32).sqrt()).min(1.9);
                    -bound..bound
                }
                _ => 0.0..0.5,
            };
            array.values.fill_with(|| random.random_range(range.clone()));
        }
        checkpoint.progress = architecture.uses_progress().then(random_table);
        checkpoint
    }
}
