//! Says how likely the side to move is to have a mate.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use crate::eval::simd::{InstructionSet, Kernel, Lanes};
use crate::features::Features;
use crate::features::mate::{INPUTS, MATE, UNIT, counts};
use crate::model::{Checkpoint, DEFAULT_MODEL, Model, Output};
use crate::shogi::Position;
use crate::support::{Error, Result};

/// Units are summed this many at a time, in registers.
const BAND: usize = 32;

struct Band {
    weights: [[f32; BAND]; INPUTS],
    biases: [f32; BAND],
}

/// A linear model or a sigmoid network on the `mate` features.
pub struct Predictor {
    first_layer: Vec<Band>,
    /// The weights and the bias of the output layer; none for a linear model.
    output: Option<(Vec<[f32; BAND]>, f32)>,
    instructions: InstructionSet,
}

impl Predictor {
    pub fn built_in() -> Arc<Self> {
        static BUILT_IN: LazyLock<Arc<Predictor>> = LazyLock::new(|| {
            let bytes = include_bytes!("../../checkpoints/mate.safetensors");
            let checkpoint =
                Checkpoint::from_bytes(bytes).expect("the built-in checkpoint is sound");
            Arc::new(Predictor::of(&checkpoint).expect("the built-in checkpoint predicts mates"))
        });
        Arc::clone(&BUILT_IN)
    }

    /// Opens a checkpoint, a run folder or `builtin`.
    pub fn open(name: &Path) -> Result<Arc<Self>> {
        if name == DEFAULT_MODEL {
            return Ok(Self::built_in());
        }
        let predictor = Model::open(name)?.into_checkpoint().as_ref().and_then(Self::of);
        predictor.map(Arc::new).ok_or_else(|| {
            Error::file(
                name,
                "is no mate predictor; train one with the recipe mate-net or mate-svm",
            )
        })
    }

    pub fn of(checkpoint: &Checkpoint) -> Option<Self> {
        let has_mate_features = checkpoint.architecture.features == Features::Dense(&MATE);
        if checkpoint.output != Output::Mate || !has_mate_features || !checkpoint.trees.is_empty() {
            return None;
        }
        let layers: Vec<_> = checkpoint
            .architecture
            .dense_layers()
            .iter()
            .map(|layer| checkpoint.layer(&layer.name))
            .collect();
        let band = |(weights, biases): (&[f32], &[f32])| {
            let at = |values: &[f32], index: usize| values.get(index).copied().unwrap_or(0.0);
            Band {
                weights: std::array::from_fn(|input| {
                    std::array::from_fn(|unit| UNIT * at(weights, unit * INPUTS + input))
                }),
                biases: padded(biases),
            }
        };
        Some(Self {
            first_layer: layers[0]
                .weight
                .chunks(BAND * INPUTS)
                .zip(layers[0].bias.chunks(BAND))
                .map(band)
                .collect(),
            output: layers
                .get(1)
                .map(|layer| (layer.weight.chunks(BAND).map(padded).collect(), layer.bias[0])),
            instructions: InstructionSet::best(),
        })
    }

    /// An SVM's margin or a network's log-odds, which is above 0 where a mate is expected.
    pub fn margin(&self, position: &Position) -> f32 {
        self.instructions.run(Forward { predictor: self, position })
    }
}

struct Forward<'a> {
    predictor: &'a Predictor,
    position: &'a Position,
}

impl Kernel for Forward<'_> {
    type Output = f32;

    #[inline(always)]
    fn run<L: Lanes>(self, _: L) -> f32 {
        let counts = counts(self.position);
        let mut totals = [0.0; BAND];
        for (index, band) in self.predictor.first_layer.iter().enumerate() {
            let mut sums = band.biases;
            for (&count, weights) in counts.iter().zip(&band.weights) {
                // As a whole array, since a loop over it is not vectorised.
                let count = count as i32 as f32;
                sums = std::array::from_fn(|unit| sums[unit] + count * weights[unit]);
            }
            let Some((weights, _)) = &self.predictor.output else { return sums[0] };
            let units = sums.map(fast_sigmoid);
            let weights = &weights[index];
            totals = std::array::from_fn(|unit| totals[unit] + weights[unit] * units[unit]);
        }
        sum(totals) + self.predictor.output.as_ref().map_or(0.0, |(_, bias)| *bias)
    }
}

/// At most a band of `values`, and then zeros.
fn padded(values: &[f32]) -> [f32; BAND] {
    std::array::from_fn(|unit| values.get(unit).copied().unwrap_or(0.0))
}

/// The sigmoid to within 0.00002, in operations that vectorise.
#[inline(always)]
fn fast_sigmoid(x: f32) -> f32 {
    // The series gives exp(-x / 16), which is then squared four times.
    let small = x.clamp(-16.0, 16.0) / -16.0;
    let terms = [1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0];
    let root = terms.into_iter().fold(1.0 / 120.0, |sum, term| sum * small + term);
    1.0 / (1.0 + (0..4).fold(root, |power, _| power * power))
}

/// Adds by halves, which vectorises.
#[inline(always)]
fn sum(values: [f32; BAND]) -> f32 {
    let halves: [f32; 16] = std::array::from_fn(|at| values[at] + values[at + 16]);
    let eighths: [f32; 4] = std::array::from_fn(|at| {
        (halves[at] + halves[at + 8]) + (halves[at + 4] + halves[at + 12])
    });
    eighths.into_iter().sum()
}
