//! A piece in a place, numbered as YaneuraOu numbers its `BonaPiece`.

use crate::shogi::bit_planes::{BitPlanes, vectors_of};
use crate::shogi::{
    Color, HandPiece, Move32, Piece, PieceType, Position, PositionState, Square, count_in, setup,
};

const PLANE: u16 = 81;
const LARGEST_HAND: usize = 18;
const FIRST_ON_BOARD: u16 = 90;

/// The own and the enemy base of each `HandPiece`. Holding n pieces takes the first n numbers from the base.
const HAND_BASES: [[u16; 2]; 7] =
    [[1, 20], [39, 44], [49, 54], [59, 64], [79, 82], [85, 88], [69, 74]];

/// The own base of each `PieceType`; the enemy's plane follows. Promoted minors count as golds.
const BOARD_BASES: [u16; 16] =
    [0, 90, 252, 414, 576, 900, 1224, 738, 1548, 738, 738, 738, 738, 1062, 1386, 0];

/// One piece on one square or at one height in a hand, as one side sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, bytemuck::NoUninit)]
#[repr(transparent)]
pub struct PieceSquare(u16);

impl PieceSquare {
    /// Stands in for each piece that a handicap has removed.
    pub const MISSING: Self = Self(0);
    pub const OWN_KING: usize = 1548;
    pub const ENEMY_KING: usize = 1629;
    pub const COUNT: usize = 1710;
    /// Seven kinds in hand and nine on the board, for each owner.
    pub const KINDS: usize = 32;
    pub const HELD_KINDS: usize = 14;
    /// Ten kinds on the board, for each owner.
    pub const PLANES: usize = 20;

    pub fn new(index: usize) -> Self {
        Self(index as u16)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// A piece on the board, in Black's view.
    #[inline]
    fn on_board(piece: Piece, square: Square) -> Self {
        const BASES: [u16; Piece::COUNT] = {
            let mut bases = [0; Piece::COUNT];
            let mut piece = 0;
            while piece < Piece::COUNT {
                bases[piece] = BOARD_BASES[piece % 16] + PLANE * (piece / 16) as u16;
                piece += 1;
            }
            bases
        };
        Self(BASES[piece.to_index() % Piece::COUNT] + square.to_index() as u16)
    }

    /// A piece in hand, in Black's view, above `below` others of its kind.
    #[inline]
    fn in_hand(owner: Color, kind: PieceType, below: u32) -> Self {
        Self(HAND_BASES[kind.to_index() - 1][owner.to_index()] + below as u16)
    }

    /// Turns this from Black's view into the view of `side`, with left and right swapped or not.
    #[inline]
    pub fn orient(self, side: Color, mirrored: bool) -> Self {
        static VIEWS: [[PieceSquare; PieceSquare::COUNT]; 4] =
            [view(false, false), view(false, true), view(true, false), view(true, true)];
        VIEWS[2 * side.to_index() + usize::from(mirrored)][self.index()]
    }

    /// The plane and the square of a piece on the board.
    pub fn place(self) -> Option<(usize, usize)> {
        let offset = self.0.checked_sub(FIRST_ON_BOARD)?;
        Some(((offset / PLANE).into(), (offset % PLANE).into()))
    }

    /// The kind and owner of the piece, whatever its place. Kings and missing pieces have none.
    pub fn kind(self) -> Option<usize> {
        match self.0 {
            0 => None,
            piece @ ..FIRST_ON_BOARD => {
                Some(HAND_BASES.as_flattened().iter().filter(|&&base| base <= piece).count() - 1)
            }
            _ if self.index() >= Self::OWN_KING => None,
            piece => Some(2 * HAND_BASES.len() + usize::from((piece - FIRST_ON_BOARD) / PLANE)),
        }
    }
}

const fn view(turned: bool, mirrored: bool) -> [PieceSquare; PieceSquare::COUNT] {
    let mut pieces = [PieceSquare::MISSING; PieceSquare::COUNT];
    let mut kind = 0;
    while kind < HAND_BASES.len() {
        let [own, enemy] = HAND_BASES[kind];
        let mut height = 0;
        while height < setup::FULL_SET[kind + 1] as u16 {
            pieces[(own + height) as usize] =
                PieceSquare(if turned { enemy } else { own } + height);
            pieces[(enemy + height) as usize] =
                PieceSquare(if turned { own } else { enemy } + height);
            height += 1;
        }
        kind += 1;
    }
    let mut offset = 0;
    while offset < PieceSquare::COUNT as u16 - FIRST_ON_BOARD {
        let mut plane = offset / PLANE;
        let mut square = offset % PLANE;
        if turned {
            plane = plane ^ 1;
            square = 80 - square;
        }
        if mirrored {
            square = 9 * (8 - square / 9) + square % 9;
        }
        pieces[(FIRST_ON_BOARD + offset) as usize] =
            PieceSquare(FIRST_ON_BOARD + plane * PLANE + square);
        offset += 1;
    }
    pieces
}

/// All forty pieces of a position, in Black's view.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PieceList {
    /// Black's king, White's king, then the rest.
    pieces: [PieceSquare; 40],
}

