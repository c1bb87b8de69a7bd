//! YaneuraOu's nn.bin, classic or SFNN, and the files that go beside it.

mod bytes;
mod classic;
mod description;
mod families;
mod options_file;
pub mod progress_file;
mod sfnn;
mod stacks;

use std::path::Path;

use tracing::{info, warn};

use bytes::ByteReader;
pub use options_file::OPTIONS_FILE;
pub use progress_file::PROGRESS_FILE;

use super::quantize::DEFAULT_FV_SCALE;
use super::{NetworkKind, Quantized};
use crate::features::BucketRule;
use crate::support::files::{Existing, parent, write_output};
use crate::support::{Error, Result, text};

pub const NET_FILE: &str = "nn.bin";

const VERSION: u32 = 0x7AF3_2F16;

/// What a user may say about an nn.bin, since the file itself does not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NnbinOptions {
    /// How an SFNN chooses its stack.
    pub buckets: Option<BucketRule>,
    /// It takes the place of the options file's.
    pub fv_scale: Option<i32>,
}

/// What every nn.bin starts with, after its version.
struct Header {
    /// Of all the parts.
    hash: u32,
    /// The engine ignores it, so exporters get away with wrong ones.
    description: String,
    transformer_hash: u32,
}

impl Header {
    fn read(input: &mut ByteReader) -> Result<Self, String> {
        let version = input.word()?;
        if version == VERSION + 1 {
            return Err(
                "has 16-bit dense weights, which keiko does not read; use the net's usual nn.bin"
                    .into(),
            );
        }
        if version != VERSION {
            return Err(format!(
                "starts with {version:#010X}, not nn.bin's {VERSION:#010X}; name another file"
            ));
        }
        let hash = input.word()?;
        let length = input.word()?;
        let description = String::from_utf8_lossy(input.bytes(length as usize)?).into_owned();
        Ok(Self { hash, description, transformer_hash: input.word()? })
    }

    fn to_bytes(&self) -> Vec<u8> {
        [
            bytemuck::bytes_of(&[VERSION, self.hash, self.description.len() as u32]),
            self.description.as_bytes(),
            &self.transformer_hash.to_le_bytes(),
        ]
        .concat()
    }

    fn excerpt(&self) -> String {
        text::excerpt(&self.description)
    }
}

pub fn is_nnbin(path: &Path, bytes: &[u8]) -> bool {
    [VERSION, VERSION + 1].iter().any(|version| bytes.starts_with(&version.to_le_bytes()))
        || path.file_name().is_some_and(|name| name == NET_FILE)
}

/// Reads the net in `bytes`, which came from `path`, and what it needs of the files beside that.
pub fn read(path: &Path, bytes: &[u8], options: NnbinOptions) -> Result<Quantized> {
    let mut net = decode(path, bytes, options.buckets)?;
    if net.architecture.uses_progress() {
        net.progress = Some(progress_file::read_beside(path)?);
    }
    net.fv_scale = match options.fv_scale {
        Some(fv_scale) => fv_scale,
        None => fv_scale_beside(path, &net)?,
    };
    Ok(net)
}

/// The scale in the options file beside the `net` at `path`, or else the engine's default.
fn fv_scale_beside(path: &Path, net: &Quantized) -> Result<i32> {
    let options_file = parent(path).join(OPTIONS_FILE);
    let fv_scale = options_file::read_fv_scale(&options_file)?;
    // Most classic nets are made for the default, and few SFNNs are.
    if fv_scale.is_none() && net.architecture.as_sfnn().is_some() {
        info!(
            "taking FV_SCALE {DEFAULT_FV_SCALE}; if the net is made for another, put a line such as `FV_SCALE 24` in {}",
            options_file.display()
        );
    }
    Ok(fv_scale.unwrap_or(DEFAULT_FV_SCALE))
}

/// Parses an nn.bin, without the files beside it. `path` is for messages.
fn decode(path: &Path, bytes: &[u8], buckets: Option<BucketRule>) -> Result<Quantized> {
    let in_file = |problem| Error::file(path, problem);
    let mut input = ByteReader::new(bytes);
    let header = Header::read(&mut input).map_err(in_file)?;
    if sfnn::is_sfnn(&header, &input) {
        sfnn::decode(&header, input).map_err(in_file)?.with_rule(path, buckets)
    } else {
        classic::decode(&header, input).map_err(in_file)
    }
}

/// Writes the net and the files that go with it into `folder`, and returns the `YANEURAOU_EDITION`
/// that loads them.
pub fn write(net: &Quantized, folder: &Path, existing: Existing) -> Result<String> {
    let (bytes, edition) = encode(net)?;
    check_width(net)?;
    let options_file = folder.join(OPTIONS_FILE);
    let options = options_file::with_fv_scale(&options_file, net.fv_scale)?;
    write_output(&folder.join(NET_FILE), bytes, existing)?;
    write_output(&options_file, options, existing)?;
    if let Some(table) = &net.progress {
        progress_file::write(table, &folder.join(PROGRESS_FILE), existing)?;
    }
    Ok(edition)
}

fn check_width(net: &Quantized) -> Result<()> {
    let width = net.width();
    let is_sfnn = net.architecture.as_sfnn().is_some();
    let step = if is_sfnn { sfnn::WIDTH_STEP } else { classic::WIDTH_STEP };
    let in_every_build = 2 * step;
    if !width.is_multiple_of(step) {
        let problem = format!(
            "its width must be a multiple of {step}. Play this model in keiko-engine, \
             or train one with model.network.width = {}",
            width.next_multiple_of(in_every_build)
        );
        return Err(cannot_load(net, &problem));
    }
    if !width.is_multiple_of(in_every_build) {
        warn!(
            "some of YaneuraOu's builds need a width that is a multiple of {in_every_build}, not {width}; build it for AVX2"
        );
    }
    Ok(())
}

/// The bytes of `net` as an nn.bin, and the `YANEURAOU_EDITION` for its shape.
pub fn encode(net: &Quantized) -> Result<(Vec<u8>, String)> {
    let encoded = match &net.architecture.network {
        NetworkKind::Sfnn(shape) => sfnn::encode(net, shape),
        _ => classic::encode(net),
    };
    encoded.map_err(|problem| cannot_load(net, &problem))
}

fn cannot_load(net: &Quantized, problem: &str) -> Error {
    Error::invalid(format!("YaneuraOu cannot load {}: {problem}", net.architecture))
}

#[cfg(test)]
mod tests;
