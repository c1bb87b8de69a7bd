//! An SFNN's nn.bin: a compressed feature transformer, then the layer stacks. Its hashes are the same
//! for every shape, so the shape follows from the lengths of the parts.

use std::path::Path;

use indicatif::HumanCount;
use tracing::{info, warn};

use super::Header;
use super::bytes::{ByteReader, write_leb128};
use super::description::{Claims, describe, edition};
use super::families::{FAMILIES, FeatureFamily};
use super::stacks::{self, OUTPUT_STEP, Stacks};
use crate::features::{BucketRule, Features, SparseFeatures};
use crate::model::quantize::DEFAULT_FV_SCALE;
use crate::model::{Architecture, NetworkKind, Quantized, SfnnShape};
use crate::support::{Error, Hint, Result};

const FILE_HASH: u32 = 0x3C20_3B32;
const TRANSFORMER_HASH: u32 = 0x5F13_4AB8;
/// YaneuraOu 9.70 keeps a progress table inside the net, after this.
const PROGRESS_HASH: u32 = 0x6F50_524F;
/// YaneuraOu compiles only for widths that are a multiple of this.
pub const WIDTH_STEP: usize = 64;

/// Either sign will do, so that damage to the other is named as such.
pub fn is_sfnn(header: &Header, input: &ByteReader) -> bool {
    header.hash == FILE_HASH || input.is_at_leb128()
}

/// All of an SFNN but its bucket rule.
pub struct Decoded {
    has_usual_hashes: bool,
    family: &'static FeatureFamily,
    transformer: Vec<i16>,
    transformer_bias: Vec<i16>,
    stacks: Stacks,
    claims: Claims,
}

/// Parses what follows the `header`.
pub fn decode(header: &Header, mut input: ByteReader) -> Result<Decoded, String> {
    let claims = Claims::of(&header.description);
    if claims.has_shards {
        return Err(
            "has a first layer of common and sharded inputs, which keiko does not read".into()
        );
    }
    let transformer_bias = input.leb128("biases")?;
    let transformer = input.leb128("feature weights")?;
    let width = transformer_bias.len();
    let fits = |family: &&FeatureFamily| family.features.count() * width == transformer.len();
    let family = FAMILIES.iter().find(fits).filter(|_| width > 0).ok_or_else(|| {
        format!(
            "is damaged or has other features (`{}`): {} weights at width {width} fit none of {}",
            header.excerpt(),
            HumanCount(transformer.len() as u64),
            FeatureFamily::names()
        )
    })?;
    if input.rest().starts_with(&PROGRESS_HASH.to_le_bytes()) {
        return Err(
            "holds its progress table in the form of YaneuraOu 9.70, which keiko does not read; \
                    export it with a separate progress.bin"
                .into(),
        );
    }
    let stacks = stacks::read(input, width, claims)?;
    let has_usual_hashes = (header.hash, header.transformer_hash) == (FILE_HASH, TRANSFORMER_HASH);
    Ok(Decoded { has_usual_hashes, family, transformer, transformer_bias, stacks, claims })
}

impl Decoded {
    /// The net from `path`, under the rule that the user has `given` if any.
    pub fn with_rule(self, path: &Path, given: Option<BucketRule>) -> Result<Quantized> {
        let shape = self.stacks.shape;
        let shape = SfnnShape::usual(shape.width, shape.hidden, self.rule(path, given)?);
        let features = Features::Sparse(self.family.features);
        let architecture = Architecture { features, network: NetworkKind::Sfnn(shape) };
        architecture.check().map_err(|problem| Error::file(path, problem))?;
        if !self.has_usual_hashes {
            warn!(
                "{} has other hashes in its header than an SFNN's; if it plays badly, copy it again",
                path.display()
            );
        }
        Ok(Quantized {
            architecture,
            transformer: self.transformer,
            transformer_bias: self.transformer_bias,
            dense: self.stacks.layers,
            progress: None,
            fv_scale: DEFAULT_FV_SCALE,
        })
    }

    fn rule(&self, path: &Path, given: Option<BucketRule>) -> Result<BucketRule> {
        let count = self.stacks.count;
        let fits = |rule: &BucketRule| rule.stacks() == count;
        let named = self.claims.buckets.filter(fits);
        if let Some(rule) = given.filter(fits).or(named) {
            if let Some((given, named)) = given.zip(named).filter(|(given, named)| given != named) {
                warn!("{} names the buckets {named}, not {given}; using {rule}", path.display());
            }
            return Ok(rule);
        }
        if let Some(claimed) = self.claims.stacks.filter(|&claimed| claimed != count) {
            let problem = format!(
                "is cut off or damaged: it names {claimed} stacks and holds {count}; copy it again"
            );
            return Err(Error::file(path, problem).or_hint(Hint::NameBuckets));
        }
        let problem = match given {
            None if count == 1 => return Ok(BucketRule::default()),
            None if fits(&BucketRule::K3K3) => {
                info!(
                    "{} does not name its buckets, so its nine stacks are taken for k3k3",
                    path.display()
                );
                return Ok(BucketRule::K3K3);
            }
            None => format!("does not say how it chooses among its {count} stacks"),
            Some(rule) => format!("has {count} stacks, and {rule} makes {}", rule.stacks()),
        };
        let fitting: Vec<String> =
            BucketRule::all().into_iter().filter(fits).map(String::from).collect();
        if fitting.is_empty() {
            let problem = format!("has {count} stacks, which no bucket rule makes; copy it again");
            return Err(Error::file(path, problem));
        }
        let problem = format!("{problem} (these would fit: {})", fitting.join(", "));
        Err(Error::file(path, problem).hint(Hint::NameBuckets))
    }
}

pub fn encode(net: &Quantized, shape: &SfnnShape) -> Result<(Vec<u8>, String), String> {
    let family = FeatureFamily::of(net.features())?;
    if !(shape.hidden[0] + usize::from(shape.shortcut)).is_multiple_of(OUTPUT_STEP) {
        return Err("its first hidden layer has 8n units, or 8n - 1 and the shortcut. \
                    Play this model in keiko-engine, or train one with model.network.hidden = [7, 64] and the shortcut"
            .into());
    }
    let description = describe(family, shape);
    let mut bytes =
        Header { hash: FILE_HASH, description, transformer_hash: TRANSFORMER_HASH }.to_bytes();
    write_leb128(&net.transformer_bias, &mut bytes);
    write_leb128(&net.transformer, &mut bytes);
    stacks::write(&net.dense, shape.buckets.stacks(), &mut bytes);
    Ok((bytes, edition(family, shape)))
}
