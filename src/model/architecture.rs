//! The shape of a model: the `[model]` table of a recipe.

use std::fmt;

use garde::Validate;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::json;

use super::SfnnShape;
use super::sfnn_shape::SHORTCUT;
use crate::features::{Features, SparseFeatures};
use crate::support::ranges::{self, within};
use crate::support::{Error, Result};

/// The tensors of the feature transformer.
pub const TABLE_WEIGHT: &str = "table.weight";
pub const TABLE_BIAS: &str = "table.bias";

pub(super) const MAX_WIDTH: usize = 4096;
const MAX_HIDDEN_LAYERS: usize = 8;
pub(super) const MAX_HIDDEN_WIDTH: usize = 1024;
const MAX_BUCKETS: usize = 16;

/// The features and the layers of a built-in network.
///
/// [`nnue`](Self::nnue) makes the usual kind. A recipe's `[model]` table describes any other, and
/// deserialises to this.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Architecture {
    pub(crate) features: Features,
    #[serde(deserialize_with = "nnue_unless_named")]
    pub(crate) network: NetworkKind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum NetworkKind {
    Nnue(NnueShape),
    Sfnn(SfnnShape),
    /// One weight for each input. Sparse features count in the mover's view and against it in the
    /// opponent's, so what is learned about a square holds whoever is to move.
    Linear {},
    Sigmoid(SigmoidShape),
}

impl Default for NetworkKind {
    fn default() -> Self {
        Self::Nnue(NnueShape::default())
    }
}

fn nnue_unless_named<'de, D: Deserializer<'de>>(input: D) -> Result<NetworkKind, D::Error> {
    let mut table = toml::Table::deserialize(input)?;
    table.entry("kind").or_insert("nnue".into());
    table.try_into().map_err(|cause: toml::de::Error| de::Error::custom(cause.message()))
}

/// A feature transformer for each view, then dense layers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct NnueShape {
    /// The length of each view's accumulator.
    #[garde(custom(within(1..=MAX_WIDTH)))]
    pub width: usize,
    #[garde(inner(custom(within(1..=MAX_HIDDEN_WIDTH))))]
    pub hidden: Vec<usize>,
    /// What follows the feature transformer. Hidden layers always use CReLU.
    #[garde(skip)]
    pub activation: Activation,
    /// How many output layers share the game between them.
    #[garde(custom(within(1..=MAX_BUCKETS)))]
    pub buckets: usize,
}

impl Default for NnueShape {
    fn default() -> Self {
        Self { width: 256, hidden: vec![32, 32], activation: Activation::Crelu, buckets: 1 }
    }
}

/// Suzuki and Kotani's three layers: inputs, sigmoid units, and an output.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct SigmoidShape {
    #[garde(custom(within(1..=MAX_HIDDEN_WIDTH)))]
    pub hidden: usize,
}

impl Default for SigmoidShape {
    fn default() -> Self {
        Self { hidden: 16 }
    }
}

/// What an NNUE does to its accumulators.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activation {
    /// Clipped ReLU: clamps to 0..=1.
    #[serde(alias = "clipped")]
    Crelu,
    /// Squared clipped ReLU.
    #[serde(alias = "squared")]
    Screlu,
    /// CReLU, then the first half times the second.
    Pairwise,
}

impl Activation {
    /// How many values come out when `width` go in.
    pub fn outputs(self, width: usize) -> usize {
        if self == Self::Pairwise { width / 2 } else { width }
    }
}

/// A dense layer, by the name of its tensors in a checkpoint.
#[derive(Clone, Debug)]
pub struct LayerShape {
    pub name: String,
    pub inputs: usize,
    pub outputs: usize,
    /// Whether each input is the product of two activations.
    pub takes_products: bool,
    /// In an SFNN, the number of stacks. Each has a layer of this shape.
    pub stacks: Option<usize>,
}

