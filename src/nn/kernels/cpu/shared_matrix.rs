//! A matrix whose parts several threads write at once.

use std::marker::PhantomData;

use super::slab;

/// Jobs that each own some columns of some rows cannot get them by splitting a slice.
#[derive(Clone, Copy)]
pub struct SharedMatrix<'a> {
    values: *mut f32,
    shape: [usize; 2],
    borrow: PhantomData<&'a mut [f32]>,
}

// SAFETY: it stands for a `&mut [f32]`, and its callers promise to reach each value from one thread.
unsafe impl Sync for SharedMatrix<'_> {}

impl<'a> SharedMatrix<'a> {
    pub fn new(values: &'a mut [f32], width: usize) -> Self {
        Self {
            values: values.as_mut_ptr(),
            shape: [values.len() / width, width],
            borrow: PhantomData,
        }
    }

    /// A matrix that has no values yet, so that only [`write`](Self::write) may be used.
    pub fn uninitialized(values: &'a mut [std::mem::MaybeUninit<f32>], width: usize) -> Self {
        let shape = [values.len() / width, width];
        Self { values: values.as_mut_ptr().cast(), shape, borrow: PhantomData }
    }

    #[inline(always)]
    fn place<const N: usize>(&self, row: usize, column: usize) -> *mut [f32; N] {
        assert!(row < self.shape[0] && column + N <= self.shape[1]);
        self.values.wrapping_add(row * self.shape[1] + column).cast()
    }

    /// Asks the cache for `N` values of `row`, from `column` on.
    #[inline(always)]
    pub fn fetch<const N: usize>(&self, row: usize, column: usize) {
        slab::fetch(self.place::<N>(row, column));
    }

    /// `N` values of `row`, from `column` on.
    ///
    /// # Safety
    ///
    /// They must be initialised, and nothing else may use them while the result lives.
    #[inline(always)]
    pub unsafe fn part<const N: usize>(&self, row: usize, column: usize) -> &'a mut [f32; N] {
        // SAFETY: the place is within the matrix, and the caller has its values alone.
        unsafe { &mut *self.place(row, column) }
    }

    /// # Safety
    ///
    /// Nothing else may use these values meanwhile.
    #[inline(always)]
    pub unsafe fn write<const N: usize>(&self, row: usize, column: usize, values: [f32; N]) {
        // SAFETY: the place is within the matrix, and the caller has it alone.
        unsafe { self.place(row, column).write(values) }
    }
}
