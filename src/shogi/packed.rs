//! Positions in 32 bytes, as PSV and HCPE files hold them.
//!
//! rsshogi has both codings but walks them bit by bit, too slowly to feed a trainer. These tables
//! take several squares in one look-up, and a test holds them to rsshogi's bytes.

use std::sync::LazyLock;

use wide::i8x16;

use super::bit_planes::{BitPlanes, BoardVectors, board_of};
use super::setup::{self, FULL_SET};
use super::{Color, Hand, HandPiece, Piece, PieceType, PositionState, Square};

pub type Packed = [u8; 32];
/// A position, or what is wrong with it.
type Decoded = Result<PositionState, &'static str>;

/// YaneuraOu's "packed sfen".
pub static PACKED_SFEN: LazyLock<Coding> = LazyLock::new(|| {
    Coding::new([
        ["10pc", "00c", "010"],
        ["1100pc", "1000c", "10010"],
        ["1101pc", "1010c", "10110"],
        ["1110pc", "1100c", "11010"],
        ["11110c", "1110c", "11011"],
        ["111110pc", "111100c", "1111010"],
        ["111111pc", "111110c", "1111110"],
    ])
});

/// Apery's "Huffman coded position".
pub static HCP: LazyLock<Coding> = LazyLock::new(|| {
    Coding::new([
        ["10cp", "00c", "010"],
        ["1100cp", "1000c", "10010"],
        ["1110cp", "1100c", "11010"],
        ["1101cp", "1010c", "10110"],
        ["11110c", "1110c", "10111"],
        ["111110cp", "111110c", "1111000"],
        ["111111cp", "111111c", "1111010"],
    ])
});

const BITS: usize = 256;
/// The codes of the squares follow the turn and the kings.
const BOARD_START: usize = 15;
/// How many bits one look-up takes. A larger table would crowd the CPU's first cache.
const LOOKUP_BITS: usize = 11;
/// How many look-ups the 57 bits of one load serve.
const LOOKUPS_PER_LOAD: usize = 5;
/// The number of squares that have a code: all but the two with a king.
const CODED_SQUARES: usize = 79;

const FILE_ORDER: [HandPiece; 7] = {
    use HandPiece as H;
    [H::PAWN, H::LANCE, H::KNIGHT, H::SILVER, H::GOLD, H::BISHOP, H::ROOK]
};

/// The holder of pieces that a handicap has taken out of play. Colours are holders 0 and 1.
const BOX: usize = 2;

#[derive(Clone, Copy, Default)]
struct Code {
    bits: u8,
    length: u8,
}

impl Code {
    /// Reads a pattern in stream order; `c` is the colour bit and `p` the promotion bit.
    fn new(pattern: &str, white: bool, promoted: bool) -> Self {
        let is_set = |symbol| symbol == '1' || symbol == 'c' && white || symbol == 'p' && promoted;
        let bits =
            pattern.chars().rev().fold(0, |bits, symbol| bits << 1 | u8::from(is_set(symbol)));
        Self { bits, length: pattern.len() as u8 }
    }

    /// Every byte that starts with this code.
    fn bytes(self) -> impl Iterator<Item = usize> {
        (usize::from(self.bits)..256).step_by(1 << self.length)
    }
}

/// The squares whose codes lie whole within the bits of one look-up. The lowest byte is the length of
/// their codes, the next their count, and each further one the number of a piece.
#[derive(Clone, Copy, Default)]
struct Squares(u64);

impl Squares {
    /// Those at the start of `bits`, by the `codes` of all pieces and of the empty square.
    fn at_start_of(bits: usize, codes: &[(Piece, Code)]) -> Self {
        let mut bytes = [0; 8];
        let [length, count, pieces @ ..] = &mut bytes;
        for place in pieces {
            let rest = bits >> *length;
            let fits = |(_, code): &&(Piece, Code)| {
                usize::from(*length + code.length) <= LOOKUP_BITS
                    && rest % (1 << code.length) == usize::from(code.bits)
            };
            let Some((piece, code)) = codes.iter().find(fits) else { break };
            *place = piece.to_index() as u8;
            *count += 1;
            *length += code.length;
        }
        Self(u64::from_le_bytes(bytes))
    }

    #[inline(always)]
    fn length(self) -> usize {
        usize::from(self.0 as u8)
    }

    #[inline(always)]
    fn count(self) -> usize {
        usize::from((self.0 >> 8) as u8)
    }

    /// The numbers of the pieces, and then zeros.
    #[inline(always)]
    fn pieces(self) -> [u8; 8] {
        (self.0 >> 16).to_le_bytes()
    }
}

/// A packed position, with room to read on for a damaged one whose squares all claim the longest code.
struct Stream([u8; 128 + 8]);

impl Stream {
    #[inline(always)]
    fn of(packed: &Packed) -> Self {
        let mut bytes = [0; _];
        bytes[..packed.len()].copy_from_slice(packed);
        Self(bytes)
    }

