//! Where each weight of an architecture lies in the trainer's tensors.
//!
//! Tensors are padded to whole vectors. Padding starts at zero and gets no gradient, so it stays
//! zero. A table too large for one GPU buffer is cut into shards of columns, each with its own part
//! of the first dense layer. Files hold none of this, so a run can move between devices.

use super::Hardware;
use super::kernels::gpu::partial_gradient_floats;
use super::kernels::{Dense, GROUP, LANES, Squash};
use crate::features::Table;
use crate::model::{Activation, Architecture, Array, Arrays, DEFAULT_SCORE_SCALE, NnueShape};
use crate::support::text::grouped;
use crate::support::{Error, Result};

/// The rows that factorised features share.
pub const SHARED: &str = "table.shared";
/// Keeps the places of packed list entries, counted in bits, within 32 bits.
const MOST_PACKED_ENTRIES: usize = 180 << 20;

/// Which value of an array, if any, each place along a tensor holds.
type Places = Vec<Option<usize>>;

/// One tensor of the trainer.
#[derive(Clone, Debug)]
pub enum Part {
    /// The features' rows, the bias, then any shared rows.
    Table { columns: Places },
    /// A row for each input, then the bias.
    Dense { name: String, inputs: Places, outputs: usize, dense: Dense },
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub architecture: Architecture,
    pub is_factorized: bool,
    pub is_for_gpu: bool,
    /// Turns fixed piece values into log-odds.
    pub score_scale: f32,
    /// The table's shards, as many parts of the first dense layer, then the other layers.
    pub parts: Vec<Part>,
}

fn padded(length: usize, multiple: usize) -> Places {
    (0..length.next_multiple_of(multiple)).map(|at| (at < length).then_some(at)).collect()
}

impl Plan {
    /// Refuses what the hardware cannot hold, and names a batch that it can.
    pub fn new(
        architecture: &Architecture,
        factorize: bool,
        batch: usize,
        hardware: &Hardware,
    ) -> Result<Self> {
        let most_floats = hardware
            .gpu
            .as_ref()
            .map_or(usize::MAX, |gpu| gpu.max_buffer_bytes as usize / size_of::<f32>());
        let mut plan = Self {
            architecture: architecture.clone(),
            is_factorized: factorize && architecture.features.table().is_some(),
            score_scale: DEFAULT_SCORE_SCALE,
            is_for_gpu: hardware.gpu.is_some(),
            parts: Vec::new(),
        };
        plan.parts = match (architecture.as_nnue(), architecture.table_width()) {
            (Some((_, shape)), _) => nnue_parts(shape, most_floats / plan.table_height()),
            // A CPU sums single weights faster than padded rows.
            (None, Some(width)) => vec![Part::Table {
                columns: padded(width, if plan.is_for_gpu { GROUP } else { 1 }),
            }],
            (None, None) => {
                let layers =
                    architecture.dense_layers().into_iter().zip([Squash::None, Squash::Sigmoid]);
                layers.map(|(layer, squash)| whole_layer(layer, squash)).collect()
            }
        };
        let most_entries = if plan.is_for_gpu { MOST_PACKED_ENTRIES } else { u32::MAX as usize };
        let fits = |batch| {
            plan.largest_buffer(batch) <= most_floats && plan.list_entries(batch) <= most_entries
        };
        if fits(batch) {
            return Ok(plan);
        }
        let cure =
            match (0..=batch.ilog2()).rev().map(|power| 1 << power).find(|&batch| fits(batch)) {
                Some(batch) => format!("--batch {batch} fits"),
                None => "no batch fits, so use smaller layers or --device cpu".into(),
            };
        if plan.largest_buffer(batch) <= most_floats {
            return Err(Error::invalid(format!(
                "{architecture} at batch {batch} has too many active features for one step; {cure}"
            )));
        }
        let [needed, allowed] = [plan.largest_buffer(batch), most_floats]
            .map(|floats| grouped((floats * size_of::<f32>()).div_ceil(1 << 20) as u64));
        Err(Error::invalid(format!(
            "{architecture} at batch {batch} needs a buffer of {needed} MiB, and {} allows {allowed} MiB; {cure}",
            hardware.description
        )))
    }

