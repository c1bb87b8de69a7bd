//! The shape of a model: the `[model]` table of a recipe.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::features::{FeatureSet, Features};

const MAX_WIDTH: usize = 4096;
const MAX_HIDDEN_LAYERS: usize = 8;
const MAX_HIDDEN_WIDTH: usize = 1024;
const MAX_BUCKETS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Architecture {
    pub features: Features,
    #[serde(deserialize_with = "nnue_unless_named")]
    pub network: Network,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Network {
    Nnue(NnueShape),
    /// One weight for each input. Sparse features count in the mover's view and against it in the
    /// opponent's, so what is learned about a square holds whoever is to move.
    Linear {},
    /// Suzuki and Kotani's three layers: inputs, sigmoid units, and an output.
    Sigmoid {
        #[serde(default = "default_sigmoid_units")]
        hidden: usize,
    },
}

fn default_sigmoid_units() -> usize {
    16
}

impl Default for Network {
    fn default() -> Self {
        Self::Nnue(NnueShape::default())
    }
}

fn nnue_unless_named<'de, D: Deserializer<'de>>(input: D) -> Result<Network, D::Error> {
    let mut table = toml::Table::deserialize(input)?;
    table.entry("kind").or_insert("nnue".into());
    table.try_into().map_err(|cause: toml::de::Error| de::Error::custom(cause.message()))
}

/// A table summed once for each side, then dense layers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NnueShape {
    pub width: usize,
    pub hidden: Vec<usize>,
    /// What follows the table. Hidden layers are always clipped.
    pub activation: Activation,
    /// How many output layers share the game between them.
    pub buckets: usize,
}

impl Default for NnueShape {
    fn default() -> Self {
        Self { width: 256, hidden: vec![32, 32], activation: Activation::Clipped, buckets: 1 }
    }
}

/// Each starts by clipping to 0..=1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activation {
    Clipped,
    Squared,
    /// The first half times the second.
    Pairwise,
}

impl Activation {
    /// How many values come out when `width` go in.
    pub fn outputs(self, width: usize) -> usize {
        if self == Self::Pairwise { width / 2 } else { width }
    }
}

impl NnueShape {
    /// The name, inputs and outputs of each dense layer, the output layer included.
    pub fn dense_layers(&self) -> Vec<(String, usize, usize)> {
        let mut inputs = 2 * self.activation.outputs(self.width);
        let hidden =
            self.hidden.iter().enumerate().map(|(at, &size)| (format!("dense.{at}"), size));
        let layers = hidden.chain([("output".to_owned(), self.buckets)]);
        layers.map(|(name, size)| (name, std::mem::replace(&mut inputs, size), size)).collect()
    }

    fn check(&self) -> Result<(), String> {
        within("width", self.width, MAX_WIDTH)?;
        within("buckets", self.buckets, MAX_BUCKETS)?;
        self.hidden.iter().try_for_each(|&size| within("hidden", size, MAX_HIDDEN_WIDTH))?;
        if self.hidden.len() > MAX_HIDDEN_LAYERS {
            return Err(format!(
                "model.network.hidden may list at most {MAX_HIDDEN_LAYERS} layers"
            ));
        }
        if self.activation == Activation::Pairwise && self.width % 2 == 1 {
            return Err("the pairwise activation needs an even model.network.width".into());
        }
        Ok(())
    }
}

fn within(key: &str, value: usize, most: usize) -> Result<(), String> {
    if (1..=most).contains(&value) {
        return Ok(());
    }
    Err(format!("model.network.{key} is {value}; use 1 to {most}"))
}

impl Architecture {
    pub fn check(&self) -> Result<(), String> {
        let name = self.features.name();
        match (&self.network, self.features) {
            (Network::Nnue(shape), Features::Sparse(_)) => shape.check(),
            (Network::Nnue(_) | Network::Sigmoid { .. }, Features::Pairs) => Err(
"model.features `pairs` have one weight each; set model.network = { kind = \"linear\" }".into()),
(Network::Nnue(_), _) => Err(format!(
                "an nnue sums rows of a table, and model.features `{name}` are counts; use the kind sigmoid or linear"
            )),
            (&Network::Sigmoid { hidden }, Features::Dense(_)) => {
                within("hidden", hidden, MAX_HIDDEN_WIDTH)
            }
            (Network::Sigmoid { .. }, _) => Err(format!(
                "a sigmoid network takes a few counts, and model.features `{name}` are sparse; use v1, v2 or v3"
            )),
            (Network::Linear {}, _) => Ok(()),
        }
    }

    pub fn as_nnue(&self) -> Option<(&'static FeatureSet, &NnueShape)> {
        if let Network::Nnue(shape) = &self.network {
            Some((self.features.sparse()?, shape))
        } else {
            None
        }
    }

    /// The width of the table, if the features are sparse.
    pub fn table_width(&self) -> Option<usize> {
        self.features.table().map(|_| self.as_nnue().map_or(1, |(_, shape)| shape.width))
    }

    /// The name, inputs and outputs of each dense layer.
    pub fn dense_layers(&self) -> Vec<(String, usize, usize)> {
        match (&self.network, self.features) {
            (Network::Nnue(shape), _) => shape.dense_layers(),
            (Network::Linear {}, Features::Sparse(_) | Features::Pairs) => Vec::new(),
            (Network::Linear {}, features) => vec![("output".into(), features.inputs(), 1)],
            (&Network::Sigmoid { hidden }, features) => {
                vec![("dense.0".into(), features.inputs(), hidden), ("output".into(), hidden, 1)]
            }
        }
    }

    /// The name and shape of every tensor in a checkpoint.
    pub fn tensors(&self) -> Vec<(String, Vec<usize>)> {
        let table = self
            .table_width()
            .map(|width| ("table".to_owned(), [self.features.inputs(), width], width));
        let dense = self
            .dense_layers()
            .into_iter()
            .map(|(name, inputs, outputs)| (name, [outputs, inputs], outputs));
        let layers = table.into_iter().chain(dense);
        layers
            .flat_map(|(name, shape, biases)| {
                [(format!("{name}.weight"), shape.into()), (format!("{name}.bias"), vec![biases])]
            })
            .collect()
    }

    pub fn parameters(&self) -> u64 {
        self.tensors().iter().map(|(_, shape)| shape.iter().product::<usize>() as u64).sum()
    }
}

impl fmt::Display for Architecture {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shape = match &self.network {
            Network::Nnue(shape) => shape,
            Network::Linear {} => return write!(out, "{} linear", self.features.name()),
            Network::Sigmoid { hidden } => {
                return write!(out, "{} sigmoid {hidden}", self.features.name());
            }
        };
        write!(out, "{} {}x2", self.features.name(), shape.width)?;
        shape.hidden.iter().try_for_each(|size| write!(out, "-{size}"))?;
        match shape.activation {
            Activation::Clipped => {}
            Activation::Squared => write!(out, ", squared")?,
            Activation::Pairwise => write!(out, ", pairwise")?,
        }
        if shape.buckets > 1 {
            write!(out, ", {} buckets", shape.buckets)?;
        }
        Ok(())
    }
}
