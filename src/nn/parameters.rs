//! The parameters of any network, as matrices on a device and as named arrays in a file.

use std::path::Path;
use std::sync::Arc;

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::tensor::{self, Tensor};

use super::{Network, TensorLayout, download, upload};
use crate::model::tensors::{Metadata, TensorFormat};
use crate::model::{Array, Arrays};
use crate::support::files::Existing;
use crate::support::{Error, IoContext, Result};

const WEIGHTS: TensorFormat = TensorFormat { name: "keiko-weights", version: 1 };

/// One parameter of a module.
pub struct Parameter {
    /// The fields that lead to it, joined by dots.
    pub path: String,
    pub shape: Vec<usize>,
    /// Its values, without autodiff.
    pub matrix: Tensor<2>,
}

/// A tensor of any rank as a matrix: itself if it is one, or else one long row.
pub(super) fn to_matrix<const D: usize>(tensor: Tensor<D>) -> Tensor<2> {
    if D == 2 { Tensor::from_dispatch(tensor.into_dispatch()) } else { tensor.reshape([1, -1]) }
}

/// The inverse of [`to_matrix`].
pub(super) fn from_matrix<const D: usize>(matrix: Tensor<2>, shape: [usize; D]) -> Tensor<D> {
    if D == 2 { Tensor::from_dispatch(matrix.into_dispatch()) } else { matrix.reshape(shape) }
}

/// A matrix with the same values, which steps in place on `matrix` leave alone.
pub fn copy_of(matrix: Tensor<2>) -> Tensor<2> {
    // Burn reuses the memory of a tensor that nothing else holds, and this one is held.
    matrix.clone() * 1.0
}

/// The float parameters of `module`, in the order of its fields.
pub(super) fn parameters(module: &impl Module) -> Vec<Parameter> {
    #[derive(Default)]
    struct Collect {
        path: Vec<String>,
        found: Vec<Parameter>,
    }

    impl ModuleVisitor for Collect {
        fn enter_module(&mut self, name: &str, _container: &str) {
            self.path.push(name.into());
        }

        fn exit_module(&mut self, _name: &str, _container: &str) {
            self.path.pop();
        }

        fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
            let tensor = parameter.val().inner();
            let shape = tensor.dims().into();
            self.found.push(Parameter {
                path: self.path.join("."),
                shape,
                matrix: to_matrix(tensor),
            });
        }
    }

    let mut collect = Collect::default();
    module.visit(&mut collect);
    collect.found
}

/// `module` with `matrices` as the values of its [`parameters`].
pub(super) fn with_parameters<M: Module>(module: M, matrices: Vec<Tensor<2>>) -> M {
    struct Replace(std::vec::IntoIter<Tensor<2>>);

    impl ModuleMapper for Replace {
        fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
            let matrix = self.0.next().expect("there is one for each parameter");
            parameter.map(|old| {
                let new = from_matrix(matrix, old.dims());
                if old.is_autodiff() {
                    new.autodiff().set_require_grad(old.is_require_grad())
                } else {
                    new
                }
            })
        }
    }

    module.map(&mut Replace(matrices.into_iter()))
}

/// Turns a matrix for each parameter of a network into the arrays that files hold, and back.
#[derive(Clone)]
pub enum ParameterMap {
    /// The arrays of a checkpoint, whatever padding and shards the device needs.
    Builtin(Arc<TensorLayout>),
    /// An array for each parameter, by its path and shape.
    ByPath(Vec<(String, Vec<usize>)>),
}

impl ParameterMap {
    pub fn of(network: &impl Network) -> Self {
        match network.layout() {
            Some(layout) => Self::Builtin(Arc::clone(layout)),
            None => Self::ByPath(
                parameters(network).into_iter().map(|found| (found.path, found.shape)).collect(),
            ),
        }
    }

    pub fn layout(&self) -> Option<&TensorLayout> {
        if let Self::Builtin(layout) = self { Some(layout) } else { None }
    }

    /// The name and shape of each array.
    fn shapes(&self) -> Vec<(String, Vec<usize>)> {
        match self {
            Self::Builtin(layout) => layout.array_shapes(),
            Self::ByPath(shapes) => shapes.clone(),
        }
    }

    /// Takes this network's arrays out of `arrays`, where their names start with `prefix`. `None` if
    /// one is missing or has another shape.
    pub fn take(&self, arrays: &mut Arrays, prefix: &str) -> Option<Arrays> {
        let take = |(name, shape): (String, Vec<usize>)| {
            let array = arrays.remove(&format!("{prefix}{name}"))?;
            (array.shape == shape).then_some((name, array))
        };
        self.shapes().into_iter().map(take).collect()
    }

    pub fn to_arrays(&self, matrices: impl IntoIterator<Item = Tensor<2>>) -> Result<Arrays> {
        match self {
            Self::Builtin(layout) => layout.to_arrays(matrices),
            Self::ByPath(shapes) => (shapes.iter().cloned().zip(matrices))
                .map(|((name, shape), matrix)| {
                    Ok((name, Array { shape, values: download(matrix)? }))
                })
                .collect(),
        }
    }

    /// The matrices of the network's `weights`.
    pub fn weight_matrices(&self, weights: &Arrays, device: &tensor::Device) -> Vec<Tensor<2>> {
        match self {
            Self::Builtin(layout) => (0..layout.parts.len())
                .map(|part| layout.weight_tensor(part, weights, device))
                .collect(),
            Self::ByPath(_) => self.matrices(weights, device),
        }
    }

    /// The matrices of `arrays` that go with the weights, such as moments. Their padding is 0.
    pub fn matrices(&self, arrays: &Arrays, device: &tensor::Device) -> Vec<Tensor<2>> {
        match self {
            Self::Builtin(layout) => layout.to_tensors(arrays, device),
            Self::ByPath(shapes) => {
                let matrix = |(name, shape): &(String, Vec<usize>)| {
                    let values = arrays[name].values.clone();
                    let shape = shape[..].try_into().unwrap_or([1, values.len()]);
                    upload(values, shape, device)
                };
                shapes.iter().map(matrix).collect()
            }
        }
    }
}

/// Writes the parameters of `network` to a safetensors file, each named by the fields that lead to it.
/// The file takes the place of any other at `path`, and appears whole or not at all.
pub fn save_weights(network: &impl Network, path: impl AsRef<Path>) -> Result<()> {
    let matrices = parameters(network).into_iter().map(|parameter| parameter.matrix);
    write_weights(&ParameterMap::of(network).to_arrays(matrices)?, path.as_ref())
}

pub fn write_weights(weights: &Arrays, path: &Path) -> Result<()> {
    WEIGHTS.write(path, Metadata::new(), weights, Existing::Replace)
}

/// Gives `network` the parameters that [`save_weights`] wrote from a network of the same shape.
pub fn load_weights<N: Network>(network: N, path: impl AsRef<Path>) -> Result<N> {
    let path = path.as_ref();
    let bytes = std::fs::read(path).at("read", path)?;
    let (_, mut arrays) = WEIGHTS.read(&bytes).map_err(|problem| Error::file(path, problem))?;
    let map = ParameterMap::of(&network);
    let weights = map.take(&mut arrays, "").filter(|_| arrays.is_empty()).ok_or_else(|| {
        Error::file(
            path,
            "holds the weights of another network; build it with the same layers and sizes",
        )
    })?;
    let device = network.devices().pop().unwrap_or_else(tensor::Device::flex).inner();
    Ok(with_parameters(network, map.weight_matrices(&weights, &device)))
}
