//! Sums of rows. The gradient is the same sum over the transposed lists, so it needs no atomics.
//!
//! A thread takes four columns of one list, so neighbouring threads read neighbouring memory.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::packed::{CHUNK, unpack};
use super::{Quad, buffer, dimensions, empty, grid};
use crate::nn::kernels::{LANES, Lists};

pub fn sum(source: &CubeTensor, lists: &Lists) -> CubeTensor {
    let (packed, width) = (lists.packed(), dimensions(source)[1]);
    let sums = empty(source, [lists.count() / lists.per_row, lists.per_row * width]);
    let (count, dim) = grid(lists.count() * width / LANES, packed.longest, true);
    let (offsets, length) = (packed.offsets.unwrap_or(0), packed.offsets.err().unwrap_or(0));
    sum_lists::launch(
        &source.client,
        count,
        dim,
        buffer(source),
        packed.words(source),
        buffer(&sums),
        packed.rows,
        offsets,
        length,
        width / LANES,
    );
    sums
}

pub fn sum_transposed(gradient: &CubeTensor, lists: &Lists) -> CubeTensor {
    let (packed, width) = (lists.packed(), dimensions(gradient)[1] / lists.per_row);
    let (client, quads, chunks) =
        (&gradient.client, width / LANES, lists.rows.len().div_ceil(CHUNK));
    let chunk_sums = empty(gradient, [chunks, width]);
    let (count, dim) = grid(chunks * quads, CHUNK, true);
    sum_chunks::launch(
        client,
        count,
        dim,
        buffer(gradient),
        packed.words(gradient),
        buffer(&chunk_sums),
        packed.users,
        packed.whole_chunks,
        quads,
    );
    let sums = empty(gradient, [lists.touched.len(), width]);
    let (count, dim) = grid(
        lists.touched.len() * quads,
        packed.most_users.min(2 * CHUNK + packed.most_users / CHUNK),
        true,
    );
    let words = packed.words(gradient);
    sum_chunked_lists::launch(
        client,
        count,
        dim,
        buffer(gradient),
        buffer(&chunk_sums),
        words,
        buffer(&sums),
        packed.users,
        packed.user_offsets,
        quads,
    );
    sums
}

/// This thread's columns, summed over entries `start..end`.
#[cube]
fn sum_entries(
    source: &[Quad],
    words: &[u32],
    rows: u32,
    start: usize,
    end: usize,
    quads: usize,
) -> Quad {
    let quad = ABSOLUTE_POS % quads;
    let mut sum = Quad::new(0.0f32);
    for entry in start..end {
        sum += source[unpack(words, rows, entry) * quads + quad];
    }
    sum
}

/// A `length` of 0 means that `offsets` is in use.
#[cube(launch)]
fn sum_lists(
    source: &[Quad],
    words: &[u32],
    sums: &mut [Quad],
    rows: u32,
    offsets: u32,
    length: usize,
    quads: usize,
) {
    if ABSOLUTE_POS < sums.len() {
        let list = ABSOLUTE_POS / quads;
        let mut start = list * length;
        let mut end = start + length;
        if length == 0 {
            start = unpack(words, offsets, list);
            end = unpack(words, offsets, list + 1);
        }
        sums[ABSOLUTE_POS] = sum_entries(source, words, rows, start, end, quads);
    }
}

#[cube(launch)]
fn sum_chunks(
    source: &[Quad],
    words: &[u32],
    sums: &mut [Quad],
    rows: u32,
    whole_chunks: u32,
    quads: usize,
) {
    if ABSOLUTE_POS >= sums.len() {
        terminate!();
    }
    let chunk = ABSOLUTE_POS / quads;
    if unpack(words, whole_chunks, chunk) == 1 {
        sums[ABSOLUTE_POS] =
            sum_entries(source, words, rows, chunk * CHUNK, (chunk + 1) * CHUNK, quads);
    }
}

/// A list is its entries before its first whole chunk, its whole chunks, and its entries after them.
#[cube(launch)]
fn sum_chunked_lists(
    source: &[Quad],
    chunk_sums: &[Quad],
    words: &[u32],
    sums: &mut [Quad],
    rows: u32,
    offsets: u32,
    quads: usize,
) {
    if ABSOLUTE_POS < sums.len() {
        let start = unpack(words, offsets, ABSOLUTE_POS / quads);
        let end = unpack(words, offsets, ABSOLUTE_POS / quads + 1);
        let first = (start + CHUNK - 1) / CHUNK;
        let last = (end / CHUNK).max(first);
        let mut sum = sum_entries(source, words, rows, start, (first * CHUNK).min(end), quads);
        for chunk in first..last {
            sum += chunk_sums[chunk * quads + ABSOLUTE_POS % quads];
        }
        sums[ABSOLUTE_POS] = sum + sum_entries(source, words, rows, last * CHUNK, end, quads);
    }
}
