//! Where each weight of a built-in architecture lies in the trainer's tensors.
//!
//! Tensors are padded to whole vectors. Padding starts at zero and gets no gradient, so it stays
//! zero. A feature transformer too large for one GPU buffer is cut into shards of columns, each with
//! its own part of the first dense layer. Files hold none of this, so a run can move between devices.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::{self, Tensor};

use super::kernels::gpu::gradient_rows;
use super::kernels::{Dense, InputActivation, LANES, TableRows};
use super::stacked::side_by_side;
use super::{Device, InputSpec, download, networks, upload};
use crate::features::{Factorization, ProgressTable, VirtualFeatures};
use crate::model::{Architecture, Array, Arrays, LayerShape, TABLE_BIAS, TABLE_WEIGHT};
use crate::support::Result;

/// The name of the array that holds the weights of virtual features.
pub const VIRTUAL_WEIGHTS: &str = "table.shared";
/// Ends the name of an array that all stacks of an SFNN share.
pub const SHARED_BY_STACKS: &str = ".shared";

/// For each place along a tensor, the place in an array that it holds, or `None` for padding.
pub type Places = Vec<Option<usize>>;

/// `length` places in order, then padding up to a `multiple`.
pub fn padded(length: usize, multiple: usize) -> Places {
    (0..length.next_multiple_of(multiple)).map(|at| (at < length).then_some(at)).collect()
}

/// One parameter of a built-in network.
#[derive(Clone, Debug)]
pub enum Part {
    /// A row for each feature, for the bias, then for any virtual features.
    Transformer { columns: Places },
    /// A row for each input, then the bias.
    Dense { layer: LayerShape, inputs: Places, form: Dense },
    /// A row for each stack, then the shared one. Each is a whole [`Dense`](Self::Dense), with the
    /// outputs of the `layers` side by side.
    Stacked { layers: Vec<LayerShape>, inputs: Places, form: Dense },
}

impl Part {
    /// A dense layer in one piece, with `activation` on its inputs.
    pub fn dense(layer: LayerShape, activation: InputActivation) -> Self {
        Self::Dense { inputs: padded(layer.inputs, LANES), layer, form: Dense::after(activation) }
    }

    /// The dense layers of the checkpoint that this holds.
    fn layers(&self) -> &[LayerShape] {
        match self {
            Self::Transformer { .. } => &[],
            Self::Dense { layer, .. } => std::slice::from_ref(layer),
            Self::Stacked { layers, .. } => layers,
        }
    }

    /// The number of stacks, if this has a row for each.
    pub fn stacks(&self) -> Option<usize> {
        self.layers().first()?.stacks
    }

    /// Whether this is the first of the hidden layers.
    pub fn is_first_hidden(&self) -> bool {
        self.layer_name() == "dense.0"
    }

    fn layer_name(&self) -> &str {
        self.layers().first().map_or("table", |layer| &layer.name)
    }

    /// The name of its weight matrix in a checkpoint.
    pub fn weight_name(&self) -> String {
        format!("{}.weight", self.layer_name())
    }
}

/// How the parameters of a [`BuiltinNetwork`](super::BuiltinNetwork) on one device map to the tensors
/// of a checkpoint.
#[derive(Clone, Debug)]
pub struct TensorLayout {
    pub(crate) architecture: Architecture,
    pub(crate) inputs: InputSpec,
    /// In the order of the network's parameters.
    pub(super) parts: Vec<Part>,
    /// Only an NNUE on king buckets has them.
    pub(super) table_rows: Option<Arc<TableRows>>,
}

impl TensorLayout {
    pub(crate) fn new(
        architecture: &Architecture,
        factorization: Factorization,
        device: &Device,
    ) -> Self {
        let nnue = architecture.as_nnue();
        let sparse = architecture.features.sparse();
        let inputs = InputSpec {
            features: architecture.features,
            virtual_features: sparse.and_then(|set| VirtualFeatures::of(set, factorization)),
            output_buckets: nnue.map_or(1, |(_, shape)| shape.buckets),
            stack_rule: architecture.as_sfnn().map(|shape| shape.buckets),
            own_progress: None,
            has_bias_in_both_views: architecture.is_nnue_or_sfnn(),
        };
        let table_rows =
            inputs.king_buckets().map(|set| Arc::new(TableRows::new(set, inputs.virtual_features)));
        let mut layout =
            Self { architecture: architecture.clone(), inputs, parts: Vec::new(), table_rows };
        let max_columns = device.max_buffer_floats() / layout.table_gradient_rows().max(1);
        layout.parts = networks::parts(architecture, max_columns, device);
        layout
    }

