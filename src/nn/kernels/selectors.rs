//! Which output of a network's last layer scores each position of a batch.

use std::sync::OnceLock;

use super::gpu::Words;

#[derive(Debug)]
pub struct Selectors {
    /// For each position, twice its output's number, and 1 more if that output is negated.
    codes: Vec<u32>,
    packed: OnceLock<Option<Words>>,
}

/// One output of a layer, or its negative.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Selector {
    pub output: usize,
    pub is_negated: bool,
}

impl Selector {
    pub fn sign(self) -> f32 {
        if self.is_negated { -1.0 } else { 1.0 }
    }
}

impl Selectors {
    pub fn with_capacity(positions: usize) -> Self {
        Self { codes: Vec::with_capacity(positions), packed: OnceLock::new() }
    }

    #[inline]
    pub fn push(&mut self, selector: Selector) {
        self.codes.push(2 * selector.output as u32 + u32::from(selector.is_negated));
    }

    pub fn len(&self) -> usize {
        self.codes.len()
    }

    #[inline]
    pub fn get(&self, position: usize) -> Selector {
        let code = self.codes[position];
        Selector { output: code as usize / 2, is_negated: code % 2 == 1 }
    }

    /// The codes as a GPU takes them, unless every position has the first output as it is.
    pub fn packed(&self) -> Option<&Words> {
        let pack = || self.codes.iter().any(|&code| code != 0).then(|| self.codes.clone().into());
        self.packed.get_or_init(pack).as_ref()
    }
}
