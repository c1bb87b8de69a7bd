//! The binary inputs that boosted trees ask about: Watanabe and Kaneko's 999, and then the 5 by 5
//! squares around each king.
//!
//! The inputs are for a mover who sits as Black, with its king on files 1-5. Turning and mirroring
//! the bitboards would cost more than the trees do, so [`Planes`] keeps the board as it is, and
//! [`Orientation::bits`] says where each input lies.

use std::ops::Range;
use std::sync::LazyLock;

use crate::shogi::{Bitboard, Color, Coverage, HandPiece, PieceType, Position, Square, setup};

pub const PAPER_INPUTS: usize = 999;
pub const INPUTS: usize = PAPER_INPUTS + WINDOW_SQUARES * WINDOWS;
/// The inputs that tell of attacks, on the whole board and around the kings.
pub const ATTACK_INPUTS: Range<usize> =
    PAPER_INPUTS - 2 * Square::COUNT..PAPER_INPUTS + WINDOW_SQUARES * 2 * ATTACK_WINDOWS;
/// How many words [`Planes::attack_words`] has. It is rounded up to whole vectors.
pub const ATTACK_WORDS: usize = (2 * BOARD_WORDS + 2 * ATTACK_WINDOWS).next_multiple_of(8);
/// The bit of the planes that those words begin with.
pub const FIRST_ATTACK_BIT: usize = 32 * BOARD_WORDS * PIECE_BOARDS;

const HELD: usize = 38;
const PIECE_BOARDS: usize = 9;
/// Those of the pieces, and the squares that each side attacks more often than the other.
const BOARDS: usize = PIECE_BOARDS + 2;
const WINDOW_SIDE: usize = 5;
const WINDOW_SQUARES: usize = WINDOW_SIDE * WINDOW_SIDE;
/// For each king.
const ATTACK_WINDOWS: usize = 8;
const WINDOWS: usize = 2 * (ATTACK_WINDOWS + PIECE_BOARDS);

const BOARD_WORDS: usize = 3;
const FIRST_WINDOW_WORD: usize = BOARD_WORDS * BOARDS;
const FIRST_HAND_WORD: usize = FIRST_WINDOW_WORD + WINDOWS;
const FIRST_KING_WORD: usize = FIRST_HAND_WORD + 4;
/// A power of two spares each look-up its bounds check.
const WORDS: usize = (FIRST_KING_WORD + 2).next_power_of_two();

/// How a position must be turned and mirrored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Orientation(u8);

impl Orientation {
    pub const ALL: [Self; 4] = [Self(0), Self(1), Self(2), Self(3)];

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % 4
    }

    /// For each input, the bit of the planes that holds it.
    ///
    /// The inputs are the mover's hand and the enemy's, as "at least n" for each kind; the files of
    /// the mover's king and the enemy's; their ranks; the boards; the windows of attacks around the
    /// mover's king and the enemy's; and those of the pieces likewise.
    pub fn bits(self) -> &'static [u16; INPUTS] {
        static BITS: LazyLock<[[u16; INPUTS]; 4]> = LazyLock::new(|| {
            Orientation::ALL
                .map(|orientation| std::array::from_fn(|input| orientation.bit_of(input)))
        });
        &BITS[self.index()]
    }

    fn bit_of(self, input: usize) -> u16 {
        let is_turned = self.0 & 2 != 0;
        let is_mirrored = self.0 & 1 != 0;
        let file =
            |file, side: usize| if is_turned == is_mirrored { file } else { side - 1 - file };
        let rank = |rank, side: usize| if is_turned { side - 1 - rank } else { rank };
        let square = |square, side| side * file(square / side, side) + rank(square % side, side);
        let (word, bit) = match input {
            0..76 => (FIRST_HAND_WORD + 2 * (input / HELD), input % HELD),
            76..81 => (FIRST_KING_WORD, file(input - 76, 9)),
            81..90 => (FIRST_KING_WORD, 9 + file(input - 81, 9)),
            90..99 => (FIRST_KING_WORD, 18 + rank(input - 90, 9)),
            99..108 => (FIRST_KING_WORD, 27 + rank(input - 99, 9)),
            108..PAPER_INPUTS => {
                let offset = input - 108;
                (BOARD_WORDS * (offset / Square::COUNT), square(offset % Square::COUNT, 9))
            }
            _ => {
                let offset = input - PAPER_INPUTS;
                let bit = square(offset % WINDOW_SQUARES, WINDOW_SIDE);
                (FIRST_WINDOW_WORD + offset / WINDOW_SQUARES, bit)
            }
        };
        (32 * word + bit) as u16
    }
}

pub struct Planes {
    words: [u32; WORDS],
    pub orientation: Orientation,
}

impl Planes {
    /// The planes of a position with both kings.
    pub fn of(position: &Position) -> Self {
        let coverage = |side| Coverage::with_king(position, side, position.pieces());
        Self::with(position, &[Color::BLACK, Color::WHITE].map(coverage))
    }

