//! Positions in 32 bytes, as PSV and HCPE files hold them.
//!
//! rsshogi has both codings but walks them bit by bit, too slowly to feed a trainer. These tables
//! take a piece in one look-up, and a test holds them to rsshogi's bytes.

use std::sync::LazyLock;

use super::setup::{self, FULL_SET, PieceBitboards};
use super::{BoardArray, Color, Hand, HandPiece, Piece, PieceType, PositionState, Square};

pub type Packed = [u8; 32];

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
/// How many bits of the stream the decoder holds at a time.
const WINDOW: usize = 56;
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

/// A piece that is not on the board.
#[derive(Clone, Copy)]
struct OffBoard {
    holder: u8,
    kind: HandPiece,
    /// The length of its code.
    length: u8,
    /// What it adds to a hand.
    hand_bits: u32,
}

/// The tables of one Huffman coding of positions.
pub struct Coding {
    board_codes: [Code; Piece::COUNT],
    /// The codes of pieces off the board, by holder and `HandPiece`.
    off_board_codes: [[Code; 7]; 3],
    /// The piece on the board whose code starts the next eight bits, and that code's length.
    board_lookup: [(Piece, u8); 256],
    /// The piece off the board whose code starts the next eight bits.
    off_board_lookup: [Option<OffBoard>; 256],
}

impl Coding {
    /// Takes the board, hand and box patterns of each piece in [`FILE_ORDER`].
    fn new(patterns: [[&str; 3]; 7]) -> Self {
        let mut coding = Self {
            board_codes: [Code::new("0", false, false); Piece::COUNT],
            off_board_codes: Default::default(),
            board_lookup: [(Piece::NONE, 1); 256],
            off_board_lookup: [None; 256],
        };
        for (kind, [on_board, in_hand, in_box]) in FILE_ORDER.into_iter().zip(patterns) {
            for color in Color::iter() {
                let plain = Piece::from_parts(color, kind.to_piece_type());
                for piece in [plain, plain.promote()] {
                    let code = Code::new(on_board, color == Color::WHITE, piece.is_promoted());
                    coding.board_codes[piece.to_index()] = code;
                    for byte in code.bytes() {
                        coding.board_lookup[byte] = (piece, code.length);
                    }
                }
            }
            for (holder, pattern) in [in_hand, in_hand, in_box].into_iter().enumerate() {
                let code = Code::new(pattern, holder == Color::WHITE.to_index(), false);
                coding.off_board_codes[holder][kind.to_index()] = code;
                let mut hand = Hand::ZERO;
                hand.add(kind, 1);
                let entry = Some(OffBoard {
                    holder: holder as u8,
                    kind,
                    length: code.length,
                    hand_bits: hand.bits(),
                });
                for byte in code.bytes() {
                    coding.off_board_lookup[byte] = entry;
                }
            }
        }
        coding
    }

    /// Unpacks and checks a position. Its ply is 0.
    pub fn decode(&self, packed: &Packed) -> Result<PositionState, &'static str> {
        // Room for a damaged record whose 79 squares all claim the longest code.
        let mut padded = [0; 128 + 8];
        padded[..32].copy_from_slice(packed);
        let peek = |at: usize| {
            u64::from_le_bytes(*padded[at / 8 % 128..].first_chunk().expect("padded")) >> (at % 8)
        };
        let kings = [peek(1), peek(8)].map(|bits| bits as usize & 0x7F);
        if kings[0] == kings[1] || kings.iter().any(|&king| king >= Square::COUNT) {
            return Err("the kings' squares are impossible");
        }
        let mut board = BoardArray::empty();
        let mut bitboards = PieceBitboards::EMPTY;
        // By the low three bits of a piece, which drop colour and promotion. Kings and the empty
        // square that ends a very long run count under 0.
        let mut counts = [0; 8];
        let mut place = |square: usize, piece: Piece| {
            board.set(Square::from_index(square), piece);
            bitboards.add(Square::from_index(square), piece);
            counts[piece.to_index() % 8] += 1;
        };
        place(kings[0], Piece::B_KING);
        place(kings[1], Piece::W_KING);
        let low_king = kings[0].min(kings[1]);
        let high_king = kings[0].max(kings[1]);
        // An empty square is one zero bit, so a run of them is passed in one step. `bits` is topped
        // up from a load whose address is known a step early, which keeps that load off the
        // critical path.
        let mut at = 15;
        let mut coded = 0;
        let mut bits = peek(15);
        while coded < CODED_SQUARES {
            let further = peek(at + WINDOW);
            let empties = (bits | 1 << (WINDOW - 8)).trailing_zeros() as usize;
            if coded + empties >= CODED_SQUARES {
                at += CODED_SQUARES - coded;
                break;
            }
            let (piece, length) = self.board_lookup[usize::from((bits >> empties) as u8)];
            let square = coded + empties;
            let used = empties + usize::from(length);
            let kings_passed =
                usize::from(square >= low_king) + usize::from(square + 1 >= high_king);
            place(square + kings_passed, piece);
            bits = (bits >> used) | further << (WINDOW - used);
            at += used;
            coded = square + 1;
        }
        let mut hands = [0_u32; 3];
        while at < BITS {
            let OffBoard { holder, kind, length, hand_bits } = self.off_board_lookup
                [usize::from(peek(at) as u8)]
            .ok_or("a piece code is unknown")?;
            // Damage may hold more pieces than a hand has bits for. The counts below refuse that.
            hands[usize::from(holder)] = hands[usize::from(holder)].wrapping_add(hand_bits);
            counts[kind.to_index() + 1] += 1;
            at += usize::from(length);
        }
        if counts[1..] != FULL_SET[1..] {
            return Err("the pieces do not add up to a set");
        }
        let hands = [hands[0], hands[1]].map(Hand::from_bits);
        let side_to_move = Color::new(packed[0] & 1);
        setup::check_placement(&bitboards, side_to_move)?;
        Ok(PositionState { board, hands, side_to_move, ply: 0 })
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
