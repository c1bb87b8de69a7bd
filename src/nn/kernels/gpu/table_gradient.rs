//! The gradient of a feature transformer on king buckets, from that of its accumulators.
//!
//! It has the rows of the table, and after them partial sums: one for the bias in each bucket, and one for
//! each group. Only the rows that the batch has used are written, and a flag for each row says which.

use burn::tensor::DType;
use burn_cubecl::ops::numeric::zeros_client;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;
use half::f16;

use super::gather::{self, Slabs, slab_column, slab_job, sum_list};
use super::transposition::{SetShape, Transposed, list_of, slot_table, transposed};
use super::words::{Words, append};
use super::{Quad, buffer, dimensions, empty, empty_of, empty_words, grid, reshaped};
use crate::features::SparseFeatures;
use crate::nn::kernels::precision::{EXPONENT_SUM, LARGEST_HALF, MANTISSA_BITS, MIN_EXPONENT};
use crate::nn::kernels::{GROUP, LANES, Precision, TableRows, Transform};

/// The rows of the gradient of a table.
pub fn gradient_rows(rows: &TableRows) -> usize {
    rows.height + rows.set.bucket_count() + rows.group_count()
}

/// [`TableRows`] in one buffer, which starts with the [`slot_table`].
pub struct PackedRows {
    pub(super) words: Words,
    /// Where [`TableRows::groups`] start.
    pub(super) groups: usize,
    /// The gradient of each group, from those of its features.
    group_sums: RowSums,
    /// The gradient of the bias and of each virtual feature, from the partial sums.
    shared_sums: RowSums,
}

/// Neighbouring rows of a gradient, each the sum of a list of other rows.
struct RowSums {
    first_row: usize,
    count: usize,
    longest: usize,
    /// Where the buffer has the place of each list's start, and of the last one's end.
    offsets: usize,
}

impl RowSums {
    fn append(words: &mut Vec<u32>, lists: &[Vec<u32>], first_row: usize) -> Self {
        let mut offsets: Vec<u32> = lists.iter().map(|list| append(words, list) as u32).collect();
        offsets.push(words.len() as u32);
        let longest = lists.iter().map(Vec::len).max().unwrap_or(0);
        Self { first_row, count: lists.len(), longest, offsets: append(words, &offsets) }
    }
}

impl PackedRows {
    pub fn of(rows: &TableRows) -> Self {
        let first_group = rows.height + rows.set.bucket_count();
        let mut features_of_groups = vec![Vec::new(); rows.group_count()];
        for feature in 0..rows.set.count() {
            for &group in rows.groups_of(feature) {
                features_of_groups[group as usize].push(feature as u32);
            }
        }
        let of_bias = (rows.height as u32..first_group as u32).collect();
        let of_virtual =
            |groups: &Vec<u32>| groups.iter().map(|group| first_group as u32 + group).collect();
        let shared: Vec<Vec<u32>> =
            [of_bias].into_iter().chain(rows.groups_of_virtual.iter().map(of_virtual)).collect();
        let mut words = slot_table(rows.set);
        Self {
            groups: append(&mut words, &rows.groups),
            group_sums: RowSums::append(&mut words, &features_of_groups, first_group),
            shared_sums: RowSums::append(&mut words, &shared, rows.bias()),
            words: words.into(),
        }
    }
}

pub struct TableGradient {
    pub rows: CubeTensor,
    /// For each row, whether it is written.
    pub flags: CubeTensor,
    /// In half precision, the largest size in the accumulators' gradient.
    pub peak: CubeTensor,
}

impl TableGradient {
    /// `peak` is that of the step before.
    pub fn of(accumulators: CubeTensor, peak: CubeTensor, pass: &Transform) -> Self {
        let width = dimensions(&accumulators)[1] / 2;
        let views = reshaped(accumulators, [pass.batch.views.len(), width]);
        let height = gradient_rows(&pass.rows);
        let rows = empty(&views, [height, width]);
        let mut gradient = Self { rows, flags: empty_words(&views, height), peak };
        match pass.precision {
            Precision::Full => gradient.sum_features::<f32>(&views, pass),
            Precision::Half => {
                let (halves, next_peak) = to_halves(&views, &gradient.peak);
                gradient.sum_features::<f16>(&halves, pass);
                gradient.peak = next_peak;
            }
        }
        let packed = pass.rows.packed();
        for sums in [&packed.group_sums, &packed.shared_sums] {
            gradient.sum_rows(&packed.words, sums);
        }
        gradient
    }

    /// Writes the rows of the features, and of the bias in each bucket.
    fn sum_features<E: Float>(&self, views: &CubeTensor, pass: &Transform) {
        let Transform { batch, rows, .. } = pass;
        let Transposed { lists, first_entry, .. } = transposed(batch, rows, views);
        let shape = SetShape::of(rows.set);
        let entries = batch.views.len() * shape.entries();
        let chunk_sums = gather::chunk_sums::<E>(views, buffer(lists), [*first_entry, entries]);
        let slabs = Slabs::new(dimensions(views)[1], views.dtype);
        let buckets = rows.set.bucket_count();
        let jobs = buckets * (shape.slots + 1);
        let largest = (0..buckets).map(|bucket| batch.span(bucket).len()).max().unwrap_or(0);
        let (count, dim) = grid(jobs * slabs.quads, gather::list_loops(largest), true);
        sum_slots::launch::<E>(
            &views.client,
            count,
            dim,
            buffer(views),
            buffer(&chunk_sums),
            batch.packed().words.buffer(views),
            buffer(lists),
            buffer(&self.peak),
            buffer(&self.rows),
            buffer(&self.flags),
            *first_entry,
            batch.packed().bucket_starts,
            jobs,
            rows.height,
            shape,
            slabs,
            pass.precision == Precision::Half,
        );
    }

