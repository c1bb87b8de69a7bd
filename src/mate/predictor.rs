//! Says how likely the side to move is to have a mate, and turns that into advice for the solver.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use crate::eval::simd::{InstructionSet, Kernel, Lanes};

use crate::features::mate::{INPUTS, UNIT, counts};
use crate::model::{Checkpoint, DEFAULT_MODEL, Model, Output};
use crate::shogi::{Move32, Position};
use crate::support::statistics::sigmoid;
use crate::support::{Error, Result};

/// Units are summed this many at a time, in registers.
const BAND: usize = 32;
/// What a sure prediction adds to the first number that it speaks against.
const FIRST_NUMBERS_RANGE: f32 = 16.0;
/// Miwa's depth, in plies from the root, down to which the steps fade.
const STEPS_DEPTH: usize = 7;
const MARGIN_CACHE_SIZE: usize = 4096;

struct Band {
    weights: [[f32; BAND]; INPUTS],
    biases: [f32; BAND],
}

/// A linear model or a sigmoid network on the `mate` features.
pub struct Predictor {
    first_layer: Vec<Band>,
    /// The weights and the bias of the output layer; none for a linear model.
    output: Option<(Vec<f32>, f32)>,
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
        if checkpoint.output != Output::Mate || !checkpoint.trees.is_empty() {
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
                biases: std::array::from_fn(|unit| at(biases, unit)),
            }
        };
        Some(Self {
            first_layer: layers[0]
                .weight
                .chunks(BAND * INPUTS)
                .zip(layers[0].bias.chunks(BAND))
                .map(band)
                .collect(),
            output: layers.get(1).map(|layer| (layer.weight.into(), layer.bias[0])),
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
        let mut total = 0.0;
        for (index, band) in self.predictor.first_layer.iter().enumerate() {
            let mut sums = band.biases;
            for (&count, weights) in counts.iter().zip(&band.weights) {
                // As a whole array, since a loop over it is not vectorised.
                let count = count as i32 as f32;
                sums = std::array::from_fn(|unit| sums[unit] + count * weights[unit]);
            }
            let Some((weights, _)) = &self.predictor.output else { return sums[0] };
            for (&sum, weight) in sums.iter().zip(&weights[index * BAND..]) {
                total += weight * sigmoid(sum);
            }
        }
        total + self.predictor.output.as_ref().map_or(0.0, |(_, bias)| *bias)
    }
}

/// A predictor's two uses inside the solver. Pairs are for the proof, then the disproof.
#[derive(Clone)]
pub struct Guide {
    predictor: Arc<Predictor>,
    sets_first_numbers: bool,
    sets_steps: bool,
    /// A cache of margins by key. The solver comes back to the top of its tree again and again.
    margins: Vec<(u64, f32)>,
}

impl Guide {
    /// A guide for the uses that are on. `None` if neither is.
    pub fn new(
        predictor: Arc<Predictor>,
        sets_first_numbers: bool,
        sets_steps: bool,
    ) -> Option<Self> {
        (sets_first_numbers || sets_steps).then(|| Self {
            predictor,
            sets_first_numbers,
            sets_steps,
            margins: vec![(0, 0.0); MARGIN_CACHE_SIZE],
        })
    }

    fn margin(&mut self, position: &Position) -> f32 {
        let key = position.key().low_u64();
        let cached = &mut self.margins[key as usize % MARGIN_CACHE_SIZE];
        if cached.0 != key {
            *cached = (key, self.predictor.margin(position));
        }
        cached.1
    }

    /// Factors for the new node that the defender's `mv` leads to. The number that the prediction
    /// speaks against starts higher.
    pub(super) fn first_numbers(&mut self, position: &mut Position, mv: Move32) -> [u32; 2] {
        if !self.sets_first_numbers {
            return [1; 2];
        }
        position.apply_move32(mv);
        let probability = sigmoid(self.margin(position) / 2.0);
        position.undo_move32(mv).expect("the move was just made");
        [1.0 - probability, probability]
            .map(|fraction| (1.5 + FIRST_NUMBERS_RANGE * fraction) as u32)
    }

    pub(super) fn margin_for_steps(&mut self, position: &Position, ply: usize) -> f32 {
        if self.sets_steps && ply < STEPS_DEPTH { self.margin(position) } else { 0.0 }
    }

    /// How fast the two thresholds rise. That of the predicted result rises faster.
    #[inline]
    pub(super) fn steps(&self, margin: f32, ply: usize) -> [f32; 2] {
        if !self.sets_steps || ply >= STEPS_DEPTH {
            return [1.0; 2];
        }
        let longer = 1.0 + (STEPS_DEPTH - ply) as f32 * sigmoid(margin.abs());
        if margin > 0.0 { [longer, 1.0] } else { [1.0, longer] }
    }
}
