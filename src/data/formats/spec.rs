//! How a format describes itself.

use super::{Input, ParseResult, Parser, Purpose, fixed, scan};
use crate::data::{GameRecord, Sample};

/// All that the rest of Keiko knows about a format.
pub struct Spec {
    /// The format's name in lower case, which is also its usual extension.
    pub name: &'static str,
    pub other_extensions: &'static [&'static str],
    /// General-purpose extensions, which mean this format only for a file that is named directly.
    pub fallback_extensions: &'static [&'static str],
    /// A rough size, by which the loader draws on files of different formats at a matching pace.
    pub bytes_per_position: f64,
    pub compressed_bytes_per_position: f64,
    pub reader: Reader,
    /// One writer for each extension that can be written. The first also serves any other name.
    pub writers: &'static [Writer],
}

/// How a format is read.
#[derive(Clone, Copy)]
pub enum Reader {
    /// Binary records of one position each, all of one size. Reading can start anywhere.
    Fixed(&'static fixed::Layout),
    /// Binary games that lie back to back. The function reads one of them.
    Binary(scan::Parse),
    /// Text of any length, which the function reads line by line.
    Lines(fn(Input, Purpose) -> Parser),
    /// Text of limited length, which the function gets decoded and whole.
    WholeText(fn(&str, Purpose) -> Vec<ParseResult>),
}

pub type EncodePosition = fn(&Sample) -> Vec<u8>;
/// Encodes a game, or gives `None` if the format cannot hold it.
pub type EncodeGame = fn(&GameRecord) -> Option<EncodedGame>;

/// How a format is written. Each game or position is encoded alone, so they can go in any order.
pub struct Writer {
    pub extension: &'static str,
    pub encode_position: Option<EncodePosition>,
    pub encode_game: Option<EncodeGame>,
    /// What stands between two games or positions.
    pub separator: &'static [u8],
    /// Whether a file holds a single game, so that several games become a folder of files.
    pub one_game_per_file: bool,
    pub stores_scores: bool,
    /// Whether an unscored move of a scored game is no longer a sample once it is written.
    pub drops_unscored_moves: bool,
}

impl Writer {
    /// How many samples of `game` this leaves out of scored data, for want of a score.
    pub fn dropped_from(&self, game: &GameRecord) -> u64 {
        let unscored = game.plies.iter().filter(|ply| ply.is_sample && ply.score.is_none());
        if self.drops_unscored_moves { unscored.count() as u64 } else { 0 }
    }

    const fn new(extension: &'static str) -> Self {
        Self {
            extension,
            encode_position: None,
            encode_game: None,
            separator: b"",
            one_game_per_file: false,
            stores_scores: true,
            drops_unscored_moves: false,
        }
    }

    /// A writer of single positions, with their scores, back to back.
    pub const fn of_positions(extension: &'static str, encode: EncodePosition) -> Self {
        Self { encode_position: Some(encode), ..Self::new(extension) }
    }

    /// A writer of whole games, with their scores, back to back.
    pub const fn of_games(extension: &'static str, encode: EncodeGame) -> Self {
        Self { encode_game: Some(encode), ..Self::new(extension) }
    }

    pub fn stores_games(&self) -> bool {
        self.encode_game.is_some()
    }
}

pub struct EncodedGame {
    pub bytes: Vec<u8>,
    /// How many positions a reader will find in the bytes.
    pub positions: usize,
}

impl EncodedGame {
    /// `bytes` that hold every move of `game`.
    pub fn whole(game: &GameRecord, bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), positions: game.plies.len() }
    }
}
