//! The bitboards of a position that has only an array of pieces. Training needs them for every sample.

use wide::i8x16;

use super::{BoardArray, Color, Piece, PieceType, Square};

/// The number of the piece on each square, and then zeros up to whole vectors.
pub type BoardVectors = [i8x16; 6];

#[inline(always)]
pub fn vectors_of(board: &BoardArray) -> BoardVectors {
    let mut vectors = [i8x16::ZERO; _];
    for (first, vector) in (0..).step_by(16).zip(&mut vectors) {
        let mut lanes = [0; 16];
        for (lane, square) in lanes.iter_mut().zip(first..Square::COUNT) {
            *lane = board.get(Square::from_index(square)).to_index() as i8;
        }
        *vector = i8x16::from_array(lanes);
    }
    vectors
}

/// The inverse of [`vectors_of`].
#[inline(always)]
pub fn board_of(vectors: &BoardVectors) -> BoardArray {
    let mut board = BoardArray::empty();
    for (square, &piece) in (0..Square::COUNT).zip(bytemuck::cast_ref::<_, [i8; 96]>(vectors)) {
        board.set(Square::from_index(square), Piece::new(piece));
    }
    board
}

/// A bit for each square that has this `piece`.
#[inline(always)]
pub fn squares_of(board: &BoardVectors, piece: Piece) -> u128 {
    let mut squares = 0;
    for (index, sixteen) in board.iter().enumerate() {
        let matches = sixteen.simd_eq(i8x16::splat(piece.to_index() as i8));
        squares |= u128::from(matches.to_bitmask()) << (16 * index);
    }
    squares
}

/// A bit for each square on which two boards differ.
#[inline(always)]
pub fn differing_squares(first: &BoardVectors, second: &BoardVectors) -> u128 {
    !squares_of(&std::array::from_fn(|index| first[index] ^ second[index]), Piece::NONE)
        & ((1 << Square::COUNT) - 1)
}

/// For each of the five bits of a piece's number, the squares on which it is set. Four are its kind,
/// and the highest its colour. A vector instruction gathers sixteen squares of a plane at once.
pub struct BitPlanes([u128; 5]);

impl BitPlanes {
    #[inline(always)]
    pub fn of(board: &BoardVectors) -> Self {
        let doubled = |vector: i8x16| vector + vector;
        let mut planes = [0; 5];
        for (index, &sixteen) in board.iter().enumerate() {
            // Each bit in turn is moved to the top of its byte, the colour first.
            let mut vector = doubled(doubled(doubled(sixteen)));
            for plane in planes.iter_mut().rev() {
                *plane |= u128::from(vector.to_bitmask()) << (16 * index);
                vector = doubled(vector);
            }
        }
        Self(planes)
    }

    /// A bit for each square that has a piece.
    #[inline(always)]
    pub fn occupied(&self) -> u128 {
        self.0[0] | self.0[1] | self.0[2] | self.0[3]
    }

    /// A bit for each piece of `kind`, of either colour.
    #[inline(always)]
    pub fn either(&self, kind: PieceType) -> u128 {
        self.promoted_or_not(kind) & self.matching(kind, 3)
    }

    /// Like [`either`](Self::either) for a `kind` that a hand may hold, with its promoted form.
    #[inline(always)]
    pub fn promoted_or_not(&self, kind: PieceType) -> u128 {
        self.matching(kind, 0) & self.matching(kind, 1) & self.matching(kind, 2)
    }

    /// The squares that agree with `kind` in this `bit` of its number.
    #[inline(always)]
    fn matching(&self, kind: PieceType, bit: usize) -> u128 {
        if kind.to_index() >> bit & 1 == 1 { self.0[bit] } else { !self.0[bit] }
    }

    /// A bit for each piece of `side` that is of one of the `kinds`.
    #[inline(always)]
    pub fn get<const N: usize>(&self, side: Color, kinds: [PieceType; N]) -> u128 {
        let of_side = if side == Color::WHITE { self.0[4] } else { !self.0[4] };
        of_side & kinds.into_iter().fold(0, |all, kind| all | self.either(kind))
    }

    #[inline(always)]
    pub fn king(&self, side: Color) -> Option<Square> {
        let kings = self.get(side, [PieceType::KING]);
        (kings != 0).then(|| Square::from_index(kings.trailing_zeros() as usize))
    }
}