impl PieceList {
    /// The pieces of a checked position with both kings.
    pub fn of(state: &PositionState) -> Self {
        Self { pieces: list_pieces(state) }
    }

    /// All forty pieces, the kings first.
    pub fn all(&self) -> &[PieceSquare; 40] {
        &self.pieces
    }

    pub fn king(&self, side: Color) -> Square {
        Square::from_index(
            self.pieces[side.to_index()].index().saturating_sub(PieceSquare::OWN_KING) % 81,
        )
    }

    /// These pieces with left and right swapped.
    pub fn mirrored(&self) -> Self {
        Self { pieces: self.pieces.map(|piece| piece.orient(Color::BLACK, true)) }
    }
}

/// Training does this for every sample, so the hands take no branch: each kind writes more than it
/// needs, and the next one overwrites the excess.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn list_pieces(state: &PositionState) -> [PieceSquare; 40] {
    const PIECES: usize = 40;
    let planes = BitPlanes::of(&vectors_of(&state.board));
    let mut pieces = [PieceSquare::MISSING; 64 + PIECES];
    for (place, king) in pieces.iter_mut().zip([Piece::B_KING, Piece::W_KING]) {
        if let Some(square) = planes.king(king.color()) {
            *place = PieceSquare::on_board(king, square);
        }
    }
    let mut next = 2;
    let others = planes.occupied() & !planes.either(PieceType::KING);
    for (first, mut squares) in [(0, others as u64), (64, (others >> 64) as u64)] {
        while squares != 0 {
            let square = Square::from_index(first + squares.trailing_zeros() as usize);
            pieces[next % 64] = PieceSquare::on_board(state.board.get(square), square);
            next += 1;
            squares &= squares - 1;
        }
    }
    for (owner, hand) in Color::iter().zip(state.hands) {
        for kind in HandPiece::iter() {
            let first = PieceSquare::in_hand(owner, kind.to_piece_type(), 0).0;
            for (piece, index) in pieces[next % 64..][..LARGEST_HAND].iter_mut().zip(first..) {
                *piece = PieceSquare(index);
            }
            next += hand.count(kind) as usize;
        }
    }
    pieces[next % 64..][..PIECES].fill(PieceSquare::MISSING);
    *pieces.first_chunk().expect("there are more")
}

/// What one move does, in Black's view: pairs of a [`PieceSquare`] it removes and one it adds.
#[derive(Clone, Copy, Debug, Default)]
pub struct PieceChange {
    pub moved: [PieceSquare; 2],
    pub captured: Option<[PieceSquare; 2]>,
}

impl PieceChange {
    /// The changes that a legal move makes to the position before it.
    #[inline]
    pub fn of(position: &Position, mv: Move32) -> Self {
        let mover = position.turn();
        let piece = mv.piece_after_move();
        let to = mv.to_sq();
        let held = |kind| count_in(position.hand(mover), kind);
        let origin = if mv.is_drop() {
            PieceSquare::in_hand(mover, piece.piece_type(), held(piece.piece_type()) - 1)
        } else {
            PieceSquare::on_board(position.piece_on(mv.from_sq()), mv.from_sq())
        };
        let victim = position.piece_on(to);
        let captured = (!victim.is_empty()).then(|| {
            let kind = victim.piece_type().demote();
            [PieceSquare::on_board(victim, to), PieceSquare::in_hand(mover, kind, held(kind))]
        });
        Self { moved: [origin, PieceSquare::on_board(piece, to)], captured }
    }

    #[inline]
    pub fn undone(self) -> Self {
        let swap = |[emptied, filled]: [PieceSquare; 2]| [filled, emptied];
        Self { moved: swap(self.moved), captured: self.captured.map(swap) }
    }
}
