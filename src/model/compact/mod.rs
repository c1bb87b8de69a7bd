//! A checkpoint that is small enough to pass around. docs/porting.md has its format.

mod table;

use std::borrow::Cow;
use std::path::Path;

use table::CompactTable;
pub(super) use table::expand;

use super::{Checkpoint, Model, Output, Quantized, built_in_net};

/// The tensor that takes the place of `table.weight`.
pub(super) const TENSOR: &str = "table.compact";

/// The integers of the model `name`, if it is a compact checkpoint of an evaluation and nothing more.
/// They never become floats, which would double the time that an engine takes to start. In any other
/// case, [`Model::open`] reads the model or says what is wrong with it.
pub fn open_integers(name: &Path) -> Option<Quantized> {
    let bytes = match built_in_net(name) {
        Some(bytes) => Cow::Borrowed(bytes),
        None => {
            let path =
                Model::file_of(name).ok().filter(|path| Checkpoint::is_compact_file(path))?;
            Cow::Owned(std::fs::read(path).ok()?)
        }
    };
    let (checkpoint, table) = Checkpoint::with_table_apart(&bytes).ok()?;
    let is_plain =
        checkpoint.output == Output::Win && checkpoint.is_plain(&checkpoint.architecture);
    Quantized::with_transformer(&checkpoint, table.filter(|_| is_plain)?).ok()
}

/// The file of a compact checkpoint.
pub struct CompactFile {
    pub bytes: Vec<u8>,
    /// The features that have lost their own rows. With none, the net's scores are all as they were.
    pub dropped: Vec<usize>,
}

/// A checkpoint on its way to a [`CompactFile`].
pub struct Compactor<'a> {
    checkpoint: &'a Checkpoint,
    table: CompactTable,
}

impl<'a> Compactor<'a> {
    /// The error reads on from the model's name.
    pub fn new(checkpoint: &'a Checkpoint) -> Result<Self, String> {
        let architecture = &checkpoint.architecture;
        if !architecture.is_nnue_or_sfnn() {
            return Err(format!("is {architecture}; only an nnue or an sfnn has a compact form"));
        }
        if checkpoint.base.is_some() {
            return Err("has a residual, which has no compact form; export its base model".into());
        }
        Ok(Self { checkpoint, table: CompactTable::of(&Quantized::of(checkpoint)?) })
    }

    /// Without them, no file is smaller than the whole one.
    pub fn has_shared_rows(&self) -> bool {
        self.table.has_shared_rows()
    }

    /// The file that keeps every weight.
    pub fn whole(&self) -> CompactFile {
        self.without(&[])
    }

    /// A file of at most `max_bytes`, in which the features with the fewest `uses` have lost their own
    /// rows. The error is the size of the smallest file.
    pub fn within(&self, max_bytes: usize, uses: &[u64]) -> Result<CompactFile, usize> {
        let rarest = table::rarest_first(&self.checkpoint.architecture, uses);
        let mut fitting = self.without(&rarest);
        if fitting.bytes.len() > max_bytes {
            return Err(fitting.bytes.len());
        }
        let mut fewest_possible = 0;
        while fewest_possible < fitting.dropped.len() {
            let count = fewest_possible.midpoint(fitting.dropped.len());
            let file = self.without(&rarest[..count]);
            if file.bytes.len() <= max_bytes {
                fitting = file;
            } else {
                fewest_possible = count + 1;
            }
        }
        Ok(fitting)
    }

    fn without(&self, dropped: &[usize]) -> CompactFile {
        let table = self.table.without_own_rows(dropped).to_bytes();
        CompactFile { bytes: self.checkpoint.to_compact_bytes(&table), dropped: dropped.into() }
    }
}

#[cfg(test)]
mod tests;