    fn sum_rows(&self, words: &Words, sums: &RowSums) {
        if sums.count == 0 {
            return;
        }
        // The narrowest slab, so that one of all the features' rows fits in the cache too.
        let slabs = Slabs { lanes: GROUP / LANES, quads: dimensions(&self.rows)[1] / LANES };
        let (count, dim) = grid(sums.count * slabs.quads, sums.longest, false);
        sum_flagged::launch(
            &self.rows.client,
            count,
            dim,
            words.buffer(&self.rows),
            buffer(&self.rows),
            buffer(&self.flags),
            sums.offsets,
            sums.count,
            sums.first_row,
            slabs,
        );
    }
}

/// The twin of [`loss_scale`](crate::nn::kernels::precision::loss_scale).
#[cube]
fn loss_scale(peak: f32) -> f32 {
    let exponent = (u32::reinterpret(peak) >> MANTISSA_BITS).max(MIN_EXPONENT);
    f32::reinterpret((EXPONENT_SUM - exponent) << MANTISSA_BITS)
}

/// `gradient` in half precision, under the scale that follows from `peak`; and its own peak.
fn to_halves(gradient: &CubeTensor, peak: &CubeTensor) -> (CubeTensor, CubeTensor) {
    let shape = dimensions(gradient);
    let halves = empty_of(gradient, shape, DType::F16);
    let next_peak =
        zeros_client(gradient.client.clone(), gradient.device.clone(), [1].into(), DType::F32);
    let (count, dim) = grid(shape[0] * shape[1] / LANES, 1, true);
    let [floats, peak, result, next] = [gradient, peak, &halves, &next_peak].map(buffer);
    scale_to_halves::launch(&gradient.client, count, dim, floats, peak, result, next);
    (halves, next_peak)
}

/// The bits of sizes are in the order of the sizes, so the peak is a maximum of whole numbers.
#[cube(launch)]
fn scale_to_halves(
    floats: &[Quad],
    peak: &[f32],
    halves: &mut [Vector<f16, Const<4>>],
    next_peak: &mut [Atomic<u32>],
) {
    if ABSOLUTE_POS < floats.len() {
        let values = floats[ABSOLUTE_POS];
        let scaled = values * Quad::new(loss_scale(peak[0]));
        let clipped = scaled.max(Quad::new(-LARGEST_HALF)).min(Quad::new(LARGEST_HALF));
        halves[ABSOLUTE_POS] = Vector::cast_from(clipped);
        let mut largest = 0u32;
        #[unroll]
        for lane in 0..LANES {
            largest = largest.max(u32::reinterpret(values.extract(lane)) & 0x7FFF_FFFF);
        }
        // Few threads get past the load, which is far cheaper than the update.
        if largest > next_peak[0].load() {
            next_peak[0].fetch_max(largest);
        }
    }
}

/// A job is a slot of a bucket, which has a list in each of the bucket's blocks.
#[cube(launch)]
fn sum_slots<E: Float>(
    views: &[Vector<E, Const<4>>],
    chunk_sums: &[Quad],
    words: &[u32],
    lists: &[u32],
    peak: &[f32],
    gradient: &mut [Quad],
    flags: &mut [u32],
    first_entry: usize,
    bucket_starts: usize,
    jobs: usize,
    first_bias: usize,
    #[comptime] shape: SetShape,
    #[comptime] slabs: Slabs,
    #[comptime] is_scaled: bool,
) {
    let column = slab_column(jobs, slabs);
    if column < slabs.quads {
        let bucket = slab_job(jobs, slabs) / (shape.slots + 1);
        let slot = slab_job(jobs, slabs) % (shape.slots + 1);
        let mut total = Quad::new(0.0f32);
        let mut length = 0usize;
        for block in words[bucket_starts + bucket]..words[bucket_starts + bucket + 1] {
            let start = lists[list_of(block as usize, slot)] as usize;
            let end = lists[list_of(block as usize, slot) + 1] as usize;
            total +=
                sum_list::<E>(views, chunk_sums, lists, first_entry, start, end, column, slabs);
            length += end - start;
        }
        if is_scaled {
            total /= Quad::new(loss_scale(peak[0]));
        }
        let row = select(slot < shape.slots, bucket * shape.slots + slot, first_bias + bucket);
        store(gradient, flags, row, column, total, length > 0, slabs);
    }
}

#[cube(launch)]
fn sum_flagged(
    words: &[u32],
    gradient: &mut [Quad],
    flags: &mut [u32],
    offsets: usize,
    lists: usize,
    first_row: usize,
    #[comptime] slabs: Slabs,
) {
    let list = slab_job(lists, slabs);
    let column = slab_column(lists, slabs);
    if column < slabs.quads {
        let mut total = Quad::new(0.0f32);
        let mut is_used = false;
        for entry in words[offsets + list]..words[offsets + list + 1] {
            let row = words[entry as usize] as usize;
            if flags[row] != 0 {
                total += gradient[row * slabs.quads + column];
                is_used = true;
            }
        }
        store(gradient, flags, first_row + list, column, total, is_used, slabs);
    }
}

#[cube]
fn store(
    gradient: &mut [Quad],
    flags: &mut [u32],
    row: usize,
    column: usize,
    total: Quad,
    is_used: bool,
    #[comptime] slabs: Slabs,
) {
    if is_used {
        gradient[row * slabs.quads + column] = total;
    }
    if column == 0 {
        flags[row] = u32::cast_from(is_used);
    }
}
