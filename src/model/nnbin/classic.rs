//! The classic nn.bin: CReLU and two hidden layers. Its hashes tell its shape.

use super::Header;
use super::bytes::{ByteReader, layer_bytes, write_layer};
use super::families::{FAMILIES, FeatureFamily};
use crate::features::{Features, SparseFeatures};
use crate::model::architecture::{MAX_HIDDEN_WIDTH, MAX_WIDTH};
use crate::model::quantize::DEFAULT_FV_SCALE;
use crate::model::{Activation, Architecture, LayerShape, NetworkKind, NnueShape, Quantized};

/// YaneuraOu compiles only for widths that are a multiple of this.
pub const WIDTH_STEP: usize = 32;

/// The hash by which YaneuraOu checks the shape of the dense layers.
fn network_hash(width: usize, hidden: [usize; 2]) -> u32 {
    let dense = |hash: u32, outputs: usize| {
        0xCC03_DAE4_u32.wrapping_add(outputs as u32) ^ hash.rotate_right(1)
    };
    let inputs = 0xEC42_E90D ^ (2 * width as u32);
    let last_hidden =
        hidden.iter().fold(inputs, |hash, &size| dense(hash, size).wrapping_add(0x538D_24C7));
    dense(last_hidden, 1)
}

fn dense_bytes(width: usize, [first, second]: [usize; 2]) -> usize {
    layer_bytes(2 * width, first) + layer_bytes(first, second) + layer_bytes(second, 1)
}

/// The features and the width that a feature transformer's `hash` stands for.
fn identify_transformer(hash: u32) -> Option<(&'static FeatureFamily, usize)> {
    FAMILIES.iter().find_map(|family| {
        let outputs = (family.hash ^ hash) as usize;
        let is_plausible = (2..=2 * MAX_WIDTH).contains(&outputs) && outputs.is_multiple_of(2);
        is_plausible.then_some((family, outputs / 2))
    })
}

/// The hidden sizes that `hash` stands for. Of several, those that come nearest to filling `bytes`.
fn identify_hidden(hash: u32, width: usize, bytes: usize) -> Option<[usize; 2]> {
    (1..=MAX_HIDDEN_WIDTH)
        .flat_map(|first| (1..=MAX_HIDDEN_WIDTH).map(move |second| [first, second]))
        .filter(|&hidden| network_hash(width, hidden) == hash)
        .min_by_key(|&hidden| dense_bytes(width, hidden).abs_diff(bytes))
}

/// Parses what follows the `header`.
pub fn decode(header: &Header, mut input: ByteReader) -> Result<Quantized, String> {
    let (family, width) = identify_transformer(header.transformer_hash).ok_or_else(|| {
        format!(
            "has other features (`{}`); keiko reads {}",
            header.excerpt(),
            FeatureFamily::names()
        )
    })?;
    let transformer_bias = input.take(width)?;
    let transformer = input.take(family.features.count() * width)?;
    let hash = input.word()?;
    let hidden = identify_hidden(hash, width, input.rest().len()).ok_or_else(|| {
        format!(
            "has other layers (`{}`); keiko reads SFNN, and classic nets with two hidden layers",
            header.excerpt()
        )
    })?;
    input.require_rest(dense_bytes(width, hidden), "its header")?;
    let shape =
        NnueShape { width, hidden: hidden.into(), activation: Activation::Crelu, buckets: 1 };
    let mut dense = Vec::new();
    for LayerShape { inputs, outputs, .. } in shape.dense_layers() {
        dense.push(input.layer(inputs, outputs)?);
    }
    let features = Features::Sparse(family.features);
    Ok(Quantized {
        architecture: Architecture { features, network: NetworkKind::Nnue(shape) },
        transformer,
        transformer_bias,
        dense,
        progress: None,
        fv_scale: DEFAULT_FV_SCALE,
    })
}

/// The hidden sizes of `net`, if the format can hold its layers.
fn hidden_sizes(net: &Quantized) -> Option<[usize; 2]> {
    let (_, shape) = net.architecture.as_nnue()?;
    let is_plain = shape.activation == Activation::Crelu && shape.buckets == 1;
    shape.hidden[..].try_into().ok().filter(|_| is_plain)
}

pub fn encode(net: &Quantized) -> Result<(Vec<u8>, String), String> {
    let family = FeatureFamily::of(net.features())?;
    let [first, second] = hidden_sizes(net).ok_or(
        "a classic nn.bin holds two hidden layers, the crelu activation and one bucket. \
         Play this model in keiko-engine, or train kp256, halfkp256 or an sfnn",
    )?;
    let width = net.width();
    let inputs = 2 * width;
    let description = format!(
        "{},Network=AffineTransform[1<-{second}](ClippedReLU[{second}](\
         AffineTransform[{second}<-{first}](ClippedReLU[{first}](AffineTransform[{first}<-{inputs}](\
         InputSlice[{inputs}(0:{inputs})])))))",
        family.describe(width),
    );
    let transformer_hash = family.hash ^ inputs as u32;
    let network_hash = network_hash(width, [first, second]);
    let header = Header { hash: transformer_hash ^ network_hash, description, transformer_hash };
    let mut bytes = [
        &header.to_bytes()[..],
        bytemuck::cast_slice(&net.transformer_bias),
        bytemuck::cast_slice(&net.transformer),
        &network_hash.to_le_bytes(),
    ]
    .concat();
    for layer in &net.dense {
        write_layer(layer, &mut bytes);
    }
    let edition = match (family.name, width, first, second) {
        ("halfkp", 256, 32, 32) => "YANEURAOU_ENGINE_NNUE".into(),
        ("kp", 256, 32, 32) => "YANEURAOU_ENGINE_NNUE_KP256".into(),
        (name, ..) => {
            format!("YANEURAOU_ENGINE_NNUE_{}_{width}X2_{first}_{second}", name.to_uppercase())
        }
    };
    Ok((bytes, edition))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::HALFKP;

    #[test]
    fn hashes_and_sizes_are_yaneuraous() {
        assert_eq!(FAMILIES[0].hash ^ 512, 0x3F57_15FF);
        for (width, hidden, hash, bytes) in [
            (256, [32, 32], 0x6333_7156, 64_216_888),
            (512, [8, 64], 0x6333_76A4, 128_408_952),
            (1024, [8, 32], 0x6333_6A54, 256_814_296),
        ] {
            assert_eq!(network_hash(width, hidden), hash);
            assert_eq!(20 + 2 * width * (HALFKP.count() + 1) + dense_bytes(width, hidden), bytes);
        }
    }
}
