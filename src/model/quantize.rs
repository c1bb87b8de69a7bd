//! Floats to the integers that engines play with, and back. Every scale is defined here.

use std::ops::Range;

use super::tensors::first_failing;
use super::{
    Architecture, Checkpoint, DEFAULT_SCORE_SCALE, Layer, LayerShape, TABLE_BIAS, TABLE_WEIGHT,
};
use crate::features::{KingBucketSet, PieceSquare, ProgressTable, SparseFeatures};

/// The integer that stands for an activation of 1.
pub const ONE: i32 = 127;
/// Hidden weights are multiplied by 2 to this power.
pub const WEIGHT_SHIFT: u32 = 6;
/// The product of two activations is shifted by this much.
pub const PRODUCT_SHIFT: u32 = 7;
pub const DEFAULT_FV_SCALE: i32 = 16;
pub const MAX_FV_SCALE: i32 = 128;

const ONE_F: f64 = ONE as f64;
/// The integer that stands for a product of 1.
pub const PRODUCT_ONE: f64 = ONE_F * ONE_F / (1 << PRODUCT_SHIFT) as f64;
/// The factor that an SFNN's squares carry, since the engine divides them by 128 and not by [`ONE`].
pub const SQUARE_FACTOR: f32 = (PRODUCT_ONE / ONE_F) as f32;
const WEIGHT_SCALE: f64 = (1 << WEIGHT_SHIFT) as f64;
/// Added to the hidden biases of a classic net, so that the engine's shift rounds to nearest.
const HALF_STEP: f64 = WEIGHT_SCALE / 2.0;

/// The largest hidden weight that fits in 8 bits, even after a product activation.
pub const HIDDEN_LIMIT: f32 = 1.96;

/// The largest sum that an accumulator holds. Engines keep an SFNN's doubled, in the same 16 bits.
fn accumulator_max(architecture: &Architecture) -> i64 {
    i64::from(if architecture.as_sfnn().is_some() { i16::MAX / 2 } else { i16::MAX })
}

/// The largest weight of a feature transformer at which no accumulator can leave its range.
pub fn transformer_limit(architecture: &Architecture) -> f32 {
    /// The limit for a sum of a bias and forty features.
    const LIMIT: f32 = 6.2;
    let terms = 1 + architecture.features.sparse().map_or(0, SparseFeatures::max_active);
    // In whole steps of the integers, so that rounding cannot carry a weight past it.
    let by_terms = (accumulator_max(architecture) / terms as i64) as f32 / ONE as f32;
    LIMIT.min(by_terms)
}

