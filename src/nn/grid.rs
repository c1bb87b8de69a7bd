//! Lays a vector of values out in rows of unequal length, padded to a matrix.

use burn::tensor::{Device, Int, Tensor, TensorData};

use super::{kernels, upload};

/// One entry of a [`Grid`]: `factor * values[source] + constant`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cell {
    pub source: Option<usize>,
    pub factor: f32,
    pub constant: f32,
}

impl Cell {
    pub fn of(source: usize, factor: f32) -> Self {
        Self { source: Some(source), factor, constant: 0.0 }
    }

    pub fn constant(constant: f32) -> Self {
        Self { constant, ..Self::default() }
    }
}

/// Rows of cells, padded with 0. No two cells may have the same source.
#[derive(Clone, Debug, Default)]
pub struct Grid<T = Cell> {
    pub rows: Vec<Vec<T>>,
}

impl<T: Copy> Grid<T> {
    pub fn shape(&self) -> [usize; 2] {
        [self.rows.len(), self.rows.iter().map(Vec::len).max().unwrap_or(0).max(1)]
    }

    /// The cells row by row, with `None` for padding.
    fn padded(&self) -> impl Iterator<Item = Option<T>> {
        let width = self.shape()[1];
        self.rows.iter().flat_map(move |row| (0..width).map(|at| row.get(at).copied()))
    }

    /// A constant matrix, with `padding` where there is no cell.
    pub fn map(&self, padding: f32, device: &Device, value: impl Fn(T) -> f32) -> Tensor<2> {
        upload(
            self.padded().map(|cell| cell.map_or(padding, &value)).collect(),
            self.shape(),
            device,
        )
    }
}

impl Grid {
    /// The matrix of the cells' results over `values`, with gradients.
    pub fn fill(&self, values: Tensor<1>) -> Tensor<2> {
        let count = values.dims()[0];
        let device = values.device();
        // One more cell, with no gradient, stands for the values that no cell takes.
        let cells = self.shape().iter().product::<usize>();
        let mut sources = vec![0; cells + 1];
        let mut inverse = vec![cells as i32; count];
        for (at, cell) in self.padded().enumerate() {
            let Some(source) = cell.and_then(|cell| cell.source) else { continue };
            sources[at] = source as i32;
            inverse[source] = at as i32;
        }
        let indices = |indices: Vec<i32>, length: usize| {
            Tensor::<1, Int>::from_data(TensorData::new(indices, [length]), &device)
        };
        let taken =
            kernels::rearrange(values, indices(sources, cells + 1), indices(inverse, count));
        let taken = taken.narrow(0, 0, cells).reshape(self.shape());
        taken * self.map(0.0, &device, |cell| cell.factor)
            + self.map(0.0, &device, |cell| cell.constant)
    }
}