    /// The most rows that the feature transformer or its gradient takes on a GPU.
    pub(super) fn table_gradient_rows(&self) -> usize {
        self.table_rows.as_deref().map_or(self.inputs.transformer_rows(), gradient_rows)
    }

    /// With `table`, if there is one, in place of the built-in progress table.
    pub(crate) fn with_progress(mut self, table: Option<&ProgressTable>) -> Self {
        self.inputs.own_progress = table.map(ProgressTable::interned);
        self
    }

    /// Into how many parts the feature transformer is cut.
    pub(crate) fn shards(&self) -> usize {
        self.parts.iter().filter(|part| matches!(part, Part::Transformer { .. })).count()
    }

    pub(super) fn shape(&self, part: &Part) -> [usize; 2] {
        match part {
            Part::Transformer { columns } => [self.inputs.transformer_rows(), columns.len()],
            Part::Dense { inputs, .. } => [inputs.len() + LANES, side_by_side(part.layers())],
            Part::Stacked { layers, inputs, .. } => {
                [part.stacks().unwrap_or(0) + 1, (inputs.len() + LANES) * side_by_side(layers)]
            }
        }
    }

    /// The name and shape of every array that is trained: a checkpoint's, and those that are shared.
    pub(super) fn array_shapes(&self) -> Vec<(String, Vec<usize>)> {
        let mut shapes = self.architecture.tensors();
        let width = self.architecture.transformer_width();
        if let Some((features, width)) = self.inputs.virtual_features.zip(width) {
            shapes.push((VIRTUAL_WEIGHTS.into(), vec![features.count(), width]));
        }
        for layer in self.architecture.dense_layers().iter().filter(|layer| layer.stacks.is_some())
        {
            let shared =
                |(name, shape): (String, Vec<usize>)| (name + SHARED_BY_STACKS, shape[1..].into());
            shapes.extend(layer.tensors().map(shared));
        }
        shapes
    }

    /// Arrays of zeros for all that is trained.
    pub(crate) fn zeros(&self) -> Arrays {
        self.array_shapes().into_iter().map(|(name, shape)| (name, Array::zeros(shape))).collect()
    }

    /// A tensor for each part, with padding of 0.
    pub(super) fn to_tensors(&self, arrays: &Arrays, device: &tensor::Device) -> Vec<Tensor<2>> {
        let tensor = |part| upload(self.lay_out(part, arrays), self.shape(part), device);
        self.parts.iter().map(tensor).collect()
    }

    /// The tensor of `weights` for the part number `index`. A padding unit must give 0, which for a
    /// sigmoid takes a bias far below that.
    pub(super) fn weight_tensor(
        &self,
        index: usize,
        weights: &Arrays,
        device: &tensor::Device,
    ) -> Tensor<2> {
        let part = &self.parts[index];
        let [height, width] = self.shape(part);
        let mut values = self.lay_out(part, weights);
        if let Part::Dense { inputs, layer, .. } = part
            && let Some(Part::Dense { form: next, .. }) = self.parts.get(index + 1)
            && next.activation == InputActivation::Sigmoid
        {
            values[inputs.len() * width..][layer.outputs..width].fill(-1e30);
        }
        upload(values, [height, width], device)
    }

    /// The inverse of [`to_tensors`](Self::to_tensors).
    pub(super) fn to_arrays(&self, tensors: impl IntoIterator<Item = Tensor<2>>) -> Result<Arrays> {
        let mut arrays = self.zeros();
        for (part, tensor) in self.parts.iter().zip(tensors) {
            let tensor = download(tensor)?;
            for name in self.array_names(part) {
                let Array { shape, values } =
                    arrays.get_mut(&name).expect("the layout made the arrays");
                self.for_each_run(part, &name, shape, |in_tensor, in_array| {
                    values[in_array..][..in_tensor.len()].copy_from_slice(&tensor[in_tensor]);
                });
            }
        }
        Ok(arrays)
    }

