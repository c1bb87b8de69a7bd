//! Floats to the integers that engines play with, and back. Every scale is defined here.

use super::{Activation, Architecture, Checkpoint, DEFAULT_SCORE_SCALE, Layer, Network, NnueShape};
use crate::features::{FeatureSet, Features, Slot};

/// The integer that stands for an activation of 1.
pub const ONE: i32 = 127;
/// Hidden weights are multiplied by 2 to this power.
pub const WEIGHT_SHIFT: u32 = 6;
/// The product of two activations is shifted by this much.
pub const PRODUCT_SHIFT: u32 = 7;
pub const DEFAULT_FV_SCALE: i32 = 16;
pub const MAX_FV_SCALE: i32 = 128;

const ONE_F: f64 = ONE as f64;
const WEIGHT_SCALE: f64 = (1 << WEIGHT_SHIFT) as f64;
/// Added to hidden biases, so that the engine's shift rounds to nearest.
const HALF_STEP: f64 = WEIGHT_SCALE / 2.0;

/// A bias and forty rows of this size still fit in 16 bits.
pub const TABLE_LIMIT: f32 = 6.2;
/// Fits in 8 bits, even after a product activation.
pub const HIDDEN_LIMIT: f32 = 1.96;

/// The largest output weight that fits YaneuraOu's default `FV_SCALE`.
pub fn output_limit(score_scale: f32) -> f32 {
    HIDDEN_LIMIT.min((ONE * (ONE - 1)) as f32 / (DEFAULT_FV_SCALE as f32 * score_scale))
}

#[derive(Clone, Debug, PartialEq)]
pub struct IntegerLayer {
    /// One row for each output.
    pub weight: Vec<i8>,
    pub bias: Vec<i32>,
}

