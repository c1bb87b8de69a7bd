//! Watanabe and Kaneko's 999 binary inputs, which boosted trees ask about.
//!
//! The inputs are for a mover who sits as Black, with its king on files 1-5. Turning and mirroring
//! eleven bitboards would cost more than the trees do, so [`Planes`] keeps the board as it is, and
//! [`Orientation::bit_of`] says where each input lies.

use crate::shogi::{
    Bitboard, Color, Coverage, HandPiece, PieceType, Position, Square, attacks, setup,
};

pub const INPUTS: usize = 999;

const HELD: usize = 38;
const BOARDS: usize = 11;
/// After the boards come a plane for the hands and one for the kings.
const HANDS: usize = BOARDS;
const KINGS: usize = BOARDS + 1;
const PLANE_BITS: usize = 128;

/// How a position must be turned and mirrored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Orientation(u8);

impl Orientation {
    pub const ALL: [Self; 4] = [Self(0), Self(1), Self(2), Self(3)];

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % 4
    }

    /// The bit of the planes that holds `input`.
    ///
    /// The inputs are the mover's hand and the enemy's, as "at least n" for each kind; the files of
    /// the mover's king and the enemy's; their ranks; then the boards.
    pub fn bit_of(self, input: usize) -> u16 {
        let is_turned = self.0 & 2 != 0;
        let is_mirrored = self.0 & 1 != 0;
        let file = |file: usize| if is_turned == is_mirrored { file } else { 8 - file };
        let rank = |rank: usize| if is_turned { 8 - rank } else { rank };
        let (plane, bit) = match input {
            0..76 => (HANDS, 64 * (input / HELD) + input % HELD),
            76..81 => (KINGS, file(input - 76)),
            81..90 => (KINGS, 9 + file(input - 81)),
            90..99 => (KINGS, 18 + rank(input - 90)),
            99..108 => (KINGS, 27 + rank(input - 99)),
            _ => {
                let plane = (input - 108) / 81;
                let square = (input - 108) % 81;
                (plane, 9 * file(square / 9) + rank(square % 9))
            }
        };
        (plane * PLANE_BITS + bit) as u16
    }
}

pub struct Planes {
    /// The planes' bits. A power of two of words spares each look-up its bounds check.
    words: [u64; 32],
    pub orientation: Orientation,
}

impl Planes {
    /// The planes of a position with both kings.
    #[inline(always)]
    pub fn of(position: &Position) -> Self {
        use PieceType as P;
        let us = position.turn();
        let them = position.turn().flip();
        let occupied = position.pieces();
        let ours = coverage(position, us);
        let theirs = coverage(position, them);
        let all = |kind| position.pieces_by_type(kind);
        let boards: [Bitboard; BOARDS] = [
            (occupied ^ all(P::KING)) & position.pieces_by_color(us),
            (occupied ^ all(P::KING)) & position.pieces_by_color(them),
            all(P::PAWN) | all(P::SILVER),
            all(P::LANCE),
            all(P::KNIGHT),
            all(P::SILVER) | position.golds(),
            position.bishop_horse(),
            position.rook_dragon(),
            all(P::HORSE) | all(P::DRAGON),
            ours.exceeds(&theirs),
            theirs.exceeds(&ours),
        ];
        let mut words = [0; 32];
        for (halves, board) in words.as_chunks_mut().0.iter_mut().zip(boards) {
            *halves = [board.packed_bits() as u64, (board.packed_bits() >> 64) as u64];
        }
        words[2 * HANDS] = held(position, us);
        words[2 * HANDS + 1] = held(position, them);
        let kings = [position.king_square(us), position.king_square(them)];
        let own = kings[0].to_index();
        let enemy = kings[1].to_index();
        words[2 * KINGS] =
            1 << (own / 9) | 1 << (9 + enemy / 9) | 1 << (18 + own % 9) | 1 << (27 + enemy % 9);
        Self { words, orientation: orientation(us, kings, &boards) }
    }

    #[inline(always)]
    pub fn bit(&self, bit: u16) -> usize {
        (self.words[usize::from(bit / 64) % 32] >> (bit % 64)) as usize & 1
    }

    pub fn input(&self, input: usize) -> bool {
        self.bit(self.orientation.bit_of(input)) == 1
    }
}

#[inline(always)]
fn coverage(position: &Position, side: Color) -> Coverage {
    let mut coverage = Coverage::of_pieces(position, side, position.pieces());
    coverage.add(attacks(PieceType::KING, side, position.king_square(side), Bitboard::EMPTY));
    coverage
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