    /// At least 57 bits, from the bit number `at` on.
    #[inline(always)]
    fn peek(&self, at: usize) -> u64 {
        u64::from_le_bytes(*self.0[at / 8 % 128..].first_chunk().expect("padded")) >> (at % 8)
    }
}

/// A piece that is not on the board, in a form that a sum collects.
#[derive(Clone, Copy)]
struct OffBoard {
    /// What it adds to the bits of the hands: Black's in the low half, and White's in the high.
    hands: u64,
    /// A 1 in the byte that counts its kind.
    counts: u64,
}

/// The tables of one Huffman coding of positions.
pub struct Coding {
    board_codes: [Code; Piece::COUNT],
    /// The codes of pieces off the board, by holder and `HandPiece`.
    off_board_codes: [[Code; 7]; 3],
    board_lookup: [Squares; 1 << LOOKUP_BITS],
    /// The piece off the board whose code starts the next eight bits.
    off_board_lookup: [OffBoard; 256],
    /// The length of that code, or 0 if there is none.
    off_board_lengths: [u8; 256],
}

/// Most of the work is shifts and masks, which take fewer instructions on a newer CPU.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn decode(coding: &Coding, packed: &Packed) -> Decoded {
    coding.decode_inline(packed)
}

impl Coding {
    /// Takes the board, hand and box patterns of each piece in [`FILE_ORDER`].
    fn new(patterns: [[&str; 3]; 7]) -> Self {
        let mut coding = Self {
            board_codes: [Code::new("0", false, false); Piece::COUNT],
            off_board_codes: Default::default(),
            board_lookup: [Squares::default(); _],
            off_board_lookup: [OffBoard { hands: 0, counts: 0 }; _],
            off_board_lengths: [0; _],
        };
        let mut on_squares = vec![(Piece::NONE, coding.board_codes[Piece::NONE.to_index()])];
        for (kind, [on_board, in_hand, in_box]) in FILE_ORDER.into_iter().zip(patterns) {
            for color in Color::iter() {
                let plain = Piece::from_parts(color, kind.to_piece_type());
                for piece in [plain, plain.promote()] {
                    let code = Code::new(on_board, color == Color::WHITE, piece.is_promoted());
                    coding.board_codes[piece.to_index()] = code;
                    on_squares.push((piece, code));
                }
            }
            for (holder, pattern) in [in_hand, in_hand, in_box].into_iter().enumerate() {
                let code = Code::new(pattern, holder == Color::WHITE.to_index(), false);
                coding.off_board_codes[holder][kind.to_index()] = code;
                let mut hand = Hand::ZERO;
                hand.add(kind, 1);
                let hands = if holder == BOX { 0 } else { u64::from(hand.bits()) << (32 * holder) };
                let counts = 1 << (8 * kind.to_piece_type().to_index());
                for byte in code.bytes() {
                    coding.off_board_lookup[byte] = OffBoard { hands, counts };
                    coding.off_board_lengths[byte] = code.length;
                }
            }
        }
        coding.board_lookup = std::array::from_fn(|bits| Squares::at_start_of(bits, &on_squares));
        coding
    }

    /// Unpacks and checks a position. Its ply is 0.
    pub fn decode(&self, packed: &Packed) -> Decoded {
        decode(self, packed)
    }

    #[inline(always)]
    fn decode_inline(&self, packed: &Packed) -> Decoded {
        let stream = Stream::of(packed);
        let kings = [1, 8].map(|at| stream.peek(at) as usize & 0x7F);
        if kings[0] == kings[1] || kings.iter().any(|&king| king >= Square::COUNT) {
            return Err("the kings' squares are impossible");
        }
        let board = self.decode_board(&stream, kings);
        let planes = BitPlanes::of(&board);
        let mut counts = 0;
        let mut at = BOARD_START + CODED_SQUARES;
        for kind in FILE_ORDER {
            let kind = kind.to_piece_type();
            let count = planes.promoted_or_not(kind).count_ones() as usize;
            counts += (count as u64) << (8 * kind.to_index());
            at += count * usize::from(self.board_codes[kind.to_index()].length - 1);
        }
        let mut hands = 0_u64;
        while at < BITS {
            let byte = usize::from(stream.peek(at) as u8);
            if self.off_board_lengths[byte] == 0 {
                return Err("a piece code is unknown");
            }
            // Damage may hold more pieces than a hand has bits for. The counts refuse that.
            hands = hands.wrapping_add(self.off_board_lookup[byte].hands);
            counts += self.off_board_lookup[byte].counts;
            at += usize::from(self.off_board_lengths[byte]);
        }
        if counts.to_le_bytes() != FULL_SET {
            return Err("the pieces do not add up to a set");
        }
        let hands = [hands as u32, (hands >> 32) as u32].map(Hand::from_bits);
        let side_to_move = Color::new(packed[0] & 1);
        let state = PositionState { board: board_of(&board), hands, side_to_move, ply: 0 };
        setup::check_placement(&planes, &state)?;
        Ok(state)
    }