impl IntegerLayer {
    pub fn inputs(&self) -> usize {
        self.weight.len() / self.bias.len()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Quantized {
    pub features: &'static FeatureSet,
    pub shape: NnueShape,
    pub table: Vec<i16>,
    pub table_bias: Vec<i16>,
    /// The hidden layers, then the output layer.
    pub dense: Vec<IntegerLayer>,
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
    fn of(shape: &NnueShape, layer: usize, output_scale: f64) -> Self {
        let input_one = match (layer, shape.activation) {
            (0, Activation::Squared | Activation::Pairwise) => {
                ONE_F * ONE_F / f64::from(1 << PRODUCT_SHIFT)
            }
            _ => ONE_F,
        };
        let (bias, offset) = if layer < shape.hidden.len() {
            (ONE_F * WEIGHT_SCALE, HALF_STEP)
        } else {
            (output_scale, 0.0)
        };
        Self { weight: bias / input_one, bias, offset }
    }
}

impl Quantized {
    /// Fails, naming the tensor, if a value or an accumulator could overflow.
    pub fn of(checkpoint: &Checkpoint) -> Result<Self, String> {
        let architecture = &checkpoint.architecture;
        let (features, shape) = architecture.as_nnue().ok_or_else(|| {
            format!(
                "{architecture} is not an nnue, so it has no integer form; play it in keiko-engine"
            )
        })?;
        let fv_scale = choose_fv_scale(checkpoint, shape);
        let output_scale = f64::from(checkpoint.score_scale) * f64::from(fv_scale);
        let dense = shape.dense_layers().into_iter().enumerate().map(|(index, (name, ..))| {
            let (Layer { weight, bias }, scales) =
                (checkpoint.layer(&name), Scales::of(shape, index, output_scale));
            Ok(IntegerLayer {
                weight: round(&format!("{name}.weight"), weight, scales.weight, 0.0)?,
                bias: round(&format!("{name}.bias"), bias, scales.bias, scales.offset)?,
            })
        });
        let table = checkpoint.layer("table");
        let net = Self {
            features,
            shape: shape.clone(),
            table: round("table.weight", table.weight, ONE_F, 0.0)?,
            table_bias: round("table.bias", table.bias, ONE_F, 0.0)?,
            dense: dense.collect::<Result<_, String>>()?,
            fv_scale,
        };
        net.check_sums().map(|()| net)
    }

    pub fn architecture(&self) -> Architecture {
        Architecture {
            features: Features::Sparse(self.features),
            network: Network::Nnue(self.shape.clone()),
        }
    }

    pub fn to_checkpoint(&self) -> Checkpoint {
        fn floats<T: Copy + Into<f64>>(values: &[T], scale: f64, offset: f64) -> Vec<f32> {
            values.iter().map(|&value| ((value.into() - offset) / scale) as f32).collect()
        }
        let mut checkpoint = Checkpoint::zeros(&self.architecture());
        checkpoint.set_layer(
            "table",
            floats(&self.table, ONE_F, 0.0),
            floats(&self.table_bias, ONE_F, 0.0),
        );
        let output_scale = f64::from(DEFAULT_SCORE_SCALE) * f64::from(self.fv_scale);
        for (index, (name, ..)) in self.shape.dense_layers().into_iter().enumerate() {
            let (layer, scales) =
                (&self.dense[index], Scales::of(&self.shape, index, output_scale));
            let bias = floats(&layer.bias, scales.bias, scales.offset);
            checkpoint.set_layer(&name, floats(&layer.weight, scales.weight, 0.0), bias);
        }
        checkpoint
    }

    /// Engines add without checking, so no choice of active rows may leave the integer's range.
    fn check_sums(&self) -> Result<(), String> {
        for ((name, ..), layer) in self.shape.dense_layers().iter().zip(&self.dense) {
            let reach = layer.inputs() as i64 * i64::from(ONE) * 128;
            if layer.bias.iter().any(|&bias| i64::from(bias).abs() + reach > i32::MAX.into()) {
                return Err(format!(
                    "tensor {name}.bias is so large that the layer's sums overflow"
                ));
            }
        }
        let (width, active) = (self.shape.width, self.features.active());
        let largest =
            |values: &[i16]| values.iter().map(|&value| i32::from(value).abs()).max().unwrap_or(0);
        if largest(&self.table_bias) + active as i32 * largest(&self.table) <= i16::MAX.into() {
            return Ok(());
        }
        for bucket in self.table.chunks(self.features.rows_per_bucket() * width) {
            for (column, &bias) in self.table_bias.iter().enumerate() {
                let mut values: Vec<i32> =
                    bucket[column..].iter().step_by(width).map(|&v| v.into()).collect();
                // Only the row of missing pieces can be active more than once.
                values.extend(vec![values[Slot::MISSING.index()]; active]);
                values.sort_unstable();
                for extreme in [&values[..active], &values[values.len() - active..]] {
                    if i16::try_from(i32::from(bias) + extreme.iter().sum::<i32>()).is_err() {
                        return Err(format!(
                            "tensor table.weight can overflow the 16-bit accumulator in column {column}; \
                             keep its weights within ±{TABLE_LIMIT}"
                        ));
                    }
                }
            }
        }
        Ok(())
    }
}

/// YaneuraOu's default where that loses little, so that a net plays right even without its
/// options file; otherwise the finest scale that fits.
fn choose_fv_scale(checkpoint: &Checkpoint, shape: &NnueShape) -> i32 {
    let largest =
        checkpoint.layer("output").weight.iter().fold(0.0, |most, weight| weight.abs().max(most));
    let per_unit = Scales::of(shape, shape.hidden.len(), checkpoint.score_scale.into()).weight;
    match ((f64::from(i8::MAX) + 0.49) / (per_unit * f64::from(largest))) as i32 {
        finest if (DEFAULT_FV_SCALE..3 * DEFAULT_FV_SCALE).contains(&finest) => DEFAULT_FV_SCALE,
        finest => finest.clamp(1, MAX_FV_SCALE),
    }
}

fn round<T: TryFrom<i64>>(
    name: &str,
    values: &[f32],
    scale: f64,
    offset: f64,
) -> Result<Vec<T>, String> {
    let integer = |&value: &f32| {
        let rounded = T::try_from((f64::from(value) * scale + offset).round() as i64);
        rounded.ok().filter(|_| value.is_finite()).ok_or_else(|| {
            let bits = 8 * size_of::<T>();
            format!("tensor {name} holds {value}, which does not fit in {bits} bits; train it further with keiko, which clips weights")
        })
    };
    values.iter().map(integer).collect()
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
    fn what_does_not_fit_is_named() {
        let good = random_checkpoint(&architecture("kp", "width = 4, hidden = [4]"));
        let with = |name: &str, count: usize, value: f32| {
            let mut checkpoint = good.clone();
            checkpoint
                .arrays
                .get_mut(name)
                .unwrap()
                .values
                .iter_mut()
                .skip(1)
                .take(count)
                .for_each(|v| *v = value);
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
        assert_eq!(with("table.weight", 100_000, TABLE_LIMIT), Ok(()));
        assert_eq!(with("table.weight", 1, 0.0).and(with("table.bias", 1, 200.0)), Ok(()));
        assert!(with("table.weight", 400, -7.0).unwrap_err().contains("accumulator"));
    }
}
