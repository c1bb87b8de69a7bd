//! KI2: KIF's headers, with moves that give no origin. The reader of KIF takes both.

use super::{Format, Reader, Spec, kif};

pub const FORMAT: Format = Format(&Spec {
    name: "ki2",
    other_extensions: &["ki2u"],
    fallback_extensions: &[],
    bytes_per_position: 12.0,
    compressed_bytes_per_position: 2.5,
    reader: Reader::WholeText(kif::read),
    writers: &[],
});
