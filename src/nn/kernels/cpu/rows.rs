//! Sums of rows, and their gradient.

use rayon::prelude::*;

use super::slab::{add, fetch, part, slab_width};
use super::{filled, vectorized};
use crate::nn::kernels::{GROUP, IndexLists};

const LISTS_PER_JOB: usize = 128;
/// Rows that take more room than this miss the cache, so they are asked for this many entries early.
const CACHED_FLOATS: usize = 1 << 18;
const ENTRIES_AHEAD: usize = 16;

pub fn sum(source: &[f32], width: usize, lists: &IndexLists) -> Vec<f32> {
    if width == 1 {
        let sum = |list| lists.list(list).iter().map(|&row| source[row as usize]).sum::<f32>();
        return (0..lists.count()).into_par_iter().with_min_len(LISTS_PER_JOB).map(sum).collect();
    }
    let fill =
        |job: usize, sums: &mut [f32]| sum_lists(source, width, lists, job * LISTS_PER_JOB, sums);
    filled(lists.count() * width, LISTS_PER_JOB * width, fill).0
}

vectorized! {
    fn sum_lists(source: &[f32], width: usize, lists: &IndexLists, first: usize, sums: &mut [f32]) {
        let mut column = 0;
        while column < width {
            column += match width - column {
                128.. => sum_slab::<128>(source, width, column, lists, first, sums),
                64.. => sum_slab::<64>(source, width, column, lists, first, sums),
                32.. => sum_slab::<32>(source, width, column, lists, first, sums),
                _ => sum_slab::<GROUP>(source, width, column, lists, first, sums),
            };
        }
    }
}

/// Keeps `N` columns in registers while it goes down each list.
#[inline(always)]
fn sum_slab<const N: usize>(
    source: &[f32],
    width: usize,
    column: usize,
    lists: &IndexLists,
    first: usize,
    sums: &mut [f32],
) -> usize {
    let rows = &lists.rows[..];
    let is_large = lists.touched.len() * N > CACHED_FLOATS;
    for (index, sums) in sums.chunks_exact_mut(width).enumerate() {
        let mut total = [0.0; N];
        for entry in lists.span(first + index) {
            if is_large && let Some(&later) = rows.get(entry + ENTRIES_AHEAD) {
                fetch::<N>(part(source, later as usize * width + column));
            }
            add(&mut total, part(source, rows[entry] as usize * width + column));
        }
        sums[column..column + N].copy_from_slice(&total);
    }
    N
}

/// Each job takes a slab of columns through the whole batch. No two jobs write to one place, and a
/// slab's sums are small enough to stay in the cache.
pub fn scatter(gradient: &[f32], width: usize, lists: &IndexLists) -> Vec<f32> {
    const ROWS_PER_JOB: usize = 256;
    if width == 1 {
        let mut sums = vec![0.0; lists.touched.len()];
        for (list, value) in gradient.iter().enumerate() {
            lists.places[lists.span(list)].iter().for_each(|&place| sums[place as usize] += value);
        }
        return sums;
    }
    let slab = slab_width(width);
    let slabs: Vec<Vec<Line>> = (0..width / slab)
        .into_par_iter()
        .map(|index| scatter_slab(&gradient[index * slab..], width, slab, lists))
        .collect();
    let interleave = |job: usize, rows: &mut [f32]| {
        for (place, row) in (job * ROWS_PER_JOB..).zip(rows.chunks_mut(width)) {
            for (part, sums) in row.chunks_mut(slab).zip(&slabs) {
                part.copy_from_slice(&bytemuck::cast_slice(sums)[place * slab..][..slab]);
            }
        }
    };
    filled(lists.touched.len() * width, ROWS_PER_JOB * width, interleave).0
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Line([f32; GROUP]);

vectorized! {
    fn scatter_slab(gradient: &[f32], width: usize, slab: usize, lists: &IndexLists) -> Vec<Line> {
        let mut sums = bytemuck::zeroed_vec(lists.touched.len() * slab / GROUP);
        match slab {
            64 => scatter_columns::<64>(gradient, width, lists, &mut sums),
            32 => scatter_columns::<32>(gradient, width, lists, &mut sums),
            _ => scatter_columns::<GROUP>(gradient, width, lists, &mut sums),
        }
        sums
    }
}

#[inline(always)]
fn scatter_columns<const N: usize>(
    gradient: &[f32],
    width: usize,
    lists: &IndexLists,
    sums: &mut [Line],
) {
    const LISTS_AHEAD: usize = 4;
    let (sums, _) = bytemuck::cast_slice_mut::<_, f32>(sums).as_chunks_mut::<N>();
    let places = &lists.places[..];
    let is_large = lists.touched.len() * N > CACHED_FLOATS;
    for list in 0..lists.count() {
        // The stride is too long for the CPU to foresee.
        if list + LISTS_AHEAD < lists.count() {
            fetch::<N>(part(gradient, (list + LISTS_AHEAD) * width));
        }
        let values: [f32; N] = *part(gradient, list * width);
        for entry in lists.span(list) {
            if is_large && let Some(&later) = places.get(entry + ENTRIES_AHEAD) {
                fetch::<N>(&sums[later as usize]);
            }
            add(&mut sums[places[entry] as usize], &values);
        }
    }
}