    /// Like [`of`](Self::of), where Black's and White's attacks are known, their kings' included.
    #[inline(always)]
    pub fn with(position: &Position, coverage: &[Coverage; 2]) -> Self {
        use PieceType as P;
        let us = position.turn();
        let them = position.turn().flip();
        let ours = &coverage[us.to_index()];
        let theirs = &coverage[them.to_index()];
        let all = |kind| position.pieces_by_type(kind);
        let others = position.pieces() ^ all(P::KING);
        let boards: [Bitboard; BOARDS] = [
            others & position.pieces_by_color(us),
            others & position.pieces_by_color(them),
            all(P::PAWN) | all(P::SILVER),
            all(P::LANCE),
            all(P::KNIGHT),
            all(P::SILVER) | position.golds(),
            position.bishop_horse(),
            position.rook_dragon(),
            all(P::HORSE) | all(P::DRAGON),
            ours.exceeds(theirs),
            theirs.exceeds(ours),
        ];
        let kings = [position.king_square(us), position.king_square(them)];
        let mut planes = Self { words: [0; _], orientation: orientation(us, kings, &boards) };
        for (index, board) in boards.iter().enumerate() {
            planes.set::<BOARD_WORDS>(BOARD_WORDS * index, board.packed_bits());
        }
        let (attack_windows, piece_windows) =
            planes.words[FIRST_WINDOW_WORD..FIRST_HAND_WORD].split_at_mut(2 * ATTACK_WINDOWS);
        for (index, (side, defence, attack)) in
            [(us, ours, theirs), (them, theirs, ours)].into_iter().enumerate()
        {
            let attacks = attack_boards(position.pieces_by_color(side), defence, attack);
            cut_windows(&attacks, kings[index], &mut attack_windows[index * ATTACK_WINDOWS..]);
            let pieces = &boards[..PIECE_BOARDS];
            cut_windows(pieces, kings[index], &mut piece_windows[index * PIECE_BOARDS..]);
        }
        planes.set::<2>(FIRST_HAND_WORD, held(position, us).into());
        planes.set::<2>(FIRST_HAND_WORD + 2, held(position, them).into());
        let [own, enemy] = kings.map(Square::to_index);
        let places: u64 =
            1 << (own / 9) | 1 << (9 + enemy / 9) | 1 << (18 + own % 9) | 1 << (27 + enemy % 9);
        planes.set::<2>(FIRST_KING_WORD, places.into());
        planes
    }

    #[inline(always)]
    fn set<const N: usize>(&mut self, first_word: usize, bits: u128) {
        for (index, word) in self.words[first_word..][..N].iter_mut().enumerate() {
            *word = (bits >> (32 * index)) as u32;
        }
    }

    #[inline(always)]
    pub fn bit(&self, bit: u16) -> usize {
        (self.words[usize::from(bit / 32) % WORDS] >> (bit % 32)) as usize & 1
    }

    pub fn input(&self, input: usize) -> bool {
        self.bit(self.orientation.bits()[input]) == 1
    }

    /// The words that hold [`ATTACK_INPUTS`].
    #[inline(always)]
    pub fn attack_words(&self) -> &[u32; ATTACK_WORDS] {
        self.words[FIRST_ATTACK_BIT / 32..].first_chunk().expect("the hands come later")
    }
}

/// What matters to a king about the attacks near it. `defenders` are its own side's pieces.
#[inline(always)]
fn attack_boards(
    defenders: Bitboard,
    defence: &Coverage,
    attack: &Coverage,
) -> [Bitboard; ATTACK_WINDOWS] {
    let flights = !(defenders | attack.any());
    let weak = attack.any() & !defence.several();
    [
        defence.exceeds(attack),
        attack.exceeds(defence),
        defence.any(),
        attack.any(),
        defence.several(),
        attack.several(),
        flights,
        weak,
    ]
}

/// For each of `boards`, the squares around `king`, file by file. Those off the board are clear.
#[inline(always)]
fn cut_windows(boards: &[Bitboard], king: Square, windows: &mut [u32]) {
    const REACH: usize = WINDOW_SIDE / 2;
    const COLUMN: u64 = (1 << WINDOW_SIDE) - 1;
    let ranks = (0x1FF << REACH >> (king.to_index() % 9)) & COLUMN;
    for (board, window) in boards.iter().zip(windows) {
        let from_corner = (board.packed_bits() << (9 * REACH + REACH) >> king.to_index()) as u64;
        let mut squares = 0;
        for file in 0..WINDOW_SIDE {
            squares |= (from_corner >> (9 * file) & ranks) << (WINDOW_SIDE * file);
        }
        *window = squares as u32;
    }
}

#[inline(always)]
fn held(position: &Position, side: Color) -> u64 {
    let mut bits = 0;
    let mut first = 0;
    for kind in 0..HandPiece::COUNT {
        bits |= ((1 << position.hand(side).count(HandPiece::new(kind as i8))) - 1) << first;
        first += setup::FULL_SET[kind + 1];
    }
    bits
}

