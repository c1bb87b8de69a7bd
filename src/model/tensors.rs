//! Named arrays of floats in a safetensors file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use safetensors::{Dtype, SafeTensors};
use serde::Deserialize;
use serde_json::json;

use crate::support::files::{AtomicFile, Existing};
use crate::support::text::excerpt;
use crate::support::{Error, IoContext, Result};

const _: () = assert!(cfg!(target_endian = "little"), "arrays are stored as they lie in memory");

#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

impl Array {
    pub fn zeros(shape: Vec<usize>) -> Self {
        Self { values: vec![0.0; shape.iter().product()], shape }
    }
}

/// The first of `values` that fails `test`. If none does, it is one pass that vectorises.
#[inline(always)]
pub fn first_failing(values: &[f32], test: impl Fn(f32) -> bool) -> Option<f32> {
    let mut all_pass = true;
    for &value in values {
        all_pass &= test(value);
    }
    if all_pass { None } else { values.iter().copied().find(|&value| !test(value)) }
}

pub type Arrays = BTreeMap<String, Array>;
pub type Metadata = BTreeMap<String, String>;

/// A tensor as it lies in a file.
pub struct StoredTensor<'a> {
    pub name: String,
    dtype: Dtype,
    shape: Vec<usize>,
    pub bytes: &'a [u8],
}

impl<'a> StoredTensor<'a> {
    pub fn of_array((name, array): (&String, &'a Array)) -> Self {
        let bytes = bytemuck::cast_slice(&array.values);
        Self { name: name.clone(), dtype: Dtype::F32, shape: array.shape.clone(), bytes }
    }

    pub fn of_bytes(name: &str, bytes: &'a [u8]) -> Self {
        Self { name: name.into(), dtype: Dtype::U8, shape: vec![bytes.len()], bytes }
    }
}

/// One of our uses of safetensors, named in the file's metadata.
pub struct TensorFormat {
    pub name: &'static str,
    pub version: u32,
}

impl TensorFormat {
    /// Writes a file of this format.
    pub fn write<'a>(
        &self,
        path: &Path,
        metadata: Metadata,
        arrays: impl IntoIterator<Item = (&'a String, &'a Array)>,
        existing: Existing,
    ) -> Result<()> {
        let tensors: Vec<_> = arrays.into_iter().map(StoredTensor::of_array).collect();
        let mut file = AtomicFile::create(path)?;
        self.encode(metadata, &tensors, &mut file).at("write", path)?;
        file.commit(existing)
    }

    /// The header is made here because the crate orders metadata at random, and equal weights should
    /// give equal files.
    pub fn encode(
        &self,
        mut metadata: Metadata,
        tensors: &[StoredTensor],
        out: &mut dyn Write,
    ) -> io::Result<()> {
        metadata.insert("format".into(), self.name.into());
        metadata.insert("version".into(), self.version.to_string());
        let mut header = BTreeMap::from([("__metadata__", json!(metadata))]);
        let mut end = 0;
        for StoredTensor { name, dtype, shape, bytes } in tensors {
            let start = end;
            end += bytes.len();
            header.insert(
                name,
                json!({"dtype": dtype, "shape": shape, "data_offsets": [start, end]}),
            );
        }
        let mut header = json!(header).to_string().into_bytes();
        header.resize(header.len().next_multiple_of(8), b' ');
        out.write_all(&(header.len() as u64).to_le_bytes())?;
        out.write_all(&header)?;
        tensors.iter().try_for_each(|tensor| out.write_all(tensor.bytes))
    }

    /// The metadata of the file at `path`. Only its header is read.
    pub fn read_metadata(&self, path: &Path) -> Result<Metadata> {
        #[derive(Deserialize)]
        struct Header {
            #[serde(default, rename = "__metadata__")]
            metadata: Metadata,
        }
        let read = |mut file: File| -> Result<Metadata, String> {
            let mut length = [0; 8];
            file.read_exact(&mut length).map_err(damaged)?;
            let json = BufReader::new(file.take(u64::from_le_bytes(length)));
            let header: Header = serde_json::from_reader(json).map_err(damaged)?;
            self.check(&header.metadata)?;
            Ok(header.metadata)
        };
        let file = File::open(path).at("read", path)?;
        read(file).map_err(|problem| Error::file(path, problem))
    }

    fn check(&self, metadata: &Metadata) -> Result<(), String> {
        let found = metadata.get("format");
        if found.is_none_or(|name| name != self.name) {
            let kind = found
                .filter(|name| name.starts_with("keiko-"))
                .map_or("safetensors".into(), |name| excerpt(name));
            return Err(format!(
                "is a {kind} file but not a {}; name one that keiko wrote as such",
                self.name
            ));
        }
        let version: u32 = field(metadata, "version")?;
        if version > self.version {
            return Err(format!(
                "has format version {version} and this keiko reads up to {}; upgrade keiko",
                self.version
            ));
        }
        Ok(())
    }

    pub fn read(&self, bytes: &[u8]) -> Result<(Metadata, Arrays), String> {
        let (metadata, tensors) = self.decode(bytes)?;
        Ok((metadata, to_arrays(&tensors)?))
    }

    /// Like [`read`](Self::read), for a file that may hold more than floats.
    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Result<(Metadata, Vec<StoredTensor<'a>>), String> {
        let (_, header) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let metadata: Metadata = header.metadata().clone().into_iter().flatten().collect();
        self.check(&metadata)?;
        let views = SafeTensors::deserialize(bytes).map_err(damaged)?.tensors().into_iter();
        let tensors = views.map(|(name, view)| StoredTensor {
            name,
            dtype: view.dtype(),
            shape: view.shape().into(),
            bytes: view.data(),
        });
        Ok((metadata, tensors.collect()))
    }
}

pub fn to_arrays(tensors: &[StoredTensor]) -> Result<Arrays, String> {
    let array = |StoredTensor { name, dtype, shape, bytes }: &StoredTensor| {
        if *dtype != Dtype::F32 {
            return Err(format!("tensor {name} is {dtype}, not F32"));
        }
        Ok((
            name.clone(),
            Array { shape: shape.clone(), values: bytemuck::pod_collect_to_vec(bytes) },
        ))
    };
    tensors.iter().map(array).collect()
}

fn damaged(cause: impl std::fmt::Display) -> String {
    format!("is cut off or is not a safetensors file ({cause}); copy it again or name another file")
}

/// A metadata entry that holds JSON.
pub fn field<T: serde::de::DeserializeOwned>(metadata: &Metadata, key: &str) -> Result<T, String> {
    let text = metadata.get(key).ok_or_else(|| format!("its metadata lacks `{key}`"))?;
    serde_json::from_str(text).map_err(|cause| format!("its metadata has a bad `{key}`: {cause}"))
}

/// Like [`field`], for an entry that may be missing.
pub fn optional_field<T: serde::de::DeserializeOwned>(
    metadata: &Metadata,
    key: &str,
) -> Result<Option<T>, String> {
    metadata.contains_key(key).then(|| field(metadata, key)).transpose()
}
