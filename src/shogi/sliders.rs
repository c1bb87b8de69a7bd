//! The attacks of lances, bishops and rooks, by table. rsshogi's are fast only in a build for AVX2.
//!
//! A line has seven inner squares that can block it. Their occupancy selects the files or ranks that
//! are within reach, and the line's own squares among those are the attacks.

use super::{Bitboard, Color, FIRST_RANK, Square};

const SIDE: usize = 9;
const OCCUPANCIES: usize = 1 << 7;
/// A bit for the first square of each of the seven inner files.
const FIRST_SQUARES: u64 = (FIRST_RANK >> (2 * SIDE)) as u64;
/// Multiplying by it takes the last square of each inner file to the bits from 56 on.
const GATHER: u64 = 0x0001_0101_0101_0101;

/// A rank or a diagonal, without the square that it is seen from.
#[derive(Clone, Copy)]
struct Line {
    squares: Bitboard,
    /// Those on the inner files, as [`inner_files`] has them.
    inner: u64,
}

/// The lines through one square.
#[derive(Clone, Copy)]
struct Lines {
    rank: Line,
    diagonals: [Line; 2],
    /// By colour, the squares ahead on the file.
    ahead: [Bitboard; 2],
    file_index: u8,
    rank_index: u8,
}

/// By a slider's place on a line and the line's occupancy, the whole files or ranks that it reaches.
type Reach = [[Bitboard; OCCUPANCIES]; SIDE];

static FILES_IN_REACH: Reach = reach((1 << SIDE) - 1, SIDE);
static RANKS_IN_REACH: Reach = reach(FIRST_RANK, 1);
static LINES: [Lines; Square::COUNT] = {
    let mut table = [lines_through(0); Square::COUNT];
    let mut square = 0;
    while square < Square::COUNT {
        table[square] = lines_through(square);
        square += 1;
    }
    table
};

#[inline(always)]
pub fn lance_attacks(from: Square, owner: Color, occupied: Bitboard) -> Bitboard {
    let lines = &LINES[from.to_index()];
    lines.ranks_in_reach(occupied) & lines.ahead[owner.to_index()]
}

#[inline(always)]
pub fn bishop_attacks(from: Square, occupied: Bitboard) -> Bitboard {
    let lines = &LINES[from.to_index()];
    lines.along(&lines.diagonals[0], occupied) | lines.along(&lines.diagonals[1], occupied)
}

#[inline(always)]
pub fn rook_attacks(from: Square, occupied: Bitboard) -> Bitboard {
    let lines = &LINES[from.to_index()];
    let on_file = lines.ranks_in_reach(occupied) & (lines.ahead[0] | lines.ahead[1]);
    on_file | lines.along(&lines.rank, occupied)
}

/// The squares of the file that lie ahead of `from` for `owner`.
#[inline(always)]
pub fn squares_ahead(from: Square, owner: Color) -> Bitboard {
    LINES[from.to_index()].ahead[owner.to_index()]
}

impl Lines {
    #[inline(always)]
    fn along(&self, line: &Line, occupied: Bitboard) -> Bitboard {
        let blockers = inner_files(occupied) & line.inner;
        // The addition carries each file's one blocker to that file's last square.
        let by_file = (blockers + 0xFF * FIRST_SQUARES) & (FIRST_SQUARES << 8);
        let occupancy = (by_file.wrapping_mul(GATHER) >> 56) as usize % OCCUPANCIES;
        FILES_IN_REACH[usize::from(self.file_index)][occupancy] & line.squares
    }

    #[inline(always)]
    fn ranks_in_reach(&self, occupied: Bitboard) -> Bitboard {
        let [first_seven, last_two] = occupied.parts();
        let file = u32::from(self.file_index);
        let (part, file) = if file < 7 { (first_seven, file) } else { (last_two, file - 7) };
        let occupancy = (part >> (SIDE as u32 * file + 1)) as usize % OCCUPANCIES;
        RANKS_IN_REACH[usize::from(self.rank_index)][occupancy]
    }
}

#[inline(always)]
const fn inner_files(squares: Bitboard) -> u64 {
    (squares.packed_bits() >> SIDE) as u64 & (u64::MAX >> 1)
}

/// `first` has the squares of the first file or rank, and each next one is `stride` squares on.
const fn reach(first: u128, stride: usize) -> Reach {
    let mut table = [[Bitboard::EMPTY; OCCUPANCIES]; SIDE];
    let mut entry = 0;
    while entry < SIDE * OCCUPANCIES {
        let (from, occupancy) = (entry / OCCUPANCIES, entry % OCCUPANCIES);
        let mut squares = 0;
        let mut to = 0;
        while to < SIDE {
            let (low, high) = if from < to { (from, to) } else { (to, from) };
            let between = ((1 << high) - 1) & !((2 << low) - 1);
            if (occupancy << 1) & between == 0 {
                squares |= first << (stride * to);
            }
            to += 1;
        }
        table[from][occupancy] = Bitboard::from_packed_bits(squares);
        entry += 1;
    }
    table
}

const fn lines_through(square: usize) -> Lines {
    Lines {
        rank: line(square, 0),
        diagonals: [line(square, 1), line(square, -1)],
        ahead: [
            Bitboard::from_packed_bits(ray(square, 0, -1)),
            Bitboard::from_packed_bits(ray(square, 0, 1)),
        ],
        file_index: (square / SIDE) as u8,
        rank_index: (square % SIDE) as u8,
    }
}

/// The line that goes `slope` ranks on with each file.
const fn line(square: usize, slope: isize) -> Line {
    let squares = Bitboard::from_packed_bits(ray(square, 1, slope) | ray(square, -1, -slope));
    Line { squares, inner: inner_files(squares) }
}

const fn ray(square: usize, files: isize, ranks: isize) -> u128 {
    let mut squares = 0;
    let mut file = (square / SIDE) as isize + files;
    let mut rank = (square % SIDE) as isize + ranks;
    while (file as usize) < SIDE && (rank as usize) < SIDE {
        squares |= 1 << (SIDE as isize * file + rank);
        file += files;
        rank += ranks;
    }
    squares
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rsshogi::board::attack_tables as plain;

    use super::*;

    #[test]
    fn the_tables_give_rsshogis_attacks() {
        let mut random = crate::support::random::stream(1, "test", 0);
        for _ in 0..2000 {
            let occupied =
                Bitboard::from_packed_bits(random.random::<u128>() & random.random::<u128>());
            for from in (0..Square::COUNT).map(Square::from_index) {
                assert_eq!(bishop_attacks(from, occupied), plain::bishop_attacks(from, occupied));
                assert_eq!(rook_attacks(from, occupied), plain::rook_attacks(from, occupied));
                for owner in Color::iter() {
                    let expected = plain::lance_attacks(from, occupied, owner);
                    assert_eq!(lance_attacks(from, owner, occupied), expected);
                }
            }
        }
    }
}
