//! YaneuraOu's nn.bin and its arithmetic, written plainly from the format's description. It shares no
//! code with Keiko.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const PIECE_SLOTS: usize = 1548;
const KP_INPUTS: usize = PIECE_SLOTS + 2 * 81;

/// A K-P 256x2-32-32 net of random weights.
pub fn random_net() -> Vec<u8> {
    const TEXT: &str = "Features=K+P[1710->256x2],Network=AffineTransform[1<-32](ClippedReLU[32](AffineTransform[32<-32](\
        ClippedReLU[32](AffineTransform[32<-512](InputSlice[512(0:512)])))))";
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut bytes = [0x7AF3_2F16, 0x5C64_64A9, TEXT.len() as u32].map(u32::to_le_bytes).concat();
    bytes.extend(TEXT.bytes());
    bytes.extend(0x3F57_15FF_u32.to_le_bytes());
    bytes.extend(
        (0..256 * (1 + KP_INPUTS)).flat_map(|_| random.random_range(-12_i16..=13).to_le_bytes()),
    );
    bytes.extend(0x6333_7156_u32.to_le_bytes());
    for (inputs, outputs, size) in [(512, 32, 8_i8), (32, 32, 30), (32, 1, 100)] {
        bytes.extend((0..outputs).flat_map(|_| random.random_range(-2000_i32..2000).to_le_bytes()));
        bytes.extend((0..inputs * outputs).map(|_| random.random_range(-size..=size) as u8));
    }
    bytes
}

/// Where the slots of a kind begin: for the viewer's own pieces, and for the enemy's.
fn first_slots(letter: char, is_promoted: bool, is_in_hand: bool) -> [usize; 2] {
    let kind = "PLNSGBR".find(letter.to_ascii_uppercase()).unwrap();
    let on_board = |index: usize| [90 + 162 * index, 171 + 162 * index];
    match (kind, is_promoted) {
        _ if is_in_hand => {
            [[1, 20], [39, 44], [49, 54], [59, 64], [69, 74], [79, 82], [85, 88]][kind]
        }
        (5, _) => on_board(5 + usize::from(is_promoted)),
        (6, _) => on_board(7 + usize::from(is_promoted)),
        (_, true) => on_board(4),
        _ => on_board(kind),
    }
}

/// The slots of the pieces of a full set, and the squares of the own and the enemy king.
fn slots(sfen: &str, for_black: bool) -> (Vec<usize>, [usize; 2]) {
    let fields: Vec<&str> = sfen.trim_start_matches("sfen ").split(' ').collect();
    let is_enemy = |letter: char| usize::from(letter.is_ascii_uppercase() != for_black);
    let mut slots = Vec::new();
    let mut kings = [0; 2];
    for (rank, row) in fields[0].split('/').enumerate() {
        let mut file = 9;
        let mut is_promoted = false;
        for letter in row.chars() {
            if let Some(empty) = letter.to_digit(10) {
                file -= empty as usize;
            } else if letter != '+' {
                file -= 1;
                let square = if for_black { 9 * file + rank } else { 80 - 9 * file - rank };
                match letter {
                    'K' | 'k' => kings[is_enemy(letter)] = square,
                    _ => slots
                        .push(first_slots(letter, is_promoted, false)[is_enemy(letter)] + square),
                }
            }
            is_promoted = letter == '+';
        }
    }
    for piece in
        fields[2].split_inclusive(|c: char| c.is_ascii_alphabetic()).filter(|&piece| piece != "-")
    {
        let (count, letter) = piece.split_at(piece.len() - 1);
        let letter = letter.chars().next().unwrap();
        let first = first_slots(letter, false, true)[is_enemy(letter)];
        slots.extend(first..first + count.parse().unwrap_or(1));
    }
    (slots, kings)
}

/// The score of `sfen` under a K-P or HalfKP net of `width`x2-32-32.
pub fn score(net: &[u8], width: usize, fv_scale: i32, sfen: &str) -> i32 {
    let word = |at: usize| i32::from_le_bytes(*net[at..].first_chunk().unwrap());
    let is_halfkp = net[12..].starts_with(b"Features=HalfKP");
    let table = 16 + word(8) as usize;
    let entry = |row: usize, column: usize| {
        i32::from(i16::from_le_bytes(
            *net[table + 2 * (row * width + column)..].first_chunk().unwrap(),
        ))
    };
    let black_moves = sfen.trim_start_matches("sfen ").split(' ').nth(1) == Some("b");
    let mut values = Vec::new();
    for for_black in [black_moves, !black_moves] {
        let (mut rows, [own, enemy]) = slots(sfen, for_black);
        if is_halfkp {
            for row in rows.iter_mut() {
                *row += PIECE_SLOTS * own;
            }
        } else {
            rows.extend([PIECE_SLOTS + own, PIECE_SLOTS + 81 + enemy]);
        }
        let sum =
            |column| entry(0, column) + rows.iter().map(|row| entry(1 + row, column)).sum::<i32>();
        values.extend((0..width).map(|column| sum(column).clamp(0, 127)));
    }
    let mut at = table + 2 * width * (1 + if is_halfkp { 81 * PIECE_SLOTS } else { KP_INPUTS }) + 4;
    for outputs in [32, 32, 1] {
        let weights = &net[at + 4 * outputs..];
        let sum = |output: usize| {
            let products = values
                .iter()
                .zip(&weights[output * values.len()..])
                .map(|(value, &weight)| value * i32::from(weight as i8));
            word(at + 4 * output) + products.sum::<i32>()
        };
        let next = (0..outputs)
            .map(sum)
            .map(|sum| if outputs == 1 { sum } else { (sum >> 6).clamp(0, 127) })
            .collect();
        at += outputs * (4 + values.len());
        values = next;
    }
    values[0] / fv_scale
}
