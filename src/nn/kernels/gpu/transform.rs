//! The forward pass of a feature transformer on king buckets.

use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;
use half::f16;

use super::rows::{self, Tiles, add_row, tile_quad};
use super::transposition::{SetShape, list_of, transposed, view_bucket, view_row};
use super::{Quad, buffer, dimensions, empty, empty_of, grid, zeros};
use crate::model::rounding::Rounding;
use crate::nn::kernels::{Precision, Transform};

const UNITS: f32 = Transform::UNITS;
const MAX_INTEGER: f32 = Rounding::TRANSFORMER.max;

pub fn forward(table: &CubeTensor, pass: &Transform) -> CubeTensor {
    match pass.precision {
        Precision::Half => accumulate::<f16>(&fold::<f16>(table, pass), UNITS, pass),
        Precision::Full if pass.rounds || pass.rows.group_count() > 0 => {
            accumulate::<f32>(&fold::<f32>(table, pass), UNITS, pass)
        }
        Precision::Full => accumulate::<f32>(table, 1.0, pass),
    }
}

/// The whole weights of the bias and of each feature in the batch, in the engine's units. The other rows
/// are not written.
fn fold<E: Float + burn::tensor::Element>(table: &CubeTensor, pass: &Transform) -> CubeTensor {
    let Transform { batch, rows, .. } = pass;
    let width = dimensions(table)[1];
    let height = rows.bias() + 1;
    let whole = empty_of(table, [height, width], E::dtype());
    let lists = &transposed(batch, rows, table).lists;
    // Without groups the kernel never reads this binding, so any buffer will do.
    let group_weights =
        if rows.group_count() > 0 { &rows::sum(table, &rows.group_rows) } else { table };
    let tiles = Tiles::new(height, width);
    let (count, dim) = grid(height * tiles.lanes, rows.groups_per_feature, true);
    fold_rows::launch::<E>(
        &table.client,
        count,
        dim,
        buffer(table),
        buffer(group_weights),
        rows.packed().words.buffer(table),
        batch.packed().words.buffer(table),
        buffer(lists),
        buffer(&whole),
        rows.packed().groups,
        batch.packed().bucket_starts,
        rows.bias(),
        SetShape::of(rows.set),
        rows.groups_per_feature,
        pass.rounds,
        tiles,
    );
    whole
}

/// Whether any view has `feature`.
#[cube]
fn is_active(
    words: &[u32],
    lists: &[u32],
    bucket_starts: usize,
    feature: usize,
    #[comptime] shape: SetShape,
) -> bool {
    let bucket = bucket_starts + feature / shape.slots;
    let mut entries = 0u32;
    for block in words[bucket]..words[bucket + 1] {
        let list = list_of(block as usize, feature % shape.slots);
        entries += lists[list + 1] - lists[list];
    }
    entries > 0
}

#[cube(launch)]
fn fold_rows<E: Float>(
    table: &[Quad],
    group_weights: &[Quad],
    row_words: &[u32],
    words: &[u32],
    lists: &[u32],
    whole: &mut [Vector<E, Const<4>>],
    groups: usize,
    bucket_starts: usize,
    bias: usize,
    #[comptime] shape: SetShape,
    #[comptime] groups_per_feature: usize,
    #[comptime] rounds: bool,
    #[comptime] tiles: Tiles,
) {
    let row = ABSOLUTE_POS / tiles.lanes;
    let mut is_needed = row == bias;
    if row < bias {
        is_needed = is_active(words, lists, bucket_starts, row, shape);
    }
    if is_needed {
        let mut totals = zeros(tiles.tile);
        add_row::<f32>(&mut totals, table, row, tiles);
        if row < bias {
            #[unroll]
            for index in 0..groups_per_feature {
                let group = row_words[groups + row * groups_per_feature + index] as usize;
                add_row::<f32>(&mut totals, group_weights, group, tiles);
            }
        }
        #[unroll]
        for index in 0..tiles.tile {
            let mut weights = totals[index] * Quad::new(UNITS);
            if rounds {
                weights = weights.round().max(Quad::new(-MAX_INTEGER)).min(Quad::new(MAX_INTEGER));
            }
            whole[tile_quad(row, index, tiles)] = Vector::cast_from(weights);
        }
    }
}

/// Sums the rows of each view, in which a weight of 1 is stored as `units`.
fn accumulate<E: Float>(table: &CubeTensor, units: f32, pass: &Transform) -> CubeTensor {
    let Transform { batch, rows, .. } = pass;
    let width = dimensions(table)[1];
    let slots = &transposed(batch, rows, table).slots;
    let sums = empty(table, [batch.position_count(), 2 * width]);
    let shape = SetShape::of(rows.set);
    let tiles = Tiles::new(batch.views.len(), width);
    let (count, dim) = grid(batch.views.len() * tiles.lanes, shape.pairs, true);
    sum_views::launch::<E>(
        &table.client,
        count,
        dim,
        buffer(table),
        batch.packed().words.buffer(table),
        buffer(slots),
        buffer(&sums),
        batch.packed().views,
        rows.bias(),
        units.recip(),
        shape,
        tiles,
    );
    sums
}

/// The views are taken in their sorted order, so those in flight read the rows of few buckets.
#[cube(launch)]
fn sum_views<E: Float>(
    table: &[Vector<E, Const<4>>],
    words: &[u32],
    slots: &[u32],
    sums: &mut [Quad],
    views: usize,
    bias: usize,
    factor: f32,
    #[comptime] shape: SetShape,
    #[comptime] tiles: Tiles,
) {
    if ABSOLUTE_POS * tiles.tile < sums.len() {
        let index = ABSOLUTE_POS / tiles.lanes;
        let view = words[views + index];
        let first_row = view_bucket(view) * shape.slots;
        let mut totals = zeros(tiles.tile);
        add_row::<E>(&mut totals, table, bias, tiles);
        for pair in 0..shape.pairs {
            let both = slots[index * shape.pairs + pair];
            add_row::<E>(&mut totals, table, first_row + (both & 0xFFFF) as usize, tiles);
            add_row::<E>(&mut totals, table, first_row + (both >> 16) as usize, tiles);
        }
        #[unroll]
        for quad in 0..tiles.tile {
            sums[tile_quad(view_row(view), quad, tiles)] = totals[quad] * Quad::new(factor);
        }
    }
}
