//! Lays a vector of values out in rows of unequal length, padded to a matrix.

use burn::tensor::{Device, Int, Tensor, TensorData};

use super::{kernels, upload};

/// `factor * values[source] + constant`.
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

/// No two cells may have the same source. Padding is 0.
#[derive(Clone, Debug, Default)]
pub struct Grid<T = Cell> {
    pub rows: Vec<Vec<T>>,
}

impl<T: Copy> Grid<T> {
    pub fn shape(&self) -> [usize; 2] {
        [self.rows.len(), self.rows.iter().map(Vec::len).max().unwrap_or(0).max(1)]
    }

    /// Row by row, with `None` for padding.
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
    pub fn fill(&self, values: Tensor<1>) -> Tensor<2> {
        let (count, device) = (values.dims()[0], values.device());
        // One more cell, with no gradient, stands for the values that no cell takes.
        let cells = self.shape().iter().product::<usize>();
        let (mut sources, mut inverse) = (vec![0; cells + 1], vec![cells as i32; count]);
        for (at, source) in
            self.padded().enumerate().filter_map(|(at, cell)| Some((at, cell?.source?)))
        {
            (sources[at], inverse[source]) = (source as i32, at as i32);
        }
        let indices = |indices: Vec<i32>, length: usize| {
            Tensor::<1, Int>::from_data(TensorData::new(indices, [length]), &device)
        };
        let taken =
            kernels::rearrange(values, indices(sources, cells + 1), indices(inverse, count));
        taken.narrow(0, 0, cells).reshape(self.shape()) * self.map(0.0, &device, |cell| cell.factor)
            + self.map(0.0, &device, |cell| cell.constant)
    }
}