    pub fn table(&self) -> Option<&'static dyn Table> {
        self.architecture.features.table()
    }

    pub fn table_height(&self) -> usize {
        self.table().map_or(0, |table| {
            self.architecture.features.inputs()
                + 1
                + if self.is_factorized { table.shared_rows() } else { 0 }
        })
    }

    /// The most rows that the lists of a batch name: both views, with their bias.
    fn list_entries(&self, batch: usize) -> usize {
        self.table().map_or(0, |table| 2 * batch * (table.most_active() + 1))
    }

    pub fn shards(&self) -> usize {
        self.parts.iter().filter(|part| matches!(part, Part::Table { .. })).count()
    }

    pub fn shape(&self, part: &Part) -> [usize; 2] {
        match part {
            Part::Table { columns } => [self.table_height(), columns.len()],
            Part::Dense { inputs, outputs, .. } => {
                [inputs.len() + LANES, outputs.next_multiple_of(LANES)]
            }
        }
    }

    /// In floats.
    fn largest_buffer(&self, batch: usize) -> usize {
        // Packed, and both ways round.
        let list_words = self.list_entries(batch) * 5 / 4;
        let buffers = self.parts.iter().map(|part| match (part, self.shape(part)) {
            (Part::Table { .. }, [height, width]) => {
                (height.max(2 * batch) * width).max(list_words)
            }
            (Part::Dense { .. }, [height, width]) => {
                (batch * width).max(partial_gradient_floats(batch, height * width))
            }
        });
        buffers.max().unwrap_or(0)
    }

    /// Arrays of zeros for all that is trained.
    pub fn blank(&self) -> Arrays {
        let mut tensors = self.architecture.tensors();
        if let Some(set) = self.table().filter(|_| self.is_factorized) {
            tensors.push((SHARED.into(), vec![set.shared_rows(), tensors[0].1[1]]));
        }
        tensors.into_iter().map(|(name, shape)| (name, Array::zeros(shape))).collect()
    }

    /// The values of one tensor.
    pub fn lay_out(&self, part: &Part, arrays: &Arrays) -> Vec<f32> {
        let mut tensor = vec![0.0; self.shape(part).iter().product()];
        for name in self.array_names(part) {
            let array = &arrays[&name];
            self.pair_up(part, &name, &array.shape, |in_tensor, in_array| {
                tensor[in_tensor] = array.values[in_array]
            });
        }
        tensor
    }

    /// Like [`lay_out`](Self::lay_out), for weights. A padding unit must give 0, which for a
    /// sigmoid takes a bias far below it.
    pub fn lay_out_weights(&self, index: usize, arrays: &Arrays) -> Vec<f32> {
        let (part, mut tensor) = (&self.parts[index], self.lay_out(&self.parts[index], arrays));
        if let (Part::Dense { inputs, outputs, .. }, Some(Part::Dense { dense, .. })) =
            (part, self.parts.get(index + 1))
            && dense.squash == Squash::Sigmoid
        {
            let width = self.shape(part)[1];
            tensor[inputs.len() * width..][*outputs..width].fill(-1e30);
        }
        tensor
    }

    /// The inverse of [`lay_out`](Self::lay_out).
    pub fn gather(&self, part: &Part, tensor: &[f32], arrays: &mut Arrays) {
        for name in self.array_names(part) {
            let Array { shape, values } =
                arrays.get_mut(&name).expect("the arrays are this plan's");
            self.pair_up(part, &name, shape, |in_tensor, in_array| {
                values[in_array] = tensor[in_tensor]
            });
        }
    }

    pub fn array_names(&self, part: &Part) -> Vec<String> {
        let (layer, has_bias, shared) = match part {
            Part::Table { .. } => ("table", true, self.is_factorized.then(|| SHARED.into())),
            Part::Dense { name, dense, .. } => (name.as_str(), dense.bias_input != 0.0, None),
        };
        [Some(format!("{layer}.weight")), has_bias.then(|| format!("{layer}.bias")), shared]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Calls `pair` with the two indices of each value that `part` holds of the array `name`.
    fn pair_up(
        &self,
        part: &Part,
        name: &str,
        shape: &[usize],
        mut pair: impl FnMut(usize, usize),
    ) {
        let (width, features) = (self.shape(part)[1], self.architecture.features.inputs());
        let filled = |places: &Places| {
            places
                .iter()
                .enumerate()
                .filter_map(|(at, place)| Some((at, (*place)?)))
                .collect::<Vec<_>>()
        };
        match (part, shape) {
            (Part::Table { columns }, _) => {
                let (first, rows) = match shape {
                    [_] => (features, 1),
                    _ => (if name == SHARED { features + 1 } else { 0 }, shape[0]),
                };
                let (columns, length) = (filled(columns), shape[shape.len() - 1]);
                (0..rows).for_each(|row| {
                    columns.iter().for_each(|&(at, column)| {
                        pair((first + row) * width + at, row * length + column)
                    })
                });
            }
            (Part::Dense { inputs, .. }, &[outputs, length]) => {
                for (at, input) in filled(inputs) {
                    (0..outputs)
                        .for_each(|output| pair(at * width + output, output * length + input));
                }
            }
            (Part::Dense { inputs, outputs, .. }, _) => {
                (0..*outputs).for_each(|output| pair(inputs.len() * width + output, output))
            }
        }
    }
}

fn nnue_parts(shape: &NnueShape, most_columns: usize) -> Vec<Part> {
    let (squash, factors) = match shape.activation {
        Activation::Clipped => (Squash::Clipped, 1),
        Activation::Squared => (Squash::Squared, 1),
        Activation::Pairwise => (Squash::Pairwise, 2),
    };
    let per_side = shape.activation.outputs(shape.width);
    let units = padded(per_side, GROUP);
    let groups = units.len() / GROUP;
    let shards = groups.div_ceil((most_columns / (factors * GROUP)).max(1));
    let shards = units.chunks(groups.div_ceil(shards) * GROUP);
    // The units again for each of `copies`, which lie `per_side` apart in their array.
    let repeated = |units: &[Option<usize>], copies: usize| -> Places {
        (0..copies)
            .flat_map(|copy| units.iter().map(move |unit| unit.map(|unit| copy * per_side + unit)))
            .collect()
    };
    let tables = shards.clone().map(|units| Part::Table {
        columns: units.chunks(GROUP).flat_map(|group| repeated(group, factors)).collect(),
    });
    let mut layers = shape.dense_layers().into_iter();
    let (name, _, outputs) = layers.next().expect("there is an output layer");
    let first = shards.enumerate().map(|(shard, units)| Part::Dense {
        name: name.clone(),
        inputs: repeated(units, 2),
        outputs,
        dense: Dense { squash, bias_input: f32::from(shard == 0) },
    });
    tables.chain(first).chain(layers.map(|layer| whole_layer(layer, Squash::Clipped))).collect()
}

fn whole_layer((name, inputs, outputs): (String, usize, usize), squash: Squash) -> Part {
    Part::Dense {
        name,
        inputs: padded(inputs, LANES),
        outputs,
        dense: Dense { squash, bias_input: 1.0 },
    }
}