    /// So that no branch depends on a piece, each copy here writes more than it needs.
    #[inline(always)]
    fn decode_board(&self, stream: &Stream, kings: [usize; 2]) -> BoardVectors {
        /// Room before the first square, since the squares after the kings are taken from further back.
        const MARGIN: usize = 2;
        let mut coded = [0; MARGIN + 128 + 8];
        let mut count = 0;
        let mut at = BOARD_START;
        while count < CODED_SQUARES {
            let mut bits = stream.peek(at);
            // All loads come first: some CPUs hold a load back until each earlier store has its address.
            let mut found = [Squares::default(); LOOKUPS_PER_LOAD];
            for squares in &mut found {
                *squares = self.board_lookup[bits as usize % (1 << LOOKUP_BITS)];
                bits >>= squares.length() % 64;
            }
            for squares in found {
                coded[MARGIN + count % 128..][..8].copy_from_slice(&squares.pieces());
                count += squares.count();
                at += squares.length();
            }
        }
        let [black, white] = kings.map(|king| i8x16::splat(king as i8));
        let mut board = [i8x16::ZERO; _];
        for (first, sixteen) in (0..).step_by(16).zip(&mut board) {
            let squares = i8x16::from_array(std::array::from_fn(|lane| (first + lane) as i8));
            let back = |by: usize| {
                bytemuck::pod_read_unaligned::<i8x16>(&coded[MARGIN + first - by..][..16])
            };
            let mut pieces = squares.simd_gt(black.min(white)).select(back(1), back(0));
            pieces = squares.simd_gt(black.max(white)).select(back(2), pieces);
            for (king, piece) in [(black, Piece::B_KING), (white, Piece::W_KING)] {
                pieces = squares.simd_eq(king).select(i8x16::splat(piece.to_index() as i8), pieces);
            }
            *sixteen = pieces & squares.simd_lt(i8x16::splat(Square::COUNT as i8));
        }
        board
    }

    /// Packs a checked position. `None` if it lacks a king.
    pub fn encode(&self, state: &PositionState) -> Option<Packed> {
        let [black_king, white_king] = setup::kings(state);
        let mut bytes = [0; 33];
        let mut at = 0;
        let mut put = |code: Code| {
            let [low, high] = (u16::from(code.bits) << (at % 8)).to_le_bytes();
            bytes[at / 8] |= low;
            bytes[at / 8 + 1] |= high;
            at += usize::from(code.length);
        };
        put(Code { bits: state.side_to_move.to_index() as u8, length: 1 });
        for king in [black_king?, white_king?] {
            put(Code { bits: king.to_index() as u8, length: 7 });
        }
        for (_, piece) in state.board.iter() {
            if piece.piece_type() != PieceType::KING {
                put(self.board_codes[piece.to_index()]);
            }
        }
        let mut missing = missing_from_board(state);
        for (holder, codes) in self.off_board_codes.iter().enumerate() {
            for kind in FILE_ORDER {
                let left = &mut missing[kind.to_index()];
                let count =
                    if holder == BOX { *left } else { state.hands[holder].count(kind) as i32 };
                *left -= count;
                for _ in 0..count {
                    put(codes[kind.to_index()]);
                }
            }
        }
        bytes.first_chunk().copied()
    }
}

/// How many pieces of a full set are not on the board, by `HandPiece`.
fn missing_from_board(state: &PositionState) -> [i32; 7] {
    let mut placed = [0; 8];
    for (_, piece) in setup::pieces(state) {
        // The low three bits drop colour and promotion, and count kings under 0.
        placed[piece.to_index() % 8] += 1;
    }
    std::array::from_fn(|kind| i32::from(FULL_SET[kind + 1]) - placed[kind + 1])
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::testing::random_states;
    use crate::shogi::{Position, state_of};

    #[test]
    fn both_codings_equal_rsshogi_with_and_without_handicap() {
        for state in random_states(2000) {
            let position = setup::position_of(&state);
            let expected = [position.to_packed_sfen().data, position.to_huffman_coded_pos().data];
            for (coding, expected) in [&PACKED_SFEN, &HCP].into_iter().zip(expected) {
                assert_eq!(coding.encode(&state), Some(expected));
                assert_eq!(coding.decode(&expected), Ok(PositionState { ply: 0, ..state }));
            }
        }
    }

    #[test]
    fn damaged_bytes_are_judged_as_rsshogi_judges_them() {
        assert!(PACKED_SFEN.decode(&[0; 32]).is_err());
        let mut random = crate::support::random::stream(2, "test", 0);
        let mut position = Position::empty();
        for state in random_states(3000) {
            let mut data = PACKED_SFEN.encode(&state).unwrap();
            data[random.random_range(0..32)] = random.random();
            let is_read =
                position.set_packed_sfen(&rsshogi::board::PackedSfen { data }, false, 0).is_ok();
            let expected =
                is_read.then(|| state_of(&position)).filter(|state| setup::check(state).is_ok());
            assert_eq!(PACKED_SFEN.decode(&data).ok(), expected);
        }
    }
}
