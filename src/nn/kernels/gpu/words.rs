//! Whole numbers on their way to a GPU: several runs of them in one buffer.

use std::sync::{Mutex, OnceLock};

use burn::tensor::DType;
use burn_cubecl::tensor::CubeTensor;
use cubecl::bytes::Bytes;
use cubecl::prelude::*;

use crate::nn::kernels::meter;

/// Appends `numbers` to `words`, and returns where they start.
pub fn append(words: &mut Vec<u32>, numbers: &[u32]) -> usize {
    words.extend_from_slice(numbers);
    words.len() - numbers.len()
}

/// A buffer that is uploaded when a kernel first needs it.
#[derive(Debug)]
pub struct Words {
    /// The upload takes them away, which spares the training thread a copy.
    words: Mutex<Vec<u32>>,
    uploaded: OnceLock<CubeTensor>,
}

impl From<Vec<u32>> for Words {
    fn from(words: Vec<u32>) -> Self {
        Self { words: Mutex::new(words), uploaded: OnceLock::new() }
    }
}

impl Words {
    /// The buffer, on the device of `beside`.
    pub fn buffer(&self, beside: &CubeTensor) -> BufferArg {
        let take = || std::mem::take(&mut *self.words.lock().expect("no holder panics"));
        let mut uploaded = self.uploaded.get_or_init(|| upload(take(), beside)).clone();
        if uploaded.device != beside.device {
            uploaded = uploaded.to_client(beside.client.clone(), beside.device.clone());
        }
        uploaded.into_buffer_arg()
    }
}

fn upload(words: Vec<u32>, beside: &CubeTensor) -> CubeTensor {
    meter::record(|counts| counts.uploaded_bytes += size_of_val(&words[..]) as u64);
    let shape = [words.len()].into();
    let handle = beside.client.create(Bytes::from_elems(words));
    let CubeTensor { client, device, .. } = beside.clone();
    CubeTensor::new_contiguous(client, device, shape, handle, DType::U32)
}
