//! Whether a king is in check, from an array of pieces alone. Training asks this twice for each sample.
//!
//! Only ten squares can hold a checker: the first occupied one on each line from the king, and two
//! for knights. No branch depends on them, since no CPU could predict it.

use std::array::from_fn;
use std::sync::LazyLock;

use super::{Bitboard, BoardArray, Color, Piece, PieceType, Square, attacks};

/// Steps in files and ranks. The first four lead to squares of higher numbers.
const DIRECTIONS: [[isize; 2]; 8] =
    [[0, 1], [1, -1], [1, 0], [1, 1], [0, -1], [-1, 1], [-1, 0], [-1, -1]];

static TABLES: LazyLock<Tables> = LazyLock::new(Tables::new);

struct Tables {
    /// For each square, a bit for each square in each direction.
    lines: [[u128; 8]; Square::COUNT],
    /// By the king's colour and square, where a knight would check it. The king's own square stands
    /// in for those off the board.
    knights: [[[Square; 2]; Square::COUNT]; 2],
    /// By the king's colour and a piece, a bit for each direction in which the piece would check it:
    /// in the low byte from afar, and in the high byte from the next square.
    checks: [[u16; Piece::COUNT]; 2],
}

/// Whether the king of `side`, which stands on `king`, is attacked. `occupied` has a bit for each piece.
#[inline(always)]
pub fn is_checked(board: &BoardArray, occupied: u128, side: Color, king: Square) -> bool {
    let tables = &*TABLES;
    let checks = &tables.checks[side.to_index()];
    let mut found = 0;
    for (direction, [files, ranks]) in DIRECTIONS.into_iter().enumerate() {
        let step = 9 * files + ranks;
        let blockers = occupied & tables.lines[king.to_index()][direction];
        let nearest = if step > 0 {
            blockers.trailing_zeros()
        } else {
            127_u32.wrapping_sub(blockers.leading_zeros())
        };
        // On an empty line the king is looked at, which is no enemy of its own.
        let square =
            std::hint::select_unpredictable(blockers == 0, king.to_index(), nearest as usize);
        let is_next = square == king.to_index().wrapping_add_signed(step);
        let piece = board.get(Square::from_index(square));
        found |= checks[piece.to_index() % Piece::COUNT] >> (direction + 8 * usize::from(is_next));
    }
    let knight = Piece::from_parts(side.flip(), PieceType::KNIGHT);
    let [left, right] = tables.knights[side.to_index()][king.to_index()];
    (found & 1 == 1) | (board.get(left) == knight) | (board.get(right) == knight)
}

impl Tables {
    fn new() -> Self {
        let line = |from, direction| line(from, direction).map(|to| 1 << to.to_index()).sum();
        let knights = |side, king| {
            let reach = attacks(PieceType::KNIGHT, side, king, Bitboard::EMPTY);
            let mut squares = (&reach).into_iter();
            from_fn(|_| squares.next().unwrap_or(king))
        };
        let sides = [Color::BLACK, Color::WHITE];
        Self {
            lines: from_fn(|from| DIRECTIONS.map(|to| line(Square::from_index(from), to))),
            knights: sides.map(|side| from_fn(|king| knights(side, Square::from_index(king)))),
            checks: sides.map(checks_of),
        }
    }
}

/// The squares in `direction`, the nearest first.
fn line(from: Square, [files, ranks]: [isize; 2]) -> impl Iterator<Item = Square> {
    let from = from.to_index() as isize;
    let places = (1..).map(move |steps| [from / 9 + steps * files, from % 9 + steps * ranks]);
    let on_board = places.take_while(|place| place.iter().all(|at| (0..9).contains(at)));
    on_board.map(|[file, rank]| Square::from_index((9 * file + rank) as usize))
}

/// The entries of [`Tables::checks`] for a king of `side`.
fn checks_of(side: Color) -> [u16; Piece::COUNT] {
    let centre = Square::from_index(Square::COUNT / 2);
    let enemy = side.flip();
    let mut checks = [0; Piece::COUNT];
    for kind in PieceType::iter().filter(|&kind| kind != PieceType::NONE) {
        let bits = &mut checks[Piece::from_parts(enemy, kind).to_index()];
        for (number, direction) in DIRECTIONS.into_iter().enumerate() {
            for (from, first_bit) in line(centre, direction).zip([8, 0]) {
                let is_check = attacks(kind, enemy, from, Bitboard::EMPTY).test(centre);
                *bits |= u16::from(is_check) << (first_bit + number);
            }
        }
    }
    checks
}
