//! The numbers in metrics.jsonl as TensorBoard scalars: protocol buffers in TFRecord frames.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use serde_json::Value;

use crate::support::files::write_atomically;
use crate::support::{IoContext, Result};

const FILE: &str = "events.out.tfevents.0.keiko";

pub fn write(folder: &Path, metrics: &[Value]) -> Result<()> {
    let mut bytes = frame(&event(0.0, 0, nested(3, b"brain.Event:2")));
    for line in metrics {
        let mut values = Vec::new();
        scalars(line["event"].as_str().unwrap_or_default(), line, &mut values);
        bytes.extend(frame(&event(
            line["time"].as_f64().unwrap_or(0.0),
            line["step"].as_u64().unwrap_or(0),
            nested(5, &values),
        )));
    }
    // A running TensorBoard follows a file that grows, but not one that is replaced.
    let path = folder.join(FILE);
    match fs::read(&path).ok().and_then(|old| bytes.strip_prefix(&old[..])) {
        Some(new) => File::options()
            .append(true)
            .open(&path)
            .and_then(|mut file| file.write_all(new))
            .at("write", &path),
        None => write_atomically(&path, &bytes),
    }
}

/// Appends a `Summary.Value` for each number, tagged with its path.
fn scalars(tag: &str, value: &Value, out: &mut Vec<u8>) {
    if let Some(number) = value.as_f64() {
        out.extend(nested(
            1,
            &[nested(1, tag.as_bytes()), vec![2 << 3 | 5], (number as f32).to_le_bytes().into()]
                .concat(),
        ));
    }
    for (key, inner) in value
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, _)| !["step", "time", "version"].contains(&key.as_str()))
    {
        scalars(&format!("{tag}/{key}"), inner, out);
    }
}

fn event(wall_time: f64, step: u64, content: Vec<u8>) -> Vec<u8> {
    [vec![1 << 3 | 1], wall_time.to_le_bytes().into(), vec![2 << 3], varint(step), content].concat()
}

fn nested(field: u8, bytes: &[u8]) -> Vec<u8> {
    [&[field << 3 | 2], &varint(bytes.len() as u64)[..], bytes].concat()
}

fn varint(number: u64) -> Vec<u8> {
    if number < 0x80 {
        vec![number as u8]
    } else {
        [vec![number as u8 | 0x80], varint(number >> 7)].concat()
    }
}

fn frame(record: &[u8]) -> Vec<u8> {
    let masked = |bytes: &[u8]| {
        crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xA282_EAD8).to_le_bytes()
    };
    let length = (record.len() as u64).to_le_bytes();
    [&length[..], &masked(&length), record, &masked(record)].concat()
}