/// The largest output weight that fits YaneuraOu's default `FV_SCALE`.
pub fn output_limit(score_scale: f32) -> f32 {
    HIDDEN_LIMIT.min((ONE * (ONE - 1)) as f32 / (DEFAULT_FV_SCALE as f32 * score_scale))
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IntegerLayer {
    /// The weights, with one row for each output. In an SFNN, those of each stack follow another's.
    pub weight: Vec<i8>,
    pub bias: Vec<i32>,
}

impl IntegerLayer {
    pub fn inputs(&self) -> usize {
        self.weight.len() / self.bias.len()
    }

    /// A layer of only these `outputs`.
    pub fn rows(&self, outputs: Range<usize>) -> Self {
        let weights = outputs.start * self.inputs()..outputs.end * self.inputs();
        Self { weight: self.weight[weights].into(), bias: self.bias[outputs].into() }
    }

    pub fn append(&mut self, more: &Self) {
        self.weight.extend(&more.weight);
        self.bias.extend(&more.bias);
    }
}

/// The three layers of stack number `index` of `count`, from an SFNN's dense `layers`. As in an engine,
/// the shortcut is the first layer's last output.
pub fn stack_layers(layers: &[IntegerLayer], index: usize, count: usize) -> [IntegerLayer; 3] {
    let own_rows = |layer: &IntegerLayer| {
        let outputs = layer.bias.len() / count;
        layer.rows(index * outputs..(index + 1) * outputs)
    };
    let mut own = [0, 1, 2].map(|layer| own_rows(&layers[layer]));
    if let Some(shortcut) = layers.get(3) {
        own[0].append(&own_rows(shortcut));
    }
    own
}

/// An NNUE, classic or SFNN, in the integers that engines play with.
#[derive(Clone, Debug, PartialEq)]
pub struct Quantized {
    pub architecture: Architecture,
    pub transformer: Vec<i16>,
    pub transformer_bias: Vec<i16>,
    /// In the order of the architecture's dense layers.
    pub dense: Vec<IntegerLayer>,
    pub progress: Option<ProgressTable>,
    /// Divides the output into a score.
    pub fv_scale: i32,
}

/// How one dense layer's floats map to integers.
struct Scales {
    weight: f64,
    bias: f64,
    offset: f64,
}

impl Scales {
    /// `output_scale` is the integer for an output of 1.
    fn of(layer: &LayerShape, output_scale: f64) -> Self {
        let input_one = if layer.takes_products { PRODUCT_ONE } else { ONE_F };
        let bias = if layer.is_output() { output_scale } else { ONE_F * WEIGHT_SCALE };
        // An SFNN also squares its sums, which an offset would distort.
        let offset = if layer.is_output() || layer.stacks.is_some() { 0.0 } else { HALF_STEP };
        Self { weight: bias / input_one, bias, offset }
    }
}

/// What the weights of `layer` are multiplied by to become integers.
pub fn weight_scale(layer: &LayerShape, score_scale: f32, fv_scale: i32) -> f32 {
    Scales::of(layer, f64::from(score_scale) * f64::from(fv_scale)).weight as f32
}

impl Quantized {
    /// Quantises `checkpoint`. Fails, naming the tensor, if a value or a sum could overflow.
    pub fn of(checkpoint: &Checkpoint) -> Result<Self, String> {
        let architecture = &checkpoint.architecture;
        if !architecture.is_nnue_or_sfnn() {
            return Err(format!(
                "{architecture} is not an nnue, so it has no integer form; play it in keiko-engine"
            ));
        }
        let weights = &checkpoint.arrays[TABLE_WEIGHT].values;
        Self::with_transformer(checkpoint, round(TABLE_WEIGHT, weights, ONE_F, 0.0)?)
    }

    /// Like [`of`](Self::of), for an NNUE whose feature transformer's weights are integers already.
    pub(super) fn with_transformer(
        checkpoint: &Checkpoint,
        transformer: Vec<i16>,
    ) -> Result<Self, String> {
        let architecture = checkpoint.architecture.clone();
        let fv_scale = checkpoint.fv_scale.unwrap_or_else(|| choose_fv_scale(checkpoint));
        let output_scale = f64::from(checkpoint.score_scale) * f64::from(fv_scale);
        let transformer_bias =
            round(TABLE_BIAS, &checkpoint.arrays[TABLE_BIAS].values, ONE_F, 0.0)?;
        let mut dense = Vec::new();
        for shape in architecture.dense_layers() {
            let name = &shape.name;
            let Layer { weight, bias } = checkpoint.layer(name);
            let scales = Scales::of(&shape, output_scale);
            dense.push(IntegerLayer {
                weight: round(&format!("{name}.weight"), weight, scales.weight, 0.0)?,
                bias: round(&format!("{name}.bias"), bias, scales.bias, scales.offset)?,
            });
        }
        let progress = checkpoint.progress.clone();
        let net = Self { architecture, transformer, transformer_bias, dense, progress, fv_scale };
        net.check_sums()?;
        Ok(net)
    }

    pub fn features(&self) -> &'static dyn SparseFeatures {
        self.architecture.features.sparse().expect("an NNUE has sparse features")
    }

    /// The length of each view's accumulator.
    pub fn width(&self) -> usize {
        self.transformer_bias.len()
    }

    pub fn to_checkpoint(&self) -> Checkpoint {
        fn floats<T: Copy + Into<f64>>(values: &[T], scale: f64, offset: f64) -> Vec<f32> {
            values.iter().map(|&value| ((value.into() - offset) / scale) as f32).collect()
        }
        let mut checkpoint = Checkpoint {
            progress: self.progress.clone(),
            fv_scale: Some(self.fv_scale),
            ..Checkpoint::zeros(&self.architecture)
        };
        checkpoint.set_layer(
            "table",
            floats(&self.transformer, ONE_F, 0.0),
            floats(&self.transformer_bias, ONE_F, 0.0),
        );
        let output_scale = f64::from(DEFAULT_SCORE_SCALE) * f64::from(self.fv_scale);
        for (shape, layer) in self.architecture.dense_layers().iter().zip(&self.dense) {
            let scales = Scales::of(shape, output_scale);
            let bias = floats(&layer.bias, scales.bias, scales.offset);
            checkpoint.set_layer(&shape.name, floats(&layer.weight, scales.weight, 0.0), bias);
        }
        checkpoint
    }

    /// Fails if some choice of active features overflows a sum, since engines add without checking.
    fn check_sums(&self) -> Result<(), String> {
        for (LayerShape { name, .. }, layer) in
            self.architecture.dense_layers().iter().zip(&self.dense)
        {
            let reach = layer.inputs() as i64 * i64::from(ONE) * 128;
            if layer.bias.iter().any(|&bias| i64::from(bias).abs() + reach > i32::MAX.into()) {
                return Err(format!(
                    "tensor {name}.bias is so large that the layer's sums overflow"
                ));
            }
        }
        let Some(column) = self.overflowing_column() else { return Ok(()) };
        Err(format!(
            "tensor table.weight can overflow the 16-bit accumulator in column {column}; \
             keep its weights within ±{}",
            transformer_limit(&self.architecture)
        ))
    }

    /// A column of the accumulator that some choice of active features takes out of its range.
    fn overflowing_column(&self) -> Option<usize> {
        let width = self.width();
        let features = self.features();
        let active = features.max_active();
        let largest = |values: &[i16]| {
            i64::from(values.iter().fold(0, |max, value| value.unsigned_abs().max(max)))
        };
        let max = accumulator_max(&self.architecture);
        let fits = |sum: i64| (-max - 1..=max).contains(&sum);
        if fits(largest(&self.transformer_bias) + active as i64 * largest(&self.transformer)) {
            return None;
        }
        let king_buckets = features.as_king_buckets();
        let group = king_buckets.map_or(features.count(), KingBucketSet::features_per_bucket);
        let overflows = |weights: &[i16], column: usize| {
            let mut values: Vec<i64> =
                weights[column..].iter().step_by(width).map(|&value| value.into()).collect();
            // Among pieces in their places, only the missing one can be active more than once.
            let repeatable = match king_buckets {
                Some(_) => vec![values[PieceSquare::MISSING.index()]],
                None => {
                    values.iter().min().into_iter().chain(values.iter().max()).copied().collect()
                }
            };
            values.extend(repeatable.repeat(active));
            values.sort_unstable();
            let bias = i64::from(self.transformer_bias[column]);
            let extremes = [&values[..active], &values[values.len() - active..]];
            extremes.iter().any(|extreme| !fits(bias + extreme.iter().sum::<i64>()))
        };
        let mut groups = self.transformer.chunks(group * width);
        groups.find_map(|weights| (0..width).find(|&column| overflows(weights, column)))
    }
}