impl LayerShape {
    /// Whether it gives the network's output, or a term of that.
    pub fn is_output(&self) -> bool {
        self.name == "output" || self.name == SHORTCUT
    }

    /// The names and shapes of its weights and of its biases.
    pub fn tensors(&self) -> [(String, Vec<usize>); 2] {
        let tensor = |part: &str, sizes: &[usize]| {
            (format!("{}.{part}", self.name), [self.stacks.as_slice(), sizes].concat())
        };
        [tensor("weight", &[self.outputs, self.inputs]), tensor("bias", &[self.outputs])]
    }
}

/// The layers from `inputs` through `hidden` to `outputs`.
fn chain(mut inputs: usize, hidden: &[usize], outputs: usize) -> Vec<LayerShape> {
    let names = (0..hidden.len()).map(|index| format!("dense.{index}")).chain(["output".into()]);
    let mut layers = Vec::new();
    for (name, &outputs) in names.zip(hidden.iter().chain([&outputs])) {
        layers.push(LayerShape { name, inputs, outputs, takes_products: false, stacks: None });
        inputs = outputs;
    }
    layers
}

impl NnueShape {
    /// The hidden layers, then the output layer.
    pub fn dense_layers(&self) -> Vec<LayerShape> {
        let mut layers = chain(2 * self.activation.outputs(self.width), &self.hidden, self.buckets);
        layers[0].takes_products = self.activation != Activation::Crelu;
        layers
    }

    /// The error starts with the key.
    fn check(&self) -> Result<(), String> {
        ranges::check(self)?;
        if self.hidden.len() > MAX_HIDDEN_LAYERS {
            return Err(format!("hidden may list at most {MAX_HIDDEN_LAYERS} layers"));
        }
        if self.activation == Activation::Pairwise && self.width % 2 == 1 {
            return Err("width must be even for the pairwise activation".into());
        }
        Ok(())
    }
}

impl Architecture {
    /// An NNUE with CReLU: an accumulator of `width` for each view, the `hidden` layers, and one output.
    pub fn nnue(
        features: &'static dyn SparseFeatures,
        width: usize,
        hidden: &[usize],
    ) -> Result<Self> {
        let shape = NnueShape { width, hidden: hidden.into(), ..NnueShape::default() };
        let architecture =
            Self { features: Features::Sparse(features), network: NetworkKind::Nnue(shape) };
        architecture.check().map_err(Error::Invalid)?;
        Ok(architecture)
    }

    /// Names the first size that is out of range, or why the network cannot take the features.
    pub(crate) fn check(&self) -> Result<(), String> {
        let name = self.features.name();
        let in_network = |problem| format!("model.network.{problem}");
        match (&self.network, self.features) {
            (NetworkKind::Linear {}, _) => Ok(()),
            (_, features) if features.corrects_material() => Err(format!(
                "model.features `{name}` have one weight each; set model.network = {{ kind = \"linear\" }}"
            )),
            (NetworkKind::Nnue(shape), Features::Sparse(_)) => shape.check().map_err(in_network),
            (NetworkKind::Sfnn(shape), Features::Sparse(_)) => shape.check().map_err(in_network),
            (NetworkKind::Nnue(_) | NetworkKind::Sfnn(_), Features::Dense(_)) => Err(format!(
                "an nnue takes sparse features, and model.features `{name}` are counts; use the kind sigmoid or linear"
            )),
            (NetworkKind::Sigmoid(shape), Features::Dense(_)) => {
                ranges::check(shape).map_err(in_network)
            }
            (NetworkKind::Sigmoid(_), Features::Sparse(_)) => Err(format!(
                "a sigmoid network takes a few counts, and model.features `{name}` are sparse; use v1, v2 or v3"
            )),
        }
    }

    pub(crate) fn as_nnue(&self) -> Option<(&'static dyn SparseFeatures, &NnueShape)> {
        let NetworkKind::Nnue(shape) = &self.network else { return None };
        Some((self.features.sparse()?, shape))
    }

