//! Sorts more than fits in memory, through sorted runs in nameless temporary files.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

/// How many runs are merged at once, which bounds the open files.
const FAN_IN: usize = 32;

/// Sorts by its key, and then by its place in the input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub key: u128,
    pub place: u64,
    pub bytes: Vec<u8>,
}

pub struct Sorter {
    folder: PathBuf,
    memory: usize,
    used: usize,
    items: Vec<Item>,
    /// Runs by how many merges made them.
    tiers: Vec<Vec<File>>,
}

impl Sorter {
    pub fn new(folder: &Path, memory: usize) -> Self {
        Self { folder: folder.to_owned(), memory, used: 0, items: Vec::new(), tiers: Vec::new() }
    }

    pub fn push(&mut self, item: Item) -> io::Result<()> {
        // The list may have twice the room that it uses.
        self.used += 2 * size_of::<Item>() + item.bytes.capacity();
        self.items.push(item);
        if self.used >= self.memory { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        self.items.sort_unstable();
        self.used = 0;
        let mut run = write_run(&self.folder, self.items.drain(..).map(Ok))?;
        for tier in &mut self.tiers {
            tier.push(run);
            if tier.len() < FAN_IN {
                return Ok(());
            }
            run = write_run(&self.folder, merge(std::mem::take(tier))?)?;
        }
        self.tiers.push(vec![run]);
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Box<dyn Iterator<Item = io::Result<Item>>>> {
        if self.tiers.is_empty() {
            self.items.sort_unstable();
            return Ok(Box::new(self.items.into_iter().map(Ok)));
        }
        self.spill()?;
        Ok(Box::new(merge(self.tiers.into_iter().flatten().collect())?))
    }
}

fn write_run(folder: &Path, items: impl Iterator<Item = io::Result<Item>>) -> io::Result<File> {
    let mut run = BufWriter::new(tempfile::tempfile_in(folder)?);
    for item in items {
        let Item { key, place, bytes } = item?;
        let parts = [
            &key.to_le_bytes()[..],
            &place.to_le_bytes(),
            &(bytes.len() as u32).to_le_bytes(),
            &bytes,
        ];
        parts.into_iter().try_for_each(|part| run.write_all(part))?;
    }
    let mut run = run.into_inner()?;
    run.rewind().map(|()| run)
}

fn read_item(run: &mut BufReader<File>) -> io::Result<Option<Item>> {
    fn take<const N: usize>(run: &mut impl Read) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        run.read_exact(&mut bytes).map(|()| bytes)
    }
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let (key, place) = (u128::from_le_bytes(take(run)?), u64::from_le_bytes(take(run)?));
    let mut bytes = vec![0; u32::from_le_bytes(take(run)?) as usize];
    run.read_exact(&mut bytes).map(|()| Some(Item { key, place, bytes }))
}

fn merge(runs: Vec<File>) -> io::Result<impl Iterator<Item = io::Result<Item>>> {
    let mut runs: Vec<_> = runs.into_iter().map(BufReader::new).collect();
    let mut heads = BinaryHeap::new();
    for (index, run) in runs.iter_mut().enumerate() {
        heads.extend(read_item(run)?.map(|item| Reverse((item, index))));
    }
    Ok(std::iter::from_fn(move || {
        let Reverse((item, index)) = heads.pop()?;
        Some(read_item(&mut runs[index]).map(|next| {
            heads.extend(next.map(|next| Reverse((next, index))));
            item
        }))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spilling_through_several_tiers_equals_sorting_in_memory() {
        let item = |place: u64| Item {
            key: (place * 7919 % 1000).into(),
            place,
            bytes: vec![place as u8; place as usize % 5],
        };
        let mut sorter = Sorter::new(&std::env::temp_dir(), 100);
        let mut expected: Vec<Item> = (0..3000).map(item).collect();
        expected.iter().for_each(|item| sorter.push(item.clone()).unwrap());
        assert_eq!(sorter.tiers.len(), 3);
        expected.sort();
        assert_eq!(sorter.finish().unwrap().map(Result::unwrap).collect::<Vec<_>>(), expected);
    }
}
