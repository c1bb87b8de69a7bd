//! Text as people save it: UTF-8, Shift_JIS or UTF-16, with any line ending.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{Encoding, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Error, IoContext, Result};

/// The most bytes in one line, one game record or one settings file.
pub const MAX_TEXT_BYTES: usize = 8 << 20;

/// The encodings in which another program may want its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum TextEncoding {
    #[value(name = "utf-8")]
    Utf8,
    ShiftJis,
}

impl TextEncoding {
    /// What engines expect. On Windows they open files by names in the code page, which for Japanese is
    /// Shift_JIS.
    pub const OF_ENGINES: Self = if cfg!(windows) { Self::ShiftJis } else { Self::Utf8 };

    /// `text` in this encoding. It stays UTF-8 unless [`decode`] would give it back.
    pub fn encode(self, text: &str) -> Cow<'_, [u8]> {
        let encoded = (self == Self::ShiftJis).then(|| SHIFT_JIS.encode(text).0);
        encoded.filter(|bytes| decode(bytes) == text).unwrap_or(text.as_bytes().into())
    }
}

/// One line without its ending and without white space at its end.
pub struct Line {
    /// The line's number, counted from 1.
    pub number: u64,
    /// The line's content, or `None` if it is longer than [`MAX_TEXT_BYTES`].
    pub bytes: Option<Vec<u8>>,
}

/// Splits a stream into lines of bounded length. UTF-16 comes out as UTF-8; for the rest see
/// [`decode`].
pub struct Lines<'a> {
    input: Box<dyn BufRead + Send + 'a>,
    count: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl Read + Send + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(2).read_to_end(&mut head)?;
        let utf16: Option<&Encoding> = match head[..] {
            [0xFF, 0xFE] | [1..=255, 0] => Some(UTF_16LE),
            [0xFE, 0xFF] | [0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        let whole = Cursor::new(head).chain(input);
        let input: Box<dyn BufRead + Send> = match utf16 {
            None => Box::new(BufReader::new(whole)),
            encoding => Box::new(BufReader::new(
                DecodeReaderBytesBuilder::new().encoding(encoding).build(whole),
            )),
        };
        Ok(Self { input, count: 0, after_carriage_return: false })
    }

    fn read_line(&mut self) -> io::Result<Option<Line>> {
        let mut bytes = Vec::new();
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                if bytes.is_empty() {
                    return Ok(None);
                }
                break;
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            if bytes.len() <= MAX_TEXT_BYTES {
                bytes.extend_from_slice(&buffer[..length]);
            }
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        self.count += 1;
        // Joined files have a byte-order mark in the middle, and old editors end with Ctrl-Z.
        let bytes = (bytes.len() <= MAX_TEXT_BYTES).then(|| {
            let line = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
            line.strip_suffix(b"\x1a").unwrap_or(line).trim_ascii_end().to_vec()
        });
        Ok(Some(Line { number: self.count, bytes }))
    }
}

impl Iterator for Lines<'_> {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}

/// Reads UTF-8 or Shift_JIS, whichever leaves fewer bytes undecoded.
pub fn decode(bytes: &[u8]) -> String {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return text.to_owned();
    }
    [SHIFT_JIS, UTF_8]
        .map(|encoding| encoding.decode_without_bom_handling(bytes).0)
        .into_iter()
        .min_by_key(|text| text.matches(char::REPLACEMENT_CHARACTER).count())
        .unwrap_or_default()
        .into_owned()
}

/// The whole of a small text file, with `\n` line endings.
pub fn read_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    for line in File::open(path).and_then(Lines::new).at("read", path)? {
        match line.at("read", path)?.bytes {
            Some(line) if bytes.len() + line.len() <= MAX_TEXT_BYTES => bytes.extend(line),
            _ => return Err(Error::file(path, too_long())),
        }
        bytes.push(b'\n');
    }
    Ok(decode(&bytes))
}

pub fn too_long() -> String {
    format!("is longer than the limit of {} MiB", MAX_TEXT_BYTES >> 20)
}

/// The start of `text`, short and harmless enough to quote in a message.
pub fn excerpt(text: &str) -> String {
    const LENGTH: usize = 120;
    let shown = text.chars().take(LENGTH).map(|c| if c.is_control() { '?' } else { c });
    shown.chain(text.chars().nth(LENGTH).map(|_| '…')).collect()
}

/// The nearest whole number, and never a zero that prints with a minus sign.
pub fn whole(number: f64) -> f64 {
    number.round_ties_even() + 0.0
}

#[cfg(test)]
pub mod tests {
    use super::*;

    #[test]
    fn text_goes_out_in_shift_jis_only_if_it_fits() {
        assert_eq!(*TextEncoding::ShiftJis.encode("a将棋"), *b"a\x8F\xAB\x8A\xFB");
        assert_eq!(*TextEncoding::ShiftJis.encode("é将棋"), *"é将棋".as_bytes());
        assert_eq!(*TextEncoding::Utf8.encode("将棋"), *"将棋".as_bytes());
    }

    #[test]
    fn a_small_negative_number_prints_as_zero() {
        assert_eq!([-0.3, -0.6].map(|number| format!("{:+}", whole(number))), ["+0", "-1"]);
    }

    /// `text` in each of the ways in which people save it.
    pub fn as_people_save(text: &str) -> Vec<Vec<u8>> {
        let marked = format!("\u{feff}{text}");
        vec![
            text.into(),
            marked.clone().into(),
            SHIFT_JIS.encode(text).0.into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', " \t\n").into(),
            text.trim_end().into(),
        ]
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let text = "先手：表\n\nsecond line\n";
        let file = tempfile::NamedTempFile::new().unwrap();
        for bytes in as_people_save(text) {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(read_file(file.path()).unwrap(), text);
        }
    }

    #[test]
    fn an_endless_line_is_dropped_and_reading_goes_on() {
        let input = io::repeat(b'x').take(2 * MAX_TEXT_BYTES as u64).chain(&b"\nnext"[..]);
        let lines: Vec<_> = Lines::new(input).unwrap().map(|line| line.unwrap().bytes).collect();
        assert_eq!(lines, [None, Some(b"next".to_vec())]);
    }
}