    fn lay_out(&self, part: &Part, arrays: &Arrays) -> Vec<f32> {
        let mut tensor = vec![0.0; self.shape(part).iter().product()];
        for name in self.array_names(part) {
            let Array { shape, values } = &arrays[&name];
            self.for_each_run(part, &name, shape, |in_tensor, in_array| {
                let length = in_tensor.len();
                tensor[in_tensor].copy_from_slice(&values[in_array..][..length]);
            });
        }
        tensor
    }

    /// The arrays of which `part` holds values.
    fn array_names(&self, part: &Part) -> Vec<String> {
        let (Part::Dense { form, .. } | Part::Stacked { form, .. }) = part else {
            let shared = self.inputs.virtual_features.map(|_| VIRTUAL_WEIGHTS);
            return [TABLE_WEIGHT, TABLE_BIAS].into_iter().chain(shared).map(Into::into).collect();
        };
        let mut names = Vec::new();
        for layer in part.layers() {
            let [(weight, _), (bias, _)] = layer.tensors();
            for name in [weight].into_iter().chain((form.bias_input != 0.0).then_some(bias)) {
                names.extend(layer.stacks.map(|_| format!("{name}{SHARED_BY_STACKS}")));
                names.push(name);
            }
        }
        names
    }

    /// Calls `visit` with the indices in the tensor and the first index in the array, for each run of
    /// neighbouring values that `part` holds of the array `name`.
    fn for_each_run(
        &self,
        part: &Part,
        name: &str,
        shape: &[usize],
        visit: impl FnMut(Range<usize>, usize),
    ) {
        match part {
            Part::Transformer { columns } => {
                self.for_each_in_transformer(columns, name, shape, visit)
            }
            Part::Dense { inputs, .. } | Part::Stacked { inputs, .. } => {
                for_each_in_dense(part.layers(), inputs, name, visit);
            }
        }
    }

    fn for_each_in_transformer(
        &self,
        columns: &Places,
        name: &str,
        shape: &[usize],
        mut visit: impl FnMut(Range<usize>, usize),
    ) {
        let features = self.inputs.features.count();
        let rows = match shape {
            [_] => features..features + 1,
            _ if name == VIRTUAL_WEIGHTS => features + 1..features + 1 + shape[0],
            _ => 0..features,
        };
        let held = without_padding(columns);
        let runs: Vec<_> = held.chunk_by(|a, b| (a.0 + 1, a.1 + 1) == *b).collect();
        let length = shape[shape.len() - 1];
        for (array_row, row) in rows.enumerate() {
            for run in &runs {
                let (at, column) = run[0];
                let start = row * columns.len() + at;
                visit(start..start + run.len(), array_row * length + column);
            }
        }
    }
}

/// Each place in a tensor that is no padding, with the place in the array that it holds.
fn without_padding(places: &Places) -> Vec<(usize, usize)> {
    places.iter().enumerate().filter_map(|(at, place)| Some((at, (*place)?))).collect()
}

fn for_each_in_dense(
    layers: &[LayerShape],
    inputs: &Places,
    name: &str,
    mut visit: impl FnMut(Range<usize>, usize),
) {
    let own_name = name.trim_end_matches(SHARED_BY_STACKS);
    let (layer_name, kind) = own_name.rsplit_once('.').expect("it names a weight or a bias");
    let before = layers.iter().take_while(|layer| layer.name != layer_name);
    let first_column: usize = before.clone().map(|layer| layer.outputs).sum();
    let layer = &layers[before.count()];
    let (rows, length) = match kind {
        "weight" => (without_padding(inputs), layer.inputs),
        _ => (vec![(inputs.len(), 0)], 1),
    };
    let stacks = layer.stacks.unwrap_or(1);
    let matrices = if name == own_name { 0..stacks } else { stacks..stacks + 1 };
    let columns = side_by_side(layers);
    for (in_array, matrix) in matrices.enumerate() {
        let top = matrix * (inputs.len() + LANES);
        for &(row, input) in &rows {
            for output in 0..layer.outputs {
                let array_row = in_array * layer.outputs + output;
                let at = (top + row) * columns + first_column + output;
                visit(at..at + 1, array_row * length + input);
            }
        }
    }
}
