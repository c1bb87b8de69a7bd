//! The layer stacks at the end of an SFNN's nn.bin. No hash tells their sizes, so those are worked
//! out from where each stack begins.

use super::bytes::{ByteReader, layer_bytes, padded, write_layer};
use super::description::Claims;
use crate::model::IntegerLayer;
use crate::model::architecture::MAX_HIDDEN_WIDTH;
use crate::model::quantize::stack_layers;

/// Each stack starts with this.
const STACK_HASH: [u8; 4] = 0x6333_718A_u32.to_le_bytes();
const MAX_FIRST: usize = 256;
/// The first layer has a multiple of this many outputs, the shortcut included.
pub const OUTPUT_STEP: usize = 8;

/// The sizes of one stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StackShape {
    pub width: usize,
    pub hidden: [usize; 2],
}

impl StackShape {
    /// Every shape that YaneuraOu can have after a feature transformer of `width`. Of two with the
    /// same length, the one with a shortcut comes first.
    fn all(width: usize) -> impl Iterator<Item = Self> {
        let firsts = (OUTPUT_STEP..=MAX_FIRST).step_by(OUTPUT_STEP).flat_map(|all| [all - 1, all]);
        firsts.flat_map(move |first| {
            (1..=MAX_HIDDEN_WIDTH).map(move |second| Self { width, hidden: [first, second] })
        })
    }

    /// The inputs and outputs of each layer. The shortcut is the first layer's last output.
    fn layers(self) -> [(usize, usize); 3] {
        let [first, second] = self.hidden;
        [(self.width, first.next_multiple_of(OUTPUT_STEP)), (2 * first, second), (second, 1)]
    }

    fn bytes(self) -> usize {
        let layers = self.layers().map(|(inputs, outputs)| layer_bytes(inputs, outputs));
        STACK_HASH.len() + layers.iter().sum::<usize>()
    }

    /// Whether the whole stacks in `bytes` have zeros where this shape has padding.
    fn pads_with_zeros(self, bytes: &[u8]) -> bool {
        bytes.chunks_exact(self.bytes()).all(|stack| {
            let mut rest = &stack[STACK_HASH.len()..];
            self.layers().into_iter().all(|(inputs, outputs)| {
                let layer;
                (layer, rest) = rest.split_at(layer_bytes(inputs, outputs));
                let mut rows = layer[outputs * size_of::<i32>()..].chunks(padded(inputs));
                rows.all(|row| row[inputs..].iter().all(|&byte| byte == 0))
            })
        })
    }

    /// Whether no stack in `bytes` has a weight for this `input` of its second layer.
    fn ignores_input(self, bytes: &[u8], input: usize) -> bool {
        let [(width, first), (inputs, outputs), _] = self.layers();
        let start = STACK_HASH.len() + layer_bytes(width, first) + outputs * size_of::<i32>();
        bytes.chunks_exact(self.bytes()).all(|stack| {
            stack[start..].chunks(padded(inputs)).take(outputs).all(|row| row[input] == 0)
        })
    }

    /// This shape, or the other of its length if the weights in `bytes` are that one's. Trainers differ
    /// on whether the shortcut counts as a unit, so their text may be off by one.
    fn corrected(self, bytes: &[u8]) -> Self {
        let [first, second] = self.hidden;
        let all = first.next_multiple_of(OUTPUT_STEP);
        let [with_shortcut, without] =
            [all - 1, all].map(|first| Self { hidden: [first, second], ..self });
        if !with_shortcut.pads_with_zeros(bytes) {
            return if without.pads_with_zeros(bytes) { without } else { self };
        }
        // Dead last units would give those zeros too, but then the square of the last has no weights.
        if without.ignores_input(bytes, all - 1) { self } else { with_shortcut }
    }

    /// The shape of the stacks in `bytes`.
    fn identify(width: usize, bytes: &[u8], claims: Claims) -> Option<Self> {
        let has_second_stack = |shape: &Self| {
            bytes.get(shape.bytes()..).is_some_and(|rest| rest.starts_with(&STACK_HASH))
        };
        let claimed = Self::all(width).find(|shape| Some(shape.hidden) == claims.hidden);
        let shortest = Self::all(width).filter(has_second_stack).map(Self::bytes).min();
        // A lone stack that has lost some bytes could pass for a smaller one.
        let length = shortest.or(claimed.map(Self::bytes)).unwrap_or(bytes.len());
        if let Some(claimed) = claimed.filter(|shape| shape.bytes() == length) {
            return Some(claimed.corrected(bytes));
        }
        let is_plausible = |shape: &Self| {
            shape.bytes() == length
                && (shortest.is_some() || shape.hidden[1].is_multiple_of(OUTPUT_STEP))
                && shape.pads_with_zeros(bytes)
        };
        let plausible: Vec<Self> = Self::all(width).filter(is_plausible).collect();
        let first = *plausible.first()?;
        plausible.iter().all(|other| other.hidden[1] == first.hidden[1]).then_some(first)
    }
}

/// The dense layers of an SFNN, in the order of its architecture's.
pub struct Stacks {
    pub shape: StackShape,
    pub count: usize,
    pub layers: Vec<IntegerLayer>,
}

/// Reads all that is left of `input`.
pub fn read(mut input: ByteReader, width: usize, claims: Claims) -> Result<Stacks, String> {
    let damaged =
        |number| format!("its stack {number} is damaged: it lacks a stack's hash; copy it again");
    if input.clone().bytes(STACK_HASH.len())? != STACK_HASH {
        return Err(damaged(1));
    }
    let shape = StackShape::identify(width, input.rest(), claims).ok_or(
        "is cut off or damaged: the length of its layer stacks fits no shape; copy it again",
    )?;
    let [first, second] = shape.hidden;
    let nearest_count = ((input.rest().len() + shape.bytes() / 2) / shape.bytes()).max(1);
    let is_whole = input.rest().len().is_multiple_of(shape.bytes());
    let count =
        claims.stacks.filter(|&count| !is_whole && count < 1 << 30).unwrap_or(nearest_count);
    let source = format!("a net of {count} stacks with {first} and {second} units");
    input.require_rest(count * shape.bytes(), &source)?;

    let has_shortcut = !first.is_multiple_of(OUTPUT_STEP);
    let mut layers = vec![IntegerLayer::default(); 3 + usize::from(has_shortcut)];
    for number in 1..=count {
        if input.bytes(STACK_HASH.len())? != STACK_HASH {
            return Err(damaged(number));
        }
        for (index, (inputs, outputs)) in shape.layers().into_iter().enumerate() {
            let layer = input.layer(inputs, outputs)?;
            if index == 0 && has_shortcut {
                layers[0].append(&layer.rows(0..first));
                layers[3].append(&layer.rows(first..outputs));
            } else {
                layers[index].append(&layer);
            }
        }
    }
    Ok(Stacks { shape, count, layers })
}

/// Appends `count` stacks, of which `layers` are in the order of the architecture's.
pub fn write(layers: &[IntegerLayer], count: usize, out: &mut Vec<u8>) {
    for stack in 0..count {
        out.extend(STACK_HASH);
        for layer in &stack_layers(layers, stack, count) {
            write_layer(layer, out);
        }
    }
}