    pub(crate) fn as_sfnn(&self) -> Option<&SfnnShape> {
        if let NetworkKind::Sfnn(shape) = &self.network { Some(shape) } else { None }
    }

    /// Only those have accumulators, and are quantised and exported.
    pub(crate) fn is_nnue_or_sfnn(&self) -> bool {
        matches!(self.network, NetworkKind::Nnue(_) | NetworkKind::Sfnn(_))
    }

    /// Whether a model needs a [`ProgressTable`](crate::features::ProgressTable) beside its weights.
    pub(crate) fn uses_progress(&self) -> bool {
        self.as_sfnn().is_some_and(|shape| shape.buckets.uses_progress())
    }

    /// The width of the feature transformer, which only sparse features have.
    pub(crate) fn transformer_width(&self) -> Option<usize> {
        self.features.sparse().map(|_| match &self.network {
            NetworkKind::Nnue(shape) => shape.width,
            NetworkKind::Sfnn(shape) => shape.width,
            NetworkKind::Linear {} | NetworkKind::Sigmoid(_) => 1,
        })
    }

    /// The dense layers, from the first to the output.
    pub(crate) fn dense_layers(&self) -> Vec<LayerShape> {
        match (&self.network, self.features) {
            (NetworkKind::Nnue(shape), _) => shape.dense_layers(),
            (NetworkKind::Sfnn(shape), _) => shape.dense_layers(),
            (NetworkKind::Linear {}, Features::Sparse(_)) => Vec::new(),
            (NetworkKind::Linear {}, features) => chain(features.count(), &[], 1),
            (NetworkKind::Sigmoid(shape), features) => chain(features.count(), &[shape.hidden], 1),
        }
    }

    /// The name and shape of every tensor in a checkpoint. The feature transformer's are `table.*`.
    pub(crate) fn tensors(&self) -> Vec<(String, Vec<usize>)> {
        let mut tensors = Vec::new();
        if let Some(width) = self.transformer_width() {
            tensors.push((TABLE_WEIGHT.into(), vec![self.features.count(), width]));
            tensors.push((TABLE_BIAS.into(), vec![width]));
        }
        tensors.extend(self.dense_layers().iter().flat_map(LayerShape::tensors));
        tensors
    }

    /// How many weights and biases the network has.
    pub fn parameters(&self) -> u64 {
        self.tensors().iter().map(|(_, shape)| shape.iter().product::<usize>() as u64).sum()
    }

    /// The architecture as checkpoints store it. Their format calls CReLU `clipped` and SCReLU `squared`.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        let mut json = json!(self);
        if let Some((_, shape)) = self.as_nnue() {
            json["network"]["activation"] = json!(match shape.activation {
                Activation::Crelu => "clipped",
                Activation::Screlu => "squared",
                Activation::Pairwise => "pairwise",
            });
        }
        json
    }
}

impl fmt::Display for Architecture {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let features = self.features.name();
        let shape = match &self.network {
            NetworkKind::Nnue(shape) => shape,
            NetworkKind::Sfnn(SfnnShape { width, hidden: [first, second], shortcut, buckets }) => {
                let shortcut = if *shortcut { "+1" } else { "" };
                return write!(
                    out,
                    "{features} SFNN {width}x2-{first}{shortcut}-{second}, buckets {buckets}"
                );
            }
            NetworkKind::Linear {} => return write!(out, "{features} linear"),
            NetworkKind::Sigmoid(shape) => {
                return write!(out, "{features} sigmoid {}", shape.hidden);
            }
        };
        write!(out, "{features} {}x2", shape.width)?;
        for size in &shape.hidden {
            write!(out, "-{size}")?;
        }
        match shape.activation {
            Activation::Crelu => {}
            Activation::Screlu => write!(out, ", SCReLU")?,
            Activation::Pairwise => write!(out, ", pairwise")?,
        }
        if shape.buckets > 1 {
            write!(out, ", {} buckets", shape.buckets)?;
        }
        Ok(())
    }
}