/// The orientation of a position. With the mover's king on the middle file the enemy's decides, and
/// then the first board that differs from its mirror image.
#[inline(always)]
fn orientation(mover: Color, kings: [Square; 2], boards: &[Bitboard]) -> Orientation {
    let is_turned = mover == Color::WHITE;
    let by_king = kings.iter().map(|king| king.to_index() / 9).find(|&file| file != 4);
    let is_mirrored = by_king.map(|file| (file > 4) != is_turned).unwrap_or_else(|| {
        let seen = boards.iter().map(|board| if is_turned { board.flip() } else { *board });
        let mut images = seen.map(|board| (board.packed_bits(), board.mirror_file().packed_bits()));
        images.find(|(board, image)| board != image).is_some_and(|(board, image)| image < board)
    });
    Orientation(2 * u8::from(is_turned) + u8::from(is_mirrored))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_states;
    use crate::shogi::{PositionState, state_of};

    fn inputs(state: &PositionState) -> Vec<bool> {
        let planes = Planes::of(&setup::position_of(state));
        (0..INPUTS).map(|input| planes.input(input)).collect()
    }

    fn mirrored(state: &PositionState) -> PositionState {
        let mut image = *state;
        for (square, piece) in state.board.iter() {
            image.board.set(square.mirror_file(), piece);
        }
        image
    }

    /// Square by square, for Black to move with its king on files 1-4.
    fn plain_inputs(position: &Position) -> Vec<bool> {
        let mut inputs = Vec::new();
        for (side, kind) in
            Color::iter().flat_map(|side| HandPiece::iter().map(move |kind| (side, kind)))
        {
            let max = u32::from(setup::FULL_SET[kind.to_piece_type().to_index()]);
            inputs.extend((1..=max).map(|min| position.hand(side).count(kind) >= min));
        }
        let [own, enemy] =
            [Color::BLACK, Color::WHITE].map(|side| position.king_square(side).to_index());
        for (count, value) in [(5, own / 9), (9, enemy / 9), (9, own % 9), (9, enemy % 9)] {
            inputs.extend((0..count).map(|at| at == value));
        }
        let squares = || (0..81).map(Square::from_index);
        for names in [
            "P L N S G B R +P +L +N +S +B +R",
            "p l n s g b r +p +l +n +s +b +r",
            "P S p s",
            "L l",
            "N n",
            "S G +P +L +N +S s g +p +l +n +s",
            "B +B b +b",
            "R +R r +r",
            "+B +R +b +r",
        ] {
            inputs.extend(squares().map(|square| {
                names.split(' ').any(|name| name == position.piece_on(square).to_string())
            }));
        }
        for side in Color::iter() {
            let count = |side, square| position.attackers_to_color_current(side, square).count();
            inputs.extend(squares().map(|square| count(side, square) > count(side.flip(), square)));
        }
        let pieces = inputs[108..][..81 * PIECE_BOARDS].to_vec();
        let around = |side| {
            let king = position.king_square(side).to_index() as i32;
            (0..25).map(move |at| {
                let (file, rank) = (king / 9 + at / 5 - 2, king % 9 + at % 5 - 2);
                let is_inside = (0..9).contains(&file) && (0..9).contains(&rank);
                is_inside.then(|| Square::from_index((9 * file + rank) as usize))
            })
        };
        for side in Color::iter() {
            let describe = |square| {
                let [own, enemy] = [side, side.flip()]
                    .map(|side| position.attackers_to_color_current(side, square).count());
                let piece = position.piece_on(square);
                let is_flight = enemy == 0 && (piece.is_empty() || piece.color() != side);
                let is_weak = enemy > 0 && own < 2;
                [
                    own > enemy,
                    enemy > own,
                    own > 0,
                    enemy > 0,
                    own > 1,
                    enemy > 1,
                    is_flight,
                    is_weak,
                ]
            };
            for window in 0..ATTACK_WINDOWS {
                inputs.extend(around(side).map(|at| at.is_some_and(|at| describe(at)[window])));
            }
        }
        for side in Color::iter() {
            for board in pieces.chunks(81) {
                inputs.extend(around(side).map(|at| at.is_some_and(|at| board[at.to_index()])));
            }
        }
        inputs
    }

    #[test]
    fn bitboards_give_what_squares_give() {
        let positions = random_states(2000).iter().map(setup::position_of).collect::<Vec<_>>();
        let upright = |position: &&Position| {
            position.turn() == Color::BLACK && position.king_square(Color::BLACK).to_index() < 36
        };
        assert!(positions.iter().filter(upright).count() > 100);
        for position in positions.iter().filter(upright) {
            assert_eq!(inputs(&state_of(position)), plain_inputs(position));
        }
    }

    #[test]
    fn a_position_its_mirror_and_its_turned_twin_have_the_same_inputs() {
        for state in random_states(2000) {
            assert_eq!(inputs(&state), inputs(&mirrored(&state)));
            assert_eq!(inputs(&state), inputs(&state_of(&setup::position_of(&state).to_flipped())));
        }
    }
}
