//! `keiko devices`: lists the devices that can train.

use serde_json::json;

use super::Context;
use super::arguments::merged;
use super::train_arguments::adapters;
use crate::nn::{Device, DeviceChoice};
use crate::support::Result;

/// List what --device can name
#[derive(clap::Args)]
#[command(after_help = "Example:\n  keiko devices && keiko run --device wgpu:1")]
pub struct Arguments {}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let threads = rayon::current_num_threads();
        let mut text = format!("cpu     {threads} threads\n");
        let mut devices = vec![json!({"device": "cpu", "threads": threads})];
        for (index, adapter) in adapters().iter().enumerate() {
            text += &format!(
                "wgpu:{index}  {}; buffers up to {} MiB\n",
                adapter.identity(),
                adapter.max_buffer_bytes >> 20
            );
            devices.push(merged(adapter, json!({"device": format!("wgpu:{index}")})));
        }
        if adapters().is_empty() {
            text += "wgpu found no adapter; a GPU needs its Vulkan, Metal or DX12 driver\n";
        }
        let device = Device::open(DeviceChoice::Auto)?;
        let auto = device.gpu.as_ref().map_or("cpu".into(), |gpu| format!("wgpu:{}", gpu.index));
        let exception =
            if device.is_gpu() { ", or the CPU for a net that trains faster there" } else { "" };
        context.terminal.result(
            &json!({"devices": devices, "auto": auto}),
            &format!("{text}auto takes {auto}{exception}"),
        );
        Ok(())
    }
}
