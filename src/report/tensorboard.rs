//! The numbers in metrics.jsonl as TensorBoard scalars: protocol buffers in a TFRecord file.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::files::write_atomically;
use crate::support::{IoContext, Result};
use crate::train::metrics::MetricLine;

const FILE: &str = "events.out.tfevents.0.keiko";

// Fields of TensorFlow's `Event`, `Summary` and `Summary.Value` messages.
const EVENT_WALL_TIME: u8 = 1;
const EVENT_STEP: u8 = 2;
const EVENT_FILE_VERSION: u8 = 3;
const EVENT_SUMMARY: u8 = 5;
const SUMMARY_VALUE: u8 = 1;
const VALUE_TAG: u8 = 1;
const VALUE_SIMPLE: u8 = 2;

/// How a protocol buffer encodes a field.
enum WireType {
    Varint = 0,
    Fixed64 = 1,
    LengthDelimited = 2,
    Fixed32 = 5,
}

/// Brings the event file in `folder` up to date with `lines`.
pub fn write(folder: &Path, lines: &[MetricLine]) -> Result<()> {
    let mut bytes = tf_record(&event(0.0, 0, nested(EVENT_FILE_VERSION, b"brain.Event:2")));
    // Every number of every kind of line is a scalar, so the lines are walked as JSON.
    for line in lines.iter().map(|line| json!(line)) {
        let mut values = Vec::new();
        scalars(line["event"].as_str().unwrap_or_default(), &line, &mut values);
        let time = line["time"].as_f64().unwrap_or(0.0);
        let step = line["step"].as_u64().unwrap_or(0);
        bytes.extend(tf_record(&event(time, step, nested(EVENT_SUMMARY, &values))));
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
        let name = nested(VALUE_TAG, tag.as_bytes());
        let number = field(VALUE_SIMPLE, WireType::Fixed32, &(number as f32).to_le_bytes());
        out.extend(nested(SUMMARY_VALUE, &[name, number].concat()));
    }
    let Some(object) = value.as_object() else { return };
    for (key, inner) in object {
        if !["step", "time", "version"].contains(&key.as_str()) {
            scalars(&format!("{tag}/{key}"), inner, out);
        }
    }
}

fn event(wall_time: f64, step: u64, content: Vec<u8>) -> Vec<u8> {
    let wall_time = field(EVENT_WALL_TIME, WireType::Fixed64, &wall_time.to_le_bytes());
    let step = field(EVENT_STEP, WireType::Varint, &varint(step));
    [wall_time, step, content].concat()
}

/// A field that holds a string or a message.
fn nested(number: u8, bytes: &[u8]) -> Vec<u8> {
    let length = varint(bytes.len() as u64);
    field(number, WireType::LengthDelimited, &[&length, bytes].concat())
}

fn field(number: u8, wire_type: WireType, payload: &[u8]) -> Vec<u8> {
    [&[number << 3 | wire_type as u8], payload].concat()
}

fn varint(number: u64) -> Vec<u8> {
    if number < 0x80 {
        vec![number as u8]
    } else {
        [vec![number as u8 | 0x80], varint(number >> 7)].concat()
    }
}

fn tf_record(record: &[u8]) -> Vec<u8> {
    let masked = |bytes: &[u8]| {
        crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xA282_EAD8).to_le_bytes()
    };
    let length = (record.len() as u64).to_le_bytes();
    [&length[..], &masked(&length), record, &masked(record)].concat()
}