/// The finest scale at which the output's weights fit. A classic net gets YaneuraOu's default where
/// that loses little, so that it plays right even without its options file. The shortcut of an SFNN
/// has many small weights, and would lose more.
pub fn choose_fv_scale(checkpoint: &Checkpoint) -> i32 {
    let finest_for = |layer: &LayerShape| {
        let weights = checkpoint.layer(&layer.name).weight;
        let largest = weights.iter().fold(0.0, |max, weight| weight.abs().max(max));
        let per_unit = Scales::of(layer, checkpoint.score_scale.into()).weight;
        ((f64::from(i8::MAX) + 0.49) / (per_unit * f64::from(largest))) as i32
    };
    let layers = checkpoint.architecture.dense_layers();
    let outputs = layers.iter().filter(|layer| layer.is_output());
    let finest = outputs.map(finest_for).min().unwrap_or(MAX_FV_SCALE);
    let is_near_default = (DEFAULT_FV_SCALE..3 * DEFAULT_FV_SCALE).contains(&finest);
    if is_near_default && checkpoint.architecture.as_sfnn().is_none() {
        return DEFAULT_FV_SCALE;
    }
    finest.clamp(1, MAX_FV_SCALE)
}

/// `values` as integers of at most 32 bits. The loops have no branches, so that they vectorise: an
/// engine spends most of its start here.
#[multiversion::multiversion(targets("x86_64+avx2"))]
fn round<T: TryFrom<i32> + Default>(
    name: &str,
    values: &[f32],
    scale: f64,
    offset: f64,
) -> Result<Vec<T>, String> {
    /// A whole number plus this has that number, in two's complement, in the low bits of its mantissa.
    const INTEGER_IN_LOW_BITS: f64 = (3_u64 << 51) as f64;
    let rounded = |value: f32| (f64::from(value) * scale + offset).round();
    let bits = 8 * size_of::<T>();
    let limit = (1_u64 << (bits - 1)) as f64;
    let fits = |value: f32| (rounded(value) >= -limit) & (rounded(value) < limit);
    if let Some(value) = first_failing(values, fits) {
        return Err(format!(
            "tensor {name} holds {value}, which does not fit in {bits} bits; train it further with keiko, which clips weights"
        ));
    }
    let mut integers = Vec::new();
    integers.resize_with(values.len(), T::default);
    for (integer, &value) in integers.iter_mut().zip(values) {
        // A cast would saturate, which does not vectorise.
        let low_bits = (rounded(value) + INTEGER_IN_LOW_BITS).to_bits() as i32;
        *integer = T::try_from(low_bits).unwrap_or_default();
    }
    Ok(integers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::{architecture, architectures, random_checkpoint};

    #[test]
    fn integers_survive_a_trip_through_floats() {
        for architecture in architectures() {
            let net = Quantized::of(&random_checkpoint(&architecture)).unwrap();
            assert!(Quantized::of(&net.to_checkpoint()).unwrap() == net, "{architecture}");
        }
    }

    #[test]
    fn halves_round_away_from_zero_up_to_the_ends_of_the_range() {
        let values: Vec<f32> = (-513..510).map(|quarters| quarters as f32 / 4.0).collect();
        let expected = values.iter().map(|value| value.round() as i8).collect();
        assert_eq!(round::<i8>("x", &values, 1.0, 0.0), Ok(expected));
        for value in [-128.5, 127.5, f32::INFINITY] {
            assert!(round::<i8>("x", &[0.0, value], 1.0, 0.0).is_err(), "{value}");
        }
    }

    #[test]
    fn what_does_not_fit_is_named() {
        let good = random_checkpoint(&architecture("kp", "width = 4, hidden = [4]"));
        let with = |name: &str, count: usize, value: f32| {
            let mut checkpoint = good.clone();
            for v in checkpoint.arrays.get_mut(name).unwrap().values.iter_mut().skip(1).take(count)
            {
                *v = value;
            }
            Quantized::of(&checkpoint).map(|_| ())
        };
        for (name, value) in [
            ("dense.0.weight", 2.1),
            ("table.bias", 300.0),
            ("table.weight", f32::NAN),
            ("output.weight", 50.0),
        ] {
            assert!(with(name, 1, value).unwrap_err().contains(name));
        }
        assert_eq!(with("table.weight", 100_000, 6.2), Ok(()));
        assert_eq!(with("table.weight", 1, 0.0), Ok(()));
        assert_eq!(with("table.bias", 1, 200.0), Ok(()));
        assert!(with("table.weight", 400, -7.0).unwrap_err().contains("accumulator"));
    }

    #[test]
    fn an_sfnn_has_half_the_range_in_its_accumulators() {
        let mut checkpoint = random_checkpoint(&architecture("kp", "kind = 'sfnn', width = 4"));
        let limit = transformer_limit(&checkpoint.architecture);
        for (value, fits) in [(limit, true), (limit + 0.01, false), (-limit - 0.01, false)] {
            checkpoint.set_layer("table", vec![value; 4 * 1710], vec![value; 4]);
            assert_eq!(Quantized::of(&checkpoint).is_ok(), fits, "{value}");
        }
        assert_eq!(limit, 399.0 / 127.0);
    }
}
