//! Sorts more than fits in memory, through sorted runs in nameless temporary files.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

/// How many runs are merged at once, which bounds the open files.
const FAN_IN: usize = 32;

/// Bytes to be sorted by a key, and then by their index in the input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub key: u128,
    pub index: u64,
    pub bytes: Vec<u8>,
}

pub struct Sorter {
    folder: PathBuf,
    max_bytes: usize,
    used_bytes: usize,
    items: Vec<Item>,
    /// The sorted runs on disk, by how many merges made them.
    tiers: Vec<Vec<File>>,
}

impl Sorter {
    /// A sorter that keeps about `max_bytes` in memory, and the rest in `folder`.
    pub fn new(folder: &Path, max_bytes: usize) -> Self {
        Self {
            folder: folder.to_owned(),
            max_bytes,
            used_bytes: 0,
            items: Vec::new(),
            tiers: Vec::new(),
        }
    }

    pub fn push(&mut self, item: Item) -> io::Result<()> {
        // The list may have twice the room that it uses.
        self.used_bytes += 2 * size_of::<Item>() + item.bytes.capacity();
        self.items.push(item);
        if self.used_bytes >= self.max_bytes { self.spill() } else { Ok(()) }
    }

    /// Moves the items in memory to a run on disk, and merges any tier that is then full.
    fn spill(&mut self) -> io::Result<()> {
        self.items.sort_unstable();
        self.used_bytes = 0;
        let mut run = write_run(&self.folder, self.items.drain(..).map(Ok))?;
        for tier in &mut self.tiers {
            tier.push(run);
            if tier.len() < FAN_IN {
                return Ok(());
            }
            run = write_run(&self.folder, Merge::new(std::mem::take(tier))?)?;
        }
        self.tiers.push(vec![run]);
        Ok(())
    }

    /// All the items, in order.
    pub fn finish(mut self) -> io::Result<Box<dyn Iterator<Item = io::Result<Item>>>> {
        if self.tiers.is_empty() {
            self.items.sort_unstable();
            return Ok(Box::new(self.items.into_iter().map(Ok)));
        }
        self.spill()?;
        Ok(Box::new(Merge::new(self.tiers.into_iter().flatten().collect())?))
    }
}

fn write_run(folder: &Path, items: impl Iterator<Item = io::Result<Item>>) -> io::Result<File> {
    let mut run = BufWriter::new(tempfile::tempfile_in(folder)?);
    for item in items {
        let Item { key, index, bytes } = item?;
        run.write_all(&key.to_le_bytes())?;
        run.write_all(&index.to_le_bytes())?;
        run.write_all(&(bytes.len() as u32).to_le_bytes())?;
        run.write_all(&bytes)?;
    }
    let mut run = run.into_inner()?;
    run.rewind()?;
    Ok(run)
}

fn read_item(run: &mut BufReader<File>) -> io::Result<Option<Item>> {
    fn take<const N: usize>(run: &mut impl Read) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        run.read_exact(&mut bytes)?;
        Ok(bytes)
    }
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let key = u128::from_le_bytes(take(run)?);
    let index = u64::from_le_bytes(take(run)?);
    let mut bytes = vec![0; u32::from_le_bytes(take(run)?) as usize];
    run.read_exact(&mut bytes)?;
    Ok(Some(Item { key, index, bytes }))
}

/// Yields the items of several sorted runs in order.
struct Merge {
    runs: Vec<BufReader<File>>,
    /// The next item of each run, with the number of that run.
    heads: BinaryHeap<Reverse<(Item, usize)>>,
}

impl Merge {
    fn new(runs: Vec<File>) -> io::Result<Self> {
        let runs = runs.into_iter().map(BufReader::new).collect();
        let mut merge = Self { runs, heads: BinaryHeap::new() };
        for run in 0..merge.runs.len() {
            merge.read_head(run)?;
        }
        Ok(merge)
    }

    fn read_head(&mut self, run: usize) -> io::Result<()> {
        if let Some(item) = read_item(&mut self.runs[run])? {
            self.heads.push(Reverse((item, run)));
        }
        Ok(())
    }
}

impl Iterator for Merge {
    type Item = io::Result<Item>;

    fn next(&mut self) -> Option<io::Result<Item>> {
        let Reverse((item, run)) = self.heads.pop()?;
        if let Err(error) = self.read_head(run) {
            return Some(Err(error));
        }
        Some(Ok(item))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spilling_through_several_tiers_equals_sorting_in_memory() {
        let item = |index: u64| Item {
            key: (index * 7919 % 1000).into(),
            index,
            bytes: vec![index as u8; index as usize % 5],
        };
        let mut sorter = Sorter::new(&std::env::temp_dir(), 100);
        let mut expected: Vec<Item> = (0..3000).map(item).collect();
        for item in &expected {
            sorter.push(item.clone()).unwrap();
        }
        assert_eq!(sorter.tiers.len(), 3);
        expected.sort();
        assert_eq!(sorter.finish().unwrap().map(Result::unwrap).collect::<Vec<_>>(), expected);
    }
}
